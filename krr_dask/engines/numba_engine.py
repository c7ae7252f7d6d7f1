"""The CPU engine: distance, exponential and sum, fused over cache-sized tiles."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
from numba.extending import get_cython_function_address

from krr_dask.engines import tiles
from krr_dask.engines.base import Engine
from krr_dask.engines.micro_kernels import STRIP, STRIP_FACTOR
from krr_dask.engines.simd import PANEL_BYTES
from krr_dask.engines.threads import for_each, in_pool
from krr_dask.kernels import MATRIX_HORIZON, PRODUCT_HORIZON, Space

GEMM_FEATURES = 16  # from here on, the expansion saves more than its repairs cost
FEW_FEATURES = 48  # beyond this, the rounding of the unchecked expansion adds up
PACKED_ENTRIES = 2**21  # coordinates packed at once, which bounds the scratch memory
JOB_OPERATIONS = 2**24  # work that is worth handing to another thread
JOBS_PER_THREAD = 12  # enough that threads finish together, even beside a factorization


def _aligned(shape: tuple[int, ...], dtype: str) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def _pack(space: Space, rows: np.ndarray, width: int, precision: str) -> np.ndarray:
    panels = _aligned((-(-len(rows) // width), space.n_features + 1, width), precision)
    loop = tiles.compiled(tiles.pack, precision, rows.dtype.name)
    loop(
        np.ascontiguousarray(rows),
        space.centre,
        space.scale,
        STRIP_FACTOR if width == STRIP else 1.0,
        panels,
    )
    return panels


def _formula(space: Space, precision: str, horizon: float) -> tuple[Any, ...]:
    kernel, real = space.kernel, np.dtype(precision).type
    if kernel.norm == 1:
        near = far = tiles.L1
    else:
        far = tiles.GEMM if space.n_features >= GEMM_FEATURES else tiles.SQUARES
        near = far if kernel.has_cusp or space.n_features > FEW_FEATURES else tiles.EXPANSION
    return near, far, kernel.takes_root, (real(horizon), *map(real, kernel.polynomial))


def _panel_width(precision: str) -> int:
    return PANEL_BYTES // np.dtype(precision).itemsize


def _slices(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]


@cache
def _potrf(dtype: np.dtype[Any]) -> Any:
    """LAPACK's in-place Cholesky through ctypes, which releases the GIL."""
    name = "spotrf" if dtype == np.float32 else "dpotrf"
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)


class NumbaEngine(Engine):
    name = "numba"
    linalg = np.linalg

    def _jobs(self, n_rows: int, cost_of_row: int, space: Space, width: int) -> list[slice]:
        """Split rows into whole panels, one run of them to a job."""
        n_jobs = 1 if in_pool() else JOBS_PER_THREAD * self.threads
        rows = max(-(-n_rows // n_jobs), JOB_OPERATIONS // cost_of_row) + width - 1
        rows = min(rows, PACKED_ENTRIES // space.n_features)
        return _slices(n_rows, max(1, rows // width) * width)

    def product(
        self, space: Space, A: np.ndarray, X: np.ndarray, V: np.ndarray, precision: str
    ) -> np.ndarray:
        loop, width = tiles.compiled(tiles.product, precision), _panel_width(precision)
        formula = _formula(space, precision, PRODUCT_HORIZON[precision])
        n_targets = V.shape[1]
        # A power of two rounds nothing, and keeps float32 clear of overflow and subnormals.
        unit = np.ldexp(1.0, np.frexp(np.abs(V).max(axis=0, initial=0))[1] - 1)

        def add_part(part: slice, out: np.ndarray) -> None:
            strips = _pack(space, X[part], STRIP, precision)
            weights = np.zeros((STRIP * len(strips), n_targets), precision)
            weights[: len(V[part])] = V[part] / unit

            def job(rows: slice) -> None:
                tile = _aligned((tiles.TILE_ROWS, width), precision)
                sums = _aligned((n_targets, width), "float64")
                panels = _pack(space, A[rows], width, precision)
                loop(panels, strips, formula, tile, weights, sums, out[rows])

            cost = len(weights) * (space.n_features + n_targets + 8)
            for_each(job, self._jobs(len(A), cost, space, width), self.threads)

        parts = _slices(len(X), max(256, min(2**14, PACKED_ENTRIES // space.n_features)))
        # With many parts, each thread packs and sums its own, and no thread waits for a packing.
        few_rows = len(A) * space.n_features <= PACKED_ENTRIES and len(A) <= 4096
        lanes = min(len(parts), 4 * self.threads) if few_rows and len(parts) >= self.threads else 1
        totals = np.zeros((lanes, len(A), n_targets))

        def add_lane(lane: int) -> None:
            for part in parts[lane::lanes]:
                add_part(part, totals[lane])

        for_each(add_lane, range(lanes), self.threads)
        total = totals[0] if lanes == 1 else totals.sum(axis=0)
        total *= unit
        return total

    def matrix(self, space: Space, A: np.ndarray, X: np.ndarray, precision: str) -> np.ndarray:
        loop, width = tiles.compiled(tiles.matrix, precision), _panel_width(precision)
        formula = _formula(space, precision, MATRIX_HORIZON[precision])
        out = np.empty((len(A), len(X)), precision)
        strips = _pack(space, A, STRIP, precision)

        def job(columns: slice) -> None:
            tile = _aligned((tiles.TILE_ROWS, width), precision)
            panels = _pack(space, X[columns], width, precision)
            loop(panels, strips, formula, tile, columns.start, out)

        cost = max(len(A), 1) * (space.n_features + 8)
        for_each(job, self._jobs(len(X), cost, space, width), self.threads)
        return out

    def asarray(self, values: Any, dtype: str | None = None) -> np.ndarray:
        if hasattr(values, "__cuda_array_interface__"):
            values = values.get()
        return np.asarray(values, dtype)

    def to_host(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values)

    def zeros(self, shape: tuple[int, ...], dtype: str = "float64") -> np.ndarray:
        return np.zeros(shape, dtype)

    def concatenate(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts)

    def cholesky(self, matrix: np.ndarray, shift: float) -> np.ndarray | None:
        # The matrix is symmetric, so its transpose is the Fortran layout that LAPACK wants.
        lower = np.ascontiguousarray(matrix).T
        np.einsum("ii->i", lower)[:] += shift
        order, info = ctypes.byref(ctypes.c_int(len(lower))), ctypes.c_int()
        _potrf(lower.dtype)(b"L", order, lower.ctypes.data, order, ctypes.byref(info))
        return lower if info.value == 0 and np.isfinite(lower.diagonal()).all() else None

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
