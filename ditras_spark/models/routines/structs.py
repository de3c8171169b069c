"""Structs: a kernel's state and inputs, declared as classes and reached by name.

In Python a struct is an element of a NumPy array with its class's `dtype`. A kernel passes such
arrays through `by_reference`, and then works with bare addresses, which compile and run much faster
than Numba's records. No index is checked, and none counts from the end.

A field of 16 or 32 single floats also serves as a vector. So does an index: `counts[hours]`, with a
vector of hours, is the vector of their counts.
"""

import math
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, get_origin, get_type_hints

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numpy.typing import NDArray

from ditras_spark.models.routines.vectors import LANES, VectorType, vector_among

Records = NDArray[np.void]
# An array within a struct. Declare it as `Annotated[Row, row_of(kind, length, …)]`.
Row = Any
Single = Annotated[float, np.float32]

_LINE_BYTES = 64
_BYTE = ir.IntType(8)
_WORD = ir.IntType(32)


def _fields_of(cls: type) -> dict[str, np.dtype[Any]]:
    hints = get_type_hints(cls, include_extras=True)
    return {name: _dtype_of(hint) for name, hint in hints.items() if get_origin(hint) != ClassVar}


def _dtype_of(hint: Any) -> np.dtype[Any]:
    if get_origin(hint) is Annotated:
        return np.dtype(hint.__metadata__[0])
    return hint.dtype if issubclass(hint, Struct) else np.dtype(hint)


def row_of(kind: Any, *shape: int) -> np.dtype[Any]:
    element = kind if isinstance(kind, np.dtype) else _dtype_of(kind)
    return np.dtype((element.base, shape + element.shape))


def _laid_out(fields: dict[str, np.dtype[Any]]) -> np.dtype[np.void]:
    """A field that fills whole cache lines begins with one, as does a struct that has any."""
    offsets = []
    size = 0
    widest = 1
    for kind in fields.values():
        alignment = math.gcd(kind.itemsize, 8) if kind.itemsize % _LINE_BYTES else _LINE_BYTES
        offsets.append(size + -size % alignment)
        size = offsets[-1] + kind.itemsize
        widest = max(widest, alignment)
    layout: Any = {"names": [*fields], "formats": [*fields.values()], "offsets": offsets}
    return np.dtype(layout | {"itemsize": size + -size % widest})


def named_values(names: Sequence[str], kind: Any = np.float32) -> np.dtype[np.void]:
    """The `dtype` of a `Table` with these names."""
    size = np.dtype(kind).itemsize
    layout: Any = {
        "names": [*names, "values"],
        "formats": [*(kind for _ in names), row_of(kind, len(names))],
        "offsets": [*range(0, size * len(names), size), 0],
    }
    return np.dtype(layout)


class Struct:
    """Each annotated name of a subclass is a field: a number, `Lanes`, a `Row` or a struct."""

    dtype: ClassVar[np.dtype[np.void]]

    def __init_subclass__(cls) -> None:
        cls.dtype = _laid_out(_fields_of(cls))


class Table(Struct):
    """Fields of one type, and any `more` of it. `values` has them all, in the order of `names`."""

    names: ClassVar[tuple[str, ...]]
    if TYPE_CHECKING:
        values: Row

    def __init_subclass__(cls, more: Sequence[str] = ()) -> None:
        fields = _fields_of(cls)
        (kind,) = set(fields.values())
        cls.names = (*fields, *more)
        cls.dtype = named_values(cls.names, kind)


