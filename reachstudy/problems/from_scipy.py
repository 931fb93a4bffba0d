"""The arguments of `scipy.optimize.minimize` as a problem's table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from reachstudy.errors import InputError


@dataclass
class _Range:
    """lower <= function(x, *args) <= upper, where a matrix stands for its product with x."""

    function: Any
    args: tuple[Any, ...]
    lower: Any
    upper: Any


@dataclass
class _Model:
    objective: Callable[..., Any]
    args: tuple[Any, ...]
    ranges: list[_Range]

    def __call__(self, x: np.ndarray) -> tuple[Any, list[Any], list[Any]]:
        equalities: list[Any] = []
        inequalities: list[Any] = []
        for each in self.ranges:
            function = each.function
            values = np.ravel(
                function(x.copy(), *each.args) if callable(function) else function @ x
            )
            lower, upper = (
                np.broadcast_to(side, values.shape) for side in (each.lower, each.upper)
            )
            for value, low, high in zip(values, lower.tolist(), upper.tolist(), strict=True):
                if low == high:
                    equalities.append(value - low)
                    continue
                inequalities += [value - low] if low > -np.inf else []
                inequalities += [high - value] if high < np.inf else []
        return np.ravel(self.objective(x, *self.args)), equalities, inequalities


def from_scipy(
    fun: Callable[..., Any], x0: Any, args: Any = (), bounds: Any = None, constraints: Any = ()
) -> dict[str, Any]:
    """A problem's table, for `solve` or a study, from what `scipy.optimize.minimize` takes."""
    if (start := np.atleast_1d(np.asarray(x0, float))).ndim != 1:
        raise InputError("x0 must have one dimension; flatten it")
    is_several = isinstance(constraints, list | tuple | np.ndarray)
    given = constraints if is_several else [] if constraints is None else [constraints]
    ranges = [_range(number, constraint) for number, constraint in enumerate(given)]
    model = _Model(fun, args if isinstance(args, tuple) else (args,), ranges)
    lower, upper = _box(bounds, len(start))
    return {"function": model, "start": start.tolist(), "lower": lower, "upper": upper}


def _range(number: int, constraint: Any) -> _Range:
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise InputError(f"constraint {number} needs a 'type' of 'eq' or 'ineq', and a 'fun'")
        return _Range(
            constraint["fun"],
            tuple(constraint.get("args", ())),
            0.0,
            0.0 if kind == "eq" else np.inf,
        )
    if hasattr(constraint, "A"):
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        return _Range(np.asarray(matrix, float), (), constraint.lb, constraint.ub)
    if hasattr(constraint, "fun"):
        return _Range(constraint.fun, (), constraint.lb, constraint.ub)
    raise InputError(f"constraint {number} is no dict, LinearConstraint or NonlinearConstraint")


def _box(bounds: Any, n: int) -> list[list[float]]:
    if hasattr(bounds, "lb"):
        sides = [bounds.lb, bounds.ub]
    else:
        pairs = [(None, None)] if bounds is None or not len(bounds) else list(bounds)
        sides = [
            [none if pair[end] is None else np.asarray(pair[end]).item() for pair in pairs]
            for end, none in enumerate((-np.inf, np.inf))
        ]
    try:
        return [np.broadcast_to(np.asarray(side, float), n).tolist() for side in sides]
    except ValueError:
        raise InputError(
            f"the number of bounds is not compatible with the length of x0, {n}"
        ) from None
