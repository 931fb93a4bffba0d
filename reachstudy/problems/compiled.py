"""Call a function on stand-ins, and trust the graph only if it then agrees with the function."""

import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from reachstudy import limits
from reachstudy.errors import InputError
from reachstudy.graph.graph import Builder, Graph
from reachstudy.graph.tracing.patches import is_users, users_modules_patched
from reachstudy.graph.tracing.rolling import rolled
from reachstudy.graph.tracing.terms import Term, Terms, Untraceable, node_of
from reachstudy.problems.calling import keywords, outputs_of, three_parts, unpack
from reachstudy.problems.problem import Problem
from reachstudy.problems.table import with_traced
from reachstudy.text import vector
from reachstudy.usercode.code import describe_error
from reachstudy.usercode.opened import data_files_read

_POINTS, _MOST_TRIES = 8, 64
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
        if len(graph.nodes) > limits.OPERATIONS or len(
            graph.outputs
        ) > limits.CONSTRAINTS + 1 + len(names):
            raise InputError(
                f"it makes {len(graph.nodes):,} operations and {len(graph.outputs) - 1} "
                f"constraints, and the limits are {limits.OPERATIONS:,} and "
                f"{limits.CONSTRAINTS}; {_CURE}"
            )
        traced = with_traced(problem, graph, equalities, names)
        _compare(function, traced.graph, problem, starts, parameters)
    return replace(traced, traced_files=tuple(files))


def _trace(function: Callable[..., Any], problem: Problem) -> tuple[Graph, int, list[str]]:
    """Its graph, with its named outputs last; the number of equalities; and those names."""
    builder = Builder()
    x = [Term(builder, builder.input("variable", k)) for k in range(len(problem.variables))]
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
        (objective,), named = first, outputs_of(result)
        outputs = [node_of(value, builder) for value in named.values()]
    except (Untraceable, Exception) as error:
        reason = str(error) if isinstance(error, Untraceable) else describe_error(error)
        if isinstance(error, IndexError) and "used as indices" in reason:
            reason = "it picks items by a condition on a variable; use np.where there"
        frames = [(f, line) for f, line in traceback.walk_tb(error.__traceback__) if is_users(f)]
        place = "".join(f"{Path(f.f_code.co_filename).name}, line {n}: " for f, n in frames[-1:])
        raise InputError(f"{place}cannot be compiled: {reason}; or {_CURE}") from None
    graph = rolled(builder.graph([objective, *equalities, *inequalities, *outputs]))
    return graph, len(equalities), list(map(str, named))


@np.errstate(all="ignore")
def _compare(
    function: Any, graph: Graph, problem: Problem, starts: np.ndarray, parameters: np.ndarray
) -> None:
    generator, tried = np.random.default_rng(0), []
    for attempt in range(_MOST_TRIES):
        start, case = (array[:, [attempt % array.shape[1]]] for array in (starts, parameters))
        reach = np.where(start == 0, 1, abs(start)) * 4.0 ** (1 - attempt % 4) * bool(attempt)
        x = np.clip(start + reach * generator.uniform(-1, 1, start.shape), *problem.box(case))
        with suppress(Exception):  # there is nothing to compare where it is undefined
            values, shape = unpack(
                function(x[:, 0].copy(), **keywords(problem, case)[0]), problem.has_residuals
            )
            values = values[: len(values) - shape.residuals]
            if np.isfinite(values).all():
                tried.append((x, case, values))
        if len(tried) == _POINTS:
            break
    else:
        if len(tried) < 2:
            raise InputError(
                f"the function fails near its starts, so it cannot be checked; {_CURE}"
            )
    for x, case, values in tried:
        # How far rounding of the inputs would move it: an output may be small by cancellation.
        nudged = x * (1 + 1e-3 * generator.uniform(-1, 1, (len(x), 4)))
        found = graph.evaluate(case.repeat(5, axis=1), np.hstack([x, nudged]))
        size = np.fmax.reduce(abs(found), axis=1)
        if len(values) != len(found) or not (abs(found[:, 0] - values) <= _AGREEMENT * size).all():
            code = getattr(function, "__code__", None)
            place = f"{Path(code.co_filename).name}, line {code.co_firstlineno}: " if code else ""
            raise InputError(
                f"{place}cannot be compiled: at {vector(x[:, 0])} it gives {vector(values[:4], 9)} "
                f"and its trace {vector(found[:4, 0], 9)}, so it keeps a state, draws random "
                f"numbers or looks at the types of its arguments; {_CURE}"
            )