def either(**tables: np.dtype[np.void]) -> np.dtype[np.void]:
    """One row of `values`, which each of these tables names in its own way."""
    longest = max(tables.values(), key=lambda table: table.itemsize)["values"]
    formats = [*tables.values(), longest]
    layout: Any = {"names": [*tables, "values"], "formats": formats, "offsets": [0] * len(formats)}
    return np.dtype(layout)


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any) -> Any:
    """An array that begins with a cache line. Loading a vector across two takes twice as long."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + _LINE_BYTES, np.uint8)
    start = -buffer.ctypes.data % _LINE_BYTES
    return buffer[start : start + size].view(dtype).reshape(shape)


class _Address(types.Type):
    """Of a record, a named tuple, or an array of that `shape`. An unknown length is 0."""

    def __init__(self, element: Any, shape: tuple[int, ...] = ()) -> None:
        self.element = element
        self.shape = shape
        is_vector = element == types.float32 and shape in ((LANES,), (2 * LANES,))
        self.width = shape[0] if is_vector else None
        # Numba spells out the arguments' types at each pass, and a record's own name is very long.
        name = getattr(element, "instance_class", type(element)).__name__
        super().__init__(f"{name}{element._code}{list(shape)}")


@register_model(_Address)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Address) -> None:
        super().__init__(manager, kind, _BYTE.as_pointer())


def _as_reached(kind: Any, shape: tuple[int, ...] = ()) -> Any:
    """The type by which a kernel has a field or an element: its value, or its address."""
    if isinstance(kind, types.NestedArray):
        return _Address(kind.dtype, kind.shape)
    if isinstance(kind, types.Array) and isinstance(kind.dtype, types.Record):
        return _Address(kind.dtype, (0,) * kind.ndim)
    if shape or isinstance(kind, types.Record | types.BaseNamedTuple):
        return _Address(kind, shape)
    return kind


def _bytes_of(kind: Any) -> int:
    if isinstance(kind, _Address):
        return _bytes_of(kind.element) * math.prod(kind.shape)
    return kind.size if isinstance(kind, types.Record) else getattr(kind, "bitwidth", 8) // 8


def _pointer(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    return builder.bitcast(address, context.get_data_type(kind).as_pointer())


def _loaded(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    if isinstance(kind, _Address):
        return address
    return context.unpack_value(builder, kind, _pointer(context, builder, kind, address))


def _store(context: Any, builder: Any, kind: Any, address: Any, value: Any) -> None:
    if vector := vector_among([kind]):
        pointer = _pointer(context, builder, vector, address)
        builder.store(context.cast(builder, value, kind, vector), pointer, align=4)
    elif isinstance(kind, _Address):
        cgutils.raw_memcpy(builder, address, value, cgutils.intp_t(_bytes_of(kind)), 1)
    else:
        context.pack_value(builder, kind, value, _pointer(context, builder, kind, address))


@lower_cast(VectorType, _Address)
@lower_cast(types.Number, _Address)
@lower_cast(types.Boolean, _Address)
def _as_field(context: Any, builder: Any, source: Any, field: Any, value: Any) -> Any:
    """Numba first gives what is assigned the field's own type. The optimiser spares the copy."""
    vector = context.cast(builder, value, source, VectorType(field.width))
    return builder.bitcast(cgutils.alloca_once_value(builder, vector), _BYTE.as_pointer())


@lower_cast(_Address, VectorType)
def _as_vector(context: Any, builder: Any, source: Any, vector: Any, address: Any) -> Any:
    assert source.width == vector.width, f"a {source} is no {vector}"
    return builder.load(_pointer(context, builder, vector, address), align=4)


def _field_type(owner: _Address, name: str) -> Any:
    kind = owner.element
    if owner.shape or name not in kind.fields:
        return None
    is_record = isinstance(kind, types.Record)
    return _as_reached(kind.typeof(name) if is_record else kind[kind.fields.index(name)])


def _field_address(builder: Any, owner: _Address, address: Any, name: str) -> Any:
    return builder.gep(address, [cgutils.intp_t(owner.element.offset(name))], inbounds=True)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Address

    def generic_resolve(self, owner: _Address, name: str) -> Any:  # type: ignore[override]
        return _field_type(owner, name)


@lower_getattr_generic(_Address)
def _get_field(context: Any, builder: Any, owner: _Address, address: Any, name: str) -> Any:
    kind = owner.element
    if isinstance(kind, types.Record):
        field = _field_address(builder, owner, address, name)
        return _loaded(context, builder, _field_type(owner, name), field)
    index = kind.fields.index(name)
    whole = builder.bitcast(address, context.get_value_type(kind).as_pointer())
    return _reached(context, builder, kind[index], cgutils.gep_inbounds(builder, whole, 0, index))


def _reached(context: Any, builder: Any, kind: Any, pointer: Any) -> Any:
    """A value of Numba's own, as `_as_reached` types it."""
    if not isinstance(_as_reached(kind), _Address):
        return builder.load(pointer)
    if isinstance(kind, types.Array):
        pointer = context.make_array(kind)(context, builder, ref=pointer).data
    return builder.bitcast(pointer, _BYTE.as_pointer())


