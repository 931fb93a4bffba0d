"""Write a report: each view's files, on all cores where that pays, and then the page."""

import pickle
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path

from reachstudy.analysis.view import View, views
from reachstudy.answers.results import Results, load
from reachstudy.answers.rule import SOLVED_TOLERANCE
from reachstudy.clusters.pool import cores
from reachstudy.clusters.where import Where, open_pool
from reachstudy.errors import InputError
from reachstudy.report.page import write_pages
from reachstudy.report.section import MARK, Section, write_section
from reachstudy.report.style import Styles, scheme_styles

_FOLDERS = ("tables", "figures", "pages")
_WORTH_WORKERS = 4, 200_000  # views, or runs
_MOST_RUNS_AT_ONCE = 3_000_000  # in all workers' views together, to stay under 2 GB


def write_report(
    results: Results | str | PathLike[str],
    out: str | PathLike[str],
    solved_tolerance: float = SOLVED_TOLERANCE,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> Path:
    """Write `index.html`, `tables/` and `figures/` into `out`, and return the page's path.

    `progress(done, all)` is called as views are written.
    """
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
        styles, stems = scheme_styles(results.labels), set[str]()
        jobs = {
            _stem(view, stems): view for view in chain(pooled, views(results, solved_tolerance))
        }
        done: dict[str, Section] = {}
        report = progress or (lambda *_: None)
        report(0, len(jobs))
        for section in _sections(results, dict(jobs), folder, styles):
            done[section.stem] = section
            report(len(done), len(jobs))
        page = write_pages(results, [done[stem] for stem in jobs], styles, folder)
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}; give another --out"
        ) from None
    return page


def _sections(
    results: Results, jobs: dict[str, View], folder: Path, styles: Styles
) -> Iterator[Section]:
    sizes = [sum(part.runs for part in view.parts()) for view in jobs.values()]
    workers = min(cores(), len(jobs), _MOST_RUNS_AT_ONCE // max(sizes))
    if workers < 2 or (len(jobs) < _WORTH_WORKERS[0] and sum(sizes) < _WORTH_WORKERS[1]):
        # A copy, so that its runs are let go once it is written.
        yield from (
            write_section(replace(view), stem, folder, styles) for stem, view in jobs.items()
        )
        return
    from distributed import as_completed

    with open_pool(Where(workers=workers), workers, "reachstudy.report.preload") as pool:
        for problem in results.problems:
            results.judge(problem)  # here, while the workers load, so that none measures again
        tasks = (
            pickle.dumps((view, stem, folder.resolve(), styles)) for stem, view in jobs.items()
        )
        futures = [
            pool.client.submit(_written, task, key=stem)
            for stem, task in zip(jobs, tasks, strict=True)
        ]
        yield from (future.result() for future in as_completed(futures, loop=pool.client.loop))


def _written(task: bytes) -> Section:
    return write_section(*pickle.loads(task))


def _prepare(folder: Path) -> None:
    """Make the folder, or clear the files of an earlier report from it."""
    mark = folder / MARK
    if folder.exists() and any(folder.iterdir()) and not mark.exists():
        raise InputError(
            f"{folder} holds other files; give --out a new folder or an earlier report's"
        )
    for name in _FOLDERS[:2]:
        (folder / name).mkdir(parents=True, exist_ok=True)
    ours = set(mark.read_text().split()) if mark.exists() else set()
    for file in [file for name in _FOLDERS for file in (folder / name).glob("*")]:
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
