"""Random trees that cut rows into leaves of equal size, across a kernel's own directions.

The shape of such a tree follows from its number of leaves, so only its cuts are kept. Cut i lies
between the leaves i and i + 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from krr_dask.kernels import PreparedKernel, Term
from krr_dask.sparse_rows import Rows, SparseRows

SPREAD_ROWS = 256  # that show in which directions a node's rows spread
MAX_COLUMNS = 256  # of a direction: those in which it is largest


class Cuts(NamedTuple):
    """A row goes to the earlier leaves if its height along a cut is at most that cut's level."""

    columns: np.ndarray  # (leaves − 1, up to MAX_COLUMNS), ascending
    directions: np.ndarray  # in those columns
    levels: np.ndarray  # (leaves − 1,)

    @property
    def n_leaves(self) -> int:
        return len(self.levels) + 1

    def groups(self, A: Rows) -> Iterator[tuple[int, np.ndarray]]:
        """Each leaf that has some of the rows A, with their places."""
        pending = [(0, self.n_leaves, np.arange(len(A)))]
        while pending:
            first, stop, places = pending.pop()
            if not len(places):
                continue
            if stop - first == 1:
                yield first, places
                continue
            middle = (first + stop) // 2
            is_low = self._heights(middle - 1, A[places]) <= self.levels[middle - 1]
            pending += [(first, middle, places[is_low]), (middle, stop, places[~is_low])]

    def leaves_of(self, A: Rows) -> np.ndarray:
        leaves = np.zeros(len(A), int)
        for leaf, places in self.groups(A):
            leaves[places] = leaf
        return leaves

    def _heights(self, cut: int, X: Rows) -> np.ndarray:
        columns = self.columns[cut]
        if isinstance(X, SparseRows):
            direction = np.zeros(X.shape[1])
            direction[columns] = self.directions[cut]
            return np.asarray(X.csr @ direction)
        if len(columns) < X.shape[1]:
            X = X.take(columns, axis=1)
        # Not by BLAS, whose rounding of a row depends on the others.
        return np.asarray(np.einsum("ij,j->i", X, self.directions[cut]))


def leaf_bounds(n_rows: int, n_leaves: int) -> np.ndarray:
    """Leaf i has the places bounds[i] to bounds[i + 1] of a tree's order."""
    return n_rows * np.arange(n_leaves + 1) // n_leaves


def cut_rows(
    kernel: PreparedKernel, X: Rows, n_leaves: int, rng: np.random.Generator
) -> tuple[Cuts, np.ndarray]:
    """The cuts, and the rows' numbers, leaf by leaf."""
    bounds = leaf_bounds(len(X), n_leaves)
    shape = n_leaves - 1, min(X.shape[1], MAX_COLUMNS)
    cuts = Cuts(np.zeros(shape, np.int32), np.zeros(shape), np.zeros(n_leaves - 1))
    order = np.arange(len(X), dtype=np.uint32)
    pending = [(0, n_leaves)]
    while pending:
        first, stop = pending.pop()
        if stop - first == 1:
            continue
        middle = (first + stop) // 2
        cut = middle - 1
        numbers = order[bounds[first] : bounds[stop]]
        sample = X[numbers[rng.integers(len(numbers), size=SPREAD_ROWS)]]
        direction = _spread_direction(kernel, sample, rng)
        cuts.columns[cut] = np.sort(np.abs(direction).argpartition(-shape[1])[-shape[1] :])
        cuts.directions[cut] = direction[cuts.columns[cut]]

        heights = cuts._heights(cut, X[numbers])
        n_low = bounds[middle] - bounds[first]
        ranking = heights.argpartition(n_low)
        cuts.levels[cut] = (heights[ranking[:n_low]].max() + heights[ranking[n_low]]) / 2
        numbers[:] = numbers[ranking]
        pending += [(first, middle), (middle, stop)]
    return cuts, order


def _points(term: Term, rows: Rows) -> Rows:
    """Up to a shift, which changes no spread."""
    if isinstance(rows, SparseRows) and term.scale.ndim == 1:
        return term.sparse_points(rows)
    return term.points(rows)


def _spread_direction(kernel: PreparedKernel, sample: Rows, rng: np.random.Generator) -> np.ndarray:
    """A random one among those in which the terms' points spread most, as one of the rows."""
    points = [term.weight**0.5 * _points(term, sample) for term in kernel.terms]
    noise = rng.normal(size=len(sample))
    noise -= noise.mean()
    mix = np.sum([of_term @ (noise @ of_term) for of_term in points], axis=0)
    mix -= mix.mean()
    direction = np.zeros(sample.shape[1])
    for term, of_term in zip(kernel.terms, points, strict=True):
        along = term.weight**0.5 * (mix @ of_term)
        columns = slice(None) if term.columns is None else term.columns
        direction[columns] += term.scale @ along if term.scale.ndim == 2 else term.scale * along
    return direction / (np.abs(direction).max() or 1)
