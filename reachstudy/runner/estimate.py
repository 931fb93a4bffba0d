"""What a study would cost, from a short trial of it in this process."""

import time
from collections import defaultdict
from typing import NamedTuple
from uuid import uuid4

import numpy as np

from reachstudy.methods.batch import runs_in_lockstep
from reachstudy.runner.chunking import largest_batch
from reachstudy.runner.sandbox import close_sandboxes
from reachstudy.runner.tasks import Task, compute_and_stage
from reachstudy.study.plan import Backlog, plan
from reachstudy.study.study import Study

_TRIAL_SECONDS = 8.0
_RUN_SECONDS = 2.0
_SAMPLE_SECONDS = 0.4  # a shorter sample is mostly overhead


class Estimate(NamedTuple):
    core_seconds: float
    disk_bytes: float
    is_lower_bound: bool  # a trial run was cut short


def estimate(study: Study) -> Estimate:
    """Every scheme is tried. Problems that there is no time for are taken to be like the rest."""
    generator, sweep = np.random.default_rng(0), uuid4().hex
    by_schemes: dict[tuple[str, ...], list[Backlog]] = defaultdict(list)
    for backlog in plan(study):
        by_schemes[tuple(method.name for method in backlog.methods)].append(backlog)
    totals, cut_short = np.zeros(2), False
    time_limit = min(study.time_limit, _RUN_SECONDS)
    try:
        for schemes, backlogs in by_schemes.items():
            deadline = time.monotonic() + _TRIAL_SECONDS / len(by_schemes)
            costs, weights = [], []
            for index in generator.permutation(len(backlogs)):
                per_run, timed_out = _trial(backlogs[index], generator, time_limit, sweep)
                costs.append(per_run)
                weights.append(backlogs[index].left)
                cut_short |= timed_out and study.time_limit > time_limit
                if time.monotonic() > deadline:
                    break
            runs = len(schemes) * sum(backlog.left for backlog in backlogs)
            totals += runs * np.average(costs, axis=0, weights=weights)
    finally:
        close_sandboxes(sweep)
    return Estimate(totals[0], totals[1], cut_short)


def _trial(
    backlog: Backlog, generator: np.random.Generator, time_limit: float, sweep: str
) -> tuple[np.ndarray, bool]:
    """Seconds and bytes for each run, from ever larger samples; the first pays for loading."""
    count = 64 if runs_in_lockstep(backlog.block.problem, backlog.methods[0]) else 1
    most = min(backlog.left, largest_batch(backlog, is_local=False))
    for attempt in range(4):
        numbers = generator.integers(backlog.left, size=min(count, most))
        task = Task.of(backlog.block.batch(numbers), backlog.methods, time_limit, sweep)
        result = compute_and_stage(task, None)
        timed_out = any("timeout" in part.statuses for part, _ in result.parts)
        if timed_out or (attempt and (result.seconds > _SAMPLE_SECONDS or count >= most)):
            break
        count *= 8 if result.seconds < _SAMPLE_SECONDS else 1
    size = sum(size for part, _ in result.parts for size, _ in part.checksums.values())
    return np.array([result.seconds, size]) / len(task), timed_out
