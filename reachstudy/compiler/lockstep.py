"""Numba's types for a number in each of several lanes, so that plain loops advance several runs.

Arithmetic, comparisons, `abs`, `min`, `max` and `math.sqrt` work lane by lane, in strict IEEE. In
place of `if`, write `where`. Work may be skipped when it is not wanted `anywhere`, but only if it
would have changed no lane: otherwise a run's bits depend on its neighbours.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    make_attribute_wrapper,
    models,
    register_model,
)

# It may not allocate. Inlined, since a call would copy the descriptions of all its arrays.
compiled = njit(nogil=True, error_model="numpy", _nrt=False, forceinline=True)


class _Lanes(types.Type):
    """Of floats or of flags. A plain one may stand for the same in every lane."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"lanes({dtype}, {width})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if _kind(other) == self.dtype and _is_plain(other) else None


class _Array(types.Type):
    """Of lanes of floats. Its indices never count from the end."""

    def __init__(self, ndim: int, width: int) -> None:
        self.ndim, self.item = ndim, _Lanes(types.float64, width)
        super().__init__(f"array({self.item}, {ndim})")


def _is_plain(kind: Any) -> bool:
    return isinstance(kind, types.Number | types.Boolean)


def _kind(kind: Any) -> Any:
    is_flag = isinstance(getattr(kind, "dtype", kind), types.Boolean)
    return types.boolean if is_flag else types.float64


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


@register_model(_Array)
class _ArrayModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Array) -> None:
        shape = types.UniTuple(types.intp, kind.ndim)
        super().__init__(manager, kind, [("data", types.CPointer(kind.item)), ("shape", shape)])


make_attribute_wrapper(_Array, "shape", "shape")


@lower_cast(types.Number, _Lanes)
@lower_cast(types.Boolean, _Lanes)
def _in_every_lane(context: Any, builder: Any, kind: Any, lanes: _Lanes, value: Any) -> Any:
    nothing, first = context.get_value_type(lanes)(ir.Undefined), ir.IntType(32)(0)
    one = builder.insert_element(nothing, context.cast(builder, value, kind, lanes.dtype), first)
    return builder.shuffle_vector(one, nothing, ir.VectorType(first.type, lanes.width)(None))


def _declare(function: Any, signature_for: Callable[..., Any]) -> None:
    """`signature_for` takes the types of a call, and gives None if they are not ours."""

    @infer_global(function)
    class Template(AbstractTemplate):
        key = function

        def generic(self, given: Any, keywords: Any) -> Any:
            return signature_for(*given)


def _lanewise(function: Any, arity: int, emit: Callable[..., Any], result: Any = None) -> None:
    def signature_for(*given: Any) -> Any:
        lanes = next((kind for kind in given if isinstance(kind, _Lanes)), None)
        return lanes and _Lanes(result or lanes.dtype, lanes.width)(*[lanes] * arity)

    _declare(function, signature_for)
    lower_builtin(function, *[_Lanes] * arity)(lambda _, builder, __, given: emit(builder, *given))


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        symbol, kind = f"llvm.{name}.v{a.type.count}f64", ir.FunctionType(a.type, [a.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), [a])

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if sign == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, a, b: compare(builder, sign, a, b)


def _choice(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, b, a), b, a)


_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
for _name, _instruction in (_ARITHMETIC | {"and": "and_", "or": "or_"}).items():
    for _form in (f"__{_name}__", f"__i{_name}__"):
        _lanewise(getattr(operator, _form), 2, getattr(ir.IRBuilder, _instruction))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _lanewise(getattr(operator, _name), 2, _comparison(_sign), types.boolean)
_lanewise(operator.xor, 2, ir.IRBuilder.xor)
_lanewise(operator.neg, 1, ir.IRBuilder.fneg)
_lanewise(operator.invert, 1, ir.IRBuilder.not_)
_lanewise(abs, 1, _intrinsic("fabs"))
_lanewise(math.sqrt, 1, _intrinsic("sqrt"))
_lanewise(min, 2, _choice("<"))
_lanewise(max, 2, _choice(">"))


@intrinsic
def where(typing_context: Any, flags: Any, if_true: Any, if_false: Any) -> Any:
    if not isinstance(flags, _Lanes):  # not yet: Numba types a loop over again until it settles
        return None
    result = _Lanes(_kind(if_true), flags.width)
    return result(flags, result, result), lambda _, builder, __, given: builder.select(*given)


