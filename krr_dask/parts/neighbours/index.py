"""Each query's nearest rows, in the metrics of a kernel's terms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from krr_dask.cluster.client import local_threads
from krr_dask.data.hashing import row_uniforms
from krr_dask.data.sample import Sample
from krr_dask.engines.threads import map_each
from krr_dask.kernels import Term
from krr_dask.sparse_rows import Rows, SparseRows, row_width

TREE_ROWS = 2**15  # with fewer, comparing a query with every row is as quick as a tree
TREE_DIMENSIONS = 16
LEAF_ROWS = 48
ROWS_PER_QUERY = 1_000  # with more, sorting a tree's rows takes longer than it saves
MAX_COMPARED = 2**25  # rows × dimensions; more are cut to their principal components
COMPARED_AT_ONCE = 2**21  # pairs
SLAB_ENTRIES = 2**17
INDEX_SECONDS = 1e-6  # for each row and term
OVERLAP = 1.5  # rows that many terms find together, for each one that is needed
TIE_BREAK = 1e-4  # in bandwidths
NONE = -1  # in place of a row number


class Nearest(NamedTuple):
    """For each query, row numbers from near to far, and their squared distances."""

    rows: np.ndarray
    distances: np.ndarray

    def merge(self, other: Nearest, count: int) -> Nearest:
        rows, distances = (np.hstack(pair) for pair in zip(self, other, strict=True))
        order = distances.argsort(axis=1)[:, :count]
        return Nearest(np.take_along_axis(rows, order, 1), np.take_along_axis(distances, order, 1))


class Neighbours(NamedTuple):
    """Each query's nearest rows, from near to far, as `places` in a `table`."""

    places: np.ndarray  # (queries, count), with NONE where there are too few rows
    table: Sample

    def with_values(self, values: np.ndarray) -> Neighbours:
        return Neighbours(self.places, replace(self.table, y=values))


