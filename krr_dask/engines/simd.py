"""Portable LLVM vector code for Numba.

It uses no instruction of any one processor: LLVM lowers the same code to AVX-512, AVX2, SSE
or NEON, and only the vector width and the number of accumulators differ.
"""

import math
import platform
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from krr_dask.internals.numba import cgutils, cpu_features

Value = Any  # one of LLVM's or Numba's objects, while code is being generated


def register_layout(features: str, machine: str) -> tuple[int, int]:
    """The bytes in a vector, and the vectors across a panel that the registers can hold."""
    flags = features.split(",")
    if "+avx512f" in flags:
        return 64, 4
    if "+avx" in flags:
        return 32, 2
    return (16, 4) if machine.lower() in ("aarch64", "arm64") else (16, 2)


VECTOR_BYTES, VECTORS = register_layout(cpu_features(), platform.machine())
PANEL_BYTES = VECTOR_BYTES * VECTORS


def exp2_coefficients(bits: int) -> list[float]:
    """A polynomial for 2^f on [−½, ½], lowest power first, that is exactly 1 at 0."""
    if bits == 64:
        return [math.log(2) ** k / math.factorial(k) for k in range(13)]
    nodes = np.cos(np.pi * (np.arange(64) + 0.5) / 64) / 2
    powers = nodes[:, None] ** np.arange(1, 6) / np.exp2(nodes)[:, None]
    return [1.0, *np.linalg.lstsq(powers, 1 - np.exp2(-nodes))[0]]


