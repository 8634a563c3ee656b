"""The shapes that a Markov-modulated rate takes between jumps, as kernels call them.

The formulas use only what floats, NumPy arrays and PyTensor variables all understand.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic

from pymc_intensity.custom_steps.compiled import Intrinsic, helper
from pymc_intensity.custom_steps.numerics.vector import inlined

Values: TypeAlias = Any
"""Floats, arrays or tensors."""

CONSTANT, LINE, EXPONENTIAL, CUSTOM = range(4)
PARAMETERS = 4  # the most that a form may have, its starting value first


@helper
def line_rate(elapsed: Values, start: Values, slope: Values) -> Values:
    value = start + slope * elapsed
    return (value + abs(value)) / 2


@inlined
def line_integral(elapsed: Values, start: Values, slope: Values) -> Values:
    value = start + slope * elapsed
    ends = start + (value + abs(value)) / 2
    # The quotient is the share of the time before the line reaches zero.
    return elapsed * ends / 2 * (ends / (start + abs(value) + 1e-150))


@helper
def exponential_rate(elapsed: Values, start: Values, growth: Values) -> Values:
    return start * np.exp(growth * elapsed)


@helper
def exponential_integral(elapsed: Values, start: Values, growth: Values) -> Values:
    exponent = growth * elapsed + 1e-100
    return start * elapsed * (np.expm1(exponent) / exponent)


@cache
def native(function: Callable[..., float], parameters: int) -> CFunc:
    """Return a user's formula as machine code, which a cached kernel can `call` by its address."""
    inner, count = numba.njit(error_model="numpy")(function), parameters + 1

    def padded(*values: float) -> float:
        return inner(*values[:count])

    padded = numba.njit(padded)
    return numba.cfunc("f8(f8, f8, f8, f8, f8)")(lambda u, a, b, c, d: padded(u, a, b, c, d))


@intrinsic
def call(
    context: BaseContext, address: Type, u: Type, a: Type, b: Type, c: Type, d: Type
) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * (PARAMETERS + 1))
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return numba.float64(numba.int64, *[numba.float64] * (PARAMETERS + 1)), generate
