"""Numba's arrays whose items are lanes, and the ways between them and plain arrays of runs.

A *room* is their memory: a plain array with a row for each item and a column for each lane. The
argument `lanes` is a tuple with an item for each lane, since Numba knows its length as it compiles.
"""

import operator
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, make_attribute_wrapper, models, register_model

from reachstudy.compiler.lockstep import Lanes, bits, call_llvm, compiled, declare, ones_in


class _Array(types.Type):
    """Its indices never count from the end."""

    def __init__(self, ndim: int, width: int) -> None:
        self.ndim, self.item = ndim, Lanes(types.float64, width)
        self.index = types.intp if ndim == 1 else types.UniTuple(types.intp, ndim)
        super().__init__(f"array({self.item}, {ndim})")


@register_model(_Array)
class _ArrayModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Array) -> None:
        shape = types.UniTuple(types.intp, kind.ndim)
        super().__init__(manager, kind, [("data", types.CPointer(kind.item)), ("shape", shape)])


make_attribute_wrapper(_Array, "shape", "shape")
declare(operator.getitem, lambda a, _: a.item(a, a.index) if isinstance(a, _Array) else None)
declare(
    operator.setitem,
    lambda a, *_: types.none(a, a.index, a.item) if isinstance(a, _Array) else None,
)


def _place(context: Any, builder: Any, kind: _Array, value: Any, index: Any) -> Any:
    array, offset = cgutils.create_struct_proxy(kind)(context, builder, value), cgutils.intp_t(0)
    for axis, part in enumerate(
        [index] if kind.ndim == 1 else cgutils.unpack_tuple(builder, index)
    ):
        offset = builder.add(builder.mul(offset, builder.extract_value(array.shape, axis)), part)
    return builder.gep(array.data, [offset], inbounds=True)


@lower_builtin(operator.getitem, _Array, types.Any)
def _load(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return builder.load(_place(context, builder, signature.args[0], *given), align=8)


class _VolatileStore(ir.StoreInstr):
    """Left free, LLVM would make masked stores, which are slow on AMD's CPUs, and call memset."""

    def descr(self, lines: list[str]) -> None:
        super().descr(lines)
        lines[-1] = lines[-1].replace("store", "store volatile", 1)


@lower_builtin(operator.setitem, _Array, types.Any, Lanes)
def _store(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    place = _place(context, builder, signature.args[0], *given[:2])
    builder.store(given[2], place, align=8).__class__ = _VolatileStore
    return context.get_dummy_value()


def _extents(builder: Any, shapes: Any) -> list[tuple[Any, Any]]:
    """Each shape, and its number of items."""
    each = cgutils.unpack_tuple(builder, shapes)
    return [(shape, reduce(builder.mul, cgutils.unpack_tuple(builder, shape))) for shape in each]


@intrinsic
def _items(typing_context: Any, shapes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return reduce(builder.add, [items for _, items in _extents(builder, given[0])])

    return types.intp(shapes), emit


@njit
def room_for(shapes: Any, lanes: Any) -> Any:
    """Zeros that begin on a cache line."""
    rows = _items(shapes)
    memory = np.zeros(rows * len(lanes) + 7)
    first = -np.int64(memory.ctypes.data) // 8 % 8
    return memory[first : first + rows * len(lanes)].reshape(rows, len(lanes))


@intrinsic
def lay_out(typing_context: Any, shapes: Any, room: Any, lanes: Any) -> Any:
    """A tuple like `shapes`, of arrays that lie end to end in their room.

    They do not keep it alive, so call this in a function that was given it.
    """
    kinds = [_Array(len(shape), len(lanes)) for shape in shapes]
    result = types.BaseTuple.from_types(kinds, getattr(shapes, "instance_class", None))

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data, arrays = context.make_array(room)(context, builder, given[1]).data, []
        for kind, (shape, items) in zip(kinds, _extents(builder, given[0]), strict=True):
            array = cgutils.create_struct_proxy(kind)(context, builder)
            array.data, array.shape = builder.bitcast(data, array.data.type), shape
            data = builder.gep(array.data, [items])
            arrays.append(array._getvalue())
        return context.make_tuple(builder, result, arrays)

    return result(shapes, room, lanes), emit


def emit_prefetch(builder: Any, pointer: Any) -> None:
    """A CPU follows only a few rows by itself. Any address is safe."""
    place = builder.bitcast(pointer, cgutils.voidptr_t)
    call_llvm(builder, "prefetch.p0", ir.VoidType(), place, *map(cgutils.int32_t, (0, 3, 1)))


@intrinsic
def deal(typing_context: Any, array: Any, index: Any, flags: Any) -> Any:
    """A plain array's consecutive numbers from an index on: one to each flagged lane, else 0."""
    if not isinstance(flags, Lanes):
        return None
    result = Lanes(types.float64, flags.width)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        memory = context.make_array(array)(context, builder, given[0])
        indices, zeros = cgutils.unpack_tuple(builder, given[1]), context.get_constant_null(result)
        first = cgutils.get_item_pointer(context, builder, array, memory, indices)
        emit_prefetch(builder, builder.gep(first, [cgutils.intp_t(2 * flags.width)]))
        name = f"masked.expandload.v{flags.width}f64"
        return call_llvm(builder, name, zeros.type, first, given[2], zeros)

    return result(array, types.UniTuple(types.intp, array.ndim), flags), emit


@intrinsic
def _in_lane(typing_context: Any, numbers: Any, lane: Any) -> Any:
    return types.float64(numbers, lane), lambda _, b, __, given: b.extract_element(*given)


@compiled
def hand_in(room: Any, flags: Any, columns: Any, array: Any) -> None:
    """Copy each flagged lane of a room to its column of a plain array."""
    left = bits(flags)
    while left:  # a branch for each lane would often be mispredicted
        lane, left = ones_in(~left & (left - 1)), left & (left - 1)
        column = np.uint64(_in_lane(columns, lane))
        for row in range(len(room)):
            array[row, column] = room[row, np.uint64(lane)]