@intrinsic
def bits(typing_context: Any, flags: Any) -> Any:
    """A bit for each lane."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.zext(builder.bitcast(given[0], ir.IntType(flags.width)), ir.IntType(64))

    return (types.uint64(flags), emit) if isinstance(flags, _Lanes) else None


@compiled
def anywhere(flags: Any) -> bool:
    return bits(flags) != 0


def _place(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    array = cgutils.create_struct_proxy(signature.args[0])(context, builder, given[0])
    is_one = isinstance(signature.args[1], types.Integer)
    offset = ir.IntType(64)(0)
    for axis, index in enumerate(given[1:2] if is_one else cgutils.unpack_tuple(builder, given[1])):
        offset = builder.add(builder.mul(offset, builder.extract_value(array.shape, axis)), index)
    return builder.gep(array.data, [offset], inbounds=True)


def _for_arrays(signature_for: Callable[..., Any]) -> Callable[..., Any]:
    def checked(array: Any, *_: Any) -> Any:
        if not isinstance(array, _Array):
            return None
        index = types.intp if array.ndim == 1 else types.UniTuple(types.intp, array.ndim)
        return signature_for(array, index)

    return checked


_declare(operator.getitem, _for_arrays(lambda array, index: array.item(array, index)))
_declare(operator.setitem, _for_arrays(lambda array, index: types.none(array, index, array.item)))


@lower_builtin(operator.getitem, _Array, types.Any)
def _load(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return builder.load(_place(context, builder, signature, given), align=8)


class _PlainStore(ir.StoreInstr):
    """Left free, LLVM would make masked stores, which are slow on AMD's CPUs, and call memset."""

    def descr(self, lines: list[str]) -> None:
        super().descr(lines)
        lines[-1] = lines[-1].replace("store", "store volatile", 1)


@lower_builtin(operator.setitem, _Array, types.Any, _Lanes)
def _store(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    store = builder.store(given[2], _place(context, builder, signature, given), align=8)
    store.__class__ = _PlainStore
    return context.get_dummy_value()


@njit
def room_for(shapes: Any, lanes: Any) -> Any:
    """Zeros, with a row for each item of these shapes and a column for each of `lanes`."""
    rows = _items(shapes)
    memory = np.zeros(rows * len(lanes) + 7)
    first = -np.int64(memory.ctypes.data) // 8 % 8  # to begin on a cache line
    return memory[first : first + rows * len(lanes)].reshape(rows, len(lanes))


def _extents(builder: Any, shapes: Any) -> list[tuple[Any, Any]]:
    """Each shape, and its number of items."""
    each = cgutils.unpack_tuple(builder, shapes)
    return [(shape, reduce(builder.mul, cgutils.unpack_tuple(builder, shape))) for shape in each]


@intrinsic
def _items(typing_context: Any, shapes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return reduce(builder.add, [items for _, items in _extents(builder, given[0])])

    return types.intp(shapes), emit


@intrinsic
def lay_out(typing_context: Any, shapes: Any, room: Any, lanes: Any) -> Any:
    """A tuple like `shapes`, of arrays of lanes that lie end to end in their `room_for`.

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


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    """Into the second cache. It is only a hint, so any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointer = builder.inttoptr(given[0], cgutils.voidptr_t)
        hint = [pointer, *map(cgutils.int32_t, (0, 2, 1))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in hint])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), hint)
        return context.get_dummy_value()

    return types.none(address), emit


@intrinsic
def deal(typing_context: Any, array: Any, index: Any, flags: Any) -> Any:
    """Consecutive numbers of a plain array from an index on, one to each flagged lane; else 0."""
    if not isinstance(flags, _Lanes):
        return None
    result = _Lanes(types.float64, flags.width)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        memory, zeros = (
            context.make_array(array)(context, builder, given[0]),
            context.get_constant_null(result),
        )
        first = cgutils.get_item_pointer(
            context, builder, array, memory, cgutils.unpack_tuple(builder, given[1])
        )
        _call(
            builder,
            "llvm.prefetch.p0",
            ir.VoidType(),
            builder.gep(first, [cgutils.int32_t(2 * flags.width)]),
            *map(cgutils.int32_t, (0, 2, 1)),
        )
        return _call(
            builder, f"llvm.masked.expandload.v{flags.width}f64", zeros.type, first, given[2], zeros
        )

    return result(array, types.UniTuple(types.intp, array.ndim), flags), emit


def _call(builder: Any, name: str, result: Any, *given: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in given])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)


@intrinsic
def _lowest(typing_context: Any, bits: Any) -> Any:
    return types.intp(bits), lambda _, builder, __, given: builder.cttz(given[0], cgutils.false_bit)


@intrinsic
def how_many(typing_context: Any, flags: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.ctpop(
            builder.zext(builder.bitcast(given[0], ir.IntType(flags.width)), ir.IntType(64))
        )

    return (types.intp(flags), emit) if isinstance(flags, _Lanes) else None


@intrinsic
def _in_lane(typing_context: Any, numbers: Any, lane: Any) -> Any:
    return types.float64(numbers, lane), lambda _, builder, __, given: builder.extract_element(
        *given
    )


@compiled
def hand_in(room: Any, flags: Any, columns: Any, array: Any) -> None:
    """Copy each flagged lane of a room to its column of a plain array."""
    left = bits(flags)
    while left:
        lane, left = _lowest(left), left & (left - np.uint64(1))
        column = np.uint64(_in_lane(columns, lane))
        for row in range(len(room)):
            array[row, column] = room[row, np.uint64(lane)]
