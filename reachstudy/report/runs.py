"""One run and its trace as text, for the terminal and for a page."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from reachstudy.answers.results import Results
from reachstudy.study.axes import AXES
from reachstudy.text import assignments, counted, named, short

if TYPE_CHECKING:
    from pandas import DataFrame


class RunText(NamedTuple):
    lines: list[str]
    title: str
    header: list[str]
    rows: list[list[str]]


def run_text(results: Results, run: dict[str, Any], trace: "DataFrame", note: str) -> RunText:
    problem, sizes = results.problem(run["problem"]), results.judge(run["problem"]).finest
    settings = [
        f"{a} {run[a]:g}"
        for a in AXES
        if not np.isnan(run.get(a, np.nan)) and (run[a] or a != "noise")
    ]
    verdict = f"{run['status']}, {'solved' if run['solved'] else 'not solved'}"
    lines = [
        f"Run {run['run_id']}: {run['scheme']} on {run['problem']} from "
        f"{named(problem.variables, run['x0'], sizes=sizes)}",
        named(problem.parameters, run["parameters"]),
        ", ".join(settings),
        ": ".join(filter(None, [verdict, run["message"]])),
        note,
    ]

    def stacked(values: np.ndarray) -> str:
        return "\n".join(f"{value:.4g}" for value in values)

    rows = [
        [
            str(row.cycle),
            "\n".join(assignments(problem.variables, row.x, 7, sizes)),
            f"{row.objective:.10g}",
            *map(stacked, (row.constraints, row.alpha, row.multipliers)),
            short(row.steps),
            short(row.evaluations),
        ]
        for row in trace.itertuples()
    ]
    title = f"{counted(run['cycles'], 'cycle')}, {counted(run['evaluations'], 'evaluation')}"
    header = ["cycle", "x", "objective", "C", "alpha", "lambda", "steps", "evaluations"]
    return RunText(list(filter(None, lines)), title, header, rows)
