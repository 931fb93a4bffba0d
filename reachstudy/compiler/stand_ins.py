"""Arrays of a graph's nodes, on which NumPy's code for many runs records what it does to one."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from reachstudy.graph.graph import Builder


class StandIn(NDArrayOperatorsMixin):
    """Its last axis has length 1. Flags are 1 or 0. `a += b` makes a new array."""

    def __init__(self, builder: Builder, nodes: Any, dtype: Any) -> None:
        self.builder, self.nodes, self.dtype = builder, np.asarray(nodes, int), np.dtype(dtype)
        self.shape, self.ndim = self.nodes.shape, self.nodes.ndim

    def __len__(self) -> int:
        return len(self.nodes)

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot branch on its runs' values")

    def __getitem__(self, index: Any) -> "StandIn":
        return StandIn(self.builder, self.nodes[index], self.dtype)

    def __setitem__(self, index: Any, value: Any) -> None:
        self.nodes[index] = self.nodes_of(value)

    def swapaxes(self, one: int, other: int) -> "StandIn":
        return StandIn(self.builder, self.nodes.swapaxes(one, other), self.dtype)

    def max(self, **options: Any) -> "StandIn":
        return _along(np.maximum, self, **options)

    def min(self, **options: Any) -> "StandIn":
        return _along(np.minimum, self, **options)

    def any(self, axis: int) -> "StandIn":
        return _along(np.bitwise_or, self, axis=axis, initial=False)

    def all(self, axis: int) -> "StandIn":
        return _along(np.bitwise_and, self, axis=axis, initial=True)

    def nodes_of(self, value: Any) -> np.ndarray:
        if isinstance(value, StandIn):
            return value.nodes
        return np.asarray(np.frompyfunc(self.builder.number, 1, 1)(value), int)

    def _each(self, rule: Callable[..., int], given: Any, dtype: Any) -> "StandIn":
        apply = np.frompyfunc(partial(rule, self.builder), len(given), 1)
        return StandIn(self.builder, apply(*map(self.nodes_of, given)), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        if method == "reduce":
            return _along(ufunc, self, **options)
        dtype = ufunc(*map(_sample, given)).dtype
        name = "maximum" if ufunc is np.add and dtype.kind == "b" else ufunc.__name__
        return self._each(_RULES[name], given, dtype)

    def __array_function__(self, function: Any, kinds: Any, given: Any, options: Any) -> Any:
        if function is np.where:
            return self._each(_named("where"), given, np.result_type(*map(_sample, given[1:])))
        if function is np.clip:
            return np.minimum(np.maximum(*given[:2]), given[2])
        if function is np.zeros:
            return StandIn(self.builder, self.nodes_of(np.zeros(*given)), float)
        if function is np.concatenate:
            nodes = np.concatenate([self.nodes_of(piece) for piece in given[0]])
            return StandIn(self.builder, nodes, np.result_type(*map(_sample, given[0])))
        if function is np.repeat:
            return StandIn(self.builder, np.repeat(self.nodes, *given[1:], **options), self.dtype)
        return NotImplemented


def _along(ufunc: np.ufunc, array: StandIn, axis: int, **options: Any) -> StandIn:
    rows = StandIn(array.builder, np.moveaxis(array.nodes, axis, 0), array.dtype)
    # Flags need their initial value only where there are none.
    is_needed = "initial" in options and not (len(rows) and array.dtype == bool)
    first = [np.full(rows.shape[1:], options["initial"])] if is_needed else []
    result: Any = reduce(ufunc, [*first, *rows])  # type: ignore[misc]
    return result[(slice(None),) * axis + (None,)] if options.get("keepdims") else result


def _sample(value: Any) -> Any:
    """Something small of the same type, by which NumPy tells the type of a result."""
    return np.ones(1, value.dtype) if hasattr(value, "dtype") else value


def _named(name: str) -> Callable[..., int]:
    return lambda b, *nodes: b.apply(name, *nodes)


def _reversed(name: str) -> Callable[..., int]:
    return lambda b, x, y: b.apply(name, y, x)


def _divide(b: Builder, x: int, y: int) -> int:
    if (divisor := b.constant(y)) and math.frexp(divisor)[0] == 0.5:  # exact, and much quicker
        return b.apply("*", x, b.number(1 / divisor))
    return b.apply("/", x, y)


def _not(b: Builder, x: int) -> int:
    return b.apply("-", b.number(1), x)


def _unless_nan(name: str) -> Callable[..., int]:
    """The graph's `min` and `max` keep a NaN."""

    def rule(b: Builder, x: int, y: int) -> int:
        other = b.apply("where", b.apply("==", y, y), b.apply(name, y, x), x)
        return b.apply("where", b.apply("==", x, x), other, y)

    return rule


_RULES: dict[str, Callable[..., int]] = {
    "add": _named("+"),
    "subtract": _named("-"),
    "multiply": _named("*"),
    "divide": _divide,
    "negative": _named("negate"),
    "absolute": _named("abs"),
    "sqrt": _named("sqrt"),
    "minimum": _reversed("min"),  # of 0 and -0, NumPy gives the second
    "maximum": _reversed("max"),
    "fmin": _unless_nan("min"),
    "fmax": _unless_nan("max"),
    "less": _named("<"),
    "less_equal": _named("<="),
    "greater": _reversed("<"),
    "greater_equal": _reversed("<="),
    "equal": _named("=="),
    "not_equal": lambda b, x, y: _not(b, b.apply("==", x, y)),
    "bitwise_and": _named("*"),
    "bitwise_or": _named("max"),
    "invert": _not,
    "isnan": lambda b, x: _not(b, b.apply("==", x, x)),
    "isfinite": lambda b, x: b.apply("<", b.apply("abs", x), b.number(math.inf)),
}
