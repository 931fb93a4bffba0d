"""The arguments of `scipy.optimize.minimize` as a problem's table."""

from collections.abc import Callable
from dataclasses import dataclass, field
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
    jacobian: Any = field(default=None, compare=False)  # no run of a study calls it

    def values(self, x: np.ndarray) -> np.ndarray:
        function = self.function
        return np.ravel(function(x.copy(), *self.args) if callable(function) else function @ x)

    def slopes(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if not callable(self.function):
            return np.atleast_2d(_dense(self.function))
        if not callable(self.jacobian):
            return forward_differences(self.values, x, self.values(x), steps)
        return _dense(self.jacobian(x.copy(), *self.args)).reshape(-1, len(x))


def forward_differences(
    function: Callable[[np.ndarray], Any], x: np.ndarray, there: Any, steps: np.ndarray
) -> np.ndarray:
    pairs = zip(x + np.diag(steps), steps, strict=True)
    return np.array([(function(y) - there) / step if step else 0 * there for y, step in pairs]).T


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


@dataclass
class _Model:
    objective: Callable[..., Any]
    args: tuple[Any, ...]
    ranges: list[_Range]

    def __call__(self, x: np.ndarray) -> tuple[Any, list[Any], list[Any]]:
        objective = np.ravel(self.objective(x.copy(), *self.args))  # the constraints may lean on it
        return objective, *self._sorted([each.values(x) for each in self.ranges], 1)

    def jacobian(self, x: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
        """The constraints' rows. Those that come with none are differenced, over the steps."""
        equalities, inequalities = self._sorted([r.slopes(x, steps) for r in self.ranges], 0)
        return equalities + inequalities

    def _sorted(self, found: list[np.ndarray], weight: int) -> tuple[list[Any], list[Any]]:
        """Into equalities and inequalities. The sides count with that weight."""
        equalities: list[Any] = []
        inequalities: list[Any] = []
        for each, values in zip(self.ranges, found, strict=True):
            lower, upper = (np.broadcast_to(side, len(values)) for side in (each.lower, each.upper))
            for value, low, high in zip(values, lower.tolist(), upper.tolist(), strict=True):
                if low == high:
                    equalities.append(value - weight * low)
                    continue
                inequalities += [value - weight * low] if low > -np.inf else []
                inequalities += [weight * high - value] if high < np.inf else []
        return equalities, inequalities


def from_scipy(
    fun: Callable[..., Any], x0: Any, args: Any = (), bounds: Any = None, constraints: Any = ()
) -> dict[str, Any]:
    """A problem's table, for `solve` or a study, from what `scipy.optimize.minimize` takes."""
    if (start := np.atleast_1d(np.asarray(x0, float))).ndim != 1:
        raise InputError("x0 must have one dimension; flatten it")
    ranges = [_range(number, constraint) for number, constraint in enumerate(listed(constraints))]
    model = _Model(fun, args if isinstance(args, tuple) else (args,), ranges)
    lower, upper = _box(bounds, len(start))
    return {"function": model, "start": start.tolist(), "lower": lower, "upper": upper}


def listed(constraints: Any) -> list[Any]:
    is_several = isinstance(constraints, list | tuple | np.ndarray)
    return list(constraints) if is_several else [] if constraints is None else [constraints]


def stays_inside(constraint: Any, x: np.ndarray) -> bool:
    """To rounding, in the inequalities that it marks `keep_feasible`."""
    values = (own := _range(0, constraint)).values(x)
    leeway = 2.0**-50 * (abs(values) if callable(own.function) else abs(own.function) @ abs(x))
    is_inside = (own.lower - leeway <= values) & (values <= own.upper + leeway)
    is_free = np.logical_not(constraint.keep_feasible) | np.equal(own.lower, own.upper)
    return bool((is_inside | is_free).all())


def _range(number: int, constraint: Any) -> _Range:
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise InputError(f"constraint {number} needs a 'type' of 'eq' or 'ineq', and a 'fun'")
        args, upper = tuple(constraint.get("args", ())), 0.0 if kind == "eq" else np.inf
        return _Range(constraint["fun"], args, 0.0, upper, constraint.get("jac"))
    if hasattr(constraint, "A"):
        return _Range(constraint.A, (), constraint.lb, constraint.ub)
    if hasattr(constraint, "fun"):
        jacobian = getattr(constraint, "jac", None)
        return _Range(constraint.fun, (), constraint.lb, constraint.ub, jacobian)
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
