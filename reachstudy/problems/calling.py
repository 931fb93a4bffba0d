"""How a user's function is called, and what it may return."""

import re
from typing import Any

import numpy as np

from reachstudy.problems.problem import Problem

_OUTSIDE_DOMAIN = re.compile(r"math domain error|expected a .*(input|number|range)")
_FLOATS = {float, np.float64}


class NotReal(TypeError):
    """A complex number, as from a root of a negative float."""


def is_outside_domain(error: BaseException) -> bool:
    """Whether it says of a point what NaN would."""
    is_value_error = isinstance(error, ValueError) and _OUTSIDE_DOMAIN.match(str(error))
    return bool(is_value_error) or isinstance(error, ArithmeticError | np.linalg.LinAlgError)


def keywords(problem: Problem, parameters: np.ndarray) -> list[dict[str, float]]:
    """For each column."""
    kinds = problem.parameters.items()
    return [
        {name: kind(value) for (name, kind), value in zip(kinds, case, strict=True)}
        for case in parameters.T.tolist()
    ]


def three_parts(result: Any) -> tuple[Any, Any, Any]:
    parts = result if isinstance(result, tuple | list) else (result, (), ())
    if len(parts) != 3 or parts[0] is None:
        raise TypeError("the function must return (objective, equalities, inequalities)")
    return parts[0], () if parts[1] is None else parts[1], () if parts[2] is None else parts[2]


def unpack(result: Any) -> tuple[list[float], int]:
    """The objective, the equalities and the inequalities; and the number of equalities."""
    if type(result) in _FLOATS:
        return [float(result)], 0
    objective, equalities, inequalities = map(_floats, three_parts(result))
    if len(objective) != 1:
        raise TypeError(f"the objective must be one number, not {len(objective)}")
    return objective + equalities + inequalities, len(equalities)


def unpack_columns(result: Any, points: int) -> tuple[np.ndarray, int]:
    """The same from a vectorized function, with a column for each point."""
    blocks = []
    for part in three_parts(result):
        rows = part if isinstance(part, list | tuple) else np.atleast_2d(real(part))
        try:
            blocks.append([np.broadcast_to(real(row), points) for row in rows if np.size(row)])
        except ValueError:
            raise TypeError(
                f"a vectorized function must give {points} values for {points} columns"
            ) from None
    if len(blocks[0]) != 1 or np.size(three_parts(result)[0]) != points:
        raise TypeError("a vectorized function must give an objective for each column of x")
    return np.array([row for block in blocks for row in block], float), len(blocks[1])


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
