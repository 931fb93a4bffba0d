"""How a user's function is called, and what it may return."""

import re
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from reachstudy.problems.problem import Problem

_OUTSIDE_DOMAIN = re.compile(r"math domain error|expected a .*(input|number|range)")
_FLOATS = {float, np.float64}


class NotReal(TypeError):
    """A complex number, as from a root of a negative float."""


def is_outside_domain(error: BaseException, undefined_on: Sequence[str] = ()) -> bool:
    """Whether it says of a point what NaN would. The user may name more such exceptions."""
    names = {name.rpartition(".")[2] for name in undefined_on}
    if any(kind.__name__ in names for kind in type(error).__mro__):
        return True
    is_value_error = isinstance(error, ValueError) and _OUTSIDE_DOMAIN.match(str(error))
    return bool(is_value_error) or isinstance(error, ArithmeticError | np.linalg.LinAlgError)


def keywords(problem: Problem, parameters: np.ndarray) -> list[dict[str, float]]:
    """For each column."""
    kinds = problem.parameters.items()
    return [
        {
            name: kind(value) if value.is_integer() else value
            for (name, kind), value in zip(kinds, case, strict=True)
        }
        for case in parameters.T.tolist()
    ]


def three_parts(result: Any, has_residuals: bool = False) -> tuple[Any, Any, Any]:
    """A fourth, its outputs, is left out. A list of residuals is told from a tuple of parts."""
    is_parts = isinstance(result, tuple | list)
    if is_parts and has_residuals:
        is_parts = isinstance(result, tuple) and bool(result) and np.ndim(result[0]) > 0
    parts: Sequence[Any] = result if is_parts else (result, (), ())
    if len(parts) - (len(parts) == 4 and isinstance(parts[3], Mapping)) != 3 or parts[0] is None:
        raise TypeError("the function must return (objective, equalities, inequalities)")
    return parts[0], () if parts[1] is None else parts[1], () if parts[2] is None else parts[2]


def outputs_of(result: Any) -> Mapping[str, Any]:
    has_some = isinstance(result, tuple | list) and len(result) == 4
    return result[3] if has_some and isinstance(result[3], Mapping) else {}


class Shape(NamedTuple):
    equalities: int
    inequalities: int
    residuals: int = 0


def unpack(result: Any, has_residuals: bool = False) -> tuple[list[float], Shape]:
    """The objective, the equalities, the inequalities, and then any residuals."""
    if type(result) in _FLOATS and not has_residuals:
        return [float(result)], Shape(0, 0)
    if type(result) is tuple and len(result) == 3 and type(result[1]) is type(result[2]) is list:
        values = [result[0], *result[1], *result[2]]  # the usual form, in a third of the time
        if _FLOATS.issuperset(map(type, values)) and not has_residuals:
            return list(map(float, values)), Shape(len(result[1]), len(result[2]))
    first, equalities, inequalities = map(_floats, three_parts(result, has_residuals))
    shape = Shape(len(equalities), len(inequalities), len(first) * has_residuals)
    if has_residuals:
        return [
            reduce(lambda total, r: total + r * r, first, 0.0),
            *equalities,
            *inequalities,
            *first,
        ], shape
    if len(first) != 1:
        raise TypeError(
            f"the objective must be one number, not {len(first)}; for a fit, add residuals = true"
        )
    return first + equalities + inequalities, shape


def unpack_columns(result: Any, points: int, has_residuals: bool) -> tuple[np.ndarray, Shape]:
    """The same from a vectorized function, with a column for each point."""
    blocks = []
    for part in (parts := three_parts(result, has_residuals)):
        rows = part if isinstance(part, list | tuple) else np.atleast_2d(real(part))
        try:
            blocks.append([np.broadcast_to(real(row), points) for row in rows if np.size(row)])
        except ValueError:
            raise TypeError(
                f"a vectorized function must give {points} values for {points} columns"
            ) from None
    if has_residuals:
        blocks = [
            [reduce(lambda total, r: total + r * r, blocks[0], np.zeros(points))],
            *blocks[1:],
            blocks[0],
        ]
    elif len(blocks[0]) != 1 or np.size(parts[0]) != points:
        raise TypeError("a vectorized function must give an objective for each column of x")
    return np.array([row for block in blocks for row in block], float), Shape(*map(len, blocks[1:]))


def _floats(part: Any) -> list[float]:
    if type(part) in _FLOATS:
        return [float(part)]
    if type(part) in (list, tuple) and _FLOATS.issuperset(map(type, part)):
        return list(map(float, part))
    return real(part).ravel().tolist()


def real(part: Any) -> np.ndarray:
    if (array := np.asarray(part)).dtype.kind not in "fiu":
        kind = NotReal if array.dtype.kind == "c" else TypeError
        raise kind(f"the function must return real numbers, not {repr(part)[:60]}")
    return array.astype(float, copy=False)
