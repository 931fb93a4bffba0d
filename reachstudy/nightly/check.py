"""Recompute a baseline's runs with today's code and compare."""

import math
import time
from collections import Counter
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from reachstudy.answers.results import Results
from reachstudy.clusters.where import Where, open_pool
from reachstudy.errors import DamagedResults, InputError, ReachstudyError
from reachstudy.nightly.baseline import Baseline
from reachstudy.nightly.compare import Tally, differing_runs, first_difference, one_run
from reachstudy.nightly.verdict import CheckResult, GroupResult
from reachstudy.runner.chunking import Chunker
from reachstudy.runner.dispatch import dispatching
from reachstudy.runner.reruns import Reruns
from reachstudy.runner.tasks import PRELOAD, compute_tables
from reachstudy.store.folder import describe_damage
from reachstudy.store.parts import Part
from reachstudy.store.schema import DATASETS, Tables, to_batch, with_traces
from reachstudy.study.plan import Group
from reachstudy.text import counted
from reachstudy.usercode.code import describe_error
from reachstudy.usercode.terms import Terms

_COMPUTE_NOTHING = {"reachstudy", "dask", "distributed", "pyarrow"}  # ours shows in fingerprints


def check(
    folder: str | PathLike[str],
    sample: int | None = None,
    seed: int | None = None,
    client: Any = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | PathLike[str] | None = None,
) -> CheckResult:
    """Check all stored runs, or a sample drawn with `seed` (by default today's date)."""
    return check_on(Where(client, workers, scheduler, cluster), Path(folder), sample, seed)


def check_on(where: Where, folder: Path, sample: int | None, seed: int | None) -> CheckResult:
    result = CheckResult(
        str(folder), sample, int(f"{date.today():%Y%m%d}") if seed is None else seed
    )
    began = time.monotonic()
    try:
        _check(result, where, folder)
    except Exception as error:  # whatever went wrong, the night must be recorded as unchecked
        result.verdict = "error"
        is_ours = isinstance(error, ReachstudyError)
        result.notes.append(str(error) if is_ours else describe_error(error))
    result.seconds = round(time.monotonic() - began, 2)
    return result


def _check(result: CheckResult, where: Where, folder: Path) -> None:
    if result.sample is not None and result.sample < 1:
        raise InputError("a check of no runs proves nothing; give --sample 1 or more")
    results = Results(folder, trusted=True)  # checked below, where damage is part of the verdict
    baseline = Baseline(results)
    rows: dict[str, Any] = baseline.sample(result.sample, result.seed)
    damage = results.contents.damage()
    altered = {fault.part.name: fault.part for fault in damage if fault.part}
    if damage and not all(fault.part and _is_readable(baseline, fault.part) for fault in damage):
        raise DamagedResults(describe_damage(folder, damage))
    rows |= dict.fromkeys(altered)  # an altered file is compared whole, to name what was changed
    if not rows:
        raise InputError(f"{folder} holds no runs; run its study first")

    altered_groups = {part.group for part in altered.values()}
    result.groups, environment = _compare(where, baseline, rows, altered_groups)
    result.changes = [*environment.values(), *baseline.edits()]
    result.could_miss = _could_miss(results, result.groups)
    if timeouts := results.contents.statuses["timeout"]:
        result.notes.append(f"Left out: {counted(timeouts, 'run')} that ended by timeout.")
    if results.missing:
        result.notes.append(f"The baseline is unfinished: {counted(results.missing, 'run')} to go.")
    if damage:
        result.notes.append(describe_damage(folder, damage))
    if any(group.drift for group in result.groups):
        result.verdict = "drifted"
    elif result.runs and not damage:
        result.verdict = "equivalent" if result.differing else "identical"


def _could_miss(results: Results, groups: list[GroupResult]) -> float:
    """The share of changed runs that the sample would miss one time in 20, wherever they lie.

    With a fraction f drawn from the most thinly sampled group, k are all missed with a chance of
    at most (1 - f)^k.
    """
    sizes: Counter[Group] = Counter()
    for part in results.parts():
        sizes[part.group] += part.runs - part.statuses.get("timeout", 0)
    drawn = {(group.problem, group.scheme, group.precision): group.runs for group in groups}
    thinnest = min((drawn.get(group, 0) / size for group, size in sizes.items() if size), default=1)
    if thinnest in (0, 1):
        return 1.0 - thinnest
    unchecked = sizes.total() - sum(drawn.values())
    return min(math.log(0.05) / math.log1p(-thinnest), unchecked) / sizes.total()


def _compare(
    where: Where, baseline: Baseline, rows: dict[str, Any], altered: set[Group]
) -> tuple[list[GroupResult], dict[str, str]]:
    """Each group's result for the chosen rows of each part, and how the environment has changed."""
    results, tallies = baseline.results, dict[Group, Tally]()
    examples: dict[Group, tuple[Reruns, Tables, Tables]] = {}
    machines: list[dict[str, str]] = []
    terms = Terms(results.manifest["study"]["time_limit"], baseline.site)
    sources = [baseline.reruns(results.contents.parts[name], rows[name]) for name in rows]
    chunker = Chunker([source for source in sources if source.left], terms)
    with (
        open_pool(where, max(1, chunker.tasks_left()), PRELOAD) as pool,
        dispatching(pool, terms) as dispatcher,
    ):
        for task, done in dispatcher.map(chunker, compute_tables):
            part, new = results.contents.parts[task.label], done.tables
            new = with_traces(new, part.traces)
            machines += [done.machine] * (done.machine not in machines)
            old = baseline.read(part, task.runs.numbers)
            differs = differing_runs(old, new)
            tallies.setdefault(part.group, Tally(results, part.problem)).add(old, new, differs)
            if differs.any() and part.group not in examples:
                row = int(differs.argmax())
                again = baseline.reruns(part, np.array([task.runs.numbers[row]]))
                examples[part.group] = again, one_run(old, row), one_run(new, row)
        # A second go at one differing run tells chance from change.
        unsteady = set()
        second_goes = Chunker([again for again, _, _ in examples.values()], terms)
        for task, done in dispatcher.map(second_goes, compute_tables):
            part = results.contents.parts[task.label]
            differs = differing_runs(examples[part.group][2], with_traces(done.tables, part.traces))
            if machines == [done.machine] and differs.any():
                unsteady.add(part.group)

    groups, environment = [], baseline.environment(machines)
    for group, tally in sorted(tallies.items()):
        drift = tally.drift()
        if group in unsteady:
            drift.append("not deterministic: two reruns disagree (unseeded random numbers?)")
        if tally.differing and (files := baseline.changed_code(group[1])):
            drift.append(f"the scheme's code changed ({', '.join(files)}), and its results with it")
        if tally.differing and group in altered:
            drift.append("a stored file was altered")
        if tally.differing and not drift and environment.keys() <= _COMPUTE_NOTHING:
            drift.append("no change of CPU or of a library's version explains it")
        example = first_difference(*examples[group][1:]) if group in examples else None
        groups.append(GroupResult(*group, tally.runs, tally.differing, drift, example))
    return groups, environment


def _is_readable(baseline: Baseline, part: Part) -> bool:
    try:
        tables = baseline.read(part, range(part.runs))
        to_batch(tables["runs"], baseline.problems[part.problem], baseline.methods[part.scheme])
        return not differing_runs(tables, tables).any() and all(
            tables[name].column_names == schema.names for name, schema in DATASETS.items()
        )
    except (OSError, ValueError, LookupError, TypeError, pa.ArrowException, DamagedResults):
        return False
