"""Where `guarded` goes from some points, on a problem's formulas."""

import numpy as np

from reachstudy.engine.outcome import Columns, Status
from reachstudy.methods.batch import Batch, solve_batch
from reachstudy.methods.registry import build_method
from reachstudy.problems.problem import Problem
from reachstudy.study.axes import SETTINGS, Axes


def polished(problem: Problem, x: np.ndarray, parameters: np.ndarray) -> tuple[Columns, np.ndarray]:
    """A run from each column at the default settings, and which of them converged."""
    count, defaults = x.shape[1], Axes.model_construct()
    settings = {name: np.repeat(getattr(defaults, name), count) for name in SETTINGS}
    batch = Batch(problem, 53, x, parameters, settings, range(count))
    (outcome,) = solve_batch(batch, [build_method("guarded")])
    return outcome.runs, outcome.runs["status"] == Status.CONVERGED
