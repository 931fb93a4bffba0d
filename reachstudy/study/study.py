"""A checked study."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from reachstudy.engine.methods import Method
from reachstudy.problems.problem import Problem
from reachstudy.study.axes import settings_of
from reachstudy.study.starts import Starts


@dataclass(frozen=True)
class Study:
    problems: list[Problem]
    methods: list[Method]
    axes: dict[str, np.ndarray]
    starts: dict[str, Starts]  # by problem
    time_limit: float
    starts_table: Any

    @property
    def size(self) -> int:
        per_start = sum(
            math.prod(len(self.axes[axis]) for axis in ("precision", *settings_of(method)))
            for method in self.methods
        )
        return per_start * sum(starts.count for starts in self.starts.values())

    @property
    def document(self) -> dict[str, Any]:
        """The study with every default spelled out, for the manifest."""
        return {
            "problems": [problem.name for problem in self.problems],
            "schemes": [method.name for method in self.methods],
            **{axis: values.tolist() for axis, values in self.axes.items()},
            "time_limit": self.time_limit,
            "starts": self.starts_table,
            "problem": {problem.name: problem.table for problem in self.problems},
        }
