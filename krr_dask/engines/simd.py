"""Register-blocked micro-kernels, emitted as portable LLVM vector code for Numba.

They use no instruction of any one processor: LLVM lowers the same code to AVX-512, AVX2,
SSE or NEON, and only the vector width and the number of accumulators differ.

A *panel* is (features + 1, width): rows of data laid out by feature, and then their squared
norms. A *strip* is a narrow panel of the rows that a product sums over. A *tile* is
(rows, panel width), and small enough to stay in the L1 cache.
"""

from __future__ import annotations

import math
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic


def register_layout(features: str, machine: str) -> tuple[int, int]:
    """The bytes in a vector, and the vectors across a panel that the registers can hold."""
    flags = features.split(",")
    if "+avx512f" in flags:
        return 64, 4
    if "+avx" in flags:
        return 32, 2
    return (16, 4) if machine.lower() in ("aarch64", "arm64") else (16, 2)


VECTOR_BYTES, VECTORS = register_layout(
    get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES,
    platform.machine(),
)
PANEL_BYTES = VECTOR_BYTES * VECTORS
STRIP = 6  # rows, or targets, whose accumulators share each load of a panel
STRIP_FACTOR = -2.0  # strips hold their coordinates times this, ready for the expansion
# Below this share of |a|² + |x|², the expansion |a|² − 2a·x + |x|² has lost too many digits.
CANCELLATION = 1 / 32


def exp2_coefficients(bits: int) -> list[float]:
    """A polynomial for 2^f on [−½, ½], lowest power first, that is exactly 1 at 0."""
    if bits == 64:
        return [math.log(2) ** k / math.factorial(k) for k in range(13)]
    nodes = np.cos(np.pi * (np.arange(64) + 0.5) / 64) / 2
    powers = nodes[:, None] ** np.arange(1, 6) / np.exp2(nodes)[:, None]
    return [1.0, *np.linalg.lstsq(powers, 1 - np.exp2(-nodes))[0]]


