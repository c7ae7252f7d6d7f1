"""The register-blocked pieces of the CPU product.

A *panel* is (features + 1, width): rows of data laid out by feature, then their squared norms.
A *strip* is a narrow panel of the rows that a product sums over. A *tile* is (rows, panel
width), small enough to stay in the L1 cache. In float32, points are scaled so that u counts the
halvings of the exponential, which then takes no multiplication.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir

from krr_dask.engines.simd import VECTORS, Emitter, Value, micro_kernel
from krr_dask.internals.numba import cgutils

if TYPE_CHECKING:  # no machine code draws on it
    from krr_dask.kernels import Shape

HALVINGS = math.log2(math.e)  # in one unit of a shape's u
U_SCALE = {"float32": HALVINGS, "float64": 1.0}
STRIP = 6  # rows, or targets, whose accumulators share each load of a panel
STRIP_FACTOR = -2.0  # strips hold their coordinates times this, ready for the expansion
# Below this share of |a|² + |x|², the expansion |a|² − 2a·x + |x|² has lost too many digits.
CANCELLATION = 1 / 32

Rows = list[list[Value]]


@dataclass
class Pairs:
    """Sums over the features for every pair of a panel's lanes and a strip's rows."""

    e: Emitter
    panel: Any
    strips: Any
    offset: Value  # of the strip's first row, in elements
    rows: int = STRIP

    def _entry(self, feature: Value, row: int) -> Value:
        return self.e.broadcast(self.strips, self.offset, (feature, STRIP), row)

    def _n_features(self) -> Value:
        return self.e.index(self.e.length(self.panel), -1)

    def dots(self, start: Rows) -> Rows:
        """start − 2a·x."""
        return self.e.reduce(self.panel, self._n_features(), start, self._entry)

    def norms(self) -> Rows:
        """|a|² + |x|²."""
        lanes = self.e.load_row(self.panel, self._n_features())
        rows = [self._entry(self._n_features(), j) for j in range(self.rows)]
        return [[self.e.ir.fadd(row, vector) for vector in lanes] for row in rows]

    def _differences(self, add: Callable[[Value, Value], Value]) -> Rows:
        e, undo = self.e, self.e.constant(-1 / STRIP_FACTOR)
        return e.reduce(
            self.panel,
            self._n_features(),
            e.zeros(self.rows),
            self._entry,
            lambda total, a, x: add(total, e.fma(x, undo, a)),
        )

    def l1(self) -> Rows:
        return self._differences(lambda total, d: self.e.ir.fadd(total, self.e.call("fabs", d)))

    def squares(self) -> Rows:
        return self._differences(lambda total, d: self.e.fma(d, d, total))

    def expansion(self) -> Rows:
        return self.dots(self.norms())

    def expansion_less_lanes(self) -> Rows:
        """Without |a|². A plain exponential's sum can take that in at the end, as a factor."""
        return self.dots([[self._entry(self._n_features(), j)] * VECTORS for j in range(self.rows)])


def _distances(form: Callable[[Pairs], Rows], rows: int = STRIP) -> Value:
    def emit(
        e: Emitter, tile: Value, row: Value, panel: Value, strips: Value, offset: Value
    ) -> None:
        e.store_rows(form(Pairs(e, panel, strips, offset, rows)), tile, row)

    return micro_kernel(emit)


l1_distances = _distances(Pairs.l1)
squared_distances = _distances(Pairs.squares)
squared_distances_of_row = _distances(Pairs.squares, rows=1)
expanded_distances = _distances(Pairs.expansion)


@micro_kernel
def gemm_distances(
    e: Emitter, tile: Value, row: Value, panel: Value, strips: Value, offset: Value
) -> Value:
    """The expansion for many features. Returns a bit for each row that lost too many digits."""
    pairs = Pairs(e, panel, strips, offset)
    dots, bits = pairs.dots(e.zeros(STRIP)), e.index(0)
    for j, norms in enumerate(pairs.norms()):
        distances = [e.ir.fadd(*pair) for pair in zip(dots[j], norms, strict=True)]
        e.store_rows([distances], tile, e.index(row, j))
        close = ir.VectorType(ir.IntType(1), e.lanes)(None)
        for distance, norm in zip(distances, norms, strict=True):
            floor = e.ir.fmul(norm, e.constant(CANCELLATION))
            close = e.ir.or_(close, e.ir.fcmp_unordered("<=", distance, floor))
        any_close = cgutils.is_true(e.ir, e.ir.bitcast(close, ir.IntType(e.lanes)))
        bits = e.ir.or_(bits, e.ir.select(any_close, e.index(1 << j), e.index(0)))
    return bits


