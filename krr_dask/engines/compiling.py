"""Compiling loops that release the GIL and allocate nothing, and keeping their code on disk."""

import ast
import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
from numba.extending import register_jitable

from krr_dask.internals.numba import NO_REFERENCE_COUNTS, cache_on_disk

# All of LLVM's fast-math flags but "nnan" and "ninf", which let it drop tests for NaN and infinity.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"fastmath": FAST_MATH, "error_model": "numpy", **NO_REFERENCE_COUNTS}
_FINITE_OPTIONS = _OPTIONS | {"fastmath": True}


@cache
def _source(module: str) -> str:
    return inspect.getsource(sys.modules[module])


@cache
def _imports(module: str) -> set[str]:
    """The modules of its own package that it imports at its top."""
    names: set[str] = set()
    for statement in ast.parse(_source(module)).body:
        if isinstance(statement, ast.Import):
            names.update(alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            for alias in statement.names:
                submodule = f"{statement.module}.{alias.name}"
                names.add(submodule if submodule in sys.modules else str(statement.module))
    package = module.partition(".")[0]
    return {name for name in names if name.partition(".")[0] == package}


def drawn_on(module: str) -> set[str]:
    """The module, and all those whose functions and constants can end up in its machine code."""
    return {module}.union(*map(drawn_on, _imports(module)))


def source_stamp(module: str) -> str:
    """Changes with any source that the module draws on. Numba would watch only its own file.

    Take it as the module is imported: an upgrade may replace the files under a running process.
    """
    sources = "".join(_source(name) for name in sorted(drawn_on(module)))
    return hashlib.sha256(sources.encode()).hexdigest()


def cached_dispatcher(loop: Callable[..., Any], stamp: str, options: dict[str, Any]) -> Any:
    """Compiles `loop` when it is needed, unless the disk has its code under this `stamp`."""
    dispatcher = numba.njit(nogil=True, **options)(loop)
    cache_on_disk(dispatcher, stamp)
    return dispatcher


def compiled(loop: Callable[..., Any], options: dict[str, Any] = _OPTIONS) -> Any:
    """Compiled at its first call, and cached on disk where that is possible."""
    return cached_dispatcher(loop, source_stamp(loop.__module__), options)


# Always inlined. Otherwise the cache would get a copy that is optimized once more, and whose sums
# round in another way than in the process that compiled them.
inline = register_jitable(forceinline=True, **_OPTIONS)
# The same with every fast-math flag, for a loop that never tests for NaN or infinity:
compiled_finite = partial(compiled, options=_FINITE_OPTIONS)
inline_finite = register_jitable(forceinline=True, **_FINITE_OPTIONS)