class Emitter:
    """Vector arithmetic on one floating-point type, and access to C-contiguous arrays."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.context, self.ir = context, builder
        self.bits = dtype.bitwidth
        self.lanes = VECTOR_BYTES * 8 // self.bits
        self.width = self.lanes * VECTORS
        self.vector = ir.VectorType(context.get_value_type(dtype), self.lanes)

    def index(self, *terms: Any) -> Any:
        """The sum of the terms: each an integer, or a pair of them to multiply."""

        def value(term: Any) -> Any:
            if isinstance(term, tuple):
                return self.ir.mul(value(term[0]), value(term[1]))
            return cgutils.intp_t(term) if isinstance(term, int) else term

        total = value(0)
        for term in terms:
            total = self.ir.add(total, value(term))
        return total

    def _pointer(self, array: Any, at: tuple[Any, ...]) -> Any:
        element = array.data.type.pointee
        pointer = self.ir.gep(array.data, [self.index(*at)], inbounds=True)
        return self.ir.bitcast(pointer, ir.VectorType(element, self.lanes).as_pointer())

    def load(self, array: Any, *at: Any) -> Any:
        return self.ir.load(self._pointer(array, at), align=4)

    def store(self, value: Any, array: Any, *at: Any) -> None:
        self.ir.store(value, self._pointer(array, at), align=4)

    def load_row(self, array: Any, row: Any) -> list[Any]:
        return [self.load(array, (row, self.width), v * self.lanes) for v in range(VECTORS)]

    def splat(self, scalar: Any) -> Any:
        lane = ir.IntType(32)
        first = self.ir.insert_element(self.vector(None), scalar, lane(0))
        return self.ir.shuffle_vector(first, first, ir.VectorType(lane, self.lanes)(None))

    def broadcast(self, array: Any, *at: Any) -> Any:
        return self.splat(self.ir.load(self.ir.gep(array.data, [self.index(*at)], inbounds=True)))

    def constant(self, value: float) -> Any:
        return self.vector([float(value)] * self.lanes)

    def call(self, name: str, *operands: Any) -> Any:
        signature = ir.FunctionType(self.vector, [self.vector] * len(operands))
        name = f"llvm.{name}.v{self.lanes}f{self.bits}"
        function = cgutils.get_or_insert_function(self.ir.module, signature, name)
        return self.ir.call(function, operands)

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.call("fmuladd", a, b, c)

    def exp_negative(self, us: list[Any]) -> list[Any]:
        """exp(−u) = 2^k·2^f, where k is the integer nearest to −u·log₂e.

        Each stage is emitted for all vectors before the next, which hides its latency.
        """
        mantissa, bias = (23, 127) if self.bits == 32 else (52, 1023)
        # Adding this rounds to an integer, and leaves k + bias in the lowest bits.
        rounder = self.constant(1.5 * 2**mantissa + bias)
        rate = self.constant(-math.log2(math.e))
        rounded = [self.fma(u, rate, rounder) for u in us]
        minus_k = [self.ir.fsub(rounder, r) for r in rounded]
        fractions = [self.fma(u, rate, k) for u, k in zip(us, minus_k, strict=True)]
        *lower, highest = map(self.constant, exp2_coefficients(self.bits))
        values = [highest] * len(us)
        for coefficient in reversed(lower):
            values = [self.fma(v, f, coefficient) for v, f in zip(values, fractions, strict=True)]
        integers = ir.VectorType(ir.IntType(self.bits), self.lanes)
        shift = integers([mantissa] * self.lanes)
        powers = [self.ir.shl(self.ir.bitcast(r, integers), shift) for r in rounded]
        return [
            self.ir.fmul(value, self.ir.bitcast(power, self.vector))
            for value, power in zip(values, powers, strict=True)
        ]

    def reduce(
        self,
        panel: Any,
        count: Any,
        start: list[list[Any]],
        scalar: Callable[..., Any],
        add: Callable[..., Any],
    ) -> list[list[Any]]:
        """sums[row] = add(sums[row], panel[k], scalar(k, row)) over k < count, in registers."""
        sums = [[cgutils.alloca_once_value(self.ir, value) for value in row] for row in start]
        with cgutils.for_range(self.ir, count) as loop:
            vectors = self.load_row(panel, loop.index)
            for row, slots in enumerate(sums):
                other = scalar(loop.index, row)
                for slot, vector in zip(slots, vectors, strict=True):
                    self.ir.store(add(self.ir.load(slot), vector, other), slot)
        return [[self.ir.load(slot) for slot in slots] for slots in sums]

    def zeros(self, rows: int) -> list[list[Any]]:
        return [[self.constant(0)] * VECTORS] * rows

    def store_rows(self, rows: list[list[Any]], tile: Any, first: Any) -> None:
        for j, vectors in enumerate(rows):
            for v, vector in enumerate(vectors):
                self.store(vector, tile, (first, self.width), j * self.width + v * self.lanes)

    def add_product(self, total: Any, a: Any, x: Any) -> Any:
        return self.fma(a, x, total)

    def add_square(self, total: Any, a: Any, strip: Any) -> Any:
        difference = self.fma(strip, self.constant(-1 / STRIP_FACTOR), a)
        return self.fma(difference, difference, total)

    def add_absolute(self, total: Any, a: Any, strip: Any) -> Any:
        difference = self.fma(strip, self.constant(-1 / STRIP_FACTOR), a)
        return self.ir.fadd(total, self.call("fabs", difference))


def _micro_kernel(emit: Callable[..., Any]) -> Any:
    """Wrap `emit(emitter, tile, a, b, c, d)`, which may return an integer, for use in Numba."""

    def typed(typing_context: Any, tile: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = [
                context.make_array(kind)(context, builder, value)
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            result = emit(Emitter(context, builder, tile.dtype), *arguments)
            return cgutils.intp_t(0) if result is None else result

        return types.intp(tile, a, b, c, d), generate

    return intrinsic(typed)


def _dimension(e: Emitter, array: Any, axis: int) -> Any:
    return e.ir.extract_value(array.shape, axis)


def _distances(add: Callable[..., Any], rows: int) -> Any:
    """tile[row : row + rows] = the sum over features of each difference's size."""

    def emit(e: Emitter, tile: Any, row: Any, panel: Any, strips: Any, offset: Any) -> None:
        sums = e.reduce(
            panel,
            e.index(_dimension(e, panel, 0), -1),
            e.zeros(rows),
            lambda k, j: e.broadcast(strips, offset, (k, STRIP), j),
            lambda *operands: add(e, *operands),
        )
        e.store_rows(sums, tile, row)

    return _micro_kernel(emit)


l1_distances = _distances(Emitter.add_absolute, STRIP)
squared_distances = _distances(Emitter.add_square, STRIP)
squared_distances_of_row = _distances(Emitter.add_square, 1)


