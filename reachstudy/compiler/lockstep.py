"""Numba's type for a number in each of several lanes, so that plain loops advance several runs.

Arithmetic, comparisons, `abs`, `min`, `max` and `math.sqrt` work lane by lane, in strict IEEE. In
place of `if`, write `where`. Work may be skipped when it is not wanted `anywhere`, but only if it
would have changed no lane: otherwise a run's bits depend on its neighbours.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from reachstudy.compiler.simd import in_every_lane

# It may not allocate. Inlined, since a call would copy the descriptions of all its arrays.
compiled = njit(nogil=True, error_model="numpy", _nrt=False, forceinline=True)


class Lanes(types.Type):
    """Of floats or of flags. A plain one may stand for the same in every lane."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"lanes({dtype}, {width})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        is_plain = isinstance(other, types.Number | types.Boolean)
        return Conversion.safe if is_plain and _dtype_for(other) == self.dtype else None


def _dtype_for(kind: Any) -> Any:
    is_flag = isinstance(getattr(kind, "dtype", kind), types.Boolean)
    return types.boolean if is_flag else types.float64


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


@lower_cast(types.Number, Lanes)
@lower_cast(types.Boolean, Lanes)
def _spread(context: Any, builder: Any, kind: Any, lanes: Lanes, value: Any) -> Any:
    return in_every_lane(builder, context.cast(builder, value, kind, lanes.dtype), lanes.width)


def declare(function: Any, signature_for: Callable[..., Any]) -> None:
    """`signature_for` takes the types of a call, and gives None if they are not ours."""

    @infer_global(function)
    class Template(AbstractTemplate):
        key = function

        def generic(self, given: Any, keywords: Any) -> Any:
            return signature_for(*given)


def call_llvm(builder: Any, name: str, result: Any, *given: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in given])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), given)


def _lanewise(function: Any, arity: int, emit: Callable[..., Any], result: Any = None) -> None:
    def signature_for(*given: Any) -> Any:
        lanes = next((kind for kind in given if isinstance(kind, Lanes)), None)
        return lanes and Lanes(result or lanes.dtype, lanes.width)(*[lanes] * arity)

    declare(function, signature_for)
    lower_builtin(function, *[Lanes] * arity)(lambda _, builder, __, given: emit(builder, *given))


def _unary(name: str) -> Callable[..., Any]:
    return lambda builder, a: call_llvm(builder, f"{name}.v{a.type.count}f64", a.type, a)


def _comparison(sign: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if sign == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, a, b: compare(builder, sign, a, b)


def _choice(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, b, a), b, a)


_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
for _name, _instruction in (_BINARY | {"and": "and_", "or": "or_", "xor": "xor"}).items():
    for _form in (f"__{_name}__", f"__i{_name}__"):
        _lanewise(getattr(operator, _form), 2, getattr(ir.IRBuilder, _instruction))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _lanewise(getattr(operator, _name), 2, _comparison(_sign), types.boolean)
_lanewise(operator.neg, 1, ir.IRBuilder.fneg)
_lanewise(operator.invert, 1, ir.IRBuilder.not_)
_lanewise(abs, 1, _unary("fabs"))
_lanewise(math.sqrt, 1, _unary("sqrt"))
_lanewise(min, 2, _choice("<"))
_lanewise(max, 2, _choice(">"))


@intrinsic
def where(typing_context: Any, flags: Any, if_true: Any, if_false: Any) -> Any:
    if not isinstance(flags, Lanes):  # not yet: Numba types a loop over again until it settles
        return None
    result = Lanes(_dtype_for(if_true), flags.width)
    return result(flags, result, result), lambda _, builder, __, given: builder.select(*given)


@intrinsic
def bits(typing_context: Any, flags: Any) -> Any:
    """An integer with a bit for each lane."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.zext(builder.bitcast(given[0], ir.IntType(flags.width)), cgutils.intp_t)

    return (types.intp(flags), emit) if isinstance(flags, Lanes) else None


@intrinsic
def ones_in(typing_context: Any, integer: Any) -> Any:
    return types.intp(types.intp), lambda _, builder, __, given: builder.ctpop(*given)


@compiled
def anywhere(flags: Any) -> bool:
    return bits(flags) != 0
