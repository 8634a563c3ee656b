"""Arithmetic that compiles to vector instructions.

The C library's exp and log take one number at a time. These two have no branches and no calls, so
a loop over them runs several times faster; they agree with the library to a few units in the last
place. Numbers below 1e-307 count as zero.
"""

import itertools
import math
from collections.abc import Iterator

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic, register_jitable

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import HELPER_OPTIONS, Intrinsic, helper

# The running sums of a dot product. Their number is fixed, so that every processor adds in one
# order.
LANES = 8
# The leading bits of log 2, few enough that its product with an exponent is exact.
LOG2_HIGH = 0.6931471803691238
# The rest of log 2.
LOG2_LOW = 1.9082149292705877e-10
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in a float's lowest bits
SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
LOG_SERIES = tuple(2 / k for k in range(19, 0, -2))

inlined = register_jitable(forceinline=True, **HELPER_OPTIONS)


def _reinterpretation(source: Type, target: Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), generate


@intrinsic
def _as_bits(context: BaseContext, x: Type) -> Intrinsic:
    return _reinterpretation(numba.float64, numba.int64)


@intrinsic
def _as_float(context: BaseContext, bits: Type) -> Intrinsic:
    return _reinterpretation(numba.int64, numba.float64)


@intrinsic
def fma(context: BaseContext, a: Type, b: Type, c: Type) -> Intrinsic:
    """Return a·b + c, in one instruction where the processor has it."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        double = arguments[0].type
        kind = ir.FunctionType(double, [double] * 3)
        return builder.call(
            builder.module.declare_intrinsic("llvm.fmuladd", [double], kind), arguments
        )

    return numba.float64(numba.float64, numba.float64, numba.float64), generate


@inlined
def _halves(series: tuple[float, ...], square: float) -> tuple[float, float]:
    """Return a polynomial's odd and even parts, by two Horner's rules that can run side by side."""
    odd, even = series[0], series[1]
    for k in range(2, len(series), 2):
        odd, even = fma(odd, square, series[k]), fma(even, square, series[k + 1])
    return odd, even


@inlined
def exp(x: float) -> float:
    shifted = fma(x, 1 / math.log(2), ROUNDER)
    whole = shifted - ROUNDER
    rest = fma(whole, -LOG2_LOW, fma(whole, -LOG2_HIGH, x))
    odd, even = _halves(EXP_SERIES, rest * rest)
    value = _as_float(_as_bits(fma(odd, rest, even)) + (_as_bits(shifted) << 52))
    value = 0.0 if x < -707 else value
    return value if x <= 709 else x * math.inf


@inlined
def log(x: float) -> float:
    exponent = (_as_bits(x) - SQRT_HALF_BITS) >> 52
    mantissa = _as_float(_as_bits(x) - (exponent << 52))  # from √½ to √2
    whole = _as_float(_as_bits(ROUNDER) + exponent) - ROUNDER
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    odd, even = _halves(LOG_SERIES, square * square)
    value = fma(whole, LOG2_HIGH, fma(fma(odd, square, even), ratio, whole * LOG2_LOW))
    value = -math.inf if x < 1e-307 else value
    return value if x < math.inf else x


@intrinsic
def _lane_sums(context: BaseContext, left: Type, right: Type, blocks: Type) -> Intrinsic | None:
    """Return Σ a[k] b[k] over whole blocks, for each a of `left` and b of `right`: contiguous
    arrays.

    The compiler may not reorder a sum of floats itself, so there is one running sum per lane.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        lanes = ir.VectorType(ir.DoubleType(), LANES)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(lanes, [lanes] * 3), f"llvm.fmuladd.v{LANES}f64"
        )

        def block(side: int, index: ir.Value) -> Iterator[ir.Value]:
            for k, kind in enumerate(signature.args[side]):
                array = builder.extract_value(arguments[side], k)
                data = context.make_array(kind)(context, builder, array).data
                start = builder.bitcast(data, lanes.as_pointer())
                yield builder.load(builder.gep(start, [index]), align=8)

        zeros = ir.Constant(lanes, [0.0] * LANES)
        sums = [cgutils.alloca_once_value(builder, zeros) for _ in signature.return_type]
        with cgutils.for_range(builder, arguments[2]) as loop:
            pairs = itertools.product(block(0, loop.index), block(1, loop.index))
            for pair, running in zip(pairs, sums, strict=True):
                builder.store(builder.call(fused, [*pair, builder.load(running)]), running)
        totals = []
        for running in map(builder.load, sums):
            parts = [builder.extract_element(running, ir.IntType(32)(k)) for k in range(LANES)]
            while (half := len(parts) // 2) > 0:
                parts = list(map(builder.fadd, parts[:half], parts[half:]))
            totals += parts
        return context.make_tuple(builder, signature.return_type, totals)

    if all(array.layout == "C" and array.dtype == numba.float64 for array in (*left, *right)):
        totals = numba.types.UniTuple(numba.float64, len(left) * len(right))
        return totals(left, right, numba.intp), generate
    return None


@inlined
def dot(a: Array, b: Array) -> float:
    """Return the dot product of two contiguous arrays. `b` may be the longer."""
    (value,) = _lane_sums((a,), (b,), len(a) // LANES)
    for k in range(len(a) // LANES * LANES, len(a)):
        value = fma(a[np.uint64(k)], b[np.uint64(k)], value)
    return value


@inlined
def four_dots(a: Array, b: Array, x: Array, y: Array) -> tuple[float, float, float, float]:
    """Return a·x, a·y, b·x and b·y."""
    ax, ay, bx, by = _lane_sums((a, b), (x, y), len(a) // LANES)
    for k in range(len(a) // LANES * LANES, len(a)):
        ax, ay, bx, by = ax + a[k] * x[k], ay + a[k] * y[k], bx + b[k] * x[k], by + b[k] * y[k]
    return ax, ay, bx, by


@helper
def total(a: Array) -> float:
    s0 = s1 = s2 = s3 = 0.0
    for block in range(len(a) // 4):
        k = 4 * block
        s0, s1, s2, s3 = s0 + a[k], s1 + a[k + 1], s2 + a[k + 2], s3 + a[k + 3]
    for k in range(len(a) // 4 * 4, len(a)):
        s0 += a[k]
    return (s0 + s1) + (s2 + s3)


@helper
def add_multiple(factor: float, source: Array, target: Array) -> None:
    """Add `factor` times `source` to `target`. `source` may be the longer."""
    for k in range(len(target)):
        target[k] = fma(factor, source[k], target[k])


@helper
def largest(a: Array) -> float:
    top = -math.inf
    for k in range(len(a)):
        top = a[k] if a[k] > top else top
    return top


@helper
def copy(source: Array, target: Array) -> None:
    """Copy `source` into the start of `target`. Numba's slice assignment is slower, and slow to
    compile.
    """
    for k in range(len(source)):
        target[k] = source[k]


@helper
def fill(target: Array, value: float) -> None:
    for k in range(len(target)):
        target[k] = value
