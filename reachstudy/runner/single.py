"""One run, in this process."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from reachstudy.errors import InputError, suggest
from reachstudy.methods.batch import Batch, solve_batch
from reachstudy.methods.registry import Method
from reachstudy.problems.compiled import check_at
from reachstudy.problems.table import ProblemTable, library
from reachstudy.store.schema import PROGRESS, to_tables
from reachstudy.study.axes import AXES
from reachstudy.study.hashing import Ids
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study
from reachstudy.usercode.identity import for_this_process

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Solution:
    """A run's row of `runs`, and its rows of `traces`."""

    x: np.ndarray
    objective: float
    violation: float
    status: str
    message: str
    cycles: int
    steps: int
    evaluations: int
    alpha_max: float
    run_id: int
    trace: "DataFrame" = field(repr=False)


def solve(
    problem: str | Mapping[str, Any] | Callable[..., Any], scheme: Any = "guarded", **options: Any
) -> Solution:
    """Solve a built-in problem, a `[problem.*]` table, a function or a "model.py:name".

    Options are keys of a problem's table (`start`, `lower`, ...), axes, and `time_limit`.
    """
    return solved(*one_run(problem, scheme, options))


def one_run(problem: Any, scheme: Any, options: dict[str, Any]) -> tuple[Batch, Method, float]:
    """With its time limit."""
    table: Mapping[str, Any]
    if isinstance(problem, Mapping):
        table = problem
    elif callable(problem) or ":" in problem:
        table = {"function": problem}
    elif problem in library():
        table = library()[problem]
    else:
        raise InputError(f"unknown problem '{problem}'; {suggest(problem, library())}")
    if "x0" in options:
        options["start"] = options.pop("x0")
    known = [*ProblemTable.model_fields, *AXES, "derivatives", "time_limit"]
    for key in options.keys() - known:
        raise InputError(f"{key}: unknown option; {suggest(key, known)}")
    own = {key: options.pop(key) for key in ProblemTable.model_fields if key in options}
    name = problem if isinstance(problem, str) else "problem"
    table = {**table, **own}
    if callable(table.get("function")):
        table["function"] = for_this_process(table["function"])
    scheme = scheme if isinstance(scheme, str) else for_this_process(scheme)
    study = load_study({**options, "schemes": [scheme], "problem": {name: table}})
    if study.size > 1:
        raise InputError("solve makes one run; for lists of values use reachstudy.run")

    (backlog,) = plan(study)
    return backlog.block.batch(range(1)), backlog.methods[0], study.time_limit


def solved(batch: Batch, method: Method, time_limit: float) -> Solution:
    (outcome,) = solve_batch(batch, [method], time_limit)
    tables = to_tables(batch, method, outcome, Ids(batch))
    row = tables["runs"].to_pylist()[0]
    if batch.problem.traced:
        check_at(
            batch.problem,
            outcome.runs["x"].T,
            batch.parameters,
            np.inf,
            np.isfinite(row["objective"]),
        )
    row |= {"x": np.array(row["x"]), "trace": tables["traces"].drop_columns(PROGRESS).to_pandas()}
    return Solution(**{name: row[name] for name in Solution.__dataclass_fields__})
