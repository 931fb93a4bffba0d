"""What a scheme is, and what it sees of the runs that it steers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from reachstudy.engine.merit import Form, rounded
from reachstudy.engine.outcome import Failure, ran_away
from reachstudy.problems.problem import Box


class Held(NamedTuple):
    """Points that searches held on their way, in order of run and then of time."""

    counts: np.ndarray  # for each run
    rows: np.ndarray  # (points, 1 + functions): the evaluations that the run had made, and values


class Found(NamedTuple):
    x: np.ndarray
    results: np.ndarray  # the rows merit, last step, steps and evaluations
    values: np.ndarray
    held: Held


class Searches(NamedTuple):
    """A cycle's searches: one for each column."""

    form: Form
    x: np.ndarray
    parameters: np.ndarray  # the merit's
    directions: np.ndarray
    controls: np.ndarray  # the rows step, step tolerance, budget, and evaluations made before
    box: Box
    runs: np.ndarray


class Exact(NamedTuple):
    """From a point and a weight for each function, their gradients or the lower triangle of their
    weighted sum's Hessian. The objective is the one to minimise."""

    matrix: Callable[[np.ndarray, np.ndarray], np.ndarray]
    evaluations: int  # that a call is charged


class Evaluator(Protocol):
    """A problem, ready to evaluate for a batch's runs.

    Values are rows: f0, the equalities, the inequalities. `runs` says whose each column is.
    """

    equalities: int
    constraints: int
    failure: Failure | None

    @property
    def undefined(self) -> dict[int, str]: ...  # by run: its model's arithmetic errors, in words
    @property
    def halted(self) -> bool: ...
    def evaluate(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray: ...
    def at(self, run: int) -> Callable[[Any], list[float]]: ...
    def search(self, searches: Searches) -> Found: ...

    def derivatives(self, run: int, has_hessian: bool) -> Exact | None: ...


class State:
    """The unfinished runs of a batch. The last axis of each array is the run.

    A scheme may add arrays of its own, to remember them; finished runs drop out of those too.
    """

    cycle: int  # the one just made, from 1
    x: np.ndarray  # (variables, runs)
    f0: np.ndarray  # the objective, negated if it is minimised
    C: np.ndarray  # (constraints, runs), with the slack of inequalities taken up
    slope: np.ndarray  # of the reachability function at C
    previous_C: np.ndarray
    previous_slope: np.ndarray

    # The parameters of the next cycle, for the scheme to set.
    alpha: np.ndarray
    multipliers: np.ndarray
    lambda0: np.ndarray

    # The settings.
    alpha0: np.ndarray
    step: np.ndarray
    step_tolerance: np.ndarray
    tolerance: np.ndarray
    margin: np.ndarray
    max_cycles: np.ndarray
    max_evaluations: np.ndarray

    # The engine's own.
    batch_size: int  # finished runs included
    run: np.ndarray
    x0: np.ndarray
    values: np.ndarray  # rows f0, equalities and inequalities at x, rounded to `precision`
    unrounded: np.ndarray
    evaluations: np.ndarray
    exhausted: np.ndarray
    directions: np.ndarray  # (0 or variables, variables, runs)
    cycle_budget: np.ndarray
    initial_step: np.ndarray  # `step` as the study set it
    last_step: np.ndarray
    equalities: int
    precision: int
    lower: np.ndarray  # (variables, 1 or runs)
    upper: np.ndarray
    evaluator: Evaluator

    def __init__(self, **members: Any) -> None:
        vars(self).update(members)

    def keep(self, runs: np.ndarray) -> None:
        per_run = self.run.shape
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.shape[-1:] == per_run:
                vars(self)[name] = value.take(runs, axis=-1, mode="clip")  # faster than "raise"

    @contextmanager
    def only(self, chosen: np.ndarray) -> Iterator[Self]:
        """Some of the runs. Arrays that are replaced there, not changed in place, come back."""
        if chosen.all():
            yield self
            return
        part: Any = _Part(self, runs := np.flatnonzero(chosen))
        yield part
        for name, value in vars(part).items():
            if value is not part.taken.get(name):
                setattr(self, name, whole := getattr(self, name).copy())
                rows = whole.reshape(-1, len(chosen)), value.reshape(-1, len(runs))
                for row, new in zip(*rows, strict=True):  # twice as fast as all rows at once
                    row[runs] = new

    def probe(self, points: np.ndarray, wanted: np.ndarray | bool = True) -> np.ndarray:
        """Evaluate and count more points; NaN if unwanted or over the budget.

        `points` is (variables, runs), or (variables, several, runs).
        """
        several = points.shape[1] if points.ndim > 2 else 1
        shape = (1 + len(self.alpha), *points.shape[1:])
        # Before cycle 1, one evaluation is kept back for the search to report a point.
        affordable = self.evaluations + several + (self.cycle == 0) <= self.max_evaluations
        self.exhausted = self.exhausted | (wanted & ~affordable)
        counted = wanted & affordable
        if self.evaluator.halted or not counted.any():
            return np.full(shape, np.nan)
        self.evaluations = self.evaluations + several * counted
        is_all = counted.all()
        runs, x = (self.run, points) if is_all else (self.run[counted], points[..., counted])
        found = self.evaluator.evaluate(x.reshape(len(x), -1), np.tile(runs, several))
        found = rounded(found, self.precision).reshape(*shape[:-1], -1)
        if is_all:
            return found
        values = np.full(shape, np.nan)
        values[..., counted] = found
        return values


class _Part(State):
    """Some of a state's runs. An array is cut to them when it is first read."""

    __slots__ = ("rows", "taken", "whole")

    def __init__(self, whole: State, rows: np.ndarray) -> None:
        self.whole, self.rows, self.taken = whole, rows, dict[str, Any]()

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.whole, name)
        if isinstance(value, np.ndarray) and value.shape[-1:] == self.whole.run.shape:
            value = value.take(self.rows, axis=-1, mode="clip")
        vars(self)[name] = self.taken[name] = value
        return value


def total(rows: np.ndarray) -> np.ndarray:
    """The sum over the first axis, in order. NumPy's own order depends on the batch's size."""
    result = np.zeros(rows.shape[1:])
    for row in rows:
        result += row
    return result


def is_feasible(state: State) -> np.ndarray:
    """The paper's stop rule."""
    return abs(state.C).max(axis=0, initial=0.0) < state.tolerance


def has_run_away(s: State) -> np.ndarray:
    return ran_away(s.x, s.f0, s.x0, s.initial_step, s.precision)


@dataclass(frozen=True)
class Scheme:
    """A rule that sets the next cycle's `alpha`, `multipliers` and `lambda0` on a State.

    `power` is that of the transform F0 from cycle 2; `absolute` picks the absolute penalty.
    """

    update: Callable[[Any], None]
    power: int = 1
    absolute: bool = False


@dataclass(frozen=True)
class SteeringScheme(Scheme):
    """A scheme with its own stop rule. Its `begin` prepares cycle 1, and sets `values` at x0."""

    begin: Callable[[Any], None] | None = None
    stop: Callable[[Any], np.ndarray] = is_feasible
    runaway: Callable[[Any], np.ndarray] = has_run_away
