"""The operations that a graph may hold, one row each.

`on_floats` defines an operation, and the other back ends are tested against it. At the edges all
follow IEEE 754 and C, as NumPy does: a fault gives an infinity or NaN, and raises nothing.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from reachstudy.graph.real import StandIn

Rule = Callable[..., Any]  # from stand-ins, one of their kind or a float

_C = ctypes.CDLL(None)  # the functions that machine code calls; Python's own raise, and some differ
MULTIPLIED_POWERS = range(1, 17)  # faster than pow(), and the same on every CPU
_SHIFT = 10  # from there on, digamma's series is good to the last bit
_SERIES = 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12  # B_2k / 2k


class Operation(NamedTuple):
    on_floats: Callable[..., float]
    on_arrays: Callable[..., np.ndarray]
    in_llvm: Rule
    slopes: tuple[Rule, ...]  # in each operand, from the result and the operands
    switch: Rule | None = None  # of a piecewise one: from the operands, 0 where its pieces meet
    is_named: bool = True  # a formula may call it


def _in_c(name: str, *slopes: Rule, on_floats: Callable[..., float] | None = None) -> Operation:
    """A function of the C library. NumPy's own would give other bits on other CPUs."""
    function = ctypes.PYFUNCTYPE(*[ctypes.c_double] * (1 + len(slopes)))((name, _C))
    each = on_floats or function
    return Operation(each, np.vectorize(each, [float]), lambda a, *b: a.call(name, *b), slopes)


def _exact(
    on_arrays: Callable[..., np.ndarray],
    in_llvm: Callable[..., StandIn],
    *slopes: Rule,
    switch: Rule | None = None,
    is_named: bool = False,
) -> Operation:
    """One whose bits IEEE 754 lays down, so that NumPy may define it."""
    on_floats = np.errstate(all="ignore")(lambda *floats: float(on_arrays(*floats)))
    return Operation(on_floats, on_arrays, in_llvm, slopes, switch, is_named)


def _comparison(ufunc: np.ufunc, flag: Callable[..., StandIn]) -> Operation:
    """1 or 0."""
    return _exact(
        lambda a, b: 1.0 * ufunc(a, b),
        lambda a, b: flag(a, b).where(1, 0),
        lambda *_: 0.0,
        lambda *_: 0.0,
        switch=operator.sub,
    )


def _extreme(beats: Rule) -> Operation:
    """The first of two that tie. Undefined stays undefined."""
    return _exact(
        lambda a, b: np.asarray(np.where(np.isnan(b) | beats(b, a), b, a)),
        lambda a, b: b.equals(b).where(beats(b, a).where(b, a), b),
        lambda r, a, b: 1 - beats(b, a),
        lambda r, a, b: beats(b, a),
        switch=operator.sub,
        is_named=True,
    )


def _power_in_llvm(base: StandIn, exponent: StandIn) -> StandIn:
    if (whole := exponent.constant) is None or abs(whole) not in MULTIPLIED_POWERS:
        return base.call("pow", exponent)
    product = base
    for _ in range(abs(int(whole)) - 1):
        product = product * base
    return product if whole > 0 else 1.0 / product


def _digamma(x: StandIn) -> StandIn:
    """By reflection, recurrence and the asymptotic series (DLMF 5.5.4, 5.5.2 and 5.11.2)."""
    z = (x < 0).where(1 - x, x)
    far = z + _SHIFT
    inverse_square, series = 1 / (far * far), 0 * far
    for coefficient in reversed(_SERIES):
        series = (series + coefficient) * inverse_square
    value = far.call("log") - 0.5 / far - series
    for k in reversed(range(_SHIFT)):
        value = value - 1 / (z + k)
    return (x < 0).where(value - math.pi / (math.pi * x).call("tan"), value)


def _bell(a: StandIn) -> StandIn:
    return 2 / math.sqrt(math.pi) * (-a * a).call("exp")


_log = _in_c("log", lambda r, a: 1 / a)


def _xlogy(x: float, y: float) -> float:
    return x * (0.0 if x == 0 and y == y else _log.on_floats(y))


