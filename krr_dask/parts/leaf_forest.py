"""The rows of one cell, with a few trees of leaves that are solved with the whole kernel."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Engine
from krr_dask.engines.threads import blas_threads, map_each
from krr_dask.kernels import Kernel, PreparedKernel
from krr_dask.kernels.prepared import centre_of
from krr_dask.parts.cuts import Cuts, cut_rows, leaf_bounds
from krr_dask.parts.evaluator import FLOAT32_EXTENT
from krr_dask.parts.leaf_solving import LeafCosts, LeafSolver
from krr_dask.parts.rounds import Allowance
from krr_dask.sparse_rows import Rows, from_named_arrays, to_named_arrays
from krr_dask.storage.parcels import Arrays

N_TREES = 4  # More gain less than larger leaves do.
SMALL_LEAF = 256  # rows. Below that, fewer trees are better than smaller leaves.
LEAVES_A_LANE = 4  # that are solved in one go, so that the lanes end together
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
            residuals = np.abs(visit.coefficients) * self.ridges[visit.numbers, None]
            X = self.X[visit.numbers]
            return _nearby_sizes(engine, prepared, A[visit.places], X, residuals)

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


def solved_trees(
    solver: LeafSolver, n_leaves: int, seeds: Sequence[int], deadline: float = math.inf
) -> list[LeafTree]:
    """One for each seed."""

    def cut(seed: int) -> tuple[Cuts, np.ndarray]:
        return cut_rows(solver.kernel, solver.rows.X, n_leaves, np.random.default_rng(seed))

    with blas_threads(1):
        grown = map_each(cut, seeds, solver.engine.threads)
    bounds = leaf_bounds(len(solver.rows), n_leaves)
    leaves = [leaf for _, order in grown for leaf in np.split(order, bounds[1:-1])]
    solved = solver.solve(leaves, deadline)
    return [
        LeafTree(cuts, order, np.concatenate(solved[number * n_leaves :][:n_leaves]))
        for number, (cuts, order) in enumerate(grown)
    ]


def forest_of(solver: LeafSolver, trees: Sequence[LeafTree]) -> LeafForest:
    ridges = (solver.alpha / solver.rows.weights).astype(np.float32)
    return LeafForest(solver.rows.X, ridges, trees)


def plan_trees(costs: LeafCosts, n_rows: int, entries: float, most: int) -> tuple[int, int]:
    """The trees that these entries are best spent on, up to the `most`, and the leaves of each."""
    if costs.largest_leaf(entries / n_rows) >= n_rows:
        return 1, 1
    for n_trees in range(most, 0, -1):
        leaf_rows = costs.largest_leaf(entries / n_rows / n_trees)
        if leaf_rows >= SMALL_LEAF or (leaf_rows and n_trees == 1):
            return n_trees, math.ceil(n_rows / leaf_rows)
    return 0, 0


def grow_forest(
    solver: LeafSolver, costs: LeafCosts, allowance: Allowance, rate: float, seed: int
) -> tuple[LeafForest, float]:
    """With leaves as large as the allowance pays for. Also gives the entries that they took.

    `rate` is in entries a second. Each tree's time corrects it for the next.
    """
    n_rows = len(solver.rows)
    deadline = time.monotonic() + allowance.seconds
    seeds = np.random.SeedSequence(seed).generate_state(N_TREES).tolist()
    trees: list[LeafTree] = []
    spent = 0.0
    while len(trees) < N_TREES:
        began = time.monotonic()
        entries = min(allowance.entries - spent, (deadline - began) * rate)
        n_trees, n_leaves = plan_trees(costs, n_rows, entries, N_TREES - len(trees))
        leaf_rows = math.ceil(n_rows / max(n_leaves, 1))
        if not n_trees or (trees and 2 * leaf_rows < trees[0].leaf_rows):  # it would only blur them
            break
        count = min(n_trees, math.ceil(LEAVES_A_LANE * solver.engine.lanes / n_leaves))
        count = count if leaf_rows <= costs.max_factored else 1
        new = solved_trees(solver, n_leaves, seeds[len(trees) :][:count], deadline)
        if trees and time.monotonic() > deadline:  # some of its leaves are unsolved
            break
        trees += new
        cost = count * n_rows * costs.row_entries(leaf_rows)
        spent += cost
        rate = cost / (time.monotonic() - began)
        if n_leaves == 1:  # which is the exact solution
            return forest_of(solver, new), spent
    return forest_of(solver, trees), spent