def shape_constants(shape: "Shape", horizon: float, precision: str) -> tuple[float, ...]:
    """The horizon, c₁ and c₂, for u as that precision scales it."""
    scale, (c1, c2) = U_SCALE[precision], shape.polynomial
    return tuple(map(np.dtype(precision).type, (horizon * scale, c1 / scale, c2 / scale**2)))


def kernel_values(
    e: Emitter, us: list[Value], constants: Value, root: bool, polynomial: bool
) -> list[Value]:
    """`Shape.value` of summed differences, from its `shape_constants`."""
    horizon, c1, c2 = (e.splat(e.ir.extract_value(constants, k)) for k in range(3))
    if root:
        us = [e.call("sqrt", e.call("fabs", u)) for u in us]
    us = [e.ir.select(e.ir.fcmp_ordered("<", u, horizon), u, horizon) for u in us]
    values = e.halved(us if e.bits == 32 else [e.ir.fmul(u, e.constant(HALVINGS)) for u in us])
    if not polynomial:
        return values
    factors = [e.fma(e.fma(c2, u, c1), u, e.constant(1)) for u in us]
    return [e.ir.fmul(*pair) for pair in zip(values, factors, strict=True)]


@micro_kernel
def profile(
    e: Emitter, tile: Value, pairs: Value, root: Value, polynomial: Value, constants: Value
) -> None:
    """Turn a tile into kernel values, in place, two rows at a time."""
    plain = e.ir.not_(e.ir.or_(root, polynomial))
    rootless = e.ir.and_(e.ir.not_(root), polynomial)
    for chosen, flags in ((root, (True, True)), (rootless, (False, True)), (plain, (False, False))):
        with e.ir.if_then(chosen), cgutils.for_range(e.ir, pairs) as loop:
            row = e.index((loop.index, 2))
            us = e.load_row(tile, row) + e.load_row(tile, e.index(row, 1))
            e.store_rows([kernel_values(e, us, constants, *flags)], tile, row)


@micro_kernel
def write_rows(e: Emitter, tile: Value, rows: Value, out: Value, at: Value, how: Value) -> None:
    """Put a tile's rows into `out`, from the element `at` on. `how` is (weight, whether to add)."""
    weight, adds = e.splat(e.ir.extract_value(how, 0)), e.ir.extract_value(how, 1)
    for is_chosen, is_added in ((adds, True), (e.ir.not_(adds), False)):
        with e.ir.if_then(is_chosen), cgutils.for_range(e.ir, rows) as loop:
            for v, vector in enumerate(e.load_row(tile, loop.index)):
                place = at, (loop.index, e.length(out, 1)), v * e.lanes
                total = e.ir.fmul(vector, weight)
                e.store(e.ir.fadd(total, e.load(out, *place)) if is_added else total, out, *place)


def _apply(targets: int) -> Value:
    """sums[target : target + targets] += V[:rows].T @ tile[:rows]."""

    def emit(e: Emitter, tile: Value, rows: Value, V: Value, sums: Value, target: Value) -> None:
        def weight(row: Value, t: int) -> Value:
            return e.broadcast(V, (row, e.length(V, 1)), target, t)

        e.add_in_float64(e.reduce(tile, rows, e.zeros(targets), weight), sums, target)

    return micro_kernel(emit)


apply_one_target = _apply(1)
apply_two_targets = _apply(2)
apply_strip_of_targets = _apply(STRIP)


def _fused(form: Callable[[Pairs], Rows], root: bool) -> Value:
    """sums[0] += K(panel, strips) @ V, with every entry kept in registers."""

    def emit(
        e: Emitter, panel: Value, strips: Value, V: Value, sums: Value, constants: Value
    ) -> None:
        slots = [cgutils.alloca_once_value(e.ir, e.constant(0)) for _ in range(VECTORS)]
        with cgutils.for_range(e.ir, e.length(strips)) as loop:
            first = e.index((loop.index, STRIP))
            for j, us in enumerate(form(Pairs(e, panel, strips, (first, e.length(panel))))):
                weight = e.broadcast(V, first, j)
                values = kernel_values(e, us, constants, root, polynomial=root)
                for slot, value in zip(slots, values, strict=True):
                    e.ir.store(e.fma(value, weight, e.ir.load(slot)), slot)
        e.add_in_float64([[e.ir.load(slot) for slot in slots]], sums, 0)

    return micro_kernel(emit)


fused_l1 = _fused(Pairs.l1, root=False)
fused_squares = _fused(Pairs.squares, root=False)
fused_expansion_less_lanes = _fused(Pairs.expansion_less_lanes, root=False)
fused_root_of_squares = _fused(Pairs.squares, root=True)
fused_root_of_expansion = _fused(Pairs.expansion, root=True)
