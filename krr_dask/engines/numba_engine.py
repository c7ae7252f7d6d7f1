"""The CPU engine: distance, exponential and sum, fused over cache-sized tiles."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from krr_dask.engines import lapack, tiles
from krr_dask.engines.base import Array, Engine
from krr_dask.engines.buffers import Recycler, aligned
from krr_dask.engines.micro_kernels import STRIP, STRIP_FACTOR, U_SCALE, shape_constants
from krr_dask.engines.simd import PANEL_BYTES
from krr_dask.engines.sparse_products import SparseProducts
from krr_dask.engines.threads import for_each, give_way, in_pool, map_each
from krr_dask.engines.way import Way, slices
from krr_dask.kernels import MATRIX_HORIZON, PRODUCT_HORIZON, PreparedKernel, Shape, Term
from krr_dask.sparse_rows import SparseRows

GEMM_FEATURES = 16  # from here on, the expansion saves more than its repairs cost
FEW_FEATURES = 48  # beyond this, the rounding of the unchecked expansion adds up
PACKED_ENTRIES = 2**21  # coordinates packed at once, which bounds the scratch memory
JOB_OPERATIONS = 2**25  # work that is worth handing to another thread
JOBS_PER_THREAD = 16  # of the smallest size


def _pack(term: Term, rows: np.ndarray, width: int, precision: str) -> np.ndarray:
    panels = aligned((math.ceil(len(rows) / width), term.n_dimensions + 1, width), precision)
    centre, scale = term.centre, term.scale
    if scale.ndim == 2:
        rows = term.points(rows)
        centre = np.zeros(term.n_dimensions)
        scale = np.ones(term.n_dimensions)
    elif term.columns is not None:
        rows = rows.take(term.columns, 1)
    loop = tiles.compiled(tiles.pack, precision, rows.dtype.name)
    scale = scale * U_SCALE[precision] ** (1 / term.shape.power)
    loop(np.ascontiguousarray(rows), centre, scale, STRIP_FACTOR if width == STRIP else 1.0, panels)
    return panels


def _formula(term: Term, precision: str, horizon: float) -> tiles.Forms:
    shape = term.shape
    if shape.norm == 1:
        near = far = tiles.L1
    else:
        far = tiles.GEMM if term.n_dimensions >= GEMM_FEATURES else tiles.SQUARES
        near = far if shape.has_cusp or term.n_dimensions > FEW_FEATURES else tiles.EXPANSION
    return near, far, shape.takes_root, shape_constants(shape, horizon, precision)


def _panel_width(precision: str) -> int:
    return PANEL_BYTES // np.dtype(precision).itemsize


class _Summed(NamedTuple):
    """The side of a product that is summed over: some rows of X, packed, and theirs of V."""

    strips: np.ndarray
    weights: np.ndarray


class NumbaEngine(Engine):
    """Fused vector code on a pool of threads."""

    name = "numba"
    xp = np
    linalg = np.linalg

    def __init__(self, n_threads: int) -> None:
        super().__init__(n_threads)
        self._matrices = Recycler()

    def way_for(self, term: Term, rows: Array) -> Way:
        """Only this engine takes sparse rows."""
        return SparseProducts(self) if isinstance(rows, SparseRows) else super().way_for(term, rows)

    def _jobs(self, n_rows: int, cost_of_row: int, term: Term, width: int) -> list[slice]:
        """Split rows into whole panels, one run of them to a job.

        Jobs shrink, so that few are needed and the threads still finish together.
        """
        n_jobs = 1 if in_pool() else JOBS_PER_THREAD * self.threads
        min_rows = max(math.ceil(n_rows / n_jobs), JOB_OPERATIONS // cost_of_row)
        max_rows = PACKED_ENTRIES // max(term.scale.shape)
        jobs = []
        start = 0
        while start < n_rows:
            wanted = max((n_rows - start) // (2 * self.threads), min_rows)
            n_panels = max(1, min(wanted + width - 1, max_rows) // width)
            jobs.append(slice(start, start + n_panels * width))
            start = jobs[-1].stop
        return jobs

    def term_product(
        self, term: Term, A: np.ndarray, X: np.ndarray, V: np.ndarray, precision: str
    ) -> np.ndarray:
        loop = tiles.compiled(tiles.product, precision)
        width = _panel_width(precision)
        formula = _formula(term, precision, PRODUCT_HORIZON[precision])
        d = term.n_dimensions
        n_targets = V.shape[1]
        # A power of two rounds nothing, and keeps float32 clear of overflow and subnormals.
        largest = np.maximum(V.max(axis=0, initial=0), -V.min(axis=0, initial=0))
        unit = np.ldexp(1.0, np.frexp(largest)[1] - 1)

        def summed_side(part: slice) -> _Summed:
            strips = _pack(term, X[part], STRIP, precision)
            weights = np.zeros((STRIP * len(strips), n_targets), precision)
            np.divide(V[part], unit, out=weights[: len(V[part])])
            return _Summed(strips, weights)

        def add(panels: np.ndarray, side: _Summed, out: np.ndarray) -> None:
            tile = aligned((tiles.TILE_ROWS, width), precision)
            sums = aligned((n_targets, width), "float64")
            loop(panels, side.strips, formula, tile, side.weights, sums, out)

        def add_rows(side: _Summed, rows: slice) -> None:
            add(_pack(term, A[rows], width, precision), side, total[rows])

        def add_lane(lane: int) -> None:
            for part in parts[lane :: len(totals)]:
                add(panels, summed_side(part), totals[lane])

        cost = d + n_targets + 8
        if 0 < len(A) <= min(len(X) // 2, PACKED_ENTRIES // max(d, 4 * n_targets)):
            # Few rows against many: pack them once, and give each job its own part of the sum.
            panels = _pack(term, A, width, precision)
            parts = self._jobs(len(X), len(A) * cost, term, tiles.TILE_ROWS)
            affordable = 8 * PACKED_ENTRIES // (len(A) * n_targets)
            n_lanes = min(len(parts), JOBS_PER_THREAD * self.threads, affordable)
            totals = np.zeros((n_lanes, len(A), n_targets))
            for_each(add_lane, range(len(totals)), self.threads)
            total = totals.sum(axis=0)
        else:
            total = np.zeros((len(A), n_targets))
            for part in slices(len(X), max(256, min(2**14, 4 * PACKED_ENTRIES // d))):
                jobs = self._jobs(len(A), len(X[part]) * cost, term, width)
                for_each(partial(add_rows, summed_side(part)), jobs, self.threads)
        total *= unit * term.weight
        return np.asarray(total)

    def term_matrix(
        self,
        term: Term,
        A: np.ndarray,
        X: np.ndarray,
        precision: str,
        total: np.ndarray | None = None,
        is_upper: bool = False,
    ) -> np.ndarray:
        loop = tiles.compiled(tiles.matrix, precision)
        width = _panel_width(precision)
        formula = _formula(term, precision, MATRIX_HORIZON[precision])
        adds = total is not None
        out = self._matrices.empty((len(A), len(X)), precision) if total is None else total
        strips = _pack(term, A, STRIP, precision)

        def job(columns: slice) -> None:
            tile = aligned((tiles.TILE_ROWS, width), precision)
            panels = _pack(term, X[columns], width, precision)
            loop(panels, strips, formula, tile, columns.start, term.weight, adds, is_upper, out)

        cost = max(len(A), 1) * (term.n_dimensions + 8)
        for_each(job, self._jobs(len(X), cost, term, width), self.threads)
        return out

    def prepared(
        self, kernel: PreparedKernel, X: np.ndarray, V: np.ndarray
    ) -> Callable[[Array], Array]:
        """X fills the vector lanes, which a few queries could not."""
        if any(self.way_for(term, X) is not self for term in kernel.terms):
            return super().prepared(kernel, X, V)
        loop = tiles.compiled(tiles.matrix, "float64")
        width = _panel_width("float64")
        formulas = [_formula(term, "float64", PRODUCT_HORIZON["float64"]) for term in kernel.terms]
        spans = slices(len(X), max(1, JOB_OPERATIONS // (32 * width * X.shape[1])) * width)
        packed = [[_pack(t, X[span], width, "float64") for t in kernel.terms] for span in spans]

        def product(A: np.ndarray) -> np.ndarray:
            queries = [_pack(term, A, STRIP, "float64") for term in kernel.terms]

            def job(k: int) -> np.ndarray:
                tile = aligned((tiles.TILE_ROWS, width), "float64")
                weights = V[spans[k]]
                K = np.empty((len(A), len(weights)))
                for c, term in enumerate(kernel.terms):
                    adds = c > 0
                    sides = packed[k][c], queries[c]
                    loop(*sides, formulas[c], tile, 0, term.weight, adds, False, K)
                return np.asarray(np.einsum("qj,jt->qt", K, weights))

            return np.asarray(sum(map_each(job, range(len(spans)), self.threads)))

        return product

    def term_matrices(
        self,
        shape: Shape,
        points: np.ndarray,
        precision: str,
        weight: float = 1.0,
        total: np.ndarray | None = None,
        is_upper: bool = False,
    ) -> np.ndarray:
        loop = tiles.compiled(tiles.matrix, precision)
        width = _panel_width(precision)
        count, size, d = points.shape
        tile = aligned((tiles.TILE_ROWS, width), precision)
        out = self._matrices.empty((count, size, size), precision) if total is None else total
        plain = Term.identity(shape, d)
        sides = []
        forms = _formula(plain, precision, MATRIX_HORIZON[precision])
        for step in (width, STRIP):  # padded, so that each group starts a panel
            padded = points.take(np.arange(size + -size % step), axis=1, mode="clip")
            packed = _pack(plain, padded.reshape(-1, d), step, precision)
            sides.append(packed.reshape(count, -1, *packed.shape[1:]))
        for panels, strips, matrix in zip(*sides, out, strict=True):
            loop(panels, strips, forms, tile, 0, weight, total is not None, is_upper, matrix)
        return out

    def cholesky_each(self, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower = stack.transpose(0, 2, 1)
        return lower, lapack.cholesky_each(lower)

    def solve_each(
        self, lower: np.ndarray, rows: np.ndarray, *, transpose: bool = False
    ) -> np.ndarray:
        solved = np.array(rows, lower.dtype, order="C")
        lapack.solve_lower_each(lower, solved.transpose(0, 2, 1), transpose=transpose)
        return solved

    def asarray(self, values: Array, dtype: str | None = None) -> Array:
        if isinstance(values, SparseRows):
            return values
        if hasattr(values, "__cuda_array_interface__"):
            values = values.get()
        return np.asarray(values, dtype)

    def to_host(self, values: Array) -> Array:
        return self.asarray(values)

    def zeros(self, shape: tuple[int, ...], dtype: str = "float64") -> np.ndarray:
        return np.zeros(shape, dtype)

    def concatenate(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts)

    def cholesky(self, matrix: np.ndarray, shift: float) -> np.ndarray | None:
        # The matrix is symmetric, so its transpose is the Fortran layout that LAPACK wants.
        lower = np.ascontiguousarray(matrix).T
        np.einsum("ii->i", lower)[:] += shift
        # On a worker's only thread, factoring fills the waits between products.
        pause = give_way if self.threads == 1 and in_pool() else None
        return lower if lapack.cholesky(lower, pause) else None

    def solve_triangular(
        self, lower: np.ndarray, B: np.ndarray, *, transpose: bool = False
    ) -> np.ndarray:
        B = B.astype(lower.dtype, copy=False)
        if B.shape[1] == 1:  # the matrix routine would first repack all of L
            trsv = scipy.linalg.get_blas_funcs("trsv", (lower,))
            return trsv(lower, B[:, 0], lower=1, trans=int(transpose))[:, None]
        return scipy.linalg.solve_triangular(
            lower, B, trans=int(transpose), lower=True, check_finite=False
        )
