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
from reachstudy.methods.batch import runs_outside_code
from reachstudy.methods.fingerprints import changed_numerics, numerics
from reachstudy.methods.registry import Method
from reachstudy.runner.advice import Advisor
from reachstudy.runner.chunking import Chunker
from reachstudy.runner.dispatch import dispatching
from reachstudy.runner.examination import due_cases, examine_here, examine_on_workers
from reachstudy.runner.notebook import notebook_progress
from reachstudy.runner.reruns import fill_in_traces, lacking_traces
from reachstudy.runner.tasks import PRELOAD, Done, Task, compute_and_stage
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
_AT_HOME_TASKS, _AT_HOME_SECONDS = 4, 1.0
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
        terms = Terms(study.time_limit, study.site, writer.marker, study.traces)
        chunker, advisor = Chunker(backlogs, terms, chunk_size), Advisor(backlogs)

        def store(task: Task, done: Done) -> None:
            nonlocal stored
            writer.note_reads(done.parts[0][0].problem, done.reads)
            if done.machine not in writer.manifest["machines"]:
                writer.record(machines=[*writer.manifest["machines"], done.machine])
            for part, files in done.parts:
                writer.commit(part, files)
                checker.check_some(part)
                merger.add(part)
            advisor.note(task, done)
            report(stored := stored + len(task) * len(task.methods), study.size)

        writer.announce()
        if missing:
            report(stored, study.size)
        for task, done in _at_home(chunker) if where.is_local and not where.dashboard else ():
            store(task, done)
        sparse = [p for p in writer.contents.parts.values() if p.traces < study.traces]
        if tasks := chunker.tasks_left() + len(sparse) or _unexamined(study, folder):
            _warn_of_shared_files(study)
            with open_pool(where, tasks, PRELOAD) as pool, dispatching(pool, terms) as dispatcher:
                for task, done in dispatcher.map(chunker, compute_and_stage):
                    store(task, done)
                if sources := lacking_traces(study, writer.contents):
                    fill_in_traces(sources, writer, dispatcher)
                    merger = Merger(writer)
                for problem in study.problems:
                    examine_on_workers(writer, problem, dispatcher)
        merger.finish()
        examine_here(writer)
        checker.check_the_best()
    return missing


def check_study(study: Study, folder: Path) -> None:
    """Refuse it now if it does not fit the folder, which stays as it is."""
    with open_for_study(folder, study, {m.name: numerics(m) for m in study.methods}) as writer:
        _refuse_changed_numerics(writer, [m for b in _missing(study, writer) for m in b.methods])


def _at_home(chunker: Chunker) -> Iterator[tuple[Task, Done]]:
    """A few tasks of formulas are done sooner here than a cluster starts. If not, it takes over."""
    outside = (runs_outside_code(s.shape.problem, m) for s in chunker.waiting for m in s.methods)
    seconds = _AT_HOME_SECONDS * (chunker.tasks_left() <= _AT_HOME_TASKS and not any(outside))
    while seconds > 0 and (task := chunker.next_task(1)):
        done = compute_and_stage(task)
        chunker.learn(task, done.runs, done.seconds)
        seconds -= done.seconds
        yield task[: done.runs], done


def _missing(study: Study, writer: Writer) -> list[Backlog]:
    return plan(study, partial(stored_ids, writer.contents))


def _refuse_changed_numerics(writer: Writer, methods: list[Method]) -> None:
    for method in methods:
        if changed := changed_numerics(writer.manifest["schemes"][method.name]["numerics"], method):
            with located(writer.folder):
                raise changed_since(f"the numerics of scheme '{method.name}'", changed)


def _begin(study: Study, writer: Writer, retry_failed: bool) -> list[Backlog]:
    backlogs = _missing(study, writer)
    failing = {p.scheme for p in writer.contents.parts.values() if p.statuses.keys() & FAILED}
    retried = [method for method in study.methods if retry_failed and method.name in failing]
    _refuse_changed_numerics(writer, [*retried, *(m for b in backlogs for m in b.methods)])
    writer.begin()
    if retry_failed:
        drop_failed(writer, partial(planned_among, study))
        return _missing(study, writer)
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


def _unexamined(study: Study, folder: Path) -> int:
    """The cases of functions, which need workers for that."""
    if not (functions := [problem for problem in study.problems if problem.code]):
        return 0
    results = Results(folder, trusted=True)
    return sum(int(due_cases(results, p)[1].sum()) for p in functions if p.name in results.problems)
