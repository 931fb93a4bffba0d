"""One view's tables, figures and sentences, written as files and gathered for the page."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from reachstudy.analysis import (
    choice,
    curves,
    findings,
    outcomes,
    paired,
    places,
    printed,
    shifts,
    targets,
)
from reachstudy.analysis.remarks import warnings
from reachstudy.analysis.view import View
from reachstudy.answers.designs import Designs
from reachstudy.report import export, figures, optima_figures, tables
from reachstudy.report.answer import Answer
from reachstudy.report.style import Styles, figure_style, save

MARK = ".reachstudy-report"  # lists the files that a rebuild may replace
_FOR_READING: dict[str, Callable[[View, pd.DataFrame], pd.DataFrame]] = {
    "ranking": tables.ranking,
    "problems": tables.problems,
    "optima": tables.optima,
    "running-times": tables.running_times,
    "table3": tables.table3,
    "printed": tables.printed,
    "paired": tables.paired,
    "axes": tables.axes,
    "end-points": tables.end_points,
    "failures": tables.failures,
}


@dataclass
class Section:
    stem: str
    problem: str
    precision: int
    is_pooled: bool
    is_the_papers: bool
    is_compared: bool  # it has more than a run judged by itself
    has_code: bool
    is_comparison: bool  # of schemes or settings; or else the answer is all that is asked for
    cases: int
    scheme_count: int
    is_sampled: bool  # its traces are
    against: list[str]  # the parameters that have figures
    design: list[str]  # lines
    fit_notes: list[str]
    warnings: list[str]
    advice: list[str]
    cautions: list[str]
    on_optima: list[str]
    tables: dict[str, pd.DataFrame]
    rows: dict[str, int]  # of each whole table
    figures: dict[str, bytes]  # SVG
    runs: int
    units: int
    unit: str
    swept: list[str]


def write_section(view: View, stem: str, folder: Path, styles: Styles) -> Section:
    def place(kind: str, name: str) -> Path:
        with (folder / MARK).open("a") as mark:
            mark.write(f"{stem}-{name}\n")
        return folder / kind / f"{stem}-{name}"

    found = None if view.is_pooled else places.ended(view)
    optima = places.optima(view, found)
    answer = found and Answer(Designs(view.results, view.problem, view.solved_tolerance), optima)
    own = answer.tables() if answer else {"best": pd.DataFrame()}
    data, shown = own | {"optima": optima} | _tables(view, found), {}
    for name, table in data.items():
        if len(table):
            path = place("tables", name)
            export.write_csv(view.labelled(table), path.with_suffix(".csv"))
            text = (
                answer.for_reading(name, table)
                if answer and name in own
                else _FOR_READING[name](view, table)
                if name in _FOR_READING
                else ()
            )
            if len(text):
                shown[name] = text
                path.with_suffix(".md").write_text(export.markdown(text), encoding="utf-8")
                path.with_suffix(".tex").write_text(export.latex(text), encoding="utf-8")
    with figure_style():
        every = chain(answer.figures() if answer else (), _figures(view, data, found, styles))
        drawn = {name: save(figure, place("figures", name)) for name, figure in every}
    return Section(
        stem=stem,
        problem=view.problem,
        precision=view.precision,
        is_pooled=view.is_pooled,
        is_the_papers=printed.is_the_papers(view),
        is_compared=not view.is_judged_by_itself,
        has_code=not view.is_pooled and bool(view.stored_problem.code),
        is_comparison=_is_comparison(view),
        scheme_count=len(view.schemes),
        is_sampled=view.traces < 1,
        against=[*answer.sweep.swept, *answer.sweep.drawn] if answer and answer.sweep else [],
        cases=len(data["best"]),
        design=answer.lines() if answer else [],
        fit_notes=answer.fit_notes() if answer else [],
        warnings=warnings(answer.designs) if answer else [],
        advice=findings.advice(view, data),
        cautions=list(findings.cautions(view, data)),
        on_optima=list(findings.on_optima(view, data, found)) if found else [],
        tables=shown,
        rows={name: len(table) for name, table in data.items()},
        figures=drawn,
        runs=sum(part.runs for part in view.parts()),
        units=max(runs[view.groupings[0]].nunique() for runs in view.runs.values()),
        unit=view.unit_name,
        swept=view.swept,
    )


def _is_comparison(view: View) -> bool:
    return view.is_pooled or len(view.schemes) > 1 or bool(view.swept)


def _tables(view: View, found: places.Ended | None) -> dict[str, pd.DataFrame]:
    tables = {
        "ranking": choice.ranking(view),
        "problems": outcomes.by_problem(view),
        "table3": outcomes.extended_table(view),
        "printed": printed.printed_values(view),
        "end-points": places.end_points(view, found),
        "failures": outcomes.failures(view),
    }
    if not _is_comparison(view):
        return tables
    costs = targets.costs_to_solve(view)
    return tables | {
        "running-times": targets.expected_running_times(view, costs),
        "paired": paired.paired_comparisons(view),
        "axes": outcomes.by_axis(view),
        "convergence": curves.convergence(view),
        "profiles": targets.profiles(view, costs),
        "reachability": shifts.reachability(view),
    }


def _figures(
    view: View, data: dict[str, pd.DataFrame], found: places.Ended | None, styles: Styles
) -> Iterator[tuple[str, Figure]]:
    """Those that the view has the data for."""
    if (
        found
        and (_is_comparison(view) or len(data["end-points"]) > len(data["best"]) == 1)
        and view.groupings != ["case"]
        and any(runs["unit"].any() for runs in view.runs.values())
    ):
        if found.runs["feasible"].any() and view.judges[view.problem].allowed[0] > 0:
            yield "waterfall", optima_figures.waterfall(view, found, styles)
        yield "starts", optima_figures.start_map(view, found)
    if not _is_comparison(view):
        return
    if (
        len(data["profiles"])
        and not view.is_judged_by_itself
        and any(len(r) > 1 for r in view.runs.values())
    ):
        yield "profiles", figures.profiles(data["profiles"], styles)
    if len(data["convergence"]):
        yield "convergence", figures.convergence(data["convergence"], styles)
    for axis, rows in data["axes"].groupby("axis", sort=False) if len(data["axes"]) else ():
        yield f"by-{axis}", figures.against_axis(rows, styles)
    if len(data["reachability"]):
        yield "reachability", figures.reachability(data["reachability"], styles)
