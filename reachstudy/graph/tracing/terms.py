"""Stand-ins for numbers and arrays: arithmetic on them adds nodes to a graph.

An array is NumPy's own, of objects, so that indexing and broadcasting are NumPy's too.
"""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from reachstudy.graph.graph import Builder
from reachstudy.graph.operations import NAMED
from reachstudy.graph.symbols import Algebra
from reachstudy.graph.tracing.handlers import is_under_except

ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {}  # filled by `arrays`
_GIVE_FLAGS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "isnan"}
_GIVE_FLAGS |= {"isinf", "isfinite", "logical_and", "logical_or", "logical_not"}
_KEEP_FLAGS = {"multiply", "minimum", "maximum", "absolute", "positive"}  # in NumPy
_ON_FLAGS = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}
_NEVER_RAISE = {"add", "subtract", "multiply", "negative", "positive", "absolute", "fabs", "where"}
_NEVER_RAISE |= {"minimum", "maximum", "sin", "cos", "tanh", "atan", "atan2", "erf", "hypot"}


class Untraceable(BaseException):
    """Not an Exception, which the function might swallow and then take another path."""


def refuse(reason: str) -> Callable[..., NoReturn]:
    def refusal(*_: Any, **__: Any) -> NoReturn:
        raise Untraceable(reason)

    return refusal


def _node(name: str) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        builder: Any = next((value.builder for value in values if isinstance(value, Term)), None)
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


def _keeping_nan(value: Any, result: Any) -> Any:
    is_sound = isinstance(value, Term) and value.builder.is_finite(value.node)
    return result if is_sound else _where(_equal(value, value), result, value)


def python_extreme(name: str, held: Any, other: Any) -> Any:
    """Python's min and max keep what they hold, unless the next is beyond it: NaN never is."""
    result = elementwise(name, held, other)
    if not isinstance(other, Term):
        return result if other == other else held
    if not other.is_numpy or other.builder.is_finite(other.node):  # Python raises, for a NaN
        return result
    return elementwise("where", other == other, result, held)


def _halves(value: Any) -> tuple[Any, Any]:
    high = (spread := value * (2.0**27 + 1)) - (spread - value)
    return high, value - high


def _divmod(a: Any, b: Any) -> tuple[Any, Any]:
    """As Python's, by the exact product (Dekker, 1971): a / b may round up to a whole number."""
    product = b * (quotient := _floor(a / b))
    quotient = _where(_equal(b, 0), quotient, quotient + (a - a))  # infinity has no quotient
    if not isinstance(b, Term) and abs(math.frexp(b)[0]) == 0.5:
        return quotient, a - product
    (b1, b2), (q1, q2) = _halves(b), _halves(quotient)
    rest = a - product - (b1 * q1 - product + b1 * q2 + b2 * q1 + b2 * q2)
    is_over = _less(rest / b, 0)
    return quotient - is_over, rest + is_over * b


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
    **{"logical_and": lambda a, b: _truth(a) * _truth(b)},
    **{"logical_or": lambda a, b: _max(_truth(a), _truth(b))},
    **{"logical_not": lambda a: _equal(a, 0)},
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
    "sign": lambda a: _keeping_nan(a, _less(0, a) - _less(a, 0)),
    "copysign": lambda a, b: _where(_less(b, 0), -abs(a), abs(a)),
    "heaviside": lambda a, b: _keeping_nan(a, _where(_equal(a, 0), b, _less(0, a))),
    "floor": _floor,
    "ceil": lambda a: -_floor(-a),
    "floor_divide": lambda a, b: _divmod(a, b)[0],
    "remainder": lambda a, b: _divmod(a, b)[1],
    "isinf": lambda a: _equal(abs(a), math.inf),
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


def _is_flag(value: Any) -> bool:
    return isinstance(value, Flag | bool | np.bool_)


def typed(value: Any, is_numpy: bool, is_flag: bool = False) -> Any:
    if not isinstance(value, Term):
        return bool(value) if is_flag else float(value)
    return (Flag if is_flag else Term)(value.builder, value.node, is_numpy)


def _applied(name: str, is_numpy: bool, counts: bool, *values: Any) -> Any:
    """With the types that Python or NumPy would give. A sum along an axis `counts` its flags."""
    is_numpy |= any(isinstance(v, np.generic) or getattr(v, "is_numpy", False) for v in values)
    are_flags = all(map(_is_flag, values[name == "where" :]))
    if name in _ON_FLAGS and not (are_flags and (is_numpy or name != "invert")):
        raise Untraceable("it uses &, | or ~ on a number's bits; compare first, or use % 2")
    if name in ("subtract", "negative") and are_flags and is_numpy:
        raise Untraceable("it subtracts NumPy's booleans; convert them with astype(float)")
    name = "logical_or" if name == "add" and are_flags and is_numpy and not counts else name
    if (name := _ON_FLAGS.get(name, name)) not in FUNCTIONS:
        raise Untraceable(f"it calls {name}() on a variable, and that function cannot be compiled")
    is_risky = name not in _NEVER_RAISE and name not in _GIVE_FLAGS and not _working
    if is_risky and (not is_numpy or "raise" in np.geterr().values()) and is_under_except():
        raise Untraceable(f"an `except` would catch what {name}() raises; use np.where for that")
    _working.append(name)
    try:
        result = FUNCTIONS[name](
            *(typed(value, False) if _is_flag(value) else value for value in values)
        )
    finally:
        _working.pop()
    is_flag = name in _GIVE_FLAGS or (are_flags and is_numpy and name in {*_KEEP_FLAGS, "where"})
    return typed(result, is_numpy, is_flag and not _working)


