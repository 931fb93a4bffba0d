"""A problem given by a Python function, for one run."""

import math
import time
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from reachstudy import limits
from reachstudy.engine.merit import merit
from reachstudy.engine.outcome import Failure, Status
from reachstudy.engine.search import sweep
from reachstudy.engine.state import Found, Searches
from reachstudy.problems.problem import Problem
from reachstudy.problems.usercode import AFTER_CALL, describe_error


class FunctionEvaluator:
    """Calls the model at counted points and nowhere else.

    The first exception, or the deadline, sets `failure`; after that the model is left alone.
    """

    def __init__(
        self, function: Callable[..., Any], problem: Problem, x0: np.ndarray, deadline: float
    ) -> None:
        self.function, self.sign, self.deadline = function, problem.sign, deadline
        self.failure: Failure | None = None
        self.equalities = self.constraints = 0
        self._shape: tuple[int, int] | None = None
        self._at_end: list[float] = []
        # A run begins by evaluating its start. Doing so now shows the number of constraints.
        self._first = {tuple(x0.tolist()): self._call(x0.tolist())}

    @property
    def halted(self) -> bool:
        return bool(self.failure) and not self._first

    def _values(self, x: Sequence[float]) -> list[float]:
        return self._first.pop(tuple(x), None) or self._call(x)

    def _call(self, x: Sequence[float]) -> list[float]:
        if self.failure:
            return [math.nan] * (1 + self.constraints)
        try:
            values = self._unpack(self.function(np.array(x)))
        except (Exception, SystemExit) as error:
            self.failure = Failure(Status.ERROR, describe_error(error))
            return [math.nan] * (1 + self.constraints)
        finally:
            for finish in AFTER_CALL:
                finish()
        if time.monotonic() > self.deadline:
            self.failure = Failure(Status.TIMEOUT)
        return values

    def _unpack(self, result: Any) -> list[float]:
        parts = result if isinstance(result, tuple | list) else (result, (), ())
        if len(parts) != 3 or parts[0] is None:
            raise TypeError("the function must return (objective, equalities, inequalities)")
        (objective,), equalities, inequalities = map(_floats, parts)
        shape = len(equalities), len(inequalities)
        if self._shape is None:
            if sum(shape) > limits.CONSTRAINTS:
                raise ValueError(f"more constraints than the limit of {limits.CONSTRAINTS}")
            self._shape, self.equalities, self.constraints = shape, shape[0], sum(shape)
        if shape != self._shape:
            raise ValueError(f"the numbers of constraints changed from {self._shape} to {shape}")
        return [self.sign * objective, *equalities, *inequalities]

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._values(x[:, 0].tolist()))[:, None]

    def recall(self, x: np.ndarray) -> np.ndarray:
        """The values where the last search ended, without calling the model again."""
        return np.array(self._at_end)[:, None]

    def search(self, searches: Searches) -> Found:
        form, x, parameters, directions, controls, box = searches
        lane: Any = SimpleNamespace(steps=0.0, evaluations=0.0, jumped=0.0, unevaluated=1.0)
        lane.step, lane.step_tolerance, lane.budget = controls[:, 0].tolist()
        lane.base, lane.x, lane.at_base = x[:, 0].tolist(), x[:, 0].tolist(), -math.inf
        lane.lower, lane.upper = (bound.tolist() for bound in box)
        lane.directions, lane.each = directions.ravel().tolist(), range
        lane.running = float(lane.budget > 2 * len(x))
        own, shape = parameters[:, 0].tolist(), (self.equalities, self.constraints)
        seen: dict[tuple[float, ...], list[float]] = {}

        def merit_at(point: Sequence[float], wanted: float) -> float:
            if wanted and self.halted:
                lane.evaluations -= wanted  # the search will count it, but it is not made
            elif wanted:
                values = seen[tuple(point)] = self._values(point)
                return merit(values, own.__getitem__, shape, form, _choose)
            return -math.inf

        while lane.running or lane.unevaluated:
            sweep(lane, merit_at, _choose)
            self._at_end = seen.get(tuple(lane.base), [math.nan] * (1 + self.constraints))
            seen = {tuple(lane.base): self._at_end}
            if self.halted:
                break
        found = [lane.at_base, lane.step, lane.steps, lane.evaluations]
        return np.array(lane.base)[:, None], np.array(found)[:, None]


def _floats(part: Any) -> list[float]:
    if isinstance(part, float):
        return [float(part)]
    array = np.asarray(() if part is None else part)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"the function must return real numbers, not {repr(part)[:60]}")
    return array.astype(float).ravel().tolist()


def _choose(condition: bool, if_true: float, if_false: float) -> float:
    return if_true if condition else if_false
