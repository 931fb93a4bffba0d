"""Solvers from outside: we count their evaluations and judge where they end.

A solver is `solver(evaluate, x0, lower, upper) -> x`, and `evaluate(x)` gives the objective to
minimise, the equalities and the inequalities (>= 0). It also gets `tolerance` and `precision`, if
it has arguments of those names. Our rivals may get `exact` too, for derivatives.
"""

import inspect
import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from reachstudy.engine.cycles import Runs
from reachstudy.engine.interpreted import OneAtATime
from reachstudy.engine.merit import rounded
from reachstudy.engine.outcome import Failure, Outcome, Status, explained, violation, violations
from reachstudy.engine.progress import progress_columns, thinned
from reachstudy.engine.state import Evaluator, Held
from reachstudy.usercode.code import describe_error

Solver = Callable[..., Any]
_MOST_REPEATS = 2000  # repeated points are free, so the budget alone would not end a loop on them
_RUNAWAY_POINT, _RUNAWAY_OBJECTIVE = 2.0**50, 1e30  # times their size at the start, or times 1


class _Halt(BaseException):
    """Ends a solver from inside `evaluate`. Not an Exception, which the solver might swallow."""


class GaveUp(Exception):
    """A solver reports that it did not finish; the arguments are its point and its reason."""


