"""Eight neighbouring doubles of a matrix's row as one value, in Numba's code.

Numba's own vector loops pay only on long rows, and would sum in an order that depends on the CPU.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from reachstudy.compiler.lanes import aligned_zeros
from reachstudy.compiler.simd import in_every_lane

PACK = 8
_VECTOR = ir.VectorType(ir.DoubleType(), PACK)


class _Pack(types.Type):
    pass


_TYPE = _Pack("pack")
register_model(_Pack)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def new_matrix(rows: int, columns: int) -> np.ndarray:
    """With an odd number of packs in a row, or a column would crowd into a part of the cache."""
    return aligned_zeros(rows, PACK * (-(-columns // PACK) | 1))


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    first = builder.mul(arguments[1], builder.extract_value(matrix.shape, 1))
    place = builder.gep(matrix.data, [builder.add(first, arguments[2])])
    return builder.bitcast(place, _VECTOR.as_pointer())


@intrinsic
def pack(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Those from this column on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_place(context, builder, signature, arguments), align=8)

    return _TYPE(matrix, types.intp, types.intp), emit


@intrinsic
def put(typing_context: Any, matrix: Any, row: Any, column: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _place(context, builder, signature, arguments), align=8)

    return types.void(matrix, types.intp, types.intp, _TYPE), emit


@intrinsic
def spread(typing_context: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return in_every_lane(builder, arguments[0], PACK)

    return _TYPE(types.float64), emit


@intrinsic
def total(typing_context: Any, values: Any) -> Any:
    """By adding the halves, again and again."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, index = arguments[0], ir.IntType(32)
        for half in (4, 2, 1):
            low, high = (
                builder.shuffle_vector(sums, sums, ir.VectorType(index, half)(list(places)))
                for places in (range(half), range(half, 2 * half))
            )
            sums = builder.fadd(low, high)
        return builder.extract_element(sums, index(0))

    return types.float64(_TYPE), emit


def _define(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: _TYPE if a == b == _TYPE else None)
    lower_builtin(function, _Pack, _Pack)(
        lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments)
    )


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