def nearest(points: np.ndarray, queries: np.ndarray, count: int, threads: int = 1) -> Nearest:
    """By comparing every pair. The rows are positions in `points`. Both may be sparse."""
    n_points = points.shape[0]
    n_queries = queries.shape[0]
    count = min(count, n_points)
    if isinstance(points, np.ndarray):
        norms = np.einsum("ij,ij->i", points, points)
        columns = points.T
    else:
        norms = (points * points).sum(1)
        columns = csr_array(points.T)

    def search(part: np.ndarray) -> Nearest:
        distances = (-2 * part) @ columns + norms
        rows = distances.argpartition(count - 1, axis=1)[:, :count]
        distances = np.take_along_axis(distances, rows, 1) + (part * part).sum(1)[:, None]
        return Nearest(rows[:, :0], distances[:, :0]).merge(Nearest(rows, distances), count)

    step = max(16, COMPARED_AT_ONCE // n_points)
    parts = map_each(search, [queries[i : i + step] for i in range(0, n_queries, step)], threads)
    return Nearest(*map(np.concatenate, zip(*parts, strict=True)))


def _tie_breaks(rows: np.ndarray) -> np.ndarray:
    """One more coordinate puts equally near rows in an order that no batch or search changes."""
    return TIE_BREAK * (1 + row_uniforms(rows, seed=2))


def _kd_tree(points: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, LEAF_ROWS, balanced_tree=False, compact_nodes=False)


class Index:
    """Finds neighbours among rows that are in memory, in one term's metric."""

    def __init__(
        self,
        term: Term,
        X: np.ndarray,
        rows: np.ndarray,
        n_queries: float,
        tree_rows: int = TREE_ROWS,
    ) -> None:
        self._term = term
        self._rows = rows
        self._axes = None
        width = term.n_dimensions
        if len(X) > tree_rows and (width <= TREE_DIMENSIONS or len(X) * width > MAX_COMPARED):
            # A tree cuts along the axes, so turn them to where the rows vary.
            spaced = term.points(X[:: len(X) // 2048 + 1])
            axes = np.linalg.svd(spaced - spaced.mean(axis=0), full_matrices=False)[2]
            self._axes = axes[:TREE_DIMENSIONS].T
            width = min(width, TREE_DIMENSIONS)
        self._points = np.empty((len(X), width + 1))
        step = SLAB_ENTRIES // row_width(X) + 1
        for slab in (slice(i, i + step) for i in range(0, len(X), step)):
            self._points[slab, :-1] = self._turned(term.points(X[slab]))
        self._points[:, -1] = _tie_breaks(rows)
        self._tree = None
        if self._axes is not None and n_queries > 256:
            if n_queries > len(X) / ROWS_PER_QUERY:
                # With each leaf's points side by side, searches take half as long.
                order = _kd_tree(self._points).indices
                self._points = self._points.take(order, axis=0)
                self._rows = rows[order]
            self._tree = _kd_tree(self._points)

    def _turned(self, points: np.ndarray) -> np.ndarray:
        return points if self._axes is None else points @ self._axes

    def search(self, A: np.ndarray, count: int, bounds: np.ndarray | None = None) -> Nearest:
        """Rows beyond a query's squared distance in `bounds` may be left out."""
        queries = np.c_[self._turned(self._term.points(A).clip(-1e100, 1e100)), np.zeros(len(A))]
        if self._tree is None:
            places, distances = nearest(self._points, queries, count, local_threads())
            return Nearest(self._rows[places], distances)
        places = np.empty((len(A), count), int)
        distances = np.empty((len(A), count))
        bounds = np.full(len(A), np.inf) if bounds is None else bounds.clip(0)
        for group in np.array_split(bounds.argsort(), math.ceil(len(A) / 512)):
            distances[group], places[group] = self._tree.query(
                queries[group],
                range(1, count + 1),
                distance_upper_bound=bounds[group].max() ** 0.5,
                workers=local_threads() if len(group) > 8 else 1,
            )
        rows = np.where(np.isfinite(distances), self._rows.take(places, mode="clip"), NONE)
        return Nearest(rows, distances**2)


class SparseIndex:
    """The same for sparse points, by comparing every pair."""

    def __init__(self, term: Term, X: SparseRows, rows: np.ndarray) -> None:
        self._term = term
        self._rows = rows
        self._points = self._extended(X, _tie_breaks(rows))

    def _extended(self, rows: SparseRows, last: np.ndarray) -> csr_array:
        points = self._term.sparse_points(rows)
        points.data = points.data.clip(-1e100, 1e100)
        return hstack([points, csr_array(last[:, None])], format="csr")

    def search(self, A: Rows, count: int, bounds: np.ndarray | None = None) -> Nearest:
        found = nearest(self._points, self._extended(A, np.zeros(len(A))), count, local_threads())
        return Nearest(self._rows[found.rows], found.distances)


AnyIndex = Index | SparseIndex


def index_of(term: Term, X: Rows, rows: np.ndarray, n_queries: float, tree_rows: int) -> AnyIndex:
    if isinstance(X, SparseRows) and term.scale.ndim == 1:
        return SparseIndex(term, X, rows)
    return Index(term, X, rows, n_queries, tree_rows)


def search_depth(count: int, n_terms: int) -> int:
    """The rows for each of many terms to find, for about `count` distinct ones."""
    return math.ceil(OVERLAP * count / n_terms)


def interleave(lists: Sequence[Nearest], count: int, but: np.ndarray | None = None) -> np.ndarray:
    """`count` distinct rows for each query, by turns from the lists, and then `NONE`.

    `but` names one row for each query that is left out.
    """
    rows = np.stack([found.rows for found in lists], axis=2).reshape(len(lists[0].rows), -1)
    order = rows.argsort(axis=1, kind="stable")
    is_repeat = np.diff(np.take_along_axis(rows, order, 1), axis=1, prepend=NONE) == 0
    is_spare = np.empty(rows.shape, bool)
    np.put_along_axis(is_spare, order, is_repeat, 1)
    if but is not None:
        is_spare |= rows == but[:, None]
    rows[is_spare] = NONE
    return np.take_along_axis(rows, is_spare.argsort(axis=1, kind="stable")[:, :count], 1)
