"""Recompute a baseline's runs with today's code and compare."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

import pyarrow as pa

from reachstudy.clusters.pool import Pool
from reachstudy.clusters.where import Where, open_pool
from reachstudy.errors import DamagedResults, InputError, ReachstudyError
from reachstudy.nightly.baseline import Baseline
from reachstudy.nightly.compare import Tally, differing_runs, first_difference, one_run
from reachstudy.nightly.verdict import CheckResult, GroupResult
from reachstudy.problems.usercode import describe_error
from reachstudy.runner.dispatch import dispatch
from reachstudy.runner.tasks import PRELOAD, Task, compute_tables
from reachstudy.store.ledger import Part
from reachstudy.store.results import Results, describe_damage
from reachstudy.store.schema import DATASETS, Tables
from reachstudy.study.plan import Group
from reachstudy.text import counted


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
    result.groups, machines = _compare(where, baseline, rows, altered_groups)
    result.changes = baseline.changes(machines)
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


def _compare(
    where: Where, baseline: Baseline, rows: dict[str, Any], altered: set[Group]
) -> tuple[list[GroupResult], list[dict[str, str]]]:
    """Each group's result for the chosen rows of each part, and the machines that computed them."""
    tallies: dict[Group, Tally] = {}
    examples: dict[Group, tuple[Part, Tables, Tables]] = {}
    machines: list[dict[str, str]] = []
    parts = [baseline.results.contents.parts[name] for name in rows]
    stored = ((part, baseline.read(part, rows[part.name])) for part in parts)
    with open_pool(where, len(parts), PRELOAD) as pool:
        for part, old, new in _recompute(pool, baseline, stored, len(parts), machines):
            differs = differing_runs(old, new)
            tallies.setdefault(part.group, Tally(baseline.results.best(part.problem))).add(
                old, new, differs
            )
            if differs.any() and part.group not in examples:
                row = int(differs.argmax())
                examples[part.group] = part, one_run(old, row), one_run(new, row)
        # A second go at one differing run tells chance from change.
        again = [(part, new) for part, _, new in examples.values()]
        unsteady = {
            part.group
            for part, first, second in _recompute(pool, baseline, again, len(again), machines)
            if len(machines) == 1 and differing_runs(first, second).any()
        }

    groups = []
    for group, tally in sorted(tallies.items()):
        drift = tally.drift()
        if group in unsteady:
            drift.append("not deterministic: two reruns disagree (unseeded random numbers?)")
        if tally.differing and (files := baseline.changed_code(group[1])):
            drift.append(f"the scheme's code changed ({', '.join(files)}), and its results with it")
        if tally.differing and group in altered:
            drift.append("a stored file was altered")
        example = first_difference(*examples[group][1:]) if group in examples else None
        groups.append(GroupResult(*group, tally.runs, tally.differing, drift, example))
    return groups, machines


def _is_readable(baseline: Baseline, part: Part) -> bool:
    try:
        tables = baseline.read(part, None)
        baseline.batch(part, tables)
        return not differing_runs(tables, tables).any() and all(
            tables[name].column_names == schema.names for name, schema in DATASETS.items()
        )
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
        return False


class _Reruns:
    """Tasks made from stored runs, which are read only as workers become free."""

    def __init__(
        self, baseline: Baseline, stored: Iterable[tuple[Part, Tables]], count: int
    ) -> None:
        self.baseline, self.stored, self.left = baseline, iter(stored), count
        self.sweep = uuid4().hex
        self.flying: dict[int, tuple[Part, Tables]] = {}

    def tasks_left(self) -> int:
        return self.left

    def next_task(self, capacity: int) -> Task | None:
        for part, tables in self.stored:
            self.left -= 1
            if len(tables["runs"]):
                batch, method = self.baseline.batch(part, tables)
                time_limit = self.baseline.results.manifest["study"]["time_limit"]
                task = Task.of(batch, [method], time_limit, self.sweep)
                self.flying[id(task)] = part, tables
                return task
        return None


def _recompute(
    pool: Pool,
    baseline: Baseline,
    stored: Iterable[tuple[Part, Tables]],
    count: int,
    machines: list[dict[str, str]],
) -> Iterator[tuple[Part, Tables, Tables]]:
    """Each part with its stored and its new tables. Adds the workers' kinds to `machines`."""
    reruns = _Reruns(baseline, stored, count)
    with closing(dispatch(pool, reruns, compute_tables)) as finished:
        for task, (new, machine) in finished:
            if machine not in machines:
                machines.append(machine)
            yield *reruns.flying.pop(id(task)), new
