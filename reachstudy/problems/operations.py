"""The operations that a graph may hold, on plain floats."""

import math
import operator
from collections.abc import Callable
from typing import Any

_LIBM = "sqrt exp expm1 log log2 log10 log1p sin cos tan asin acos atan sinh cosh tanh erf"
# The compiler calls the C library's function of the same name.
UNARY: dict[str, Callable[..., float]] = {
    name: getattr(math, name) for name in [*_LIBM.split(), "asinh", "acosh", "atanh"]
}
UNARY |= {"abs": abs, "erfc": math.erfc, "cbrt": math.cbrt}
BINARY: dict[str, Callable[..., float]] = {
    "atan2": math.atan2,
    "hypot": math.hypot,
    "pow": math.pow,
    "min": lambda a, b: b if b < a or b != b else a,  # undefined stays undefined
    "max": lambda a, b: b if a < b or b != b else a,
}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}
# These give 1 or 0.
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
}
OPERATIONS: dict[str, Callable[..., Any]] = UNARY | BINARY | ARITHMETIC | COMPARISONS
OPERATIONS["where"] = lambda condition, a, b: a if condition else b
OPERATIONS["floor"] = lambda a: math.floor(a) if math.isfinite(a) else a
# ("over +", first, body) is first + body[0] + body[1] + ..., in that order.
REDUCTIONS = {f"over {name}": name for name in ("+", "*", "min", "max")}


def on_floats(name: str, *operands: float) -> float:
    """As in machine code, a fault gives an infinity or NaN and raises nothing."""
    try:
        return float(OPERATIONS[name](*operands))
    except OverflowError:
        return math.inf
    except ZeroDivisionError:
        return operands[0] * math.copysign(math.inf, operands[1])
    except ValueError:
        return -math.inf if name.startswith("log") and operands[0] == 0 else math.nan
