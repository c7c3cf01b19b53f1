"""C-like structs for kernels, held in numpy record arrays.

A tuple of arrays costs seven words an array on every call, and reference counts besides. A struct is
passed as one pointer, so that a kernel can be many small functions and still compile and run quickly.

    CELL = Struct("Cell", count=INT, weights=FLOATS)
    cells = memory.new(CELL, 10)                      # in Python
    memory.fill(cells[3:], weights=np.ones(5))
    cell_at = CELL.caster()
    cell_at(place)[3].weights[0]                      # in a kernel, given place = address(cells)

As in C, a struct is also the array that starts with it. No index is checked, and none counts from the end.
"""

from __future__ import annotations

import operator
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
from ...numerics.compiling import instruction

Ref = Any
"""A struct, as a kernel sees it."""

INT, SHORT, FLOAT, FLAG = types.int64, types.int32, types.float64, types.boolean
INTS, SHORTS, FLOATS, WORDS = (types.CPointer(kind) for kind in (INT, SHORT, FLOAT, types.uint64))

_BYTES = ir.IntType(8).as_pointer()
_STRUCTS: dict[str, Struct] = {}


class Struct:
    """A layout. A field is a number, a pointer to numbers, or a pointer to a struct, given by it or its name."""

    def __init__(self, name: str, /, **fields: Any) -> None:
        self.type = _Pointer(name)
        self.fields = {
            key: kind.type if isinstance(kind, Struct) else _Pointer(kind) if isinstance(kind, str) else kind
            for key, kind in fields.items()
        }
        held = [(key, kind.name if kind in (INT, SHORT, FLOAT, FLAG) else "intp") for key, kind in self.fields.items()]
        self.dtype = np.dtype(held, align=True)
        _STRUCTS[name] = self

    def caster(self) -> Callable[[int], Ref]:
        """A function for kernels, from an address to the struct there."""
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
        """`count` structs of zeros, the first with the given fields."""
        records = np.zeros(count, struct.dtype)
        self.fill(records, **fields)
        return records

    def fill(self, records: Array, /, **fields: Any) -> None:
        """Set fields of the first record. An array, which must be contiguous, is stored as a pointer to it."""
        first, place = records[0], address(records)
        for key, value in fields.items():
            if isinstance(value, np.ndarray):
                self._held[place, key] = value
                value = address(value)
            first[key] = value

    def __reduce__(self) -> Any:
        raise TypeError("Addresses mean nothing in another process.")


class Draft:
    """Structs that point to each other, described first and laid out together.

    Those of one layout lie in the order in which they were added. A field may be given another `Part`.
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
                fields = {
                    key: arrays[value.struct][value.number :] if isinstance(value, Part) else value
                    for key, value in part.fields.items()
                }
                memory.fill(arrays[struct][part.number :], **fields)
        return arrays


@dataclass(eq=False)
class Part:
    struct: Struct
    number: int
    fields: dict[str, Any]


def address(array: Array) -> int:
    return array.ctypes.data


class _Pointer(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)

    @property
    def struct(self) -> Struct:
        return _STRUCTS[self.name]


register_model(_Pointer)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, pointer: _Pointer, field: str) -> Any:  # type: ignore[override]
        return pointer.struct.fields.get(field)


def _field(context: Any, builder: Any, pointer: _Pointer, value: Any, field: str) -> tuple[Any, Any]:
    """A field's type and its place."""
    kind, offset = pointer.struct.fields[field], pointer.struct.dtype.fields[field][1]  # type: ignore[index]
    place = builder.gep(value, [cgutils.intp_t(offset)], inbounds=True)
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
    """One of two integers, without a jump. A wrong guess at a slow condition would stall all that follows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        chosen = builder.select(*values)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return INT(FLAG, INT, INT), generate


@instruction
def float_bits(context: Any, x: Any) -> Any:
    """A float's bits as an integer. For floats from 0 up it rises with them, about as their logarithm."""
    return INT(FLOAT), lambda context, builder, signature, values: builder.bitcast(values[0], ir.IntType(64))
