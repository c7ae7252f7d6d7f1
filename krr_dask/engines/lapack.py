"""Cholesky in place, through ctypes, which unlike SciPy's wrappers releases the GIL."""

import ctypes
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

PANEL = 256  # columns; narrower panels pause more often, and run slower


@cache
def _routine(name: str, dtype: np.dtype[Any], n_arguments: int) -> Any:
    module = "cython_lapack" if name in ("potrf", "potri") else "cython_blas"
    prefix = "s" if dtype == np.float32 else "d"
    address = get_cython_function_address(f"scipy.linalg.{module}", prefix + name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _address(value: Any, dtype: np.dtype[Any]) -> Any:
    """Fortran takes everything by address."""
    if isinstance(value, int | float):
        real = ctypes.c_float if dtype == np.float32 else ctypes.c_double
        return ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else real(value))
    return value.ctypes.data if isinstance(value, np.ndarray) else value


def _call(name: str, dtype: np.dtype[Any], *arguments: Any) -> None:
    routine = _routine(name, dtype, len(arguments))
    routine(*(_address(value, dtype) for value in arguments))


def _call_each(name: str, dtype: np.dtype[Any], *arguments: Any) -> None:
    """Along the first axis of each array. For small matrices, `_call` would be most of the work."""
    routine = _routine(name, dtype, len(arguments))
    count = next(len(value) for value in arguments if isinstance(value, np.ndarray))
    columns = [
        (value.ctypes.data + value.strides[0] * np.arange(count, dtype=np.int64)).tolist()
        if isinstance(value, np.ndarray)
        else [_address(value, dtype)] * count
        for value in arguments
    ]
    for addresses in zip(*columns, strict=True):
        routine(*addresses)


def cholesky(A: np.ndarray, pause: Callable[[], None] | None = None) -> bool:
    """Put L in the lower triangle of A, which is in Fortran order. Returns whether L exists.

    `pause`, if given, is called after each panel of columns.
    """
    n = len(A)
    info = np.zeros(1, np.intc)
    step = PANEL if pause else max(n, 1)
    for first in range(0, n, step):
        stop = min(first + step, n)
        corner = A[first:, first:]
        below = A[stop:, first:]
        rest = A[stop:, stop:]
        rows = n - stop
        width = stop - first
        _call("potrf", A.dtype, b"L", width, corner, n, info)
        if info[0]:
            return False
        if rows and pause:
            _call("trsm", A.dtype, b"R", b"L", b"T", b"N", rows, width, 1.0, corner, n, below, n)
            _call("syrk", A.dtype, b"L", b"N", rows, width, -1.0, below, n, 1.0, rest, n)
            pause()
    return bool(np.isfinite(A.diagonal()).all())


@lru_cache(4)
def _below(n: int) -> np.ndarray:
    return np.asfortranarray(np.tri(n, dtype=bool))


def solve_lower(lower: np.ndarray, B: np.ndarray, *, transpose: bool = False) -> None:
    """Replace B by L⁻¹B, or by L⁻ᵀB. Both are in Fortran order."""
    _solve_lower(_call, lower, B, transpose)


def _solve_lower(
    call: Callable[..., None], lower: np.ndarray, B: np.ndarray, transpose: bool
) -> None:
    n, width = B.shape[-2:]
    side = b"T" if transpose else b"N"
    if width == 1:  # the matrix routine would first repack all of L
        call("trsv", lower.dtype, b"L", side, b"N", n, lower, n, B, 1)
    else:
        call("trsm", lower.dtype, b"L", b"L", side, b"N", n, width, 1.0, lower, n, B, n)


def cholesky_each(stack: np.ndarray) -> np.ndarray:
    """`cholesky` of each matrix, and whether it exists."""
    n = stack.shape[1]
    infos = np.zeros(len(stack), np.intc)
    _call_each("potrf", stack.dtype, b"L", n, stack, n, infos)
    return np.asarray((infos == 0) & np.isfinite(stack.diagonal(axis1=1, axis2=2)).all(axis=1))


def invert_each(lower: np.ndarray) -> np.ndarray:
    """(LLᵀ)⁻¹ for each factor that `cholesky_each` left. Overwrites those."""
    n = lower.shape[1]
    _call_each("potri", lower.dtype, b"L", n, lower, n, np.zeros(len(lower), np.intc))
    return np.where(_below(n), lower, lower.swapaxes(1, 2)).swapaxes(1, 2)


def solve_lower_each(lower: np.ndarray, B: np.ndarray, *, transpose: bool = False) -> None:
    """`solve_lower` of each pair."""
    _solve_lower(_call_each, lower, B, transpose)
