"""What a scheme is, and what it sees of the runs that it steers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from reachstudy.engine.merit import Form, rounded
from reachstudy.engine.outcome import Failure

Found = tuple[np.ndarray, np.ndarray]  # the points; the rows merit, last step, steps, evaluations


class Searches(NamedTuple):
    """A cycle's searches: one for each column."""

    form: Form
    x: np.ndarray
    parameters: np.ndarray
    directions: np.ndarray
    controls: np.ndarray  # the rows step, step tolerance and budget
    box: tuple[np.ndarray, np.ndarray]


class Evaluator(Protocol):
    """A problem, ready to evaluate. Values are rows: f0, the equalities, the inequalities."""

    equalities: int
    constraints: int
    failure: Failure | None

    @property
    def halted(self) -> bool: ...
    def evaluate(self, x: np.ndarray) -> np.ndarray: ...
    def search(self, searches: Searches) -> Found: ...
    def recall(self, x: np.ndarray) -> np.ndarray: ...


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
    run: np.ndarray
    x0: np.ndarray
    values: np.ndarray  # rows f0, equalities and inequalities at x, rounded to `precision`
    evaluations: np.ndarray
    exhausted: np.ndarray
    directions: np.ndarray  # (0 or variables, variables, runs)
    cycle_budget: np.ndarray
    initial_step: np.ndarray  # `step` as the study set it
    last_step: np.ndarray
    equalities: int
    precision: int
    box: tuple[np.ndarray, np.ndarray]
    evaluator: Evaluator

    def __init__(self, **members: Any) -> None:
        vars(self).update(members)

    def keep(self, runs: np.ndarray) -> None:
        per_run = self.run.shape
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.shape[-1:] == per_run:
                vars(self)[name] = value.take(runs, axis=-1, mode="clip")  # faster than "raise"

    def probe(self, points: np.ndarray, wanted: np.ndarray | bool = True) -> np.ndarray:
        """Evaluate and count one more point in each run; NaN if unwanted or over the budget."""
        # Before cycle 1, one evaluation is kept back for the search to report a point.
        affordable = self.evaluations + (self.cycle == 0) < self.max_evaluations
        self.exhausted = self.exhausted | (wanted & ~affordable)
        counted = wanted & affordable
        if self.evaluator.halted or not counted.any():
            return np.full((1 + len(self.alpha), len(self.run)), np.nan)
        self.evaluations = self.evaluations + counted
        return np.where(counted, rounded(self.evaluator.evaluate(points), self.precision), np.nan)


def total(rows: np.ndarray) -> np.ndarray:
    """The sum over the first axis, in order. NumPy's own order depends on the batch's size."""
    result = np.zeros(rows.shape[1:])
    for row in rows:
        result += row
    return result


def is_feasible(state: State) -> np.ndarray:
    """The paper's stop rule."""
    return abs(state.C).max(axis=0, initial=0.0) < state.tolerance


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
    """A scheme that also prepares cycle 1 and has its own stop rule."""

    begin: Callable[[Any], None] | None = None
    stop: Callable[[Any], np.ndarray] = is_feasible
