"""A problem given by a Python function, which is called at counted points and nowhere else."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from reachstudy import limits
from reachstudy.engine.merit import Form, merit
from reachstudy.engine.outcome import Failure, Status
from reachstudy.engine.progress import is_due
from reachstudy.engine.search import sweep
from reachstudy.engine.state import Exact, Found, Held, Searches
from reachstudy.problems.calling import NotReal, Shape, is_outside_domain, keywords, unpack
from reachstudy.problems.problem import Problem
from reachstudy.text import counted
from reachstudy.usercode.code import AFTER_CALL, describe_error


class OneAtATime(BaseException):
    """A run among several has failed or is slow, which only a run on its own can record."""


class ShapeLearnt(BaseException):
    """The number of constraints is known at last, so the run must begin again."""


class TimeIsUp(BaseException):
    """Raised into a model's call, so that its run can end with what it has."""


class FunctionEvaluator:
    """The first exception, or the deadline, sets `failure`; after that the model is left alone."""

    gradients: Callable[[np.ndarray], np.ndarray] | None = None

    def __init__(
        self,
        function: Callable[..., Any],
        problem: Problem,
        x0: np.ndarray,
        parameters: np.ndarray,
        deadline: float,
    ) -> None:
        self.function, self.sign, self.deadline = function, problem.sign, deadline
        self.keywords = keywords(problem, parameters)
        self.failure: Failure | None = None
        self.equalities = self.constraints = self.residuals = 0
        self.has_residuals, self.undefined_on = (
            problem.has_residuals,
            problem.table.get("undefined_on", ()),
        )
        self._shape: Shape | None = None
        self._errors: Counter[int] = Counter()
        self._first_errors: dict[int, str] = {}
        # Values found before a search asked for them, by run and point; None is undefined.
        self._ahead: dict[tuple[int, tuple[float, ...]], list[float] | None] = {}
        self._before_shape: dict[tuple[int, tuple[float, ...]], list[float] | None] = {}
        self._has_begun = False
        self._begin(x0)
        self._has_begun = True

    def _begin(self, x0: np.ndarray) -> None:
        """A run begins by evaluating its start. Doing so now shows the number of constraints."""
        for run, start in enumerate(x0.T.tolist()):
            values = self._call(run, start)
            self._ahead[run, tuple(start)] = values if self._shape else None

    @property
    def halted(self) -> bool:
        return bool(self.failure) and not self._ahead

    @property
    def undefined(self) -> dict[int, str]:
        return {
            run: f"{counted(count, 'point')} undefined by {self._first_errors[run]}"
            for run, count in self._errors.items()
        }

    def at(self, run: int) -> Callable[[Any], list[float]]:
        return partial(self._values, run)

    def derivatives(self, run: int, has_hessian: bool) -> Exact | None:
        gradients = self.gradients
        return Exact(lambda x, _: gradients(x), 0) if gradients and not has_hessian else None

    def _values(self, run: int, x: Sequence[float]) -> list[float]:
        return self._all_values(run, x)[: 1 + self.constraints]

    def _all_values(self, run: int, x: Sequence[float]) -> list[float]:
        if self._ahead and (key := (run, tuple(x))) in self._ahead:
            return self._ahead.pop(key) or self._nothing()
        return self._call(run, x)

    def _nothing(self) -> list[float]:
        return [math.nan] * (1 + self.constraints + self.residuals)

    def _invoke(self, run: int, x: Sequence[float]) -> tuple[list[float], Shape]:
        return unpack(self.function(np.array(x), **self.keywords[run]), self.has_residuals)

    def _call(self, run: int, x: Sequence[float]) -> list[float]:
        if self.failure:
            return self._nothing()
        shape = self._shape
        try:
            values, found = self._invoke(run, x)
            if shape != found:
                self._learn_shape(found)
            values[0] *= self.sign
        except (Exception, SystemExit) as error:
            values = self._on_error(run, error)
        except TimeIsUp:
            values, self.deadline = self._nothing(), -math.inf
        finally:
            for finish in AFTER_CALL:
                finish()
        if time.monotonic() > self.deadline and not self.failure:
            self._fail(Failure(Status.TIMEOUT))
        if not shape and not self.failure:
            self._before_shape[run, tuple(x)] = values if self._shape else None
            if self._shape and self._has_begun:
                self._ahead = self._before_shape
                raise ShapeLearnt
        return values

    def _on_error(self, run: int, error: BaseException) -> list[float]:
        if not (
            is_outside_domain(error, self.undefined_on)
            or (self._shape and isinstance(error, NotReal))
        ):
            self._fail(Failure(Status.ERROR, describe_error(error)))
        elif not self._has_begun and len(self.keywords) > 1:
            raise OneAtATime  # or what it learns of its shape would depend on its neighbours
        else:
            self._errors[run] += 1
            self._first_errors.setdefault(run, describe_error(error))
        return self._nothing()

    def _fail(self, failure: Failure) -> None:
        if len(self.keywords) > 1:
            raise OneAtATime
        self.failure = failure

    def _learn_shape(self, shape: Shape) -> None:
        if self._shape:
            what, length = ("residuals", 3) if self._shape[:2] == shape[:2] else ("constraints", 2)
            raise ValueError(
                f"the numbers of {what} changed from {self._shape[:length]} to {shape[:length]}"
            )
        if shape.equalities + shape.inequalities > limits.CONSTRAINTS:
            raise ValueError(f"more constraints than the limit of {limits.CONSTRAINTS}")
        self._shape, self.equalities, self.residuals = shape, shape.equalities, shape.residuals
        self.constraints = shape.equalities + shape.inequalities

    def evaluate(self, x: np.ndarray, runs: np.ndarray, with_residuals: bool = False) -> np.ndarray:
        values = self._columns_at(x, runs)
        return values if with_residuals else values[: 1 + self.constraints]

    def _columns_at(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        rows = list(map(self._all_values, runs.tolist(), x.T.tolist()))
        return np.array(rows).reshape(len(rows), len(self._nothing())).T.copy()

    def search(self, searches: Searches) -> Found:
        shape = self.equalities, self.constraints
        return search_each(searches, self._values, shape, lambda: self.halted)


def search_each(
    searches: Searches,
    values: Callable[[int, Sequence[float]], list[float]],
    shape: tuple[int, int],
    is_halted: Callable[[], bool],
) -> Found:
    """One after another. `values` takes a run and a point; `shape` is as the merit has it."""
    form, x, parameters, sizes, controls, box, runs = searches
    arrays = x, parameters, sizes, controls, *(np.broadcast_to(bound, x.shape) for bound in box)
    inputs = zip(runs.tolist(), *(array.T.tolist() for array in arrays), strict=True)
    *found, held = zip(
        *(_search(form, partial(values, run), shape, is_halted, *own) for run, *own in inputs),
        strict=True,
    )
    rows = np.array([row for rows in held for row in rows]).reshape(-1, 2 + shape[1])
    x, results, ends = (np.array(part).T.copy() for part in found)
    return Found(x, results, ends, Held(np.array(list(map(len, held))), rows))


def _search(
    form: Form,
    values_at: Callable[[Sequence[float]], list[float]],
    shape: tuple[int, int],
    is_halted: Callable[[], bool],
    x: list[float],
    *inputs: list[float],
) -> tuple[Any, ...]:
    lane: Any = SimpleNamespace(steps=0.0, evaluations=0.0, jumped=0.0, unevaluated=1.0)
    own, lane.sizes, controls, lane.lower, lane.upper = inputs
    lane.step, lane.step_tolerance, lane.budget, before = controls
    lane.base, lane.x, lane.at_base, lane.each = x, x.copy(), -math.inf, range
    lane.running, start, parameter = float(lane.budget > 2 * len(x)), tuple(x), own.__getitem__
    seen: dict[tuple[float, ...], list[float]] = {}

    def merit_at(point: Sequence[float], wanted: float) -> float:
        if wanted and is_halted():
            lane.evaluations -= wanted  # the search will count it, but it is not made
        elif wanted:
            values = seen[tuple(point)] = values_at(point)
            return merit(values, parameter, shape, form, _choose)
        return -math.inf

    nothing, held, recorded = [math.nan] * (1 + shape[1]), list[list[float]](), before
    while lane.running or lane.unevaluated:
        sweep(lane, merit_at, _choose)
        if not before and not held:
            held.append([1.0, *seen.get(start, nothing)])
        at_base = seen.get(tuple(lane.base)) or nothing
        seen = {tuple(lane.base): at_base}
        if is_halted():
            break
        if lane.running and is_due(before + lane.evaluations, recorded, len(x)):
            held.append([recorded := before + lane.evaluations, *at_base])
    return lane.base, [lane.at_base, lane.step, lane.steps, lane.evaluations], at_base, held


def _choose(condition: bool, if_true: float, if_false: float) -> float:
    return if_true if condition else if_false
