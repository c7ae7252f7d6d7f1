"""Cholesky in place, through ctypes, which unlike SciPy's wrappers releases the GIL."""

import ctypes
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

PANEL = 256  # columns; narrower panels pause more often, and run slower


@cache
def _routine(name: str, n_arguments: int) -> Any:
    module = "cython_lapack" if name[1:] in ("potrf", "potri") else "cython_blas"
    address = get_cython_function_address(f"scipy.linalg.{module}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _call(name: str, dtype: np.dtype[Any], *arguments: Any) -> None:
    """Fortran takes everything by address."""
    prefix, real = ("s", ctypes.c_float) if dtype == np.float32 else ("d", ctypes.c_double)

    def address(value: Any) -> Any:
        if isinstance(value, int | float):
            return ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else real(value))
        return value.ctypes.data if isinstance(value, np.ndarray) else value

    _routine(prefix + name, len(arguments))(*map(address, arguments))


def cholesky(A: np.ndarray, pause: Callable[[], None] | None = None) -> bool:
    """Put L in the lower triangle of A, which is in Fortran order. Returns whether L exists.

    `pause`, if given, is called after each panel of columns.
    """
    n, info = len(A), np.zeros(1, np.intc)
    step = PANEL if pause else max(n, 1)
    for first in range(0, n, step):
        stop = min(first + step, n)
        corner, below, rest = A[first:, first:], A[stop:, first:], A[stop:, stop:]
        rows, width = n - stop, stop - first
        _call("potrf", A.dtype, b"L", width, corner, n, info)
        if info[0]:
            return False
        if rows and pause:
            _call("trsm", A.dtype, b"R", b"L", b"T", b"N", rows, width, 1.0, corner, n, below, n)
            _call("syrk", A.dtype, b"L", b"N", rows, width, -1.0, below, n, 1.0, rest, n)
            pause()
    return bool(np.isfinite(A.diagonal()).all())


def invert(lower: np.ndarray) -> np.ndarray:
    """(LLᵀ)⁻¹, from the L that `cholesky` left. Overwrites L."""
    n = len(lower)
    _call("potri", lower.dtype, b"L", n, lower, n, np.zeros(1, np.intc))
    return np.where(_below(n), lower, lower.T).T


@lru_cache(4)
def _below(n: int) -> np.ndarray:
    return np.asfortranarray(np.tri(n, dtype=bool))


def solve_lower(lower: np.ndarray, B: np.ndarray, *, transpose: bool = False) -> None:
    """Replace B by L⁻¹B, or by L⁻ᵀB. Both are in Fortran order."""
    (n, width), side = B.shape, b"T" if transpose else b"N"
    if width == 1:  # the matrix routine would first repack all of L
        _call("trsv", lower.dtype, b"L", side, b"N", n, lower, n, B, 1)
    else:
        _call("trsm", lower.dtype, b"L", b"L", side, b"N", n, width, 1.0, lower, n, B, n)
