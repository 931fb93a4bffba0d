"""A problem as a method sees it under the `noise` axis: each value times 1 + noise * e.

e is uniform with mean 0 and variance 1. It is a hash of the run's start and case, the point and
the function, so it repeats bit for bit in any batch.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from reachstudy.engine.cycles import Runs
from reachstudy.engine.interpreted import FunctionEvaluator, search_each
from reachstudy.engine.outcome import Outcome, violation, violations
from reachstudy.engine.state import Evaluator, Found, Searches
from reachstudy.engine.vectorized import search_together
from reachstudy.mixing import absorb, mix


class NoisyEvaluator:
    def __init__(self, true: Evaluator, runs: Runs, parameters: np.ndarray) -> None:
        self.true, self.sign, self.levels = true, runs.sign, runs.settings["noise"]
        self.seeds = absorb(
            np.zeros(len(self.levels), np.uint64), [*runs.x0, *parameters, self.levels]
        )
        self.is_function = isinstance(true, FunctionEvaluator)  # so it may not be called again
        self._known: dict[tuple[int, bytes], np.ndarray] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self.true, name)

    def evaluate(self, x: np.ndarray, runs: np.ndarray, with_residuals: bool = False) -> np.ndarray:
        values, functions = self.true.evaluate(x, runs, with_residuals), 1 + self.true.constraints
        for run, point, own in (
            zip(runs.tolist(), x.T, values.T, strict=True) if self.is_function else ()
        ):
            self._known.setdefault((run, point.tobytes()), own[:functions])
        words = mix(absorb(self.seeds[runs], x) + np.arange(functions, dtype=np.uint64)[:, None])
        factors = 1 + self.levels[runs] * np.sqrt(12) * ((words >> np.uint64(11)) * 2.0**-53 - 0.5)
        residuals = values[functions:] * np.sqrt(abs(factors[0]))
        return np.vstack([values[:functions] * factors, residuals])

    def at(self, run: int) -> Callable[[Sequence[float]], list[float]]:
        return lambda x: self.evaluate(np.array([x], float).T, np.array([run]))[:, 0].tolist()

    def search(self, searches: Searches) -> Found:
        shape = self.true.equalities, self.true.constraints
        if self.is_function:
            return search_each(
                searches, lambda run, x: self.at(run)(x), shape, lambda: self.true.halted
            )
        return search_together(searches, self.evaluate, shape)

    def _true_values(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        if not self.is_function:
            return self.true.evaluate(np.ascontiguousarray(x.T), runs)
        nothing = np.full(1 + self.true.constraints, np.nan)
        keys = zip(runs.tolist(), x, strict=True)
        return np.array([self._known.get((run, point.tobytes()), nothing) for run, point in keys]).T

    @np.errstate(all="ignore")
    def judged_truly(self, outcome: Outcome) -> Outcome:
        """The points within a cycle are left out, since only what was seen of them is recorded."""
        traces, runs, equalities = outcome.traces, outcome.runs, self.true.equalities
        for rows, whose in ((traces, traces["run"]), (runs, np.arange(len(outcome)))):
            values = self._true_values(rows["x"], whose)
            rows |= {"objective": self.sign * values[0], "violation": violation(values, equalities)}
        runs["violations"] = violations(values, equalities).T
        traces |= {
            name: column[:0] for name, column in traces.items() if name.startswith("progress_")
        }
        traces["progress"] = np.zeros_like(traces["progress"])
        return outcome
