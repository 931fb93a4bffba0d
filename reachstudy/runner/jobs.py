"""What a sandbox can be asked to do. Each job reports as it goes, through `tell(kind, value)`.

"loaded" starts the clock of the time limit, and "item" gives a result and starts it again. "group"
gives the size and the limit of the next item, if it has several runs. "slow" gives the seconds
that the item may still take, and "worn" asks for a restart.
"""

import gc
import signal
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from types import FrameType

import numpy as np
import psutil

from reachstudy.answers.record import Sources
from reachstudy.compiler import load_compiler
from reachstudy.engine import interpreted, vectorized
from reachstudy.engine.interpreted import OneAtATime, TimeIsUp
from reachstudy.engine.outcome import Failure, Outcome, Status
from reachstudy.methods.batch import Batch, runs_in_lockstep, solve_batch
from reachstudy.methods.registry import Method
from reachstudy.problems.problem import Problem
from reachstudy.usercode.code import AFTER_CALL, describe_error

Tell = Callable[..., None]
GROUP_SECONDS = 4.0  # the most for runs that share our overhead; they aim at a quarter of it
_SLOW = 0.25  # seconds
_LEAK = 2**28  # bytes beyond its size after its first run, and half as much again as that size
_LOOK_SECONDS = 0.05
_CALLERS = {interpreted.__file__, vectorized.__file__}
_first_size: list[int] = []
_group_sizes: dict[tuple[str, ...], int] = {}  # that earlier jobs grew to, by problem and method


@cache
def _spare_our_imports() -> None:
    """From the collector, before any of the user's code has run. Or leaving takes 0.1 s more."""
    gc.freeze()


def _is_leaking() -> bool:
    size = psutil.Process().memory_info().rss
    _first_size[:] = _first_size or [size]
    return size > max(_first_size[0] + _LEAK, 1.5 * _first_size[0])


@contextmanager
def _interrupted_at(limit: float, tell: Tell) -> Iterator[None]:
    """Break off the model's call. One that is deaf to that gets as long as its longest took."""
    began = last = time.monotonic()
    longest = 0.0

    def interrupt(_: int, frame: FrameType | None) -> None:
        callers = (each.f_code for each, _ in traceback.walk_stack(frame))
        if any(code.co_name == "_invoke" and code.co_filename in _CALLERS for code in callers):
            raise TimeIsUp

    def after_call() -> None:
        nonlocal last, longest
        if (took := (now := time.monotonic()) - last) > max(longest, _SLOW):
            tell("slow", began + limit - now + 2 * (longest := took))
        last = now

    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, min(limit, 1e6) + _LOOK_SECONDS)
    AFTER_CALL.append(after_call)
    try:
        yield
    finally:
        AFTER_CALL.remove(after_call)
        signal.setitimer(signal.ITIMER_REAL, 0)


@dataclass(frozen=True)
class Solving:
    """An item for each group of runs, which has at most `most`. It stops after `seconds`."""

    batch: Batch
    method: Method
    time_limit: float
    seconds: float
    most: int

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
        began, next_look, done = time.monotonic(), 0.0, 0
        in_lockstep = runs_in_lockstep(self.batch.problem, self.method)
        key = self.batch.problem.name, self.code_key, self.method.name
        size = self.most if in_lockstep else min(self.most, _group_sizes.get(key, 1))
        while done < len(self.batch):
            runs, before = self.batch[done : done + size], time.monotonic()
            # Runs that go one after another share a group only to share our own overhead.
            limit = (
                self.time_limit
                if in_lockstep or len(runs) == 1
                else min(self.time_limit, GROUP_SECONDS)
            )
            if len(runs) > 1:
                tell("group", (len(runs), limit))
            with (
                _interrupted_at(limit, tell)
                if len(runs) == 1 and runs.problem.code
                else nullcontext()
            ):
                outcome = self._solve(runs, limit)
            now = time.monotonic()
            if not isinstance(outcome, Outcome) and len(runs) > 1:
                size = _group_sizes[key] = max(1, len(runs) // 4)
                tell("loaded")
                continue
            tell("item", outcome)
            statuses = outcome.runs["status"] if isinstance(outcome, Outcome) else [Status.ERROR]
            if Status.TIMEOUT in statuses or now - began > self.seconds:
                return
            if now > next_look:
                next_look = now + _LOOK_SECONDS
                if _is_leaking():
                    return tell("worn")
            done, room = done + len(runs), GROUP_SECONDS / 4 / max(now - before, 1e-6)
            growth = 1 if Status.ERROR in statuses else 4 if in_lockstep else min(4, room)
            if len(runs) == size or growth < 1:  # a job's last few tell nothing
                _group_sizes[key] = max(1, int(len(runs) * growth))
                size = min(self.most, _group_sizes[key])

    def _load(self) -> None:
        if self.method.is_solver:
            import_module(
                {"scipy": "scipy.optimize"}.get(library := self.method.library or "scipy", library)
            )
        if self.method.base == "guarded":
            import_module("reachstudy.methods.guarded.sqp.stepping").load()
        if not self.batch.problem.code:
            load_compiler().FormulaEvaluator(self.batch.problem, self.batch.parameters)
        _spare_our_imports()
        with ExitStack() as stack:
            for code in filter(None, (self.batch.problem.code, self.method.code)):
                stack.enter_context(code.loaded())

    def _solve(self, runs: Batch, limit: float) -> Outcome | Failure:
        try:
            return next(solve_batch(runs, [self.method], limit))
        except (Exception, SystemExit, KeyboardInterrupt, OneAtATime) as error:
            return Failure(Status.ERROR, describe_error(error))


@dataclass(frozen=True)
class Examining:
    """One item: the answers for some cases."""

    problem: Problem
    parameters: np.ndarray
    sources: Sources
    time_limit: float

    @property
    def code_key(self) -> str:
        return self.problem.code.key if self.problem.code else ""

    def of(self, cases: np.ndarray) -> "Examining":
        return replace(self, parameters=self.parameters[:, cases], sources=self.sources.of(cases))

    def do(self, tell: Tell) -> None:
        from reachstudy.answers.examine import examine
        from reachstudy.answers.model import Model

        assert self.problem.code
        try:
            import_module("reachstudy.methods.guarded.sqp.stepping").load()
            _spare_our_imports()
            with self.problem.code.loaded() as function:
                model = Model(
                    self.problem, self.parameters, function, self.time_limit, lambda: tell("loaded")
                )
                tell("item", examine(model, self.sources))
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            tell("item", Failure(Status.ERROR, describe_error(error)))
