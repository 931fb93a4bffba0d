"""Suggest `compile` for a long sweep of a function that is quick enough to be plain arithmetic."""

import logging
from collections import Counter

from reachstudy.runner.tasks import Done, Task
from reachstudy.study.plan import Backlog

log = logging.getLogger("reachstudy")
_LONG = 15.0  # seconds of one core, for all of a problem's runs
_QUICK = 1e-3  # seconds for an evaluation
_ENOUGH = 0.3  # seconds of a task, for its cost to be known


class Advisor:
    def __init__(self, backlogs: list[Backlog]) -> None:
        self.runs: Counter[str] = Counter()
        for backlog in backlogs:
            if backlog.block.problem.code and not backlog.methods[0].is_solver:
                self.runs[backlog.block.problem.name] += backlog.left

    def note(self, task: Task, done: Done) -> None:
        name = done.parts[0][0].problem
        if name not in self.runs or done.seconds < _ENOUGH or task.methods[0].is_solver:
            return
        is_long = self.runs.pop(name) * done.seconds / done.runs > _LONG
        if is_long and done.seconds < _QUICK * done.evaluations and not done.reads.written:
            log.warning(
                "if the function of '%s' is arithmetic with math or NumPy, compile = true may make "
                "it a hundred times as fast; that needs a new --out",
                name,
            )
