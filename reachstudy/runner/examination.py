"""Examine a sweep's answers and store them, since readers never run users' code."""

import logging
import time
from functools import partial

import numpy as np

from reachstudy.answers.as_table import to_table
from reachstudy.answers.judged import Judged
from reachstudy.answers.record import Answers, Sources
from reachstudy.answers.settling import Settling
from reachstudy.problems.problem import Problem
from reachstudy.runner.dispatch import Dispatcher
from reachstudy.runner.isolated import examine_isolated
from reachstudy.runner.jobs import Examining
from reachstudy.store.writer import Writer
from reachstudy.text import counted
from reachstudy.usercode.reads import Reads

log = logging.getLogger("reachstudy")
_SECONDS = 10.0  # for the cases that are stored together, which is the most that Ctrl-C loses
_JOBS = 2  # for each thread
_MOST_TOGETHER, _FEWEST_FORMULAS = 64, 1000  # cases in a job: of a function, and of formulas


def due_cases(results: Judged, problem: Problem) -> tuple[Answers, np.ndarray]:
    """Those whose examination failed are tried again."""
    answers, is_due = results.recorded(problem.name)
    return answers, is_due | (~answers.is_examined & (answers.run_id >= 0) & bool(problem.code))


def _store(writer: Writer, results: Judged, name: str, answers: Answers) -> None:
    """With what a list of studies shows of them."""
    brief = {"cases": len(answers), "verified": int(answers.is_verified.sum())}
    brief |= {"objective": answers.objective[0], "optimality": answers.optimality[0]}
    writer.store_answers(name, to_table(answers), results.stamp(name) | {"brief": brief})


def examine_here(writer: Writer) -> None:
    """The formulas that no workers have seen to."""
    results = Judged(writer.folder, trusted=True)
    for name in results.problems:
        if not results.problem(name).code and results.recorded(name)[1].any():
            _store(writer, results, name, results.answers(name))


def examine_on_workers(writer: Writer, problem: Problem, dispatcher: Dispatcher) -> None:
    """A function's cases are stored a few at a time, since they may be slow."""
    results = Judged(writer.folder, trusted=True)
    threads = max(1, sum(dispatcher.watch.able.values()))
    if problem.name not in results.problems:
        return
    (answers, is_due), stored = due_cases(results, problem), results.stored(problem.name)
    work = partial(examine_isolated, terms=dispatcher.terms) if problem.code else _of_formulas

    def on_workers(parameters: np.ndarray, sources: Sources) -> Answers:
        whole = Examining(problem, parameters, sources, dispatcher.terms.time_limit)
        count = len(sources.x)
        jobs = (
            max(_JOBS * threads, count // _MOST_TOGETHER)
            if problem.code
            else min(threads, 1 + count // _FEWEST_FORMULAS)
        )
        pieces, found = np.array_split(np.arange(count), min(count, jobs)), Answers.blank(count)
        for number, (own, reads) in dispatcher.each(work, list(map(whole.of, pieces))):
            writer.note_reads(problem.name, reads)
            found.put(pieces[number], own)
        return found

    cases, done = np.flatnonzero(is_due), 0
    count = threads if problem.code else len(cases)
    while done < len(cases):
        if problem.code:
            calls = counted(answers.calls[cases[:done]].sum(), "call")
            progress = f": {done:,} of {len(cases):,} cases done, in {calls}" * bool(done)
            log.info("examining the best point of '%s'%s", problem.name, progress)
        began, some = time.monotonic(), cases[done : done + count]
        Settling(stored, on_workers, answers, np.isin(np.arange(stored.cases), some)).run()
        _store(writer, results, problem.name, answers)
        done, growth = done + len(some), min(16, _SECONDS / (time.monotonic() - began))
        count = max(threads, int(count * growth))


def _of_formulas(job: Examining) -> tuple[Answers, Reads]:
    from reachstudy.answers import examine

    return examine.examine_formulas(job.problem, job.parameters, job.sources), Reads()
