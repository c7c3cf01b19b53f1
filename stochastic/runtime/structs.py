"""C-like structs for kernels, held in numpy record arrays.

A tuple of arrays costs seven words an array on every call, and reference counts besides. A struct is
passed as one pointer, so that a kernel can be many small functions and still compile and run quickly.

    CELL = Struct("Cell", count=INT, weights=FLOATS)
    cells = memory.new(CELL, 10)                      # in Python
    memory.fill(cells[3:], weights=np.ones(5))
    cell_at = CELL.caster()
    cell_at(place)[3].weights[0]                      # in a kernel, given place = address(cells)

As in C, a struct is also the array that starts with it, and no index counts from the end.

Nothing is checked unless SAKINO_CHECK_BOUNDS=1. Then the top bits of each address number the array that it was taken
from. Indexing leaves them as they are, so a read or write outside that array, or after it is freed, is an IndexError.
"""

from __future__ import annotations

import operator
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from ...numerics.arrays import Array
from ...numerics.compiling import CHECK_BOUNDS, instruction

Ref = Any
"""A struct, as a kernel sees it."""

Fields = dict[str, Any]


class _CheckedPointer(types.CPointer):
    """A pointer to numbers, whose reads and writes are checked."""


INT, SHORT, FLOAT, FLAG = types.int64, types.int32, types.float64, types.boolean
INTS, SHORTS, FLOATS, WORDS = map(
    _CheckedPointer if CHECK_BOUNDS else types.CPointer, (INT, SHORT, FLOAT, types.uint64)
)

