"""This module holds all uses of Numba's private interfaces.

A function that can do without its interface says what happens if Numba removes it. The imports
below have no such fallback.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.cpu import CPUTargetOptions
from numba.core.dispatcher import Dispatcher
from numba.core.types import Type
from numba.extending import typeof_impl


def extend_cache_stamp(dispatcher: Dispatcher, stamp: float) -> bool:
    """Make cached code depend on `stamp` as well as on its own file; False if that cannot be."""
    try:
        index = dispatcher._cache._cache_file
        index._source_stamp = index._source_stamp, stamp
    except AttributeError:
        return False
    return True


class _ForLinking(JITCodeLibrary):
    """A helper's code, which is optimised and turned into machine code only within its kernel.

    Numba would do both for every helper, and again for each function that calls it.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _HelperCompiler(Compiler):
    """Numba's compiler, but with a library that makes no machine code of a helper on its own."""

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, library or _ForLinking(target.codegen(), "helper"), *rest)


def kernel_options() -> dict[str, Any]:
    """Return the option that turns reference counting on.

    Without it, a kernel that a helper calls would inherit the helper's setting, which is off.
    """
    return {"_nrt": True} if hasattr(CPUTargetOptions, "_nrt") else {}


def helper_options() -> dict[str, Any]:
    """Return options for no wrappers, no reference counts and no machine code. Each only saves
    time.
    """
    wanted = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    supported = {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}
    hooks = "_optimize_final_module", "_finalize_final_module", "_ensure_finalized"
    if supported == wanted and all(hasattr(JITCodeLibrary, hook) for hook in hooks):
        return supported | {"pipeline_class": _HelperCompiler}
    return supported


def type_attribute(kind: type) -> str:
    """Register a class with Numba, and return the attribute in which its objects keep their type.

    Numba reads it without running Python code. If Numba stops doing so, the registration serves.
    """
    typeof_impl.register(kind)(lambda value, _: getattr(value, "_numba_type_"))  # noqa: B009
    return "_numba_type_"


def machine_value(structure: Any, kind: Type) -> Any:
    """Return the LLVM value of a structure that has been filled in."""
    read: Callable[[], Any] | None = getattr(structure, "_getvalue", None)
    if read is None:
        raise NotImplementedError(f"This Numba cannot build {kind}: install a supported version.")
    return read()