@lower_setattr_generic(_Address)
def _set_field(context: Any, builder: Any, signature: Any, operands: Any, name: str) -> None:
    owner, kind = signature.args
    address, value = operands
    _store(context, builder, kind, _field_address(builder, owner, address, name), value)


def _indexes_in(index: Any) -> Any:
    return getattr(index, "types", [index])


def _element_type(row: Any, index: Any) -> Any:
    if not isinstance(row, _Address) or len(_indexes_in(index)) > len(row.shape):
        return None
    indexes = _indexes_in(index)
    return vector_among(indexes) or _as_reached(row.element, row.shape[len(indexes) :])


@infer_global(operator.getitem)
class _Element(AbstractTemplate):
    def generic(self, kinds: Any, keywords: Any) -> Any:
        element = _element_type(*kinds)
        return element and element(*kinds)


@infer_global(operator.setitem)
class _Assignment(AbstractTemplate):
    def generic(self, kinds: Any, keywords: Any) -> Any:
        row, index, _ = kinds
        element = _element_type(row, index)
        return element and types.void(row, index, element)


def _element_address(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
    """The address that the whole numbers lead to, and any vector of offsets from it in bytes."""
    row, index = signature.args[:2]
    address, values = operands[:2]
    is_tuple = isinstance(index, types.BaseTuple)
    values = cgutils.unpack_tuple(builder, values) if is_tuple else [values]
    offsets = None
    for axis, (kind, value) in enumerate(zip(_indexes_in(index), values, strict=True)):
        stride = _bytes_of(row.element) * math.prod(row.shape[axis + 1 :])
        if vector := vector_among([kind]):
            words = ir.VectorType(_WORD, vector.width)
            numbers = builder.fptosi(context.cast(builder, value, kind, vector), words)
            own = builder.mul(numbers, words([stride] * vector.width))
            offsets = own if offsets is None else builder.add(offsets, own)
        else:
            number = context.cast(builder, value, kind, types.intp)
            offset = builder.mul(number, cgutils.intp_t(stride))
            address = builder.gep(address, [offset], inbounds=True)
    return address, offsets


@lower_builtin(operator.getitem, _Address, types.Any)
def _get_element(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
    address, offsets = _element_address(context, builder, signature, operands)
    if offsets is None:
        return _loaded(context, builder, signature.return_type, address)
    gathered = context.get_value_type(signature.return_type)(None)
    for lane in map(_WORD, range(offsets.type.count)):
        own = builder.gep(address, [builder.extract_element(offsets, lane)])
        value = _loaded(context, builder, types.float32, own)
        gathered = builder.insert_element(gathered, value, lane)
    return gathered


@lower_builtin(operator.setitem, _Address, types.Any, types.Any)
def _set_element(context: Any, builder: Any, signature: Any, operands: Any) -> None:
    address, _ = _element_address(context, builder, signature, operands)
    _store(context, builder, signature.args[2], address, operands[2])


def _by_reference(typing_context: Any, value: Any) -> Any:
    """Of an array of structs, or of a named tuple, which Numba would pass a word at a time."""

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return _reached(context, builder, value, cgutils.alloca_once_value(builder, operands[0]))

    return _as_reached(value)(value), emit


def _clear(typing_context: Any, struct: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> None:
        cgutils.memset(builder, operands[0], cgutils.intp_t(_bytes_of(struct)), 0)

    return types.void(struct), emit


def _copy_struct(typing_context: Any, source: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> None:
        _store(context, builder, target, operands[1], operands[0])

    return types.void(target, target), emit


def _first_of(typing_context: Any, row: Any, count: Any) -> Any:
    """A NumPy array over so many of a row's elements."""
    kind = types.Array(row.element, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        address, length = operands
        size = cgutils.intp_t(_bytes_of(row.element))
        data = _pointer(context, builder, row.element, address)
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
        )
        return array._getvalue()

    return kind(row, types.intp), emit


by_reference: Any = intrinsic(_by_reference)
clear: Any = intrinsic(_clear)
copy_struct: Any = intrinsic(_copy_struct)
first_of: Any = intrinsic(_first_of)
