"""Passing a NamedTuple to a kernel as one pointer.

numba unboxes a tuple's arrays one by one on each call from Python, and passes them between the parts of a
kernel as hundreds of separate arguments. The first takes longer than a chunk's work, and the second most of
the time of a compilation.
"""

import hashlib
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numpy.typing import NDArray

from synchroscope._numba_support import check_numba

check_numba()

Fields = tuple[tuple[str, Any, int], ...]
"""The name, the numba type and the first word of each."""

_WORD = ir.IntType(64)


class Reference(int):
    """The address of a table of 64-bit words. It keeps the table and the tuple's arrays alive."""

    _numba_type_: "ReferenceType"
    _kept: tuple[object, NDArray[np.int64]]


def by_reference(value: Any) -> Reference:
    """Of a NamedTuple of numbers, C-contiguous arrays and further such tuples.

    A kernel reads its fields by name, as it would the tuple's, and can write to the arrays.
    """
    words: list[int] = []
    kind = _pack(value, words)
    table = np.array(words, np.int64)
    reference = Reference(table.ctypes.data)
    reference._numba_type_, reference._kept = kind, (value, table)
    return reference


def _pack(value: Any, words: list[int]) -> Any:
    """Append the words of a value, and return its numba type. An array is its address and its shape."""
    if isinstance(value, Reference):  # Only its type is of use: see `References`.
        return value._numba_type_
    if isinstance(value, tuple):
        first, fields = len(words), []
        for name, field in zip(value._fields, value, strict=True):  # type: ignore[attr-defined]
            place = len(words) - first
            fields.append((name, _pack(field, words), place))
        return _reference_type(type(value).__name__, tuple(fields))
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("an array that is passed by reference must be C-contiguous")
        words += [value.ctypes.data, *value.shape]
        return _array_type(value.dtype, value.ndim)
    if isinstance(value, float | np.floating):
        words.append(int(np.float64(value).view(np.int64)))
        return types.float32 if isinstance(value, np.float32) else types.float64
    words.append(int(value))
    return types.boolean if isinstance(value, bool | np.bool_) else types.int64


@cache
def _array_type(dtype: np.dtype[Any], n_axes: int) -> Any:
    return types.Array(numba.from_dtype(dtype), n_axes, "C")


class ReferenceType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, fields: Fields) -> None:
        self.fields = {field: (kind, place) for field, kind, place in fields}
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")


_reference_type = cache(ReferenceType)
extending.register_model(ReferenceType)(extending.models.OpaqueModel)
extending.typeof_impl.register(Reference)(lambda value, _: value._numba_type_)
extending.unbox(ReferenceType)(lambda _, value, c: extending.NativeValue(c.pyapi.long_as_voidptr(value)))


@extending.infer_getattr
class _FieldTypes(numba.core.typing.templates.AttributeTemplate):  # type: ignore[misc]
    key = ReferenceType

    def generic_resolve(self, owner: ReferenceType, name: str) -> Any:
        return owner.fields[name][0] if name in owner.fields else None


def _read_field(context: Any, builder: Any, owner: ReferenceType, table: Any, name: str) -> Any:
    kind, place = owner.fields[name]

    def address(word: int) -> Any:
        return builder.gep(table, [_WORD(8 * (place + word))])

    def load(word: int, as_type: Any) -> Any:
        value = builder.load(builder.bitcast(address(word), as_type.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # So no store forces a reload.
        return value

    if isinstance(kind, ReferenceType):
        return address(0)
    if not isinstance(kind, types.Array):
        stored = types.float64 if isinstance(kind, types.Float) else types.int64
        return context.cast(builder, load(0, context.get_value_type(stored)), stored, kind)
    array = context.make_array(kind)(context, builder)
    shape = [load(1 + axis, _WORD) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = load(0, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


extending.lower_getattr_generic(ReferenceType)(_read_field)


class References:
    """Many values of one type, as one for each well, for a kernel that goes through them in one call.

    Give the kernel `like` and `addresses`, alone or in a tuple that is passed by reference. There,
    `at(like, addresses[i])` is value i. One whose arrays have been replaced must be set again.
    """

    def __init__(self, like: Any, n_values: int) -> None:
        self.like = by_reference(like)
        self.addresses = np.zeros(n_values, np.int64)
        """0 where no value is set."""
        self._kept: dict[int, Reference] = {}

    def __setitem__(self, place: int, value: Any) -> None:
        reference = value if isinstance(value, Reference) else by_reference(value)
        if reference._numba_type_ != self.like._numba_type_:
            raise TypeError(f"a {reference._numba_type_} cannot go among {self.like._numba_type_}")
        self.addresses[place], self._kept[place] = reference, reference

    def __delitem__(self, place: int) -> None:
        self.addresses[place] = 0
        self._kept.pop(place, None)


def _emit_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.inttoptr(values[1], context.get_value_type(signature.return_type))


at = extending.intrinsic(lambda _, like, address: (like(like, types.int64), _emit_at))
