"""What a scheme is, and what it sees of the runs that it steers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from reachstudy.engine.merit import Form
from reachstudy.engine.outcome import Failure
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
    sizes: np.ndarray  # a row for each variable, or none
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
    residuals: int  # that a function returns in place of its objective
    failure: Failure | None

    @property
    def undefined(self) -> dict[int, str]: ...  # by run: its model's arithmetic errors, in words
    @property
    def halted(self) -> bool: ...
    def evaluate(
        self, x: np.ndarray, runs: np.ndarray, with_residuals: bool = False
    ) -> np.ndarray: ...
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
    noise: np.ndarray
    max_cycles: np.ndarray
    max_evaluations: np.ndarray

    # The engine's own.
    run: np.ndarray
    x0: np.ndarray
    values: np.ndarray  # rows f0, equalities and inequalities at x, rounded to `precision`
    evaluations: np.ndarray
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


def total(rows: np.ndarray) -> np.ndarray:
    """The sum over the first axis, in order. NumPy's own order depends on the batch's size."""
    result = np.zeros(rows.shape[1:])
    for row in rows:
        result += row
    return result


@dataclass(frozen=True)
class Scheme:
    """A rule that sets the next cycle's `alpha`, `multipliers` and `lambda0` on a State.

    `power` is that of the transform F0 from cycle 2; `absolute` picks the absolute penalty.
    """

    update: Callable[[Any], None]
    power: int = 1
    absolute: bool = False
