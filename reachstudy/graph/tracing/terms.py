"""Stand-ins for numbers and arrays: arithmetic on them adds nodes to a graph.

An array is NumPy's own, of objects, so that indexing and broadcasting are NumPy's too.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from reachstudy.graph.graph import Builder
from reachstudy.graph.operations import NAMED


class Untraceable(BaseException):
    """Not an Exception, which the function might swallow and then take another path."""


def refuse(reason: str) -> Callable[..., NoReturn]:
    def refusal(*_: Any, **__: Any) -> NoReturn:
        raise Untraceable(reason)

    return refusal


def _node(name: str) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        builder = next((value.builder for value in values if isinstance(value, Term)), None)
        if builder is None:  # constants in an array of objects
            builder = Builder()
            return np.float64(builder.constant(builder.apply(name, *map(builder.number, values))))
        return Term(builder, builder.apply(name, *(node_of(value, builder) for value in values)))

    return apply


def node_of(value: Any, builder: Builder) -> int:
    if isinstance(value, Term):
        return value.node
    if not isinstance(value, numbers.Real | np.bool_):
        raise Untraceable(f"it computes with a {type(value).__name__}, which is no real number")
    return builder.number(float(value))


_less, _at_most, _equal, _floor, _where = map(_node, ("<", "<=", "==", "floor", "where"))
_add, _multiply, _divide, _power = map(_node, ("+", "*", "/", "pow"))
_exp, _log, _log1p, _min, _max = map(_node, ("exp", "log", "log1p", "min", "max"))


def _truth(value: Any) -> Any:
    return 1 - _equal(value, 0)


# By the names of NumPy's and SciPy's ufuncs, and of the `math` module's functions.
FUNCTIONS: dict[str, Callable[..., Any]] = {name: _node(name) for name in NAMED}
FUNCTIONS |= {
    f"arc{name[1:]}": _node(name) for name in NAMED if name[:4] in ("asin", "acos", "atan")
}
FUNCTIONS |= {
    **{"add": _add, "subtract": _node("-"), "multiply": _multiply, "divide": _divide},
    **dict.fromkeys(("power", "float_power", "pow"), lambda a, b: _raised(a, b)),
    **dict.fromkeys(("absolute", "fabs"), _node("abs")),
    **dict.fromkeys(("arctan2", "atan2"), _node("atan2")),
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("radians", "deg2rad"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda a: a * (180 / math.pi)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: _truth(a) * _truth(b)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: _max(_truth(a), _truth(b))),
    **dict.fromkeys(("logical_not", "invert"), lambda a: _equal(a, 0)),
    **{"less": _less, "less_equal": _at_most, "equal": _equal},
    **{"minimum": _min, "maximum": _max, "negative": _node("negate"), "hypot": _node("hypot")},
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: _at_most(b, a),
    "not_equal": lambda a, b: 1 - _equal(a, b),
    "fmin": lambda a, b: _where(_equal(a, a), _where(_less(b, a), b, a), b),
    "fmax": lambda a, b: _where(_equal(a, a), _where(_less(a, b), b, a), b),
    "clip": lambda a, low, high: _min(_max(a, low), high),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: _power(2, a),
    "sign": lambda a: _less(0, a) - _less(a, 0),
    "copysign": lambda a, b: _where(_less(b, 0), -abs(a), abs(a)),
    "heaviside": lambda a, b: _where(_equal(a, 0), b, _less(0, a)),
    "floor": _floor,
    "ceil": lambda a: -_floor(-a),
    "floor_divide": lambda a, b: _floor(a / b),
    "remainder": lambda a, b: a - b * _floor(a / b),
    "isnan": lambda a: 1 - _equal(a, a),
    "isfinite": lambda a: _less(abs(a), math.inf),
    "logaddexp": lambda a, b: _max(a, b) + _log1p(_exp(-abs(a - b))),
    "expit": lambda a: 1 / (1 + _exp(-a)),
    "gammaln": _node("lgamma"),
    "ndtr": lambda a: FUNCTIONS["erfc"](a / -math.sqrt(2)) / 2,
    "where": _where,
}


def _raised(base: Any, exponent: Any) -> Any:
    is_root = not isinstance(exponent, Term) and exponent == 0.5
    return FUNCTIONS["sqrt"](base) if is_root else _power(base, exponent)


def as_objects(value: Any) -> Any:
    """For NumPy to work on without asking us."""
    if isinstance(value, Term):
        (box := np.empty((), object))[()] = value
        return box
    if isinstance(value, list | tuple):
        return np.array(value, object)
    return value.view(np.ndarray) if isinstance(value, np.ndarray) else np.asarray(value)


def as_terms(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Terms) if value.ndim else value[()]
    return type(value)(map(as_terms, value)) if type(value) in (list, tuple) else value


def has_terms(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(has_terms, value))
    return isinstance(value, Term) or (isinstance(value, np.ndarray) and value.dtype == object)


def elementwise(name: str, *values: Any, method: str = "__call__", **options: Any) -> Any:
    if name not in FUNCTIONS:
        raise Untraceable(f"it calls {name}() on a variable, and that function cannot be compiled")
    if all(isinstance(value, Term | float | int) for value in values):
        return FUNCTIONS[name](*values)
    identity = {"identity": {"add": 0.0, "multiply": 1.0}.get(name)}
    ufunc = np.frompyfunc(
        FUNCTIONS[name], len(values) + (method in ("reduce", "accumulate")), 1, **identity
    )
    options.pop("dtype", None)
    if "out" in options:
        options["out"] = tuple(map(as_objects, options["out"]))
    return as_terms(getattr(ufunc, method)(*map(as_objects, values), **options))


def _array_ufunc(_: Any, ufunc: np.ufunc, method: str, *values: Any, **options: Any) -> Any:
    if ufunc is np.matmul:
        return as_terms(np.matmul(*(as_objects(value).astype(object) for value in values)))
    return elementwise(ufunc.__name__, *values, method=method, **options)


def _operator(name: str, is_reflected: bool = False) -> Callable[..., Any]:
    return lambda *values: elementwise(name, *(values[::-1] if is_reflected else values))


class Term:
    __slots__ = ("builder", "node")
    shape, ndim, size = (), 0, 1

    def __init__(self, builder: Builder, node: int) -> None:
        self.builder, self.node = builder, node

    __array_ufunc__ = _array_ufunc
    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __mod__, __floordiv__ = _operator("remainder"), _operator("floor_divide")
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")
    __neg__, __abs__, __invert__ = map(_operator, ("negative", "absolute", "invert"))
    __lt__, __le__, __eq__ = map(_operator, ("less", "less_equal", "equal"))
    __gt__, __ge__, __ne__ = map(_operator, ("greater", "greater_equal", "not_equal"))
    sqrt = _operator("sqrt")
    __pos__ = conjugate = item = copy = sum = _operator("positive")
    __bool__ = refuse("it branches on a variable or parameter; use np.where, min or max there")
    __int__ = __index__ = __round__ = refuse("it makes a whole number of a variable or parameter")
    __float__ = __hash__ = refuse("it hands a variable to code that needs a plain number")


class Terms(np.ndarray):
    __array_ufunc__ = _array_ufunc

    def __array_function__(self, function: Any, types: Any, values: Any, options: Any) -> Any:
        if special := ARRAY_FUNCTIONS.get(function):
            return special(*values, **options)
        return as_terms(super().__array_function__(function, types, values, options))

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype) not in (float, object):
            raise Untraceable(f"it converts variables to {np.dtype(dtype)}")
        return self.copy()


def _norm(x: Any, ord: float | None = None, axis: int | None = None) -> Any:
    size = abs(as_terms(as_objects(x)))
    if ord is not None and axis is None and np.ndim(size) > 1:
        raise Untraceable("it takes a norm of a matrix")
    if ord in (1, math.inf):
        return np.sum(size, axis) if ord == 1 else np.max(size, axis)
    return np.sum(size ** (ord or 2), axis) ** (1 / (ord or 2))


def _variance(x: Any, axis: int | None = None, ddof: int = 0) -> Any:
    squares = (x - x.mean(axis, keepdims=True)) ** 2
    return squares.sum(axis) / ((x.size if axis is None else x.shape[axis]) - ddof)


def _polyval(coefficients: Any, x: Any) -> Any:
    value = 0 * x
    for coefficient in coefficients:
        value = value * x + coefficient
    return value


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = (as_terms(as_objects(values)) for values in (x, xp, fp))
    value = fp[0] if left is None else left
    for k in range(len(xp) - 1):
        piece = (fp[k + 1] - fp[k]) / (xp[k + 1] - xp[k]) * (x - xp[k]) + fp[k]
        value = elementwise("where", x < xp[k], value, piece)
    value = elementwise("where", x >= xp[-1], fp[-1], value)
    return value if right is None else elementwise("where", x > xp[-1], right, value)


def logsumexp(x: Any, axis: int | None = None) -> Any:
    x = as_terms(as_objects(x))
    return x.max(axis) + np.log(np.exp(x - x.max(axis, keepdims=True)).sum(axis))


# Those that NumPy's own code would do by branching, or by converting to floats.
ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda *values: elementwise("where", *values),
    np.linalg.norm: _norm,
    np.var: _variance,
    np.std: lambda *values, **options: _variance(*values, **options) ** 0.5,
    np.polyval: _polyval,
    np.interp: _interp,
}
