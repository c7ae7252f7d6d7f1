"""Compiling loops that release the GIL and allocate nothing."""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numba
from numba.extending import register_jitable

from krr_dask.internals.numba import NO_REFERENCE_COUNTS

_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", **NO_REFERENCE_COUNTS}
_compile_lock = threading.Lock()

inline = register_jitable(**_OPTIONS)


def compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled at its first call, and cached on disk where that is possible."""

    @cache
    def dispatcher() -> Callable[..., Any]:
        with _compile_lock:
            try:
                return numba.njit(cache=True, nogil=True, **_OPTIONS)(loop)  # type: ignore[no-any-return]
            except (RuntimeError, OSError):
                return numba.njit(nogil=True, **_OPTIONS)(loop)  # type: ignore[no-any-return]

    return wraps(loop)(lambda *arguments: dispatcher()(*arguments))