class Emitter:
    """Vector arithmetic on one floating-point type, and access to C-contiguous arrays."""

    def __init__(
        self, context: Value, builder: Value, dtype: Value, vector_bytes: int = VECTOR_BYTES
    ) -> None:
        self.ir = builder
        self.bits = dtype.bitwidth
        self.lanes = vector_bytes * 8 // self.bits
        self.width = self.lanes * VECTORS
        self.vector = ir.VectorType(context.get_value_type(dtype), self.lanes)

    def index(self, *terms: Value) -> Value:
        """The sum of the terms: each an integer, or a pair of them to multiply."""

        def value(term: Value) -> Value:
            if isinstance(term, tuple):
                return self.ir.mul(value(term[0]), value(term[1]))
            return cgutils.intp_t(term) if isinstance(term, int) else term

        total = value(0)
        for term in terms:
            total = self.ir.add(total, value(term))
        return total

    def _pointer(self, array: Value, at: tuple[Value, ...]) -> Value:
        element = array.data.type.pointee
        pointer = self.ir.gep(array.data, [self.index(*at)], inbounds=True)
        return self.ir.bitcast(pointer, ir.VectorType(element, self.lanes).as_pointer())

    def load(self, array: Value, *at: Value) -> Value:
        return self.ir.load(self._pointer(array, at), align=4)

    def store(self, value: Value, array: Value, *at: Value) -> None:
        self.ir.store(value, self._pointer(array, at), align=4)

    def load_row(self, array: Value, row: Value) -> list[Value]:
        return [self.load(array, (row, self.width), v * self.lanes) for v in range(VECTORS)]

    def splat(self, scalar: Value) -> Value:
        lane = ir.IntType(32)
        first = self.ir.insert_element(self.vector(None), scalar, lane(0))
        return self.ir.shuffle_vector(first, first, ir.VectorType(lane, self.lanes)(None))

    def broadcast(self, array: Value, *at: Value) -> Value:
        return self.splat(self.ir.load(self.ir.gep(array.data, [self.index(*at)], inbounds=True)))

    def constant(self, value: float) -> Value:
        return self.vector([float(value)] * self.lanes)

    def call(self, name: str, *operands: Value) -> Value:
        signature = ir.FunctionType(self.vector, [self.vector] * len(operands))
        name = f"llvm.{name}.v{self.lanes}f{self.bits}"
        function = cgutils.get_or_insert_function(self.ir.module, signature, name)
        return self.ir.call(function, operands)

    def fma(self, a: Value, b: Value, c: Value) -> Value:
        return self.call("fmuladd", a, b, c)

    def halved(self, us: list[Value]) -> list[Value]:
        """2^−u = 2^k·2^f, where k is the integer nearest to −u. It must be a normal number.

        Each stage is emitted for all vectors before the next, which hides its latency.
        """
        mantissa = 23 if self.bits == 32 else 52
        # Adding this rounds to an integer, and leaves k in the lowest bits.
        rounder = self.constant(1.5 * 2**mantissa)
        # Under `fastmath`, Numba lets LLVM cancel the rounding, unless it has a flag of its own.
        subtract = partial(self.ir.fsub, flags=["contract"])
        rounded = [subtract(rounder, u) for u in us]
        minus_k = [subtract(rounder, r) for r in rounded]
        fractions = [subtract(k, u) for u, k in zip(us, minus_k, strict=True)]
        *lower, highest = map(self.constant, exp2_coefficients(self.bits))
        values = [highest] * len(us)
        for coefficient in reversed(lower):
            values = [self.fma(v, f, coefficient) for v, f in zip(values, fractions, strict=True)]
        integers = ir.VectorType(ir.IntType(self.bits), self.lanes)
        shift = integers([mantissa] * self.lanes)
        exponents = [self.ir.shl(self.ir.bitcast(r, integers), shift) for r in rounded]
        return [
            self.ir.bitcast(self.ir.add(self.ir.bitcast(value, integers), k), self.vector)
            for value, k in zip(values, exponents, strict=True)
        ]

    def reduce(
        self,
        panel: Value,
        count: Value,
        start: list[list[Value]],
        scalar: Callable[..., Value],
        add: Callable[..., Value] | None = None,
    ) -> list[list[Value]]:
        """sums[row] = add(sums[row], panel[k], scalar(k, row)) over k < count, in registers.

        By default, `add` adds the product.
        """
        add = add or (lambda total, a, x: self.fma(a, x, total))
        sums = [[cgutils.alloca_once_value(self.ir, value) for value in row] for row in start]
        with cgutils.for_range(self.ir, count) as loop:
            vectors = self.load_row(panel, loop.index)
            for row, slots in enumerate(sums):
                other = scalar(loop.index, row)
                for slot, vector in zip(slots, vectors, strict=True):
                    self.ir.store(add(self.ir.load(slot), vector, other), slot)
        return [[self.ir.load(slot) for slot in slots] for slots in sums]

    def zeros(self, rows: int) -> list[list[Value]]:
        return [[self.constant(0)] * VECTORS] * rows

    def store_rows(self, rows: list[list[Value]], tile: Value, first: Value) -> None:
        for j, vectors in enumerate(rows):
            for v, vector in enumerate(vectors):
                self.store(vector, tile, (first, self.width), j * self.width + v * self.lanes)

    def add_in_float64(self, rows: list[list[Value]], sums: Value, first: Value) -> None:
        for j, vectors in enumerate(rows):
            for v, vector in enumerate(vectors):
                at = ((first, self.width), j * self.width + v * self.lanes)
                total = self.load(sums, *at)
                wide = vector if self.bits == 64 else self.ir.fpext(vector, total.type)
                self.store(self.ir.fadd(total, wide), sums, *at)

    def length(self, array: Value, axis: int = 0) -> Value:
        return self.ir.extract_value(array.shape, axis)


def micro_kernel(emit: Callable[..., Value]) -> Value:
    """Make `emit(emitter, first, a, b, c, d)` callable from Numba. It may return an integer.

    `first` is an array, whose type sets the precision.
    """

    def typed(typing_context: Value, first: Value, a: Value, b: Value, c: Value, d: Value) -> Value:
        def generate(context: Value, builder: Value, signature: Value, values: Value) -> Value:
            arguments = [
                context.make_array(kind)(context, builder, value)
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            result = emit(Emitter(context, builder, first.dtype), *arguments)
            return cgutils.intp_t(0) if result is None else result

        return types.intp(first, a, b, c, d), generate

    return intrinsic(typed)
