"""Terms that are functions of the rows' products. A GEMM is nearly all their work."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from krr_dask.arrays import Array
from krr_dask.engines.device import Device
from krr_dask.engines.threads import blas_threads
from krr_dask.engines.way import Way, slices
from krr_dask.kernels import LINEAR, Term
from krr_dask.kernels.shapes import InnerShape

POINT_ENTRIES = 16  # coordinates that are mapped at once, for each entry of a tile
SIDES_AT_ONCE = 8  # of X's tiles, for each mapping of A


@dataclass(frozen=True)
class InnerProducts(Way):
    """For "tanimoto" and "linear"."""

    engine: Device

    def between(self, term: Term, a: Array, x: Array, precision: str) -> Array:
        """The term between points of shapes (..., m, d) and (..., n, d)."""
        a, x = (self.engine.asarray(points, precision) for points in (a, x))
        return term.weight * self._tile(term, a, x, self._norms(a), self._norms(x))

    def _norms(self, points: Array) -> Array:
        return self.engine.xp.einsum("...j,...j->...", points, points)

    @staticmethod
    def _tile(term: Term, a: Array, x: Array, a_norms: Array, x_norms: Array) -> Array:
        assert isinstance(term.shape, InnerShape)
        return term.shape.of_products(a @ x.mT, a_norms[..., :, None] + x_norms[..., None, :])

    def _side(self, term: Term) -> int:
        entries = self.engine.stack_entries
        return max(1, min(math.isqrt(entries), POINT_ENTRIES * entries // max(term.scale.shape)))

    def _each_tile(
        self, term: Term, A: Array, X: Array, precision: str, use: Callable[..., None]
    ) -> None:
        """`use(rows, columns, tile)`. No two threads have the same rows."""
        engine = self.engine
        side = self._side(term)

        def mapped(rows: Array, span: slice) -> tuple[Array, Array]:
            points = engine.asarray(engine.points(term, rows[span]), precision)
            with np.errstate(over="ignore"):  # a wild row is like no other
                return points, self._norms(points)

        def job(run: list[slice], parts: list[tuple[Array, Array]], rows: slice) -> None:
            a, a_norms = mapped(A, rows)
            for columns, (x, x_norms) in zip(run, parts, strict=True):
                use(rows, columns, self._tile(term, a, x, a_norms, x_norms))

        columns = slices(len(X), side)
        height = min(side, max(64, math.ceil(len(A) / engine.lanes)))
        with blas_threads(1):
            for run in (columns[span] for span in slices(len(columns), SIDES_AT_ONCE)):
                parts = engine.map(partial(mapped, X), run)
                engine.map(partial(job, run, parts), slices(len(A), height))

    def term_product(self, term: Term, A: Array, X: Array, V: Array, precision: str) -> Array:
        engine = self.engine
        out = engine.zeros((len(A), V.shape[1]))
        V = engine.asarray(V, "float64")

        def add(rows: slice, columns: slice, tile: Array) -> None:
            out[rows] += engine.asarray(tile, "float64") @ V[columns]

        if term.shape is LINEAR:  # A(XᵀV) needs no entry
            step = max(1, engine.stack_entries // max(term.scale.shape))
            slopes = engine.zeros((term.n_dimensions, V.shape[1]))
            for span in slices(len(X), step):
                slopes += engine.points(term, X[span]).T @ V[span]
            for span in slices(len(A), step):
                out[span] = engine.points(term, A[span]) @ slopes
        else:
            self._each_tile(term, A, X, precision, add)
        return term.weight * out

    def term_matrix(
        self,
        term: Term,
        A: Array,
        X: Array,
        precision: str,
        total: Array | None = None,
        is_upper: bool = False,
    ) -> Array:
        out = self.engine.zeros((len(A), len(X)), precision) if total is None else total

        def add(rows: slice, columns: slice, tile: Array) -> None:
            tile *= term.weight
            out[rows, columns] += tile

        self._each_tile(term, A, X, precision, add)
        return out
