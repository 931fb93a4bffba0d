"""What a study would cost, from a short trial of it in this process."""

import time
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from reachstudy.methods.batch import runs_in_lockstep
from reachstudy.runner.chunking import largest_batch
from reachstudy.runner.tasks import Task, compute_and_stage
from reachstudy.study.plan import Backlog, plan
from reachstudy.study.study import Study
from reachstudy.usercode.sandbox import close_sandboxes
from reachstudy.usercode.terms import Terms

_TRIAL_SECONDS = 8.0
_RUN_SECONDS = 2.0
_SAMPLE_SECONDS = 0.4  # a shorter sample is mostly overhead


class Estimate(NamedTuple):
    core_seconds: float
    disk_bytes: float
    is_lower_bound: bool  # a trial run was cut short


def estimate(study: Study) -> Estimate:
    """Every scheme is tried. Problems that there is no time for are taken to be like the rest."""
    generator = np.random.default_rng(0)
    by_schemes: dict[tuple[str, ...], list[Backlog]] = defaultdict(list)
    for backlog in plan(study):
        by_schemes[tuple(method.name for method in backlog.methods)].append(backlog)
    totals, cut_short = np.zeros(2), False
    terms = Terms(min(study.time_limit, _RUN_SECONDS), study.site, traces=study.traces)
    try:
        for schemes, backlogs in by_schemes.items():
            deadline = time.monotonic() + _TRIAL_SECONDS / len(by_schemes)
            costs, weights = [], []
            for index in generator.permutation(len(backlogs)):
                per_run, timed_out = _trial(backlogs[index], generator, terms)
                costs.append(per_run)
                weights.append(backlogs[index].left)
                cut_short |= timed_out and study.time_limit > terms.time_limit
                if time.monotonic() > deadline:
                    break
            runs = len(schemes) * sum(backlog.left for backlog in backlogs)
            totals += runs * np.average(costs, axis=0, weights=weights)
    finally:
        close_sandboxes(terms.sweep)
    return Estimate(totals[0], totals[1], cut_short)


def _trial(
    backlog: Backlog, generator: np.random.Generator, terms: Terms
) -> tuple[np.ndarray, bool]:
    """Seconds and bytes for each run, from ever larger samples; the first pays for loading."""
    count = 64 if runs_in_lockstep(backlog.block.problem, backlog.methods[0]) else 1
    most = min(backlog.left, largest_batch(backlog))
    for attempt in range(4):
        numbers = generator.integers(backlog.left, size=min(count, most))
        result = compute_and_stage(Task(backlog.block.batch(numbers), backlog.methods, terms))
        timed_out = any("timeout" in part.statuses for part, _ in result.parts)
        if timed_out or (attempt and (result.seconds > _SAMPLE_SECONDS or count >= most)):
            break
        count *= 8 if result.seconds < _SAMPLE_SECONDS else 1
    size = sum(part.size for part, _ in result.parts)
    return np.array([result.seconds, size]) / result.runs / len(backlog.methods), timed_out
