"""One view's tables, figures and sentences, written as files and gathered for the page."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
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
from reachstudy.analysis.view import View
from reachstudy.answers.designs import best_designs, variable_columns
from reachstudy.report import designs, export, figures, optima_figures, tables
from reachstudy.report.style import Styles, figure_style, save
from reachstudy.report.sweep_figures import Sweep

MARK = ".reachstudy-report"  # lists the files that a rebuild may replace
_FOR_READING: dict[str, Callable[[View, pd.DataFrame], pd.DataFrame]] = {
    "best": tables.best,
    "spreads": tables.spreads,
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
    design: list[str]  # the lines of a single case's best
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
    data, shown = _tables(view, found), {}
    for name, table in data.items():
        if len(table):
            path = place("tables", name)
            export.write_csv(view.labelled(table), path.with_suffix(".csv"))
            if name in _FOR_READING:
                shown[name] = _FOR_READING[name](view, table)
                path.with_suffix(".md").write_text(export.markdown(shown[name]), encoding="utf-8")
                path.with_suffix(".tex").write_text(export.latex(shown[name]), encoding="utf-8")
    with figure_style():
        drawn = {
            name: save(f, place("figures", name)) for name, f in _figures(view, data, found, styles)
        }
    return Section(
        stem=stem,
        problem=view.problem,
        precision=view.precision,
        is_pooled=view.is_pooled,
        is_the_papers=printed.is_the_papers(view),
        is_compared=not view.is_judged_by_itself,
        has_code=not view.is_pooled and bool(view.stored_problem.code),
        design=designs.one_design(view.results, data["best"]).split("\n  ")
        if len(data["best"]) == 1
        else [],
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


def _tables(view: View, found: places.Ended | None) -> dict[str, pd.DataFrame]:
    costs, nothing = targets.costs_to_solve(view), pd.DataFrame()
    best = (
        nothing
        if view.is_pooled
        else best_designs(view.results, view.problem, view.solved_tolerance)
    )
    sweep = _sweep(view, best)
    spreads = (
        best[[*sweep.drawn, *sweep.outputs]].quantile([0.05, 0.5, 0.95])
        if sweep and sweep.drawn
        else nothing
    )
    return {
        "best": best,
        "spreads": spreads.rename(index="{:.0%}".format).T.rename_axis("Quantity").reset_index(),
        "ranking": choice.ranking(view),
        "problems": outcomes.by_problem(view),
        "optima": places.optima(view, found),
        "running-times": targets.expected_running_times(view, costs),
        "table3": outcomes.extended_table(view),
        "printed": printed.printed_values(view),
        "paired": paired.paired_comparisons(view),
        "axes": outcomes.by_axis(view),
        "end-points": places.end_points(view, found),
        "failures": outcomes.failures(view),
        "convergence": curves.convergence(view),
        "profiles": targets.profiles(view, costs),
        "reachability": shifts.reachability(view),
    }


def _sweep(view: View, best: pd.DataFrame) -> Sweep | None:
    if len(best) < 2 or best["objective"].isna().all():
        return None
    varying = [name for name in view.stored_problem.parameters if best[name].nunique() > 1]
    drawn = [
        name for name in varying if name in view.results.manifest["problems"][view.problem]["drawn"]
    ]
    return Sweep(best, varying, drawn, variable_columns(view.results, view.problem))


def _figures(
    view: View, data: dict[str, pd.DataFrame], found: places.Ended | None, styles: Styles
) -> Iterator[tuple[str, Figure]]:
    """Those that the view has the data for."""
    if sweep := _sweep(view, data["best"]):
        yield from sweep.figures()
    if (
        found
        and view.groupings != ["case"]
        and any(runs["unit"].any() for runs in view.runs.values())
    ):
        if found.runs["feasible"].any() and view.judges[view.problem].allowed[0] > 0:
            yield "waterfall", optima_figures.waterfall(view, found, styles)
        yield "starts", optima_figures.start_map(view, found)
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
