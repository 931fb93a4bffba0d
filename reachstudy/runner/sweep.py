"""Run a study into a results folder."""

import logging
import os
from collections.abc import Callable, Iterator
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from reachstudy.answers.results import Results
from reachstudy.clusters.where import Where, open_pool
from reachstudy.engine.outcome import FAILED
from reachstudy.errors import InputError, located
from reachstudy.methods.fingerprints import changed_numerics, numerics
from reachstudy.problems.problem import Problem
from reachstudy.runner.advice import Advisor
from reachstudy.runner.chunking import Chunker
from reachstudy.runner.dispatch import dispatching
from reachstudy.runner.examination import due_cases, examine_formulas, examine_function
from reachstudy.runner.notebook import notebook_progress
from reachstudy.runner.tasks import PRELOAD, Done, compute_and_stage
from reachstudy.runner.trace_check import TraceChecker
from reachstudy.store.manifest import changed_since
from reachstudy.store.mending import stored_ids
from reachstudy.store.rewriting import Merger, drop_failed
from reachstudy.store.writer import Writer, open_for_study
from reachstudy.study.plan import Backlog, plan, planned_among
from reachstudy.study.study import Study, StudySource, load_study
from reachstudy.text import counted, listed
from reachstudy.usercode import workspace
from reachstudy.usercode.keeping import describe_kept
from reachstudy.usercode.terms import Terms

log = logging.getLogger("reachstudy")
Progress = Callable[[int, int], None]


def run(
    study: StudySource,
    out: str | PathLike[str],
    client: Any = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | PathLike[str] | None = None,
    retry_failed: bool = False,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> Results:
    """Compute the runs of a study that `out` does not hold yet.

    `study` is a study file, or a dictionary of the same keys. A Dask `client` of the caller's is
    left running. `progress(stored, planned)` is called as results land.
    """
    where = Where(client, workers, scheduler, cluster)
    progress = progress or notebook_progress()
    sweep(load_study(study), Path(out), where, retry_failed, chunk_size, progress)
    if kept := describe_kept(Path(out)):
        log.warning(kept)
    return Results(Path(out))


def sweep(
    study: Study,
    folder: Path,
    where: Where,
    retry_failed: bool = False,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> int:
    """Returns the number of runs that it computed."""
    if chunk_size is not None and chunk_size < 1:
        raise InputError(f"chunk_size: {chunk_size} is too small; give 1 or more")
    with open_for_study(folder, study, {m.name: numerics(m) for m in study.methods}) as writer:
        backlogs = _begin(study, writer, retry_failed)
        missing = sum(backlog.left * len(backlog.methods) for backlog in backlogs)
        stored = study.size - missing
        others = writer.contents.statuses.total() - stored
        writer.record(other_runs=others)
        if others:
            log.warning(
                "keeping %s of earlier studies, in summaries and reports too",
                counted(others, "run"),
            )
        checker = TraceChecker(study, writer)
        merger, report = Merger(writer), progress or (lambda stored, planned: None)
        if missing or any(_unexamined(study, folder)):
            if missing:
                report(stored, study.size)
            _warn_of_shared_files(study)
            terms = Terms(study.time_limit, study.site, writer.marker)
            chunker, advisor = Chunker(backlogs, terms, chunk_size), Advisor(backlogs)
            with (
                open_pool(where, max(1, chunker.tasks_left()), PRELOAD) as pool,
                dispatching(pool, terms) as dispatcher,
            ):
                for task, done in dispatcher.map(chunker, compute_and_stage):
                    _store(done, writer, merger)
                    advisor.note(task, done)
                    checker.check_some(done.parts[0][0])
                    report(stored := stored + len(task) * len(task.methods), study.size)
                for problem in _unexamined(study, folder):
                    examine_function(writer, problem, dispatcher)
        merger.finish()
        examine_formulas(writer)
        checker.check_the_best()
    return missing


def _begin(study: Study, writer: Writer, retry_failed: bool) -> list[Backlog]:
    def missing() -> list[Backlog]:
        return plan(study, partial(stored_ids, writer.contents))

    backlogs = missing()
    failing = {p.scheme for p in writer.contents.parts.values() if p.statuses.keys() & FAILED}
    retried = [method for method in study.methods if retry_failed and method.name in failing]
    for method in [*retried, *(method for backlog in backlogs for method in backlog.methods)]:
        if changed := changed_numerics(writer.manifest["schemes"][method.name]["numerics"], method):
            with located(writer.folder):
                raise changed_since(f"the numerics of scheme '{method.name}'", changed)
    writer.begin()
    if retry_failed:
        drop_failed(writer, partial(planned_among, study))
        return missing()
    return backlogs


def _warn_of_shared_files(study: Study) -> None:
    is_copied = any(p.code and p.table.get("workdir") != "shared" for p in study.problems)
    if study.site and is_copied and (paths := workspace.left_out(study.site)):
        log.warning(
            "each process works in a copy of the folder, but %s would take it past %s files or %s "
            "MB. That is copied only when Python changes it: if another program writes there, the "
            "workers' results are mixed up. If so, run from a smaller folder, or with --workers 1",
            listed([os.path.relpath(path) for path in paths], 4),
            f"{workspace.MOST_ENTRIES:,}",
            workspace.MOST_BYTES // 2**20,
        )


def _store(done: Done, writer: Writer, merger: Merger) -> None:
    writer.note_reads(done.parts[0][0].problem, done.reads)
    if done.machine not in writer.manifest["machines"]:
        writer.record(machines=[*writer.manifest["machines"], done.machine])
    for part, files in done.parts:
        writer.commit(part, files)
        merger.add(part)


def _unexamined(study: Study, folder: Path) -> Iterator[Problem]:
    """The functions, which need workers for that."""
    if functions := [problem for problem in study.problems if problem.code]:
        results = Results(folder, trusted=True)
        yield from (
            p for p in functions if p.name in results.problems and due_cases(results, p)[1].any()
        )
