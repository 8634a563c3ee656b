"""How kernels are compiled, and the small numerical functions that they share."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: with it, fresh and cached machine code can differ in the last bit, and then a seed
# would not fix the draws.
HELPER_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
LAST_EDIT = max((path.stat().st_mtime for path in Path(__file__).parent.rglob("*.py")), default=0)


def compiled(function: Function) -> Function:
    """Compile with Numba, cached on disk. Division by zero gives infinity, as in NumPy."""
    dispatcher = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    # Numba watches only the function's own file, and would keep a helper's outdated code.
    with suppress(AttributeError):
        index = dispatcher._cache._cache_file
        index._source_stamp = index._source_stamp, LAST_EDIT
    return dispatcher


def helper(function: Function) -> Function:
    """For a function that only kernels call, and that creates no array.

    Numba then counts no references, which would cost more than many a helper's arithmetic.
    """
    return register_jitable(**HELPER_OPTIONS, _nrt=False)(function)


@helper
def log_add(a: float, b: float) -> float:
    """log(eᵃ + eᵇ), without overflow."""
    high, low = (a, b) if a > b else (b, a)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@helper
def stirling_rest(x: float) -> float:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, accurate where log Γ is huge."""
    if x < 15:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - 0.5 * math.log(2 * math.pi)
    y = 1 / (x * x)
    return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y / 1680))) / x