_BYTES = ir.IntType(8).as_pointer()
_STRUCTS: dict[str, Struct] = {}
_CACHE_LINE, _ADDRESS_BITS = 64, 48
_EXTENTS = np.zeros((1 << 16 if CHECK_BOUNDS else 0, 2), np.int64)
"""By the top bits of a checked address: where its array starts and ends. A null pointer has the empty first row."""
_FREE_TAGS = list(range(1, len(_EXTENTS) // 2))
_TAGS: dict[tuple[int, int], int] = {}


class Struct:
    """A layout. A field is a number, a pointer to numbers, or a pointer to a struct, given by it or its name."""

    def __init__(self, name: str, /, **fields: Any) -> None:
        self.type = _Pointer(name)
        self.fields = {
            key: kind.type if isinstance(kind, Struct) else _Pointer(kind) if isinstance(kind, str) else kind
            for key, kind in fields.items()
        }
        held = [(key, kind.name if kind in (INT, SHORT, FLOAT, FLAG) else "intp") for key, kind in self.fields.items()]
        self.dtype = np.dtype(held, align=True, metadata={"struct": name})
        _STRUCTS[name] = self

    def caster(self) -> Callable[[int], Ref]:
        """Return a function for kernels, from an address to the struct there."""
        pointer = self.type

        @instruction
        def cast(context: Any, place: Any) -> Any:
            return pointer(INT), lambda context, builder, signature, values: builder.inttoptr(values[0], _BYTES)

        return cast


class Memory:
    """Makes structs, and keeps alive all that they point to. It cannot be pickled or copied: make it afresh."""

    def __init__(self) -> None:
        self._held: dict[tuple[int, str], Array] = {}

    def new(self, struct: Struct, count: int = 1, /, **fields: Any) -> Array:
        """Return `count` structs of zeros, the first with the given fields."""
        records = np.zeros(count, struct.dtype)
        self.fill(records, **fields)
        return records

    def array(self, struct: Struct, rows: list[Fields]) -> Array:
        """Return a struct for each row of fields, or one of zeros if there are none."""
        records = self.new(struct, max(len(rows), 1))
        for place, row in enumerate(rows):
            self.fill(records[place:], **row)
        return records

    def fill(self, records: Array, /, **fields: Any) -> None:
        """Set fields of the first record. An array, which must be contiguous, is stored as a pointer to it.

        A list, of numbers or of rows of fields, is made into such an array. Its length goes into any field `n_<name>`.
        """
        first, kinds = records[0], _STRUCTS[records.dtype.metadata["struct"]].fields  # type: ignore[index]
        for key, value in fields.items():
            if isinstance(value, list):
                if f"n_{key}" in kinds:
                    first[f"n_{key}"] = len(value)
                kind = kinds[key]
                value = (
                    self.array(kind.struct, value) if isinstance(kind, _Pointer) else np.array(value, kind.dtype.name)
                )
            if isinstance(value, np.ndarray):
                self._held[records.ctypes.data, key] = value
                value = address(value)
            first[key] = value

    def __reduce__(self) -> Any:
        raise TypeError("Addresses mean nothing in another process.")


class Draft:
    """Structs that point to each other, described first and laid out together.

    Those of one layout lie in the order in which they were added. A field may be given another `Part`, or a list
    of consecutive ones, whose length goes into the field `n_<name>`.
    """

    def __init__(self) -> None:
        self._parts: dict[Struct, list[Part]] = {}

    def add(self, struct: Struct, /, **fields: Any) -> Part:
        parts = self._parts.setdefault(struct, [])
        parts.append(Part(struct, len(parts), fields))
        return parts[-1]

    def parts(self, struct: Struct) -> list[Part]:
        return self._parts.get(struct, [])

    def lay_out(self, memory: Memory) -> dict[Struct, Array]:
        arrays = {struct: memory.new(struct, len(parts)) for struct, parts in self._parts.items()}
        for struct, parts in self._parts.items():
            for part in parts:
                fields = dict(part.fields)
                for key, value in part.fields.items():
                    if isinstance(value, list) and value and isinstance(value[0], Part):
                        fields[f"n_{key}"], value = len(value), value[0]
                    if isinstance(value, Part):
                        fields[key] = arrays[value.struct][value.number :]
                memory.fill(arrays[struct][part.number :], **fields)
        return arrays


@dataclass(eq=False)
class Part:
    struct: Struct
    number: int
    fields: Fields

    def has(self, *keys: str) -> bool:
        """Say whether any of these fields is set, and is not 0 or empty."""
        return any(map(self.fields.get, keys))


def enlarged(array: Array, size: int) -> Array:
    """Return a longer copy that starts on a line of the cache. It gets large pages, and its unused part takes none."""
    space = np.zeros(size * array.itemsize + _CACHE_LINE, np.uint8)
    larger = space[-space.ctypes.data % _CACHE_LINE :][: size * array.itemsize]
    larger[: array.nbytes] = array.view(np.uint8)
    return larger.view(array.dtype)


def address(array: Array) -> int:
    """Return where an array starts, as kernels must be given it."""
    start, owner = array.ctypes.data, array
    if not CHECK_BOUNDS:
        return start
    if (extent := (start, start + array.nbytes)) not in _TAGS:
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if not _FREE_TAGS:
            raise MemoryError("This model has too many arrays for SAKINO_CHECK_BOUNDS.")
        _EXTENTS[tag := _FREE_TAGS.pop()] = extent
        _TAGS[extent] = tag
        weakref.finalize(owner, _release, extent, tag)
    return _TAGS[extent] << _ADDRESS_BITS | start


def _release(extent: tuple[int, int], tag: int) -> None:
    _TAGS.pop(extent, None)
    _EXTENTS[tag] = 0
    _FREE_TAGS.append(tag)


def _checked(context: Any, builder: Any, pointer: Any, what: str) -> Any:
    """Return a pointer without its tag, after code that raises an IndexError if it is outside the tag's array."""
    word = cgutils.intp_t
    tagged = builder.ptrtoint(pointer, word)
    tag, place = builder.lshr(tagged, word(_ADDRESS_BITS)), builder.and_(tagged, word((1 << _ADDRESS_BITS) - 1))
    extents = word(_EXTENTS.ctypes.data).inttoptr(ir.ArrayType(word, 2).as_pointer())
    start, end = (builder.load(builder.gep(extents, [tag, cgutils.int32_t(side)])) for side in (0, 1))
    with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", builder.sub(place, start), builder.sub(end, start))):
        context.call_conv.return_user_exc(builder, IndexError, (f"{what} is out of bounds in {builder.module.name}",))
    return builder.inttoptr(place, pointer.type)


@lower_builtin(operator.getitem, _CheckedPointer, types.Integer)
@lower_builtin(operator.setitem, _CheckedPointer, types.Integer, types.Any)
def _checked_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    place = _checked(context, builder, builder.gep(values[0], [index]), "An index of a pointer")
    return builder.load(place) if len(values) == 2 else builder.store(values[2], place)


class _Pointer(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)

    @property
    def struct(self) -> Struct:
        return _STRUCTS[self.name]


register_model(_Pointer)(models.OpaqueModel)
register_model(_CheckedPointer)(models.PointerModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, pointer: _Pointer, field: str) -> Any:  # type: ignore[override]
        return pointer.struct.fields.get(field)


def _field(context: Any, builder: Any, pointer: _Pointer, value: Any, field: str) -> tuple[Any, Any]:
    """Return a field's type and its place."""
    kind, offset = pointer.struct.fields[field], pointer.struct.dtype.fields[field][1]  # type: ignore[index]
    place = builder.gep(value, [cgutils.intp_t(offset)], inbounds=True)
    place = _checked(context, builder, place, f"{pointer.name}.{field}") if CHECK_BOUNDS else place
    return kind, builder.bitcast(place, context.get_data_type(kind).as_pointer())


@lower_getattr_generic(_Pointer)
def _get(context: Any, builder: Any, pointer: _Pointer, value: Any, field: str) -> Any:
    return context.unpack_value(builder, *_field(context, builder, pointer, value, field))


@lower_setattr_generic(_Pointer)
def _set(context: Any, builder: Any, signature: Any, values: Any, field: str) -> None:
    kind, place = _field(context, builder, signature.args[0], values[0], field)
    context.pack_value(builder, kind, context.cast(builder, values[1], signature.args[1], kind), place)


@type_callable(operator.getitem)
def _type_index(context: Any) -> Any:
    return lambda pointer, index: pointer if isinstance(pointer, _Pointer) and index in types.integer_domain else None


@lower_builtin(operator.getitem, _Pointer, types.Integer)
def _index(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    size = cgutils.intp_t(signature.args[0].struct.dtype.itemsize)
    return builder.gep(values[0], [builder.mul(index, size)], inbounds=True)


@instruction
def prefetch(context: Any, struct: Any) -> Any:
    """Start to fetch a struct's first bytes into the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [_BYTES, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, [builder.bitcast(values[0], _BYTES), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.none(struct), generate


@instruction
def unbranched(context: Any, condition: Any, if_so: Any, if_not: Any) -> Any:
    """Choose one of two integers without a jump. A wrong guess at a slow condition would stall all that follows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        chosen = builder.select(*values)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return INT(FLAG, INT, INT), generate


@instruction
def float_bits(context: Any, x: Any) -> Any:
    """Return a float's bits as an integer. For floats from 0 up it rises with them, about as their logarithm."""
    return INT(FLOAT), lambda context, builder, signature, values: builder.bitcast(values[0], ir.IntType(64))
