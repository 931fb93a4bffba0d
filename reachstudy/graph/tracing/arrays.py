"""NumPy's functions that its own code would do by branching, or by converting to floats."""

import math
from typing import Any

import numpy as np

from reachstudy.graph.tracing.terms import (
    ARRAY_FUNCTIONS,
    Untraceable,
    as_objects,
    as_terms,
    elementwise,
)


def _norm(x: Any, ord: float | None = None, axis: int | None = None) -> Any:
    size = abs(as_terms(as_objects(x)))
    if isinstance(ord, int | float) and ord <= 0:
        raise Untraceable(f"it takes a norm with ord={ord}")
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


def _nan_to_num(
    x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if not copy:
        raise Untraceable("it calls nan_to_num with copy=False; use its result instead")
    x, most = as_terms(as_objects(x)), np.finfo(float).max
    for value, given, usual in ((math.inf, posinf, most), (-math.inf, neginf, -most)):
        x = elementwise("where", x == value, usual if given is None else given, x)
    return elementwise("where", x == x, x, nan)


ARRAY_FUNCTIONS |= {
    np.nan_to_num: _nan_to_num,
    np.where: lambda *values: elementwise("where", *values),
    np.linalg.norm: _norm,
    np.var: _variance,
    np.std: lambda *values, **options: _variance(*values, **options) ** 0.5,
    np.polyval: _polyval,
    np.interp: _interp,
}