def _norms(e: Emitter, panel: Any, strips: Any, offset: Any) -> list[list[Any]]:
    """|a|² + |x|² for each pair of a strip and a panel."""
    last = e.index(_dimension(e, panel, 0), -1)
    lanes = e.load_row(panel, last)
    rows = [e.broadcast(strips, offset, (last, STRIP), j) for j in range(STRIP)]
    return [[e.ir.fadd(row, vector) for vector in lanes] for row in rows]


def _add_dots(e: Emitter, panel: Any, strips: Any, offset: Any, start: Any) -> list[list[Any]]:
    """start − 2a·x for each pair of a strip and a panel."""
    return e.reduce(
        panel,
        e.index(_dimension(e, panel, 0), -1),
        start,
        lambda k, j: e.broadcast(strips, offset, (k, STRIP), j),
        e.add_product,
    )


@_micro_kernel
def expanded_distances(
    e: Emitter, tile: Any, row: Any, panel: Any, strips: Any, offset: Any
) -> None:
    """Squared distances as |a|² + |x|² − 2a·x, in the fewest instructions."""
    norms = _norms(e, panel, strips, offset)
    e.store_rows(_add_dots(e, panel, strips, offset, norms), tile, row)


@_micro_kernel
def gemm_distances(e: Emitter, tile: Any, row: Any, panel: Any, strips: Any, offset: Any) -> Any:
    """The expansion for many features. Returns a bit for each row that lost too many digits."""
    dots = _add_dots(e, panel, strips, offset, e.zeros(STRIP))
    bits = e.index(0)
    for j, norms in enumerate(_norms(e, panel, strips, offset)):
        distances = [e.ir.fadd(*pair) for pair in zip(dots[j], norms, strict=True)]
        e.store_rows([distances], tile, e.index(row, j))
        close = ir.VectorType(ir.IntType(1), e.lanes)(None)
        for distance, norm in zip(distances, norms, strict=True):
            floor = e.ir.fmul(norm, e.constant(CANCELLATION))
            close = e.ir.or_(close, e.ir.fcmp_unordered("<=", distance, floor))
        any_close = cgutils.is_true(e.ir, e.ir.bitcast(close, ir.IntType(e.lanes)))
        bits = e.ir.or_(bits, e.ir.select(any_close, e.index(1 << j), e.index(0)))
    return bits


def _profile(root: bool, polynomial: bool) -> Any:
    """Turn summed differences into kernel values, in place, two rows at a time."""

    def emit(e: Emitter, tile: Any, pairs: Any, horizon: Any, c1: Any, c2: Any) -> None:
        horizon, c1, c2 = e.splat(horizon), e.splat(c1), e.splat(c2)
        with cgutils.for_range(e.ir, pairs) as loop:
            row = e.index((loop.index, 2))
            us = e.load_row(tile, row) + e.load_row(tile, e.index(row, 1))
            if root:
                us = [e.call("sqrt", e.call("fabs", u)) for u in us]
            us = [e.ir.select(e.ir.fcmp_ordered("<", u, horizon), u, horizon) for u in us]
            values = e.exp_negative(us)
            if polynomial:
                factors = [e.fma(e.fma(c2, u, c1), u, e.constant(1)) for u in us]
                values = [e.ir.fmul(*pair) for pair in zip(values, factors, strict=True)]
            e.store_rows([values], tile, row)

    return _micro_kernel(emit)


plain_profile = _profile(root=False, polynomial=False)
polynomial_profile = _profile(root=False, polynomial=True)
root_profile = _profile(root=True, polynomial=True)


def _apply(targets: int) -> Any:
    """sums[target : target + targets] += V[:rows].T @ tile[:rows], added up in float64."""

    def emit(e: Emitter, tile: Any, rows: Any, V: Any, sums: Any, target: Any) -> None:
        stride = _dimension(e, V, 1)
        partial = e.reduce(
            tile,
            rows,
            e.zeros(targets),
            lambda j, t: e.broadcast(V, (j, stride), target, t),
            e.add_product,
        )
        for t, vectors in enumerate(partial):
            for v, vector in enumerate(vectors):
                at = ((target, e.width), t * e.width + v * e.lanes)
                total = e.load(sums, *at)
                wide = vector if e.bits == 64 else e.ir.fpext(vector, total.type)
                e.store(e.ir.fadd(total, wide), sums, *at)

    return _micro_kernel(emit)


apply_one_target = _apply(1)
apply_two_targets = _apply(2)
apply_strip_of_targets = _apply(STRIP)
