"""The summary that ends a sweep."""

import math
from typing import Any

import click
import pyarrow.compute as pc
from rich.text import Text

from reachstudy.analysis.outcomes import brief_table
from reachstudy.analysis.remarks import remarks
from reachstudy.analysis.view import views
from reachstudy.answers.results import Results
from reachstudy.cli.designs import print_designs
from reachstudy.cli.terminal import print_table, say
from reachstudy.engine.outcome import FAILED
from reachstudy.study.axes import SETTINGS
from reachstudy.text import counted, percent, short
from reachstudy.usercode.keeping import describe_kept

_MOST_PROBLEMS_APART, _MOST_CASES = 4, 12
_SPREADS = ("cycles", "evaluations", "alpha_max", "error")


def _stacked(first: str, second: str) -> Text:
    return Text.assemble(first, "\n", (second, "dim"))


def _spread(row: dict[str, Any], name: str) -> Text:
    low, median, high = (short(row[f"{name}_{part}"]) for part in ("q1", "median", "q3"))
    return _stacked(median, "" if median == "–" else f"{low}–{high}")


def print_summary(results: Results, solved_tolerance: float) -> None:
    for view in views(results, solved_tolerance, len(results.problems) > _MOST_PROBLEMS_APART):
        table = brief_table(view)
        error = "rel. error" if view.is_pooled else "error"
        name = view.problem + " pooled" * view.is_pooled
        study = results.manifest["study"]
        if swept := [axis for axis in SETTINGS if len(study.get(axis, ())) > 1]:
            name += f", every {' and '.join(swept)} together"
        print_table(
            f"{name}, {view.precision} bits: medians, with quartiles below",
            ["scheme", "converged", "solved", "cycles", "evaluations", "largest alpha", error],
            (
                [
                    _stacked(row["scheme"], counted(row["runs"], "run")),
                    percent(row["converged"]),
                    "–" if view.is_judged_by_itself else percent(row["solved"]),
                    *(_spread(row, column) for column in _SPREADS),
                ]
                for row in table.to_dict("records")
            ),
        )
    for problem in results.problems:
        for remark in remarks(results, problem, solved_tolerance):
            say(f"{problem}: {remark}", "")
    print_failures(results)
    if kept := describe_kept(results.folder):
        say(kept, "")
    click.echo()
    print_designs(results, solved_tolerance, _MOST_CASES)


def print_failures(results: Results) -> None:
    for status in FAILED:
        if parts := [part for part in results.parts() if status in part.statuses]:
            _, runs = next(
                results.read("runs", ["status", "message", "run_id", "objective"], parts[:1])
            )
            first = runs.filter(pc.field("status") == status).slice(0, 1).to_pylist()[0]
            count = counted(results.contents.statuses[status], "run")
            click.echo(
                f"{count} ended as {status}; the first, {first['run_id']}: {first['message']}"
            )
            if status == "error" and math.isfinite(first["objective"]):  # it worked elsewhere
                say(
                    "If that only means that the model has no value at that point, add "
                    f'undefined_on = ["{first["message"].partition(":")[0]}"] to the problem, '
                    "and run again with --retry-failed."
                )
