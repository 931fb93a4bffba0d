"""Call a function on stand-ins, and trust the graph only if it then agrees with the function."""

import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from reachstudy import limits
from reachstudy.errors import InputError
from reachstudy.graph.graph import Graph
from reachstudy.graph.symbols import Algebra
from reachstudy.graph.tracing.patches import is_users, users_modules_patched
from reachstudy.graph.tracing.rolling import rolled
from reachstudy.graph.tracing.terms import Term, Terms, Untraceable, node_of
from reachstudy.problems.calling import keywords, outputs_of, three_parts, unpack
from reachstudy.problems.problem import Problem
from reachstudy.problems.table import with_traced
from reachstudy.text import named, vector
from reachstudy.usercode.code import describe_error
from reachstudy.usercode.opened import data_files_read

_POINTS, _AT_ONCE, _SECONDS = 256, 32, 2.0
_AGREEMENT = 1e-9  # of an output's size: far above rounding, far below a wrong formula
_CURE = "remove 'compile' to run it as it is"


def compile_function(problem: Problem, starts: np.ndarray, parameters: np.ndarray) -> Problem:
    """`starts` and `parameters` have a column for each of a few runs."""
    assert problem.code
    code = problem.code.afresh()
    with (
        data_files_read([Path.cwd(), *(s.path.parent for s in code.sources.values())]) as files,
        code.loaded() as function,
        warnings.catch_warnings(action="ignore"),
    ):
        graph, equalities, names = _trace(function, problem)
        constraints = len(graph.outputs) - 1 - len(names)
        if len(graph.nodes) > limits.OPERATIONS or constraints > limits.CONSTRAINTS:
            raise InputError(
                f"it makes {len(graph.nodes):,} operations and {constraints} "
                f"constraints, and the limits are {limits.OPERATIONS:,} and "
                f"{limits.CONSTRAINTS}; {_CURE}"
            )
        traced = with_traced(problem, graph, equalities, names)
        if _compare(function, traced, *_trial_points(problem, starts, parameters), _SECONDS) < 2:
            raise InputError(
                f"the function fails near its starts, so it cannot be checked; {_CURE}"
            )
    return replace(traced, traced_files=tuple(files))


def _trace(function: Callable[..., Any], problem: Problem) -> tuple[Graph, int, list[str]]:
    """Its graph, with its named outputs last; the number of equalities; and those names."""
    builder = Algebra()
    x = [
        Term(builder, builder.input("variable", k), is_numpy=True)
        for k in range(len(problem.variables))
    ]
    given = {
        n: Term(builder, builder.input("parameter", k)) for k, n in enumerate(problem.parameters)
    }
    try:
        with users_modules_patched():
            result = function(np.array(x, object).view(Terms), **given)
        first, equalities, inequalities = (
            [node_of(value, builder) for value in np.asarray(part, object).ravel()]
            for part in three_parts(result, problem.has_residuals)
        )
        if problem.has_residuals:
            first = [builder.join("+", [builder.apply("*", node, node) for node in first])]
        (objective,), given_outputs = first, outputs_of(result)
        outputs = [node_of(value, builder) for value in given_outputs.values()]
    except (Untraceable, Exception) as error:
        reason = str(error) if isinstance(error, Untraceable) else describe_error(error)
        if isinstance(error, IndexError) and "used as indices" in reason:
            reason = "it picks items by a condition on a variable; use np.where there"
        frames = [(f, line) for f, line in traceback.walk_tb(error.__traceback__) if is_users(f)]
        place = "".join(f"{Path(f.f_code.co_filename).name}, line {n}: " for f, n in frames[-1:])
        raise InputError(f"{place}cannot be compiled: {reason}; or {_CURE}") from None
    graph = rolled(builder.graph([objective, *equalities, *inequalities, *outputs]))
    return graph, len(equalities), list(map(str, given_outputs))


@np.errstate(all="ignore")
def _trial_points(
    problem: Problem, starts: np.ndarray, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In turn near a start, anywhere in the box, far from a start, and on the box's faces."""
    generator, count = np.random.default_rng(0), max(_POINTS, starts.shape[1])
    columns = generator.permutation(count) % starts.shape[1]
    start, parameters = starts[:, columns], parameters[:, columns]
    (lower, upper), kind = problem.box(parameters), np.arange(count) % 4
    decades = np.where(kind == 0, generator.uniform(-2, 0, count), generator.uniform(0, 3, count))
    x = start + np.where(start == 0, 1, abs(start)) * 10**decades * generator.uniform(
        -1, 1, start.shape
    )
    shares = generator.uniform(0, 1, start.shape)
    inside = lower + (upper - lower) * np.where(kind == 3, (2 * shares - 0.5).clip(0, 1), shares)
    x = np.where((kind % 2 == 1) & np.isfinite(inside), inside, x)
    x[:, 0] = start[:, 0]
    return np.clip(x, lower, upper), parameters


def check_at(
    problem: Problem, x: np.ndarray, parameters: np.ndarray, seconds: float, is_best: bool = False
) -> None:
    """Refuse a compiled problem that differs from its function at one of these columns."""
    assert problem.traced
    with problem.traced.loaded() as function, warnings.catch_warnings(action="ignore"):
        _compare(function, problem, x, parameters, seconds, is_best)


@np.errstate(all="ignore")
def _compare(
    function: Any,
    problem: Problem,
    x: np.ndarray,
    parameters: np.ndarray,
    seconds: float,
    is_best: bool = False,
) -> int:
    """Returns the number of points where the function has values. At a best point it must."""
    assert problem.graph
    deadline, defined, generator = time.monotonic() + seconds, 0, np.random.default_rng(0)
    for first in range(0, x.shape[1], _AT_ONCE):
        if time.monotonic() > deadline and defined >= 2:
            break
        points, cases = x[:, first : first + _AT_ONCE], parameters[:, first : first + _AT_ONCE]
        # How far rounding of the inputs would move it: an output may be small by cancellation.
        nudges = 1 + 1e-3 * generator.uniform(-1, 1, (len(x), 4 * points.shape[1]))
        found = problem.graph.evaluate(
            np.tile(cases, 5), np.hstack([points, np.tile(points, 4) * nudges])
        )
        found = found.reshape(len(found), 5, -1)
        sizes = np.where(np.isfinite(found), abs(found), 0).max(axis=1)
        for k, given in enumerate(keywords(problem, cases)):
            values, fault = _values(function, problem, points[:, k], given)
            defined += (is_defined := bool(np.isfinite(values).all()))
            is_same = (
                len(values) == len(found)
                and (abs(found[:, 0, k] - values) <= _AGREEMENT * sizes[:, k]).all()
            )
            if not is_same and (is_defined or is_best) and np.isfinite(points[:, k]).all():
                code = getattr(function, "__code__", None)
                place = (
                    f"{Path(code.co_filename).name}, line {code.co_firstlineno}: " if code else ""
                )
                point = named(
                    [*problem.variables, *given], [*points[:, k], *given.values()], 17, 20
                )
                raise InputError(
                    f"{place}cannot be compiled: at {point} it gives "
                    f"{fault or vector(values[:4], 9)} "
                    f"and its trace {vector(found[:4, 0, k], 9)}, so it keeps a state, draws "
                    f"random numbers or looks at the types of its arguments; {_CURE}"
                )
    return defined


def _values(
    function: Any, problem: Problem, x: np.ndarray, given: dict[str, float]
) -> tuple[list[float], str]:
    try:
        values, shape = unpack(function(x.copy(), **given), problem.has_residuals)
    except Exception as error:
        return [np.nan], describe_error(error)
    return values[: len(values) - shape.residuals], ""
