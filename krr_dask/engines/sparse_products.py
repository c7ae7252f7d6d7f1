"""Any term between sparse rows, on the CPU, in a time that follows their shared non-zeros."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from krr_dask.engines import sparse_loops as loops
from krr_dask.engines.base import Engine
from krr_dask.engines.micro_kernels import shape_constants
from krr_dask.engines.threads import blas_threads, for_each
from krr_dask.engines.way import Way, slices
from krr_dask.kernels import LINEAR, MATRIX_HORIZON, TANIMOTO, Term
from krr_dask.sparse_rows import Rows, SparseRows, row_width

INDEXED_ROWS = 4096  # of X at once, so that a row of the tile stays near the core
TILE_ENTRIES = 2**17
JOB_ENTRIES = 2**22
POINT_ENTRIES = 2**21
DENSE_COLUMNS = 16  # that a dense product takes in the time of one shared non-zero
LARGEST = 1e100  # coordinate, so that a wild query's squares stay finite
Use = Callable[[slice, slice, np.ndarray], None]


def _compressed(matrix: csr_array) -> loops.Compressed:
    starts, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32)
    return starts, indices, matrix.data.clip(-LARGEST, LARGEST)


def _side(term: Term, points: csr_array) -> loops.Side:
    compressed = _compressed(points)
    if term.shape is LINEAR:
        return compressed, term.products_with_centre(points)
    sizes = np.abs(compressed[2]) ** term.shape.norm
    return compressed, np.bincount(SparseRows(points).owners, sizes, points.shape[0]).astype(float)


def _formula(term: Term, horizon: float) -> loops.Formula:
    shape = term.shape
    of_distance = loops.L1 if shape.norm == 1 else loops.SQUARES
    form = {LINEAR.name: loops.LINEAR, TANIMOTO.name: loops.TANIMOTO}.get(shape.name, of_distance)
    return form, shape.takes_root, shape_constants(shape, horizon, "float64")


def _is_quicker_dense(term: Term, A: SparseRows, X: SparseRows) -> bool:
    """A full metric makes dense points in any case."""
    density_a, density_x = (rows.csr.nnz / max(np.prod(rows.shape), 1) for rows in (A, X))
    return term.scale.ndim == 2 or DENSE_COLUMNS * density_a * density_x > 1


@dataclass(frozen=True)
class SparseProducts(Way):
    """X is sparse, and A may be. Sums of sparse points are in float64, whatever the precision."""

    engine: Engine

    def _sparse_tiles(
        self, term: Term, A: SparseRows, X: SparseRows, horizon: float, use: Use
    ) -> None:
        formula = _formula(term, horizon)

        def job(columns: slice, x: loops.Side, by_columns: loops.Compressed, rows: slice) -> None:
            a = _side(term, term.sparse_points(A[rows]))
            shape = max(1, TILE_ENTRIES // len(x[1])), len(x[1])
            tile = np.zeros(math.prod(shape) + loops.PADDING)[: -loops.PADDING].reshape(shape)
            for first in range(0, len(a[1]), len(tile)):
                filled = tile[: len(a[1]) - first]
                start = rows.start + first
                loops.fill(a, first, x, by_columns, formula, filled)
                use(slice(start, start + len(filled)), columns, filled)

        for columns in slices(len(X), INDEXED_ROWS):
            points = term.sparse_points(X[columns])
            indexed = partial(job, columns, _side(term, points), _compressed(points.tocsc()))
            height = min(JOB_ENTRIES // points.shape[0], POINT_ENTRIES // row_width(A) + 1)
            for_each(indexed, slices(len(A), height), self.engine.threads)

    def _dense_tiles(self, term: Term, A: Rows, X: Rows, precision: str, use: Use) -> None:
        engine = self.engine
        plain = Term.identity(term.shape, term.n_dimensions)
        side = max(1, min(int(JOB_ENTRIES**0.5) // 2, POINT_ENTRIES // term.n_dimensions))

        def job(columns: slice, x: np.ndarray, rows: slice) -> None:
            way = engine.way_for(plain, x)
            use(rows, columns, way.term_matrix(plain, term.points(A[rows]), x, precision))

        for columns in slices(len(X), side):
            mapped = partial(job, columns, term.points(X[columns]))
            for_each(mapped, slices(len(A), side), engine.threads)

    def _each_tile(self, term: Term, A: Rows, X: SparseRows, precision: str, use: Use) -> None:
        """`use(rows, columns, tile)`, without the weight. No two threads have the same rows."""
        A = SparseRows.of(A)
        with blas_threads(1):
            if _is_quicker_dense(term, A, X):
                self._dense_tiles(term, A, X, precision, use)
            else:
                self._sparse_tiles(term, A, X, MATRIX_HORIZON[precision], use)

    def term_product(
        self, term: Term, A: Rows, X: SparseRows, V: np.ndarray, precision: str
    ) -> np.ndarray:
        out = np.zeros((len(A), V.shape[1]))

        def add(rows: slice, columns: slice, tile: np.ndarray) -> None:
            out[rows] += tile @ V[columns]

        if term.shape is LINEAR and term.scale.ndim == 1:  # A(XᵀV) needs no entry
            a, x = term.sparse_points(SparseRows.of(A)), term.sparse_points(X)
            of_a, of_x = term.products_with_centre(a), term.products_with_centre(x)
            out += a @ (x.T @ V) + of_a[:, None] * V.sum(axis=0) + of_x @ V
        else:
            self._each_tile(term, A, X, precision, add)
        return term.weight * out

    def term_matrix(
        self,
        term: Term,
        A: Rows,
        X: SparseRows,
        precision: str,
        total: np.ndarray | None = None,
        is_upper: bool = False,
    ) -> np.ndarray:
        out = np.zeros((len(A), len(X)), precision) if total is None else total

        def add(rows: slice, columns: slice, tile: np.ndarray) -> None:
            tile *= term.weight
            out[rows, columns] += tile

        self._each_tile(term, A, X, precision, add)
        return out