class _Referee:
    """Stands between a solver and the problem, for one run."""

    def __init__(self, runs: Runs, run: int, evaluator: Evaluator, deadline: float) -> None:
        self.evaluator, self.at, self.deadline = evaluator, evaluator.at(run), deadline
        self.budget, self.tolerance = (
            runs.settings[k][run] for k in ("max_evaluations", "tolerance")
        )
        self.number, self.start, self.precision = run, runs.x0[:, run], runs.precision
        self.lower, self.upper = (side[:, min(run, side.shape[1] - 1)] for side in runs.box)
        self.seen: dict[bytes, list[float]] = {}
        self.spent, self.repeats = 0, 0
        self.made: list[int] = []  # what had been spent when each point was seen
        self.failure: Failure | None = None

    def point(self, x: Any) -> np.ndarray:
        if (point := np.asarray(x, float)).shape != self.start.shape:
            raise ValueError(
                f"a solver must evaluate and return points of {len(self.start)} numbers"
            )
        return point

    def values(self, x: np.ndarray) -> list[float]:
        if (key := x.tobytes()) in self.seen and not self.failure:
            self.repeats += 1
            if self.repeats <= _MOST_REPEATS:
                return self.seen[key]
            self.failure = Failure(
                Status.CYCLE_LIMIT, "the solver keeps asking for points that it has tried"
            )
        elif self.spent >= self.budget:
            self.failure = Failure(Status.EVALUATION_LIMIT)
        elif not (self.failure or self.evaluator.halted):
            self.seen[key], self.repeats = self.at(x.tolist()), 0
            self.spent += 1
            self.made.append(self.spent)
        late = Failure(Status.TIMEOUT) if time.monotonic() > self.deadline else None
        self.failure = self.evaluator.failure or self.failure or late
        if self.failure:
            raise _Halt
        return self.seen[key]

    def evaluate(self, x: Any) -> tuple[float, np.ndarray, np.ndarray]:
        values = rounded(np.array(self.values(self.point(x))), self.precision)
        split = 1 + self.evaluator.equalities
        return -values[0], values[1:split], values[split:]

    def exact(self, x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The gradients of the rows of `evaluate`; or with weights, their sum's Hessian."""
        found = self.evaluator.derivatives(self.number, has_hessian=weights is not None)
        assert found
        if self.spent + found.evaluations > self.budget:
            self.failure = Failure(Status.EVALUATION_LIMIT)
            raise _Halt
        self.spent += found.evaluations
        return found.matrix(
            x, np.ones(1 + self.evaluator.constraints) if weights is None else weights
        )

    def best(self) -> np.ndarray:
        """The best point seen in the box: the least infeasible, and then the highest f0."""
        x = np.frombuffer(b"".join(self.seen)).reshape(-1, len(self.start))
        values = self.history()
        fits = np.isfinite(values).all(axis=0) & ((self.lower <= x) & (x <= self.upper)).all(axis=1)
        excess = np.maximum(violation(values, self.evaluator.equalities), self.tolerance)
        return x[np.lexsort((-values[0], excess, ~fits))[0]] if fits.any() else self.start

    def history(self) -> np.ndarray:
        return np.array(list(self.seen.values())).reshape(-1, 1 + self.evaluator.constraints).T

    def run(self, solver: Solver) -> tuple[np.ndarray, Failure | None]:
        verdict = None
        try:
            try:
                x = solver(self.evaluate, self.start.copy(), self.lower.copy(), self.upper.copy())
            except GaveUp as gave_up:
                x, verdict = gave_up.args[0], Failure(Status.CYCLE_LIMIT, gave_up.args[1])
            self.values(x := np.minimum(np.maximum(self.point(x), self.lower), self.upper))
        except (_Halt, Exception, SystemExit) as error:
            return self.best(), self.failure or Failure(Status.ERROR, describe_error(error))
        return x, verdict

    def judge(self, x: np.ndarray, values: np.ndarray, verdict: Failure | None) -> Failure:
        if verdict and verdict.status >= Status.ERROR:
            return verdict
        if not np.isfinite(values).all():
            return Failure(Status.UNDEFINED)
        first = abs(next(iter(self.seen.values()))[0])
        is_far = abs(x).max() > _RUNAWAY_POINT * max(abs(self.start).max(), 1)
        if is_far or values[0] > _RUNAWAY_OBJECTIVE * max(1, first):
            return Failure(Status.DIVERGED)
        if not verdict and violation(values, self.evaluator.equalities) >= self.tolerance:
            return Failure(Status.CYCLE_LIMIT, "the solver stopped at an infeasible point")
        return verdict or Failure(Status.CONVERGED)


def run_solver(
    runs: Runs, evaluator: Evaluator, solver: Solver, deadline: float, is_exact: bool
) -> Outcome:
    """One run after another, each stored as a single cycle."""
    takes: Any = ()
    with suppress(ValueError, TypeError):
        takes = inspect.signature(solver).parameters.keys() - getattr(solver, "keywords", {})
    count, equalities, ends = runs.x0.shape[1], evaluator.equalities, []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for run in range(count):
            referee = _Referee(runs, run, evaluator, deadline)
            settings = {"tolerance": float(referee.tolerance), "precision": runs.precision}
            given = {k: v for k, v in settings.items() if k in takes}
            x, verdict = referee.run(
                partial(solver, **given, **{"exact": referee.exact} if is_exact else {})
            )
            if verdict and verdict.status == Status.TIMEOUT and count > 1:
                raise OneAtATime
            end = np.array(referee.seen.get(x.tobytes(), [math.nan] * (1 + evaluator.constraints)))
            held = thinned(referee.made, referee.history(), end[:, None], equalities)
            ends.append((x, end, referee.judge(x, end, verdict), referee.spent, held))
        points, found, verdicts, evaluations, helds = zip(*ends, strict=True)
        values, split = np.array(found).T, 1 + equalities
        progress = Held(np.array(list(map(len, helds))), np.concatenate(helds))
        row = {
            "run": np.arange(count),
            "x": np.array(points).T,
            "objective": runs.sign * values[0],
            "violation": violation(values, equalities),
            "constraints": np.concatenate([values[1:split], np.minimum(values[split:], 0)]),
            "alpha": np.empty((0, count)),
            "multipliers": np.empty((0, count)),
            "lambda0": np.full(count, math.nan),
            "steps": np.zeros(count, int),
            "evaluations": np.array(evaluations),
            **progress_columns(progress, values[0], runs.sign, equalities),
        }
        unmet = violations(rounded(values, runs.precision), equalities)
    undefined = evaluator.undefined
    messages = {
        run: explained(verdict.status, verdict.message, undefined.get(run))
        for run, verdict in enumerate(verdicts)
    }
    return Outcome.of_cycles([row], np.array([v.status for v in verdicts]), unmet, messages)
