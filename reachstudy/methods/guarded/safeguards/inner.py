"""A solve within a run, by differences, in variables that suit its trouble."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from reachstudy.engine.cycles import Runs
from reachstudy.engine.merit import FULL_PRECISION
from reachstudy.methods.guarded.models.differences import Differences
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import INNER_CYCLES

Solve = Callable[[Program, np.ndarray], tuple[np.ndarray, ...]]  # sizes to x, multipliers, status


class Inner(ABC):
    """It takes the place of an evaluator. All that it evaluates is charged to the outer runs."""

    failure, halted, residuals = None, False, 0

    def __init__(self, s: State, program: Program, runs: np.ndarray) -> None:
        self.s, self.program, self.runs = s, program, runs
        self.equalities, self.constraints = program.pattern.equalities, program.functions - 1

    @abstractmethod
    def at(self, z: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outer points, and their values."""

    def evaluate(self, x: np.ndarray, runs: np.ndarray, with_residuals: bool = False) -> np.ndarray:
        values = self.at(x.T, runs)[1].T
        residuals = values[self.program.residuals][: self.residuals]
        return np.vstack([-values[:1], values[1 : 1 + self.constraints], residuals])

    def posed(
        self, z: np.ndarray, lower: np.ndarray, upper: np.ndarray, cycles: int = INNER_CYCLES
    ) -> Differences:
        """From these starts, in this box."""
        outer = self.program.runs
        settings = {name: values[self.runs] for name, values in outer.settings.items()}
        settings["max_cycles"] = np.full(len(z), cycles)
        given = Runs(z.T, (lower.T, upper.T), settings, FULL_PRECISION, outer.sign)
        return Differences(given, self)  # type: ignore[arg-type]
