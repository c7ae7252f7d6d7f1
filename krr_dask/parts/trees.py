"""Random trees that cut rows into leaves of nearby ones, in a term's metric."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from krr_dask.kernels import SHAPES


class Points(NamedTuple):
    """The points `X[:, columns] * scales`, without a copy of X."""

    X: np.ndarray  # float32
    columns: np.ndarray
    scales: np.ndarray


class LeafTerm(NamedTuple):
    """A term of the correction's kernel, on some columns. Its diagonal is 1."""

    shape: str
    columns: np.ndarray
    metric: np.ndarray  # with a row for each of the columns, or only its diagonal
    ridge: float

    @property
    def scale(self) -> np.ndarray:
        """From the columns to the points."""
        return (SHAPES[self.shape].rate * self.metric).astype(np.float32)

    def points(self, X: np.ndarray) -> Points:
        metric = self.scale
        if metric.ndim == 1:
            return Points(X, self.columns, metric)
        # Not by BLAS, whose rounding of a row depends on the others.
        mixed = np.einsum("ij,jk->ik", X.take(self.columns, 1), metric)
        return Points(mixed, np.arange(metric.shape[1]), np.ones(metric.shape[1], np.float32))

    @property
    def formula(self) -> tuple[bool, bool, float, float]:
        shape = SHAPES[self.shape]
        return shape.norm == 1, shape.takes_root, *shape.polynomial

    def to_plain(self) -> dict[str, Any]:
        return self._asdict() | {"columns": self.columns.tolist(), "metric": self.metric.tolist()}

    @classmethod
    def from_plain(cls, term: dict[str, Any]) -> LeafTerm:
        return cls(
            term["shape"], np.array(term["columns"]), np.array(term["metric"]), term["ridge"]
        )


class Tree(NamedTuple):
    """Cuts along the axes. `engines.tree_loops.grow` describes the arrays."""

    nodes: np.ndarray  # (leaves, 3)
    cuts: np.ndarray  # (leaves,)

    @property
    def n_leaves(self) -> int:
        return len(self.cuts)

    def leaves_of(self, A: np.ndarray) -> np.ndarray:
        at = np.full(len(A), self.nodes[0, 1])
        while len(rows := np.flatnonzero(at >= 0)):
            nodes = at[rows]
            at[rows] = self.nodes[nodes, 1 + (A[rows, self.nodes[nodes, 0]] > self.cuts[nodes])]
        return ~at


class Partition(NamedTuple):
    """A tree, and the rows that it was grown on: leaf i is order[bounds[i] : bounds[i + 1]]."""

    tree: Tree
    order: np.ndarray
    bounds: np.ndarray


def grow(points: Points, leaf_size: int, seed: int) -> Partition:
    """Cut near the median of a random axis, until no leaf has more than `leaf_size` rows."""
    from krr_dask.engines import tree_loops

    n = len(points.X)
    sample = tree_loops.SAMPLE
    order = np.arange(n, dtype=np.uint32)
    # Room for the most lopsided tree. What is never touched takes no memory.
    nodes = np.empty((n + 1, 3), np.int32)
    cuts = np.empty(n + 1, np.float32)
    bounds = np.empty(n + 2, np.int64)
    pending = np.empty((n + 2, 3), np.int64)
    scratch = (
        pending,
        np.empty(n + 1, np.uint32),
        np.empty(sample, np.uint32),
        np.empty(sample, np.float32),
    )
    state = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    count = tree_loops.grow(*points, leaf_size, state, order, nodes, cuts, bounds, scratch)
    return Partition(
        Tree(nodes[:count].copy(), cuts[:count].copy()), order, bounds[: count + 1].copy()
    )
