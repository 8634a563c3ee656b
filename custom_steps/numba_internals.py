"""Every use of Numba's private interfaces, each with what happens where it has gone."""

from collections.abc import Callable
from typing import Any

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


def helper_options() -> dict[str, bool]:
    """No wrappers for Python or C, and no counting of references. Each only saves time."""
    wanted = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}


def type_attribute(kind: type) -> str:
    """The attribute in which objects of this class keep their Numba type.

    Numba reads it without running Python code. Should it stop, the public way finds it too.
    """
    typeof_impl.register(kind)(lambda value, _: getattr(value, "_numba_type_"))  # noqa: B009
    return "_numba_type_"


def machine_value(structure: Any, kind: Type) -> Any:
    """The LLVM value of a structure that has been filled in."""
    read: Callable[[], Any] | None = getattr(structure, "_getvalue", None)
    if read is None:
        raise NotImplementedError(f"This Numba cannot build {kind}: install a supported version.")
    return read()
