"""Examine a sweep's answers and store them, since readers never run users' code."""

import logging
import time
from functools import partial

import numpy as np

from reachstudy.answers.judged import Judged
from reachstudy.answers.record import Answers, Sources
from reachstudy.answers.settling import Settling
from reachstudy.problems.problem import Problem
from reachstudy.runner.dispatch import Dispatcher
from reachstudy.runner.isolated import examine_isolated
from reachstudy.runner.jobs import Examining
from reachstudy.store.writer import Writer
from reachstudy.text import counted

log = logging.getLogger("reachstudy")
_SECONDS = 10.0  # for the cases that are stored together, which is the most that Ctrl-C loses
_JOBS = 2  # for each thread
_MOST_TOGETHER = 64  # cases in a job


def due_cases(results: Judged, problem: Problem) -> tuple[Answers, np.ndarray]:
    """Those whose examination failed are tried again."""
    answers, is_due = results.recorded(problem.name)
    return answers, is_due | (~answers.is_examined & (answers.run_id >= 0))


def examine_formulas(writer: Writer) -> None:
    results = Judged(writer.folder, trusted=True)
    for name in results.problems:
        if not results.problem(name).code and results.recorded(name)[1].any():
            writer.store_answers(name, results.answers(name).to_table(), results.stamp(name))


def examine_function(writer: Writer, problem: Problem, dispatcher: Dispatcher) -> None:
    results, threads = (
        Judged(writer.folder, trusted=True),
        max(1, sum(dispatcher.watch.able.values())),
    )
    (answers, is_due), stored = due_cases(results, problem), results.stored(problem.name)

    def on_workers(parameters: np.ndarray, sources: Sources) -> Answers:
        whole, count = (
            Examining(problem, parameters, sources, dispatcher.terms.time_limit),
            len(sources.x),
        )
        pieces = np.array_split(
            np.arange(count), min(count, max(_JOBS * threads, count // _MOST_TOGETHER))
        )
        found, work = Answers.blank(count), partial(examine_isolated, terms=dispatcher.terms)
        for number, (own, reads) in dispatcher.each(work, list(map(whole.of, pieces))):
            writer.note_reads(problem.name, reads)
            found.put(pieces[number], own)
        return found

    cases, done, count = np.flatnonzero(is_due), 0, threads
    while done < len(cases):
        progress = (
            f"{done:,} of {counted(len(cases), 'case')} done, in "
            f"{counted(answers.calls[cases[:done]].sum(), 'call')}"
        )
        log.info("examining the best point of '%s'%s", problem.name, f": {progress}" * bool(done))
        began, some = time.monotonic(), cases[done : done + count]
        Settling(stored, on_workers, answers, np.isin(np.arange(stored.cases), some)).run()
        writer.store_answers(problem.name, answers.to_table(), results.stamp(problem.name))
        done, growth = done + len(some), min(16, _SECONDS / (time.monotonic() - began))
        count = max(threads, int(count * growth))
