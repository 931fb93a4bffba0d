"""Work out each view's tables and figures, and write them with the page."""

import re
from collections.abc import Callable, Iterator
from itertools import chain
from os import PathLike
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from reachstudy.analysis import curves, outcomes, paired, places, printed
from reachstudy.analysis.findings import findings
from reachstudy.analysis.view import View, views
from reachstudy.errors import InputError
from reachstudy.judge.rule import SOLVED_TOLERANCE
from reachstudy.report import export, figures, tables
from reachstudy.report.page import Section, render
from reachstudy.report.style import Styles, figure_style, save, scheme_styles
from reachstudy.store.results import Results, load

_MARK = ".reachstudy-report"  # lists the files that a rebuild may replace
_TABLES: dict[str, tuple[Callable[[View], pd.DataFrame], Callable[..., pd.DataFrame] | None]] = {
    "table3": (outcomes.extended_table, tables.table3),
    "printed": (printed.printed_values, tables.printed),
    "paired": (paired.paired_comparisons, tables.paired),
    "axes": (outcomes.by_axis, tables.axes),
    "end-points": (places.end_points, tables.end_points),
    "failures": (outcomes.failures, tables.failures),
    "convergence": (curves.convergence, None),
    "profiles": (curves.profiles, None),
    "reachability": (places.reachability, None),
}


def write_report(
    results: Results | str | PathLike[str],
    out: str | PathLike[str],
    solved_tolerance: float = SOLVED_TOLERANCE,
) -> Path:
    """Write `index.html`, `tables/` and `figures/` into `out`, and return the page's path."""
    results = results if isinstance(results, Results) else load(results)
    if not len(results):
        raise InputError(f"{results.folder} holds no runs yet; run its study first")
    if not solved_tolerance > 0:
        raise InputError(f"solved_tolerance: {solved_tolerance} is not above 0; try 1e-5")
    results.verify()
    folder = Path(out)
    try:
        _prepare(folder)
        pooled = views(results, solved_tolerance, pooled=True) if len(results.problems) > 1 else ()
        styles, stems = scheme_styles(results.schemes), set[str]()
        with figure_style():
            sections = [
                _section(view, _stem(view, stems), folder, styles)
                for view in chain(pooled, views(results, solved_tolerance))
            ]
        page = folder / "index.html"
        page.write_text(render(results, sections, styles, solved_tolerance), encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}; give another --out"
        ) from None
    return page


def _prepare(folder: Path) -> None:
    """Make the folder, or clear the files of an earlier report from it."""
    mark = folder / _MARK
    if folder.exists() and any(folder.iterdir()) and not mark.exists():
        raise InputError(
            f"{folder} holds other files; give --out a new folder or an earlier report's"
        )
    for name in ("tables", "figures"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    ours = set(mark.read_text().split()) if mark.exists() else set()
    for file in [*(folder / "tables").iterdir(), *(folder / "figures").iterdir()]:
        if file.stem in ours:
            file.unlink()
    mark.write_text("")


def _stem(view: View, taken: set[str]) -> str:
    """A file name that is safe anywhere, whatever the problem is called."""
    name = "all" if view.is_pooled else re.sub(r"[^a-z0-9]+", "-", view.problem.lower())[:40]
    stem = f"{name.strip('-') or 'problem'}-{view.precision}"
    while stem in taken:
        stem = f"other-{stem}" if len(stem) < 60 else f"problem{len(taken)}-{view.precision}"
    taken.add(stem)
    return stem


def _section(view: View, stem: str, folder: Path, styles: Styles) -> Section:
    def place(kind: str, name: str) -> Path:
        with (folder / _MARK).open("a") as mark:
            print(f"{stem}-{name}", file=mark)
        return folder / kind / f"{stem}-{name}"

    data = {name: compute(view) for name, (compute, _) in _TABLES.items()}
    shown = {}
    for name, (_, for_reading) in _TABLES.items():
        if len(data[name]):
            path = place("tables", name)
            export.write_csv(view.labelled(data[name]), path.with_suffix(".csv"))
            if for_reading:
                shown[name] = for_reading(view, data[name])
                path.with_suffix(".md").write_text(export.markdown(shown[name]), encoding="utf-8")
                path.with_suffix(".tex").write_text(export.latex(shown[name]), encoding="utf-8")
    drawn = {
        name: save(figure, place("figures", name)) for name, figure in _figures(view, data, styles)
    }
    return Section(
        stem=stem,
        problem=view.problem,
        precision=view.precision,
        is_pooled=view.is_pooled,
        findings=findings(view, data),
        tables=shown,
        figures=drawn,
        runs=sum(part.runs for part in view.parts()),
        units=max(runs["unit"].max() for runs in view.runs.values()) + 1,
        swept=view.swept,
        has_code=not view.is_pooled and bool(view.record["code"]),
    )


def _figures(
    view: View, data: dict[str, pd.DataFrame], styles: Styles
) -> Iterator[tuple[str, Figure]]:
    """Those that the view has the data for."""
    if len(data["convergence"]):
        yield "convergence", figures.convergence(data["convergence"], styles)
    for axis, rows in data["axes"].groupby("axis", sort=False) if len(data["axes"]) else ():
        yield f"by-{axis}", figures.against_axis(rows, styles)
    if len(data["profiles"]) and any(len(runs) > 1 for runs in view.runs.values()):
        yield "profiles", figures.profiles(data["profiles"], styles)
    if not view.is_pooled and any(runs["unit"].any() for runs in view.runs.values()):
        samples = {name: view.sample(name, 1500, ["x0"]) for name in view.schemes}
        yield "starts", figures.start_map(samples, view.record["variables"])
    if len(data["reachability"]):
        yield "reachability", figures.reachability(data["reachability"], styles)
