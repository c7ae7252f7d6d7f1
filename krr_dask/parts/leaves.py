"""Solving each leaf of a tree alone, and summing a solved leaf at a query."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from krr_dask.engines import Array, Engine
from krr_dask.engines.buffers import aligned
from krr_dask.kernels import SHAPES
from krr_dask.parts.trees import LeafTerm, Partition, Points, Tree
from krr_dask.solver.direct import Places, safe_cholesky_each

MIN_RIDGE = 1e-3  # below it, a leaf may have no factor in float32
LARGEST_RIDGE = 1e8  # of a row with next to no weight, and of a place that no row fills
JOBS_PER_LANE = 8


class SolvedTree(NamedTuple):
    """A term's partition, with a coefficient for each row and target."""

    partition: Partition
    coefficients: np.ndarray  # (targets, rows), in the partition's order: float32 or int16
    units: np.ndarray  # (leaves, targets): what each leaf's coefficients are multiples of

    def rounded(self) -> SolvedTree:
        """With coefficients of 16 bits."""
        bounds = self.partition.bounds
        largest = np.float32(np.iinfo(np.int16).max)
        steps = np.maximum.reduceat(np.abs(self.coefficients), bounds[:-1], axis=1) / largest
        whole = self.coefficients / np.repeat(steps.clip(1e-30), np.diff(bounds), axis=1)
        return SolvedTree(self.partition, np.rint(whole).astype(np.int16), self.units * steps.T)


class Forest(NamedTuple):
    """Some trees of one term, and their shares in its value. Each array has a first axis of trees.

    Those with an axis of leaves are padded to the largest tree.
    """

    shares: np.ndarray
    nodes: np.ndarray
    cuts: np.ndarray
    bounds: np.ndarray
    order: np.ndarray
    coefficients: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, trees: Sequence[SolvedTree], shares: Sequence[float]) -> Forest:
        def stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
            longest = max(map(len, arrays))
            padding = [(0, 0)] * (arrays[0].ndim - 1)
            return np.stack([np.pad(a, [(0, longest - len(a)), *padding], "edge") for a in arrays])

        parts = ((*tree, bounds, order, w, units) for (tree, order, bounds), w, units in trees)
        return cls(np.array(shares, np.float64), *map(stack, zip(*parts, strict=True)))

    def trees(self) -> list[SolvedTree]:
        return [
            SolvedTree(Partition(Tree(nodes, cuts), order, bounds), coefficients, units)
            for nodes, cuts, bounds, order, coefficients, units in zip(*self[1:], strict=True)
        ]


class Summer:
    """Sums forests at some queries. Its scratch arrays serve one thread."""

    def __init__(self, n_queries: int, n_targets: int, most: tuple[int, int, int]) -> None:
        """`most` bounds a term's coordinates, a leaf's rows and a tree's leaves."""
        from krr_dask.engines import leaf_loops

        self._loop = leaf_loops.sum_leaves
        (n_coordinates, leaf_size, n_leaves) = most
        self._points, self._x = _scratch(n_coordinates, width := _padded(leaf_size))
        kernel = np.empty(width, np.float32)
        w = np.empty((n_targets, width), np.float32)
        heads = np.full(n_leaves, -1, np.int32)
        links = np.empty((n_queries, 2), np.int32)
        self._rest = (kernel, w, heads, links)
        self._shape = (n_queries, n_targets)

    def __call__(
        self, forest: Forest, term: LeafTerm, rows: Points, A: np.ndarray, with_sizes: bool
    ) -> np.ndarray:
        """As `leaf_loops.sum_leaves` gives them."""
        count = len(rows.columns)
        sums = np.zeros((*self._shape, 3 if with_sizes else 1))
        queries = A if term.metric.ndim == 1 else term.points(A).X
        scratch = self._points[:count], self._x[:count], *self._rest
        self._loop(*rows, term.formula, tuple(forest), queries, sums, scratch)
        return sums


