"""The Numba loops that walk the micro-kernels over cache-sized tiles."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numba import types
from numba.extending import register_jitable

from krr_dask.engines import micro_kernels as micro
from krr_dask.engines.compiling import cached_dispatcher, source_stamp
from krr_dask.engines.micro_kernels import STRIP
from krr_dask.internals.numba import NO_REFERENCE_COUNTS
from krr_dask.kernels.shapes import EXPANSION_NORM

TILE_ROWS = 8 * STRIP
WRITTEN_ROWS = 2 * STRIP  # of a matrix, side by side; a processor's prefetcher follows no more
# Ways to sum over the features. GEMM redoes with SQUARES the rows where it is inexact.
L1, SQUARES, EXPANSION, GEMM = range(4)
# The form near the centre and away from it, whether to take a root, and (horizon, c₁, c₂).
Forms = tuple[int, int, bool, tuple[float, ...]]
_STAMP = source_stamp(__name__)


def pack(
    rows: np.ndarray, centre: np.ndarray, scale: np.ndarray, factor: float, panels: np.ndarray
) -> None:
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


@register_jitable(**NO_REFERENCE_COUNTS)
def _form_for(panel: np.ndarray, formula: Forms) -> int:
    """`formula` names a form for panels near the centre, and one for the rest."""
    for norm in panel[-1]:
        if not norm <= EXPANSION_NORM:
            return formula[1]
    return formula[0]


@register_jitable(forceinline=True, **NO_REFERENCE_COUNTS)
def _fill_tile(
    tile: np.ndarray,
    panel: np.ndarray,
    strips: np.ndarray,
    first: int,
    rows: int,
    form: int,
    formula: Forms,
) -> None:
    _, _, takes_root, constants = formula
    for row in range(0, rows, STRIP):
        offset = (first + row) * strips.shape[1]
        if form == L1:
            micro.l1_distances(tile, row, panel, strips, offset)
        elif form == SQUARES:
            micro.squared_distances(tile, row, panel, strips, offset)
        elif form == EXPANSION:
            micro.expanded_distances(tile, row, panel, strips, offset)
        else:
            inexact = micro.gemm_distances(tile, row, panel, strips, offset)
            for j in range(STRIP):
                if inexact >> j & 1:
                    micro.squared_distances_of_row(tile, row + j, panel, strips, offset + j)
    micro.profile(tile, (rows + 1) // 2, takes_root, constants[1] != 0, constants)


@register_jitable(forceinline=True, **NO_REFERENCE_COUNTS)
def _sum_fused(
    panel: np.ndarray,
    strips: np.ndarray,
    V: np.ndarray,
    sums: np.ndarray,
    form: int,
    formula: Forms,
) -> None:
    """The product for one target, with no tile at all."""
    _, _, takes_root, constants = formula
    for first in range(0, len(V), TILE_ROWS):
        own, weights = strips[first // STRIP : (first + TILE_ROWS) // STRIP], V[first:]
        if form == L1:
            micro.fused_l1(panel, own, weights, sums, constants)
        elif form == SQUARES and takes_root:
            micro.fused_root_of_squares(panel, own, weights, sums, constants)
        elif form == SQUARES:
            micro.fused_squares(panel, own, weights, sums, constants)
        elif takes_root:
            micro.fused_root_of_expansion(panel, own, weights, sums, constants)
        else:
            micro.fused_expansion_less_lanes(panel, own, weights, sums, constants)
    if form == EXPANSION and not takes_root:
        scale = micro.HALVINGS if panel.itemsize == 4 else 1.0
        for lane in range(sums.shape[1]):
            sums[0, lane] *= np.exp(-np.float64(panel[-1, lane]) / scale)


@register_jitable(forceinline=True, **NO_REFERENCE_COUNTS)
def _apply_tile(tile: np.ndarray, rows: int, weights: np.ndarray, sums: np.ndarray) -> None:
    target, n_targets = 0, len(sums)
    while target + STRIP <= n_targets:
        micro.apply_strip_of_targets(tile, rows, weights, sums, target)
        target += STRIP
    while target + 2 <= n_targets:
        micro.apply_two_targets(tile, rows, weights, sums, target)
        target += 2
    if target < n_targets:
        micro.apply_one_target(tile, rows, weights, sums, target)


def product(
    panels: np.ndarray,
    strips: np.ndarray,
    formula: Forms,
    tile: np.ndarray,
    V: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """out += K(panels, strips) @ V, with V padded to whole strips by zeros.

    `tile` and `sums` are scratch space.
    """
    (n_rows, n_targets), (_, _, takes_root, constants) = V.shape, formula
    width = panels.shape[2]
    for p in range(panels.shape[0]):
        panel = panels[p]
        form = _form_for(panel, formula)
        sums[:] = 0
        if n_targets == 1 and form != GEMM and (takes_root or constants[1] == 0):
            _sum_fused(panel, strips, V, sums, form, formula)
        else:
            for first in range(0, n_rows, TILE_ROWS):
                rows = min(TILE_ROWS, n_rows - first)
                _fill_tile(tile, panel, strips, first, rows, form, formula)
                _apply_tile(tile, rows, V[first:], sums)
        for lane in range(min(width, len(out) - p * width)):
            for target in range(n_targets):
                out[p * width + lane, target] += sums[target, lane]


def matrix(
    panels: np.ndarray,
    strips: np.ndarray,
    formula: Forms,
    tile: np.ndarray,
    column: int,
    weight: float,
    adds: bool,
    is_upper: bool,
    out: np.ndarray,
) -> None:
    """Write or add weight·K(strips, panels) to `out`, starting at `column`.

    If it `is_upper`, what lies below the diagonal may be left as it is.
    """
    width = panels.shape[2]
    # Rows outermost, so that writes run along them; a GEMM instead keeps its panel in cache.
    band = len(out) if formula[0] == GEMM else WRITTEN_ROWS
    for top in range(0, len(out), band):
        for p in range(panels.shape[0]):
            form, start = _form_for(panels[p], formula), column + p * width
            stop = min(top + band, len(out), start + width if is_upper else len(out))
            for first in range(top, stop, TILE_ROWS):
                rows = min(TILE_ROWS, stop - first)
                _fill_tile(tile, panels[p], strips, first, rows, form, formula)
                if start + width <= out.shape[1]:
                    micro.write_rows(tile, rows, out, first * out.shape[1] + start, (weight, adds))
                    continue
                for j in range(rows):
                    last = out[first + j, start:]
                    for lane in range(len(last)):
                        last[lane] = weight * tile[j, lane] + (last[lane] if adds else 0)


def _array(dtype: str, ndim: int, *, readonly: bool = False) -> types.Array:
    return types.Array(getattr(types, dtype), ndim, "C", readonly=readonly)


def _signature(loop: Callable[..., None], precision: str, source: str) -> tuple[types.Type, ...]:
    panels = _array(precision, 3)
    if loop is pack:
        vector = _array("float64", 1, readonly=True)
        return _array(source, 2, readonly=True), vector, vector, types.float64, panels
    real = getattr(types, precision)
    formula = types.Tuple([types.intp, types.intp, types.boolean, types.UniTuple(real, 3)])
    common = panels, panels, formula, _array(precision, 2)
    if loop is matrix:
        return *common, types.intp, real, types.boolean, types.boolean, _array(precision, 2)
    return *common, _array(precision, 2), _array("float64", 2), _array("float64", 2)


@cache
def compiled(loop: Callable[..., None], precision: str, source: str = "") -> Callable[..., None]:
    """`loop` as machine code that releases the GIL, cached on disk."""
    dispatcher = cached_dispatcher(loop, _STAMP, NO_REFERENCE_COUNTS)
    dispatcher.compile(types.void(*_signature(loop, precision, source)))
    dispatcher.disable_compile()  # so that other arguments are converted to this signature
    return dispatcher  # type: ignore[no-any-return]
