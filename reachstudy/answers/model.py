"""A Python function under examination: slopes by differences, and a time limit for each case."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from reachstudy.answers.subject import Slopes, Solved, Subject
from reachstudy.engine.cycles import Runs
from reachstudy.engine.interpreted import search_each
from reachstudy.engine.state import Evaluator, Found, Searches
from reachstudy.methods.guarded.models.differences import Differences
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.models.survey import resurvey, survey
from reachstudy.methods.guarded.safeguards.corners import meet_creases
from reachstudy.methods.guarded.scatter import scattered
from reachstudy.problems.calling import Shape, keywords, outputs_of, unpack, unpack_columns
from reachstudy.problems.problem import Problem
from reachstudy.usercode.code import AFTER_CALL, describe_error

REPEATS = 16  # of a noisy function, for a mean


class Model(Subject):
    """A point where the function fails is undefined."""

    accuracy = 2.0**-20

    def __init__(
        self,
        problem: Problem,
        parameters: np.ndarray,
        function: Callable[..., Any],
        time_limit: float,
        beat: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(problem, parameters)
        self.function, self.time_limit, self.beat = function, time_limit, beat
        self.calls = np.zeros(len(self.everyone), int)
        self.is_averaged, self.errors = np.zeros(len(self.everyone), bool), dict[int, str]()
        self.jitters = np.zeros(self.lower.shape)  # how far off the points of a mean may be
        self.shape: Shape | None = None
        self.has_outputs = False

    def call(
        self, x: np.ndarray, case: int, given: dict[str, float]
    ) -> tuple[Any, Mapping[str, Any]]:
        """The values, with f0 first and any residuals last, or None; and the outputs."""
        if self.seconds[case] > self.time_limit:
            return None, {}
        self.beat()
        began, problem = time.monotonic(), self.problem
        try:
            result = self.function(
                x[:, None].copy() if problem.is_vectorized else x.copy(), **given
            )
            values, shape = (
                unpack_columns(result, 1, problem.has_residuals)
                if problem.is_vectorized
                else unpack(result, problem.has_residuals)
            )
        except (Exception, SystemExit) as error:
            self.errors.setdefault(case, describe_error(error))
            return None, {}
        finally:
            for finish in AFTER_CALL:
                finish()
            self.calls[case] += 1
            self.seconds[case] += time.monotonic() - began
        self.shape = self.shape or shape
        self.equalities, row = self.shape.equalities, np.ravel(values)
        row[0] *= problem.sign
        self.has_outputs |= bool(outputs := outputs_of(result))
        return row if shape == self.shape else None, outputs

    def outputs(self, x: np.ndarray) -> list[Mapping[str, Any]]:
        """It also learns the function's shape, so it comes first."""
        given = keywords(self.problem, self.parameters)
        return [self.call(x[case], case, own)[1] for case, own in enumerate(given)]

    def evaluator(self, parameters: np.ndarray, cases: np.ndarray) -> Evaluator:
        return _Calls(self, parameters, cases, None)  # type: ignore[return-value]

    def program(
        self, runs: Runs, parameters: np.ndarray, cases: np.ndarray, shifts: np.ndarray | None
    ) -> Program:
        return Differences(runs, _Calls(self, parameters, cases, shifts))  # type: ignore[arg-type]

    def refine(self, x: np.ndarray, guesses: np.ndarray, is_zero: np.ndarray) -> Solved:
        found, program = super().refine(x, guesses, is_zero), self.solver.program
        assert isinstance(program, Differences)
        self._survey = survey(self.solver.its.s, program)
        self.spreads[:] = np.nan
        for run, bottom in self.solver.remedies.valleys.bottoms.items():
            if (bottom.x == found.x[run]).all():
                self.spreads[run] = resurvey(self.solver.its.s, self._survey, run, bottom)
                program.is_kinked[run] = False  # its walls may have passed for one
        meet_creases(self.solver.its, self.everyone)  # which no axis shows
        return found

    def slopes(self, x: np.ndarray, multipliers: np.ndarray) -> Slopes:
        found, moves = Slopes(*self._survey[:-1]), abs(x - self.solver.its.s.at.x)
        drift = (abs(found.hessian) * moves[:, None]).sum(axis=2)  # since the survey
        return found._replace(slope_errors=found.slope_errors + drift)

    def is_kinked(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return self.solver.program.is_kinked

    def residuals(self, x: np.ndarray) -> np.ndarray | None:
        return self._survey.residuals if self.problem.has_residuals else None

    def squares(self, solved: Solved, cases: np.ndarray) -> np.ndarray:
        return solved.values[:, 0]


class _Calls:
    """It takes the place of an evaluator."""

    failure, halted = None, False

    def __init__(
        self, model: Model, parameters: np.ndarray, cases: np.ndarray, shifts: np.ndarray | None
    ) -> None:
        assert model.shape
        self.model, self.parameters, self.cases, self.shifts = model, parameters, cases, shifts
        self.equalities, inequalities, self.residuals = model.shape
        self.constraints, self.given = (
            self.equalities + inequalities,
            keywords(model.problem, parameters),
        )

    def _row(self, x: np.ndarray, run: int) -> np.ndarray:
        model, case = self.model, self.cases[run]
        points = x[None]
        if model.is_averaged[case]:
            offsets = model.jitters[case] * scattered(np.arange(REPEATS // 2), len(x))
            points = (x + np.vstack([offsets, -offsets])).clip(model.lower[case], model.upper[case])
        rows = [model.call(point, case, self.given[run])[0] for point in points]
        if any(row is None for row in rows):
            return np.full(1 + self.constraints + self.residuals, np.nan)
        return rows[0] if len(rows) == 1 else np.mean(rows, axis=0)

    def evaluate(self, x: np.ndarray, runs: np.ndarray, with_residuals: bool = False) -> np.ndarray:
        rows = np.array(list(map(self._row, x.T, runs.tolist())))
        rows = rows.reshape(len(runs), 1 + self.constraints + self.residuals)
        if self.shifts is not None:
            rows[:, 1 : 1 + self.constraints] += self.shifts[runs]
        return rows.T[: None if with_residuals else 1 + self.constraints].copy()

    def search(self, searches: Searches) -> Found:
        def row(run: int, x: Any) -> list[float]:
            return self.evaluate(np.array([x]).T, np.array([run]))[:, 0].tolist()

        return search_each(searches, row, (self.equalities, self.constraints), lambda: False)
