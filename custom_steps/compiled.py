"""How kernels are compiled, and the small numerical functions that they share."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numba
from llvmlite import ir
from numba.core.typing import Signature
from numba.extending import overload, register_jitable

from pymc_intensity.custom_steps.numba_internals import (
    extend_cache_stamp,
    helper_options,
    kernel_options,
)

Function = TypeVar("Function", bound=Callable[..., Any])
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]
"""What a Numba intrinsic returns: its signature, and the function that writes its code."""

# No fastmath: with it, fresh and cached machine code can differ in the last bit, and then a seed
# would not fix the draws.
KERNEL_OPTIONS = {"error_model": "numpy", "nogil": True, **kernel_options()}
HELPER_OPTIONS = {"error_model": "numpy", **helper_options()}
# The folders whose helpers any kernel may use. Each other folder belongs to one family of models.
SHARED_FOLDERS = ("distributions", "moves", "numerics")


@cache
def last_edit(root: Path, folder: Path) -> float:
    """Return when a file was last changed whose helpers a kernel in `folder` can use.

    Those are the files that lie directly in `root`, those of the shared folders, and those of the
    kernel's own family.
    """
    while root in folder.parent.parents:  # climb to the family's top folder
        folder = folder.parent
    paths = list(root.glob("*.py"))
    for searched in {folder, *(root / name for name in SHARED_FOLDERS)} - {root}:
        paths += searched.rglob("*.py")
    return max((path.stat().st_mtime for path in paths), default=0)


def compiled(function: Function) -> Function:
    """Compile with Numba, cached on disk if it can be. Division by zero raises nothing."""
    with suppress(RuntimeError):  # which Numba raises where it finds no folder to write to
        dispatcher = numba.njit(cache=True, **KERNEL_OPTIONS)(function)
        folder = Path(function.__code__.co_filename).parent
        # Numba watches only the function's own file, and would keep a helper's outdated code.
        if extend_cache_stamp(dispatcher, last_edit(Path(__file__).parent, folder)):
            return dispatcher
    return numba.njit(**KERNEL_OPTIONS)(function)


def helper(function: Function) -> Function:
    """Mark a function that only kernels call, and that creates no array.

    Numba then counts no references, which would cost more than many a helper's arithmetic.
    """
    return register_jitable(**HELPER_OPTIONS)(function)


_implementations: dict[tuple[Callable[..., Any], str], Callable[..., Any]] = {}


def generic(interface: Function) -> Function:
    """Declare a helper whose code depends on the class of its first argument, a `Bundle`.

    Register each version with `implements`. They are found by the class's name, its type's `title`.
    """

    @overload(interface, jit_options=HELPER_OPTIONS, strict=False)
    def choose(*arguments: Any) -> Callable[..., Any]:
        return _implementations[interface, arguments[0].title]

    return interface


def implements(interface: Callable[..., Any], kind: type) -> Callable[[Function], Function]:
    """Make a function the `generic` helper's code for bundles of this `kind`, and a helper."""

    def register(function: Function) -> Function:
        _implementations[interface, kind.__name__] = function
        return helper(function)

    return register


@helper
def log_add(a: float, b: float) -> float:
    """Return log(eᵃ + eᵇ), without overflow."""
    high, low = (a, b) if a > b else (b, a)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@helper
def stirling_rest(x: float) -> float:
    """Return log Γ(x) − (x − ½) log x + x − ½ log 2π, accurately even where log Γ is huge."""
    if x < 15:  # from here on, the series's first omitted term is below 1e-13
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - 0.5 * math.log(2 * math.pi)
    y = 1 / (x * x)
    return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y / 1680))) / x
