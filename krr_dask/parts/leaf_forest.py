"""The rows of one cell, with a few trees of leaves that are solved with the whole kernel."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Engine
from krr_dask.engines.threads import blas_threads
from krr_dask.kernels import Kernel, PreparedKernel
from krr_dask.kernels.prepared import centre_of
from krr_dask.parts.cuts import Cuts, leaf_bounds
from krr_dask.parts.evaluator import FLOAT32_EXTENT
from krr_dask.sparse_rows import Rows, from_named_arrays, to_named_arrays
from krr_dask.storage.parcels import Arrays

# How much each of a query's nearest rows counts in the two sizes of the residuals near it.
SAYS = (np.array([[16], [48]]) - np.arange(48)).clip(0)
RANKED_ENTRIES = 2**22  # of the kernel, among which nearest rows are found at once
THREADED_QUERIES = 16  # for fewer, threads cost more than they save


class LeafTree(NamedTuple):
    """Its value at a query is K(query, leaf)·w, with the rows and coefficients of that leaf."""

    cuts: Cuts
    order: np.ndarray  # the rows' numbers, leaf by leaf
    coefficients: np.ndarray  # (rows, targets), in that order

    @property
    def leaf_rows(self) -> int:
        return math.ceil(len(self.order) / self.cuts.n_leaves)

    def visits(self, A: Rows) -> Iterator[Visit]:
        bounds = leaf_bounds(len(self.order), self.cuts.n_leaves)
        for leaf, places in self.cuts.groups(A):
            inside = slice(bounds[leaf], bounds[leaf + 1])
            yield Visit(places, self.order[inside], self.coefficients[inside])


class Visit(NamedTuple):
    """The queries that fall in one leaf, and that leaf's rows."""

    places: np.ndarray
    numbers: np.ndarray
    coefficients: np.ndarray


class LeafForest(NamedTuple):
    """Its value is the mean of its trees'."""

    X: Rows
    ridges: np.ndarray  # (rows,): times a coefficient, that is the row's residual
    trees: Sequence[LeafTree]

    def sums(
        self, engine: Engine, kernel: Kernel, A: Rows, with_sizes: bool, precision: str = "float64"
    ) -> np.ndarray:
        """With shape (queries, targets, 1 or 3): the value, and then two sizes of residuals."""
        n_targets = self.trees[0].coefficients.shape[1]
        sums = np.zeros((len(A), n_targets, 3 if with_sizes else 1))
        if not len(A):
            return sums
        prepared = self.prepared(kernel, A)
        enough = precision if prepared.extent <= FLOAT32_EXTENT else "float64"

        def values(visit: Visit) -> np.ndarray:
            queries = engine.asarray(A[visit.places])
            X = engine.asarray(self.X[visit.numbers])
            w = engine.asarray(visit.coefficients, "float64")
            return engine.to_host(engine.product(prepared, queries, X, w, enough))

        def sizes(visit: Visit) -> np.ndarray:
            is_solved = visit.coefficients.any(axis=1)
            numbers = visit.numbers[is_solved]
            if not len(numbers):
                return np.zeros(1)
            residuals = np.abs(visit.coefficients[is_solved]) * self.ridges[numbers, None]
            return _nearby_sizes(engine, prepared, A[visit.places], self.X[numbers], residuals)

        each = map if len(A) < THREADED_QUERIES else engine.map
        by_tree = [list(tree.visits(A)) for tree in self.trees]
        visits = [visit for of_tree in by_tree for visit in of_tree]
        with blas_threads(1):
            for visit, found in zip(visits, each(values, visits), strict=True):
                sums[visit.places, :, 0] += prepared.total / len(self.trees) * found
            if with_sizes:
                for visit, found in zip(by_tree[0], each(sizes, by_tree[0]), strict=True):
                    sums[visit.places, :, 1:] = found
        return sums

    def prepared(self, kernel: Kernel, A: Rows) -> PreparedKernel:
        """Around its own rows, so that a query's value does not depend on the others."""
        sample = self.X[np.arange(0, len(self.X), len(self.X) // 64 + 1)]
        return PreparedKernel.around(kernel, 1.0, centre_of(sample), A.min(0), A.max(0))

    def to_arrays(self) -> Arrays:
        arrays = to_named_arrays("X", self.X) | {"ridges": self.ridges}
        for number, (cuts, order, coefficients) in enumerate(self.trees):
            of_tree = cuts._asdict() | {"order": order, "coefficients": coefficients}
            arrays |= {f"{number}.{name}": values for name, values in of_tree.items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> LeafForest:
        trees = [
            LeafTree(
                Cuts(*(arrays[f"{number}.{name}"] for name in Cuts._fields)),
                arrays[f"{number}.order"],
                arrays[f"{number}.coefficients"],
            )
            for number in range(sum(name.endswith(".order") for name in arrays))
        ]
        return cls(from_named_arrays("X", arrays), arrays["ridges"], trees)


def _nearby_sizes(
    engine: Engine, kernel: PreparedKernel, A: Rows, X: Rows, sizes: np.ndarray
) -> np.ndarray:
    """Means of the rows' `sizes` over each query's nearest, with shape (queries, targets, 2)."""
    count = min(SAYS.shape[1], len(X))
    says = SAYS[:, :count] / SAYS[:, :count].sum(axis=1, keepdims=True)
    rows = engine.asarray(X)
    step = max(1, max(RANKED_ENTRIES, engine.stack_entries) // len(X))
    means = []
    for first in range(0, len(A), step):
        queries = engine.asarray(A[first : first + step])
        nearest = engine.largest_each(engine.matrix(kernel, queries, rows, "float64"), count)
        means.append(np.einsum("qkt,sk->qts", sizes[nearest], says))
    return np.concatenate(means)
