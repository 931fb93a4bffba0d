"""What a sandbox can be asked to do. Each job reports as it goes, through `tell(kind, value)`.

"loaded" starts the clock of the time limit, and "item" gives a result and starts it again. "worn"
asks for a new process.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import psutil

from reachstudy.compiler import load_compiler
from reachstudy.engine.outcome import Failure, Outcome, Status
from reachstudy.methods.batch import Batch, solve_batch
from reachstudy.methods.measuring import measure_problem
from reachstudy.methods.registry import Method
from reachstudy.problems.problem import Problem
from reachstudy.problems.usercode import describe_error

Tell = Callable[..., None]
_LEAK = 2**28  # bytes beyond its size after its first run, and half as much again as that size
_LOOK_SECONDS = 0.05
_first_size: list[int] = []


def _is_leaking() -> bool:
    size = psutil.Process().memory_info().rss
    _first_size[:] = _first_size or [size]
    return size > max(_first_size[0] + _LEAK, 1.5 * _first_size[0])


@dataclass(frozen=True)
class Solving:
    """An item for each run, or one for all if they go `together`. It stops after `seconds`."""

    batch: Batch
    method: Method
    time_limit: float
    seconds: float
    together: bool = False

    @property
    def code_key(self) -> str:
        return "".join(code.key for code in (self.batch.problem.code, self.method.code) if code)

    def do(self, tell: Tell) -> None:
        try:
            self._load()
        except (Exception, SystemExit) as error:
            tell("item", Failure(Status.ERROR, describe_error(error)))
            return
        tell("loaded")
        began, next_look = time.monotonic(), 0.0
        for runs in [self.batch] if self.together else self.batch.singles():
            outcome = self._solve(runs)
            tell("item", outcome)
            if isinstance(outcome, Outcome) and Status.TIMEOUT in outcome.runs["status"]:
                return
            if (now := time.monotonic()) > next_look:
                next_look = now + _LOOK_SECONDS
                if _is_leaking():
                    return tell("worn")
            if now - began > self.seconds:
                return

    def _load(self) -> None:
        if self.method.is_solver:
            import_module("scipy.optimize")
        if not self.batch.problem.code:
            load_compiler().compile_formulas(self.batch.problem)
        with ExitStack() as stack:
            for code in filter(None, (self.batch.problem.code, self.method.code)):
                stack.enter_context(code.loaded())

    def _solve(self, runs: Batch) -> Outcome | Failure:
        try:
            return next(solve_batch(runs, [self.method], self.time_limit))
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            return Failure(Status.ERROR, describe_error(error))


@dataclass(frozen=True)
class Measuring:
    """One item: the sizes, or None."""

    problem: Problem
    points: np.ndarray
    starts: np.ndarray
    cases: np.ndarray

    @property
    def code_key(self) -> str:
        return self.problem.code.key if self.problem.code else ""

    def sizes(self, beat: Callable[[], None] = lambda: None) -> Any:
        return measure_problem(self.problem, self.points, self.starts, self.cases, beat)

    def do(self, tell: Tell) -> None:
        try:
            tell("item", self.sizes(lambda: tell("loaded")))
        except (Exception, SystemExit):
            tell("item", None)