_working: list[str] = []  # the functions that are being spelled out in others


def converted(values: Any, dtype: Any) -> Any:
    """As NumPy makes an array of that type; with none, flags stay flags only among themselves."""
    objects, kind = np.array(as_objects(values), object), np.dtype(dtype or float)
    are_flags = all(map(_is_flag, objects.flat))
    if kind == np.bool_:
        return elementwise("not_equal", objects, 0)
    if kind not in (np.float64, np.object_) and not (are_flags and kind.kind in "iu"):
        raise Untraceable(f"it converts variables to {kind}")
    keeps = are_flags and (dtype is None or kind == np.object_)
    convert = np.frompyfunc(
        lambda v: typed(v, True, keeps) if isinstance(v, Term | bool) else v, 1, 1
    )
    return as_terms(convert(objects))


def elementwise(
    name: str, *values: Any, method: str = "__call__", is_numpy: bool = False, **options: Any
) -> Any:
    if (dtype := options.pop("dtype", None)) not in (None, object) and name not in _GIVE_FLAGS:
        values = tuple(converted(value, dtype) for value in values)
    if all(isinstance(value, Term | float | int) for value in values) and method == "__call__":
        return _applied(name, is_numpy or name == "where", False, *values)
    is_joining = method in ("reduce", "accumulate")
    identity = {"identity": {"add": 0.0, "multiply": 1.0}.get(name)}
    ufunc = np.frompyfunc(
        partial(_applied, name, True, is_joining), len(values) + is_joining, 1, **identity
    )
    if "out" in options:
        options["out"] = tuple(map(as_objects, options["out"]))
    return as_terms(getattr(ufunc, method)(*map(as_objects, values), **options))


def _array_ufunc(_: Any, ufunc: np.ufunc, method: str, *values: Any, **options: Any) -> Any:
    if ufunc is np.matmul:
        return as_terms(np.matmul(*(as_objects(value).astype(object) for value in values)))
    return elementwise(ufunc.__name__, *values, method=method, is_numpy=True, **options)


def _operator(name: str, is_reflected: bool = False) -> Callable[..., Any]:
    return lambda *values: elementwise(name, *(values[::-1] if is_reflected else values))


class Term:
    """A NumPy number or a Python one: they differ in what raises, and in how flags add."""

    __slots__ = ("builder", "is_numpy", "node")
    shape, ndim, size = (), 0, 1

    def __init__(self, builder: Algebra, node: int, is_numpy: bool = False) -> None:
        self.builder, self.node, self.is_numpy = builder, node, is_numpy

    def astype(self, dtype: Any) -> Any:
        return converted(self, dtype)

    def item(self) -> Any:
        return typed(self, False, isinstance(self, Flag))

    def sum(self, axis: None = None, out: None = None) -> Any:
        return typed(self, True)

    __array_ufunc__ = _array_ufunc
    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __neg__, __abs__, __invert__ = map(_operator, ("negative", "absolute", "invert"))
    __lt__, __le__, __eq__ = map(_operator, ("less", "less_equal", "equal"))
    __gt__, __ge__, __ne__ = map(_operator, ("greater", "greater_equal", "not_equal"))
    sqrt = _operator("sqrt")
    __pos__ = conjugate = copy = _operator("positive")
    __bool__ = refuse("it branches on a variable or parameter; use np.where, min or max there")
    __int__ = __index__ = __round__ = refuse("it makes a whole number of a variable or parameter")
    __float__ = __hash__ = refuse("it hands a variable to code that needs a plain number")

    def clip(self, low: Any = None, high: Any = None, out: None = None) -> Any:
        """NumPy's `clip` looks for it, and would otherwise compare."""
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        return elementwise("clip", self, low, high, is_numpy=True)


class Flag(Term):
    """A boolean."""

    __slots__ = ()


class Terms(np.ndarray):
    __array_ufunc__ = _array_ufunc

    def __array_function__(self, function: Any, types: Any, values: Any, options: Any) -> Any:
        if special := ARRAY_FUNCTIONS.get(function):
            return special(*values, **options)
        return as_terms(super().__array_function__(function, types, values, options))

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        return converted(self, dtype)

    def __setitem__(self, key: Any, value: Any) -> None:
        """What is put among numbers becomes one."""
        are_flags = bool(self.size) and _is_flag(self.flat[0])
        super().__setitem__(
            key, converted(value, bool if are_flags else float) if has_terms(value) else value
        )
