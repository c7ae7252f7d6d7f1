"""The Numba loops that walk the micro-kernels over cache-sized tiles."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

from krr_dask.engines import simd
from krr_dask.engines.simd import STRIP

TILE_ROWS = 8 * STRIP
# Ways to sum over the features. GEMM redoes with SQUARES the rows where it is inexact.
L1, SQUARES, EXPANSION, GEMM = range(4)
# The expansion's error is about |a|²·eps. A smooth kernel tolerates it up to this squared norm.
SAFE_NORM = 32.0


def pack(rows: Any, centre: Any, scale: Any, factor: float, panels: Any) -> None:
    """Map raw rows into panels. The last row repeats to fill the last panel."""
    n_rows, n_features = rows.shape
    width = panels.shape[2]
    for p in range(panels.shape[0]):
        panel = panels[p]
        # Sixteen features at a time, so that both sides of the transpose stay in cache.
        for first in range(0, n_features, 16):
            for lane in range(width):
                i = min(p * width + lane, n_rows - 1)
                norm = panel[n_features, lane] if first else 0.0
                for k in range(np.uintp(first), np.uintp(min(first + 16, n_features))):
                    value = (rows[np.uintp(i), k] - centre[k]) * scale[k]
                    panel[k, np.uintp(lane)] = value * factor
                    norm += value * value
                panel[n_features, lane] = norm


@register_jitable(_nrt=False)
def _form_for(panel: Any, formula: Any) -> int:
    """`formula` names a form for panels near the centre, and one for the rest."""
    for norm in panel[-1]:
        if not norm <= SAFE_NORM:
            return formula[1]
    return formula[0]


@register_jitable(_nrt=False, forceinline=True)
def _fill_tile(
    tile: Any, panel: Any, strips: Any, first: int, rows: int, form: int, formula: Any
) -> None:
    _, _, takes_root, horizon, c1, c2 = formula
    for row in range(0, rows, STRIP):
        offset = (first + row) * strips.shape[1]
        if form == L1:
            simd.l1_distances(tile, row, panel, strips, offset)
        elif form == SQUARES:
            simd.squared_distances(tile, row, panel, strips, offset)
        elif form == EXPANSION:
            simd.expanded_distances(tile, row, panel, strips, offset)
        else:
            inexact = simd.gemm_distances(tile, row, panel, strips, offset)
            for j in range(STRIP):
                if inexact >> j & 1:
                    simd.squared_distances_of_row(tile, row + j, panel, strips, offset + j)
    pairs = (rows + 1) // 2
    if takes_root:
        simd.root_profile(tile, pairs, horizon, c1, c2)
    elif c1:
        simd.polynomial_profile(tile, pairs, horizon, c1, c2)
    else:
        simd.plain_profile(tile, pairs, horizon, c1, c2)


def product(panels: Any, strips: Any, formula: Any, tile: Any, V: Any, sums: Any, out: Any) -> None:
    """out += K(panels, strips) @ V. `tile` and `sums` are scratch space."""
    n_rows, n_targets = V.shape
    width = panels.shape[2]
    for p in range(panels.shape[0]):
        panel = panels[p]
        form = _form_for(panel, formula)
        sums[:] = 0
        for first in range(0, n_rows, TILE_ROWS):
            rows = min(TILE_ROWS, n_rows - first)
            _fill_tile(tile, panel, strips, first, rows, form, formula)
            weights = V[first:]
            target = 0
            while target + STRIP <= n_targets:
                simd.apply_strip_of_targets(tile, rows, weights, sums, target)
                target += STRIP
            while target + 2 <= n_targets:
                simd.apply_two_targets(tile, rows, weights, sums, target)
                target += 2
            if target < n_targets:
                simd.apply_one_target(tile, rows, weights, sums, target)
        for lane in range(min(width, len(out) - p * width)):
            for target in range(n_targets):
                out[p * width + lane, target] += sums[target, lane]


def matrix(panels: Any, strips: Any, formula: Any, tile: Any, column: int, out: Any) -> None:
    """Write K(strips, panels) to `out`, starting at `column`."""
    width = panels.shape[2]
    for p in range(panels.shape[0]):
        form, start = _form_for(panels[p], formula), column + p * width
        for first in range(0, len(out), TILE_ROWS):
            rows = min(TILE_ROWS, len(out) - first)
            _fill_tile(tile, panels[p], strips, first, rows, form, formula)
            for j in range(rows):
                destination = out[first + j, start : start + width]
                for lane in range(len(destination)):
                    destination[lane] = tile[j, lane]


def _array(dtype: str, ndim: int, *, readonly: bool = False) -> Any:
    return types.Array(getattr(types, dtype), ndim, "C", readonly=readonly)


def _signature(loop: Callable[..., None], precision: str, source: str) -> tuple[Any, ...]:
    panels = _array(precision, 3)
    if loop is pack:
        vector = _array("float64", 1, readonly=True)
        return _array(source, 2, readonly=True), vector, vector, types.float64, panels
    real = getattr(types, precision)
    formula = types.Tuple([types.intp, types.intp, types.boolean, real, real, real])
    common = panels, panels, formula, _array(precision, 2)
    if loop is matrix:
        return *common, types.intp, _array(precision, 2)
    return *common, _array(precision, 2), _array("float64", 2), _array("float64", 2)


_compile_lock = threading.Lock()


@cache
def compiled(loop: Callable[..., None], precision: str, source: str = "") -> Any:
    """`loop` as machine code that releases the GIL, cached on disk."""
    # One cache entry per name: workers that add signatures to a shared entry at the same time
    # can corrupt it. Numba watches only this file, so the name covers the micro-kernels.
    version = zlib.crc32(Path(simd.__file__).read_bytes())
    twin = FunctionType(loop.__code__, globals(), loop.__name__)
    twin.__qualname__ = f"{loop.__name__}_{precision}_{source}_{simd.PANEL_BYTES}_{version:x}"
    signature = types.void(*_signature(loop, precision, source))
    with _compile_lock:
        try:
            return numba.njit(signature, nogil=True, cache=True)(twin)
        except (RuntimeError, OSError):  # nowhere to write the cache
            return numba.njit(signature, nogil=True)(twin)
