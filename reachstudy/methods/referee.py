"""Solvers from outside: we count their evaluations and judge where they end.

A solver is `solver(evaluate, x0, lower, upper) -> x`, and `evaluate(x)` gives the objective to
minimise, the equalities and the inequalities (>= 0).
"""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from reachstudy.engine.merit import rounded
from reachstudy.engine.outcome import (
    Columns,
    Failure,
    Outcome,
    Status,
    ran_away,
    violation,
    violations,
)
from reachstudy.engine.state import Evaluator
from reachstudy.problems.problem import Problem
from reachstudy.problems.usercode import describe_error

Solver = Callable[..., Any]


class _Halt(BaseException):
    """Ends a solver from inside `evaluate`. Not an Exception, which the solver might swallow."""


class GaveUp(Exception):
    """A solver reports that it did not finish; the arguments are its point and its reason."""


class _Referee:
    """Stands between a solver and the problem."""

    def __init__(self, evaluator: Evaluator, settings: Columns, deadline: float) -> None:
        self.evaluator, self.deadline = evaluator, deadline
        self.budget, self.tolerance = settings["max_evaluations"][0], settings["tolerance"][0]
        self.evaluations = 0
        self.seen: dict[bytes, np.ndarray] = {}
        self.failure: Failure | None = None

    def values(self, x: np.ndarray) -> np.ndarray:
        if self.evaluations >= self.budget:
            self.failure = Failure(Status.EVALUATION_LIMIT)
        elif not self.evaluator.halted:
            self.evaluations += 1
            self.seen[x.tobytes()] = self.evaluator.evaluate(x[:, None]).copy()
        late = Failure(Status.TIMEOUT) if time.monotonic() > self.deadline else None
        self.failure = self.evaluator.failure or self.failure or late
        if self.failure:
            raise _Halt
        return self.seen[x.tobytes()]

    def best(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
        """The best point seen in the box: the least infeasible, and then the highest f0."""
        ranks = {}
        for key, values in self.seen.items():
            x = np.frombuffer(key)
            if np.isfinite(values).all() and ((lower <= x) & (x <= upper)).all():
                excess = violation(values, self.evaluator.equalities)[0]
                ranks[key] = max(excess, self.tolerance), -values[0, 0]
        return np.frombuffer(min(ranks, key=ranks.__getitem__)) if ranks else None


def run_solver(
    problem: Problem,
    evaluator: Evaluator,
    solver: Solver,
    x0: np.ndarray,
    settings: Columns,
    precision: int,
    deadline: float,
) -> Outcome:
    """One run, stored as a single cycle."""
    referee = _Referee(evaluator, settings, deadline)
    start, lower, upper = x0[:, 0], np.array(problem.lower), np.array(problem.upper)
    split = 1 + evaluator.equalities

    def point(x: Any) -> np.ndarray:
        if np.shape(x) != start.shape:
            raise ValueError(f"a solver must evaluate and return points of {len(start)} numbers")
        return np.array(x, float)

    def evaluate(x: Any) -> tuple[float, np.ndarray, np.ndarray]:
        values = rounded(referee.values(point(x))[:, 0], precision).copy()
        return -values[0], values[1:split], values[split:]

    verdict = None
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            try:
                x = solver(evaluate, start.copy(), lower.copy(), upper.copy())
            except GaveUp as gave_up:
                x, verdict = gave_up.args[0], Failure(Status.CYCLE_LIMIT, gave_up.args[1])
            x = np.clip(point(x), lower, upper)
            if x.tobytes() not in referee.seen:
                referee.values(x)
        except (_Halt, Exception, SystemExit) as error:
            verdict = referee.failure or Failure(Status.ERROR, describe_error(error))
            best = referee.best(lower, upper)
            x = start if best is None else best
    values = referee.seen.get(x.tobytes(), np.full((1 + evaluator.constraints, 1), math.nan))
    excess = violation(values, evaluator.equalities)
    if not verdict or verdict.status < Status.ERROR:
        if not np.isfinite(values).all():
            verdict = Failure(Status.UNDEFINED)
        elif ran_away(x[:, None], values[0], x0, 1e-6, 53)[0]:
            verdict = Failure(Status.DIVERGED)
        elif not verdict and excess[0] >= referee.tolerance:
            verdict = Failure(Status.CYCLE_LIMIT, "the solver stopped at an infeasible point")
    status, message = verdict or (Status.CONVERGED, "")
    row = {
        "run": np.array([0]),
        "x": x[:, None],
        "objective": problem.sign * values[0],
        "violation": excess,
        "constraints": np.concatenate([values[1:split], np.minimum(values[split:], 0)]),
        "alpha": np.empty((0, 1)),
        "multipliers": np.empty((0, 1)),
        "lambda0": np.array([math.nan]),
        "steps": np.array([0]),
        "evaluations": np.array([referee.evaluations]),
    }
    with np.errstate(all="ignore"):
        unmet = violations(rounded(values, precision), evaluator.equalities)
    return Outcome.of_cycles([row], np.array([status]), unmet, message)