OPERATIONS: dict[str, Operation] = {
    "+": _exact(np.add, operator.add, lambda *_: 1.0, lambda *_: 1.0),
    "-": _exact(np.subtract, operator.sub, lambda *_: 1.0, lambda *_: -1.0),
    "*": _exact(np.multiply, operator.mul, lambda r, a, b: b, lambda r, a, b: a),
    "/": _exact(np.divide, operator.truediv, lambda r, a, b: 1 / b, lambda r, a, b: -r * (1 / b)),
    "negate": _exact(np.negative, operator.neg, lambda *_: -1.0),
    "<": _comparison(np.less, operator.lt),
    "<=": _comparison(np.less_equal, operator.le),
    "==": _comparison(np.equal, lambda a, b: a.equals(b)),
    "where": _exact(
        np.where,
        lambda condition, a, b: condition.equals(0).where(b, a),
        lambda *_: 0.0,
        lambda r, condition, a, b: 1 - condition.equals(0),
        lambda r, condition, a, b: condition.equals(0),
        is_named=True,
    ),
    "min": _extreme(operator.lt),
    "max": _extreme(operator.gt),
    "abs": _exact(
        np.abs, abs, lambda r, a: (a < 0).where(-1, 1), switch=lambda a: a, is_named=True
    ),
    "floor": _exact(
        np.floor,
        lambda a: a.call("floor"),
        lambda *_: 0.0,
        switch=lambda a: a - (a + 0.5).call("floor"),
    ),
    "sqrt": _exact(np.sqrt, lambda a: a.call("sqrt"), lambda r, a: 0.5 / r, is_named=True),
    "pow": _in_c(
        "pow", lambda r, a, b: b * a.call("pow", b - 1), lambda r, a, b: r * a.call("log")
    )._replace(in_llvm=_power_in_llvm),
    "cbrt": _in_c("cbrt", lambda r, a: 1 / (3 * r * r)),
    "exp": _in_c("exp", lambda r, a: r),
    "expm1": _in_c("expm1", lambda r, a: a.call("exp")),
    "log": _log,
    "log2": _in_c("log2", lambda r, a: 1 / math.log(2) / a),
    "log10": _in_c("log10", lambda r, a: 1 / math.log(10) / a),
    "log1p": _in_c("log1p", lambda r, a: 1 / (1 + a)),
    "sin": _in_c("sin", lambda r, a: a.call("cos")),
    "cos": _in_c("cos", lambda r, a: -a.call("sin")),
    "tan": _in_c("tan", lambda r, a: 1 + r * r),
    "asin": _in_c("asin", lambda r, a: 1 / ((1 - a) * (1 + a)).call("sqrt")),
    "acos": _in_c("acos", lambda r, a: -1 / ((1 - a) * (1 + a)).call("sqrt")),
    "atan": _in_c("atan", lambda r, a: 1 / (1 + a * a)),
    "atan2": _in_c(
        "atan2", lambda r, a, b: b / (a * a + b * b), lambda r, a, b: -a / (a * a + b * b)
    ),
    "sinh": _in_c("sinh", lambda r, a: a.call("cosh")),
    "cosh": _in_c("cosh", lambda r, a: a.call("sinh")),
    "tanh": _in_c("tanh", lambda r, a: 1 / a.call("cosh") * (1 / a.call("cosh"))),
    "asinh": _in_c("asinh", lambda r, a: 1 / r.call("cosh")),
    "acosh": _in_c("acosh", lambda r, a: 1 / r.call("sinh")),
    "atanh": _in_c("atanh", lambda r, a: 1 / ((1 - a) * (1 + a))),
    "erf": _in_c("erf", lambda r, a: _bell(a)),
    "erfc": _in_c("erfc", lambda r, a: -_bell(a)),
    "gamma": _in_c("tgamma", lambda r, a: r * _digamma(a)),
    "lgamma": _in_c("lgamma", lambda r, a: _digamma(a)),
    # Python's may differ from C's in the last bit, and run ids hold the constants that it gave.
    "hypot": _in_c(
        "hypot", lambda r, a, b: a * (1 / r), lambda r, a, b: b * (1 / r), on_floats=math.hypot
    ),
    "xlogy": Operation(
        _xlogy,
        np.vectorize(_xlogy, [float]),
        lambda x, y: x * (x.equals(0) & y.equals(y)).where(0, y.call("log")),
        (lambda r, x, y: y.call("log"), lambda r, x, y: x * (1 / y)),
    ),
    "fmod": _in_c("fmod", lambda *_: 1.0, lambda r, a, b: (r - a) / b)._replace(
        switch=lambda a, b: a / b - (a / b + 0.5).call("floor"), is_named=False
    ),
    # For derivatives. In this product 0 beats infinity and NaN, so an idle branch leaks nothing.
    "times": _exact(
        lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.multiply(a, b)),
        lambda a, b: a.equals(0).where(0, b.equals(0).where(0, a * b)),
        lambda r, a, b: b,
        lambda r, a, b: a,
    ),
    "held": _exact(np.positive, lambda a: a, lambda *_: 0.0),  # as if it were a constant
}
NAMED = {name: len(row.slopes) for name, row in OPERATIONS.items() if row.is_named}  # and arities
# ("over +", first, body) is first + body[0] + body[1] + ..., in that order.
REDUCTIONS = {f"over {name}": name for name in ("+", "*", "min", "max")}
