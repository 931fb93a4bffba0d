"""Run a study into a results folder."""

import logging
from collections.abc import Callable
from contextlib import closing
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from reachstudy.clusters.where import Where, open_pool
from reachstudy.engine.outcome import FAILED
from reachstudy.errors import InputError
from reachstudy.runner.chunking import Chunker
from reachstudy.runner.dispatch import dispatch
from reachstudy.runner.tasks import PRELOAD, compute_and_stage
from reachstudy.store.results import Results
from reachstudy.store.writer import open_for_study
from reachstudy.study.plan import plan, planned_among
from reachstudy.study.study import Study, StudySource, load_study
from reachstudy.text import counted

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
    sweep(load_study(study), Path(out), where, retry_failed, chunk_size, progress)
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
    with open_for_study(folder, study) as writer:
        backlogs = plan(study, writer.stored_ids)
        failing = {p.scheme for p in writer.contents.parts.values() if p.statuses.keys() & FAILED}
        retried = [method for method in study.methods if retry_failed and method.name in failing]
        writer.begin({*retried, *(method for backlog in backlogs for method in backlog.methods)})
        if retry_failed:
            writer.drop_failed(partial(planned_among, study))
            backlogs = plan(study, writer.stored_ids)
        planned = study.size
        missing = sum(backlog.left * len(backlog.methods) for backlog in backlogs)
        stored = planned - missing
        others = writer.contents.statuses.total() - stored
        writer.record(other_runs=others)
        if others:
            log.warning(
                "keeping %s of earlier studies, in summaries and reports too",
                counted(others, "run"),
            )
        if not missing:
            return 0

        report = progress or (lambda stored, planned: None)
        report(stored, planned)
        chunker = Chunker(backlogs, study.time_limit, chunk_size, where.is_local)
        work = partial(compute_and_stage, marker=writer.marker)
        with (
            open_pool(where, chunker.tasks_left(), PRELOAD) as pool,
            closing(dispatch(pool, chunker, work)) as finished,
        ):
            for task, result in finished:
                chunker.learn(task, result.seconds)
                if result.machine not in writer.manifest["machines"]:
                    writer.record(machines=[*writer.manifest["machines"], result.machine])
                for part, files in result.parts:
                    writer.commit(part, files)
                stored += len(task)
                report(stored, planned)
    return missing