def forest_gradient(forest: Forest, term: LeafTerm, rows: Points, A: np.ndarray) -> np.ndarray:
    """Of a `Summer`'s values, with shape (queries, the term's columns, targets)."""
    from krr_dask.engines.leaf_gradient_loops import add_gradients

    n_axes = len(rows.columns)
    leaf_size = np.diff(forest.bounds).max()
    gathered, gaps = np.empty((2, n_axes, leaf_size))
    heads = np.empty(forest.cuts.shape[1], np.int32)
    links = np.empty(len(A), np.int32)
    scratch = gathered, gaps, np.empty(leaf_size), heads, links
    by_axis = np.zeros((len(A), n_axes, forest.coefficients.shape[1]))
    add_gradients(*rows, term.formula, tuple(forest), term.points(A).X, by_axis, scratch)
    if term.metric.ndim == 1:
        return by_axis
    return np.asarray(np.einsum("ck,qkt->qct", term.scale, by_axis))


def _padded(count: int) -> int:
    from krr_dask.engines.leaf_kernels import BLOCK

    return -(-count // BLOCK) * BLOCK


def _scratch(n_coordinates: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    points = aligned((n_coordinates, width), "float32")
    points[:] = 0  # the padding gets kernel values too
    return points, np.empty(n_coordinates, np.float32)


def solve_leaves(
    engine: Engine,
    term: LeafTerm,
    rows: Points,
    partition: Partition,
    ridges: np.ndarray,
    targets: np.ndarray,
    tolerance: float,
) -> tuple[SolvedTree, np.ndarray]:
    """For each leaf, w = (K + ridges)⁻¹y. Also returns Kw.

    `ridges` is (rows,). The targets and Kw are (targets, rows). All are float32, in the partition's
    order.
    """
    problem = engine, term, rows, partition, ridges, targets
    if engine.xp is np:
        coefficients, fitted = _solve_in_loops(*problem, tolerance)
    else:
        coefficients, fitted = _solve_in_stacks(*problem)
    units = np.ones((len(partition.tree.cuts), len(targets)), np.float32)
    return SolvedTree(partition, coefficients, units), fitted


def _solve_in_loops(
    engine: Engine,
    term: LeafTerm,
    rows: Points,
    partition: Partition,
    ridges: np.ndarray,
    targets: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    from krr_dask.engines import leaf_loops

    _, order, bounds = partition
    width = _padded(int(np.diff(bounds).max()) + 1)
    step = -(-(len(bounds) - 1) // (JOBS_PER_LANE * engine.lanes))
    found = np.empty_like(targets), np.empty_like(targets)

    def solve_run(first: int) -> None:
        pitch = _padded(width + 1)
        matrix = aligned((width * pitch,), "float32")
        work = aligned((4, pitch), "float32")
        arguments = np.zeros(4, np.intc), np.frombuffer(bytearray(b"UNT"), np.uint8)
        scratch = *_scratch(len(rows.columns), width), matrix, work, *arguments
        run = bounds[first : first + step + 1]
        leaf_loops.solve(
            *rows, term.formula, order, run, ridges, targets, *found, tolerance, scratch
        )

    engine.map(solve_run, range(0, len(bounds) - 1, step))
    return found


def _leaf_matrices(engine: Engine, term: LeafTerm, points: np.ndarray, leaves: Places) -> Array:
    return engine.term_matrices(SHAPES[term.shape], engine.asarray(points[leaves]), "float32")


def _solve_in_stacks(
    engine: Engine,
    term: LeafTerm,
    rows: Points,
    partition: Partition,
    ridges: np.ndarray,
    targets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For a GPU: leaves of about one size are padded to it, and solved together."""
    _, order, bounds = partition
    sizes = np.diff(bounds)
    coefficients = np.empty_like(targets)
    by_size = np.argsort(-sizes, kind="stable")
    first = 0
    while first < len(sizes):
        size = sizes[by_size[first]]
        leaves = by_size[first : first + max(1, engine.stack_entries // size**2)]
        is_row = np.arange(size) < sizes[leaves, None]
        places = bounds[leaves, None] + np.arange(size) * is_row
        points = rows.X[order[places][:, :, None], rows.columns]
        points = (points - points[:, :1]) * rows.scales
        leaf_ridges = np.where(is_row, ridges[places], LARGEST_RIDGE)
        build = partial(_leaf_matrices, engine, term, points)
        lower = safe_cholesky_each(engine, build, leaf_ridges, "float32")
        y = engine.asarray((targets[:, places] * is_row).transpose(1, 0, 2))
        solved = engine.solve_each(lower, engine.solve_each(lower, y), transpose=True)
        w = engine.to_host(solved)
        coefficients[:, places[is_row]] = w.transpose(1, 0, 2)[:, is_row]
        first += len(leaves)
    return coefficients, targets - ridges * coefficients
