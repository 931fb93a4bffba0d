"""Runs of users' code, each given another chance before its code is blamed for a death."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from reachstudy.answers.record import LATE, Answers, failed
from reachstudy.engine.outcome import Failure, Outcome, Status
from reachstudy.methods.batch import Batch
from reachstudy.methods.registry import Method
from reachstudy.problems.problem import Problem
from reachstudy.runner.jobs import Examining, Solving
from reachstudy.usercode import courier
from reachstudy.usercode.reads import Reads
from reachstudy.usercode.sandbox import Job, Lost, Sandbox, borrowed
from reachstudy.usercode.terms import Terms

_TRIES_IF_DISTURBED = 5  # a model that the system kills for its memory looks the same each time
_TELL_SECONDS = 1.0


def _sandbox_for(problem: Problem, terms: Terms) -> AbstractContextManager[Sandbox]:
    return borrowed(replace(terms, is_shared=problem.table.get("workdir") == "shared"))


def _items(sandbox: Sandbox, job: Job, tick: Callable[[float], None]) -> Iterator[Any]:
    for item in sandbox.items(job, tick):
        is_lost = isinstance(item, Lost)
        yield (
            Failure(Status.CRASHED if item.cause else Status.TIMEOUT, item.cause)
            if is_lost
            else item
        )


def _deserves_another_try(item: Any, sandbox: Sandbox, tries: int) -> bool:
    """A crash gets a second, since earlier runs may have spoilt its process."""
    status = item.runs["status"][0] if isinstance(item, Outcome) else getattr(item, "status", None)
    if status == Status.TIMEOUT:
        sandbox.is_spent = True  # so that the programs that it started end too
    most = _TRIES_IF_DISTURBED if sandbox.was_disturbed else 1 + (status == Status.CRASHED)
    return status in (Status.CRASHED, Status.TIMEOUT) and tries < most


def _ticker(sweep: str, position: Callable[[], int]) -> Callable[[float], None]:
    """Tells the client of a slow run, which it can then name if the worker is lost."""
    due = 0.0

    def tick(seconds: float) -> None:
        nonlocal due
        courier.stop_if_unwanted()
        if seconds > _TELL_SECONDS and time.monotonic() > due:
            courier.tell(sweep, run=position(), seconds=seconds)
            due = time.monotonic() + max(_TELL_SECONDS, seconds / 8)

    return tick


def solve_isolated(
    batch: Batch, method: Method, terms: Terms, seconds: float
) -> tuple[list[Outcome], Reads]:
    """The outcomes of the batch's first runs: all, unless they take much over `seconds`."""
    done: list[Outcome] = []
    reads, tries, count, singly_up_to = Reads(), 0, 0, 0
    most = 1 if batch.problem.is_vectorized and method.is_solver else len(batch)
    with _sandbox_for(batch.problem, terms) as sandbox:
        deadline, tick = time.monotonic() + seconds, _ticker(terms.sweep, lambda: count)
        while count < len(batch) and (not done or time.monotonic() < deadline):
            runs = batch[count:singly_up_to] if count < singly_up_to else batch[count:]
            left = deadline - time.monotonic()
            job = Solving(runs, method, terms.time_limit, left, 1 if count < singly_up_to else most)
            for item in _items(sandbox, job, tick):
                if isinstance(item, Failure) and sandbox.group > 1:  # which of them is not known
                    singly_up_to = count + sandbox.group
                elif count < len(batch) and not _deserves_another_try(
                    item, sandbox, tries := tries + 1
                ):
                    is_lost = isinstance(item, Failure)
                    done.append(Outcome.of_failure(batch.x0[:, [count]], item) if is_lost else item)
                    count, tries = count + len(done[-1]), 0
            reads = reads.joined(sandbox.reads)
    return [Outcome.joined(list(alike)) for _, alike in groupby(done, lambda o: o.shape)], reads


def examine_isolated(job: Examining, terms: Terms) -> tuple[Answers, Reads]:
    """If the model's process is lost, each case is tried by itself."""
    with _sandbox_for(job.problem, terms) as sandbox:
        for tries in range(1, _TRIES_IF_DISTURBED + 1):
            *_, item = _items(sandbox, job, lambda _: courier.stop_if_unwanted())
            if not _deserves_another_try(item, sandbox, tries):
                break
        reads = sandbox.reads
    if not isinstance(item, Failure):
        return item, reads
    answers = Answers.blank(count := len(job.sources.x))
    answers.remarks[:] = LATE if item.status == Status.TIMEOUT else failed(item.message)
    for case in np.arange(count)[:, None] if count > 1 else ():
        answers.put(case, examine_isolated(job.of(case), terms)[0])
    return answers, reads
