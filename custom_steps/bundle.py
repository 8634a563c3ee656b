"""Named arrays that compiled code receives as one pointer.

Numba passes a named tuple as all its arrays' addresses, shapes and strides. With a dozen arrays
that costs some 20 µs a call from Python, and most of a kernel's compilation.
"""

from dataclasses import dataclass, fields
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.types import Type
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from pymc_intensity.custom_steps.numba_internals import machine_value, type_attribute

# The type of one entry in a bundle's table.
WORD = ir.IntType(64)
# A field's row of the table holds an integer, or an address and a shape of up to four axes.
WORDS_PER_FIELD = 5


@dataclass(frozen=True, eq=False)
class Bundle:
    """Subclass this as a frozen dataclass of integers, bundles and arrays of up to 4 axes.

    Compiled code reads the fields, and may write into the arrays. One that is not C-ordered and
    writable is replaced by a copy.
    """

    def __post_init__(self) -> None:
        table, kinds = (
            np.zeros((len(fields(self)), WORDS_PER_FIELD), np.int64),
            list[tuple[str, Any]](),
        )
        kind: Any
        for row, field in zip(table, fields(self), strict=True):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                if not value.flags.carray:
                    value = vars(self)[field.name] = np.array(value, order="C")
                row[: 1 + value.ndim] = value.ctypes.data, *value.shape
                kind = value.dtype, value.ndim
            elif isinstance(value, Bundle):
                row[0], kind = vars(value)["_address"], vars(value)[NUMBA_TYPE]
            else:
                row[0], kind = value.__index__(), types.int64
            kinds.append((field.name, kind))
        kind = _type_of(type(self).__name__, tuple(kinds))
        vars(self).update({NUMBA_TYPE: kind}, _table=table, _address=table.ctypes.data)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Rebuild a copy from its fields, since its arrays lie elsewhere and it needs a new
        table.
        """
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


NUMBA_TYPE = type_attribute(Bundle)
Scratch = TypeVar("Scratch", bound=Bundle)


def zeros(kind: type[Scratch], shape: int, **others: int | tuple[int, ...]) -> Scratch:
    """Return a bundle of arrays of zeros, all of one `shape` except for the fields named in
    `others`.
    """
    return kind(**{field.name: np.zeros(others.get(field.name, shape)) for field in fields(kind)})


class BundleType(types.Type):
    """The Numba type of a bundle, which is decided by its class's name and its fields' types."""

    def __init__(self, name: str, kinds: tuple[tuple[str, Type], ...]) -> None:
        self.title, self.kinds = name, kinds
        super().__init__(f"{name}{kinds}")

    @property
    def mangling_args(self) -> tuple[str, tuple[Type, ...]]:
        return self.title, tuple(kind for _, kind in self.kinds)


@cache
def _type_of(name: str, kinds: tuple[tuple[str, Any], ...]) -> BundleType:
    """Return a bundle's type. An array comes as its dtype and axes, since Numba's types are slow to
    make.
    """

    def typed(kind: Any) -> Type:
        if isinstance(kind, tuple):
            return types.Array(numba.from_dtype(kind[0]), kind[1], "C")
        return kind

    return BundleType(name, tuple((field, typed(kind)) for field, kind in kinds))


@register_model(BundleType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: BundleType) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@unbox(BundleType)
def _unbox(kind: BundleType, bundle: ir.Value, c: Any) -> NativeValue:
    number = c.pyapi.object_getattr_string(bundle, "_address")
    address = c.pyapi.long_as_voidptr(number)
    c.pyapi.decref(number)
    return NativeValue(c.builder.bitcast(address, WORD.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = BundleType

    def generic_resolve(self, kind: BundleType, name: str) -> Type | None:
        return dict(kind.kinds).get(name)


@lower_getattr_generic(BundleType)
def _read_field(
    context: BaseContext, builder: ir.IRBuilder, bundle: BundleType, table: ir.Value, name: str
) -> ir.Value:
    """Generate the code that reads one field from a bundle's table."""
    index, kind = list(dict(bundle.kinds)).index(name), dict(bundle.kinds)[name]

    def word(column: int) -> ir.Value:
        value = builder.load(builder.gep(table, [WORD(WORDS_PER_FIELD * index + column)]))
        # The table never changes, so a read may be moved out of a loop.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, BundleType):
        return builder.inttoptr(word(0), WORD.as_pointer())
    if not isinstance(kind, types.Array):
        return word(0)
    array, shape = context.make_array(kind)(context, builder), [*map(word, range(1, kind.ndim + 1))]
    strides = [WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), array.data.type)
    sizes = {"shape": shape, "strides": strides, "itemsize": strides[-1]}
    context.populate_array(array, data=data, meminfo=None, **sizes)
    return machine_value(array, kind)
