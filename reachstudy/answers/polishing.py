"""Where `guarded` goes from some points, on a problem's formulas."""

from dataclasses import replace

import numpy as np

from reachstudy.engine.outcome import Columns, Status
from reachstudy.graph.graph import Graph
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


def shifted_optima(
    problem: Problem, x: np.ndarray, parameters: np.ndarray, shifts: dict[int, np.ndarray]
) -> np.ndarray:
    """The best objective near each column, with these constraints at C in place of 0.

    The shifts are more parameters, so all the shifted problems are one batch.
    """
    assert problem.graph
    nodes, outputs = list(problem.graph.nodes), list(problem.graph.outputs)
    for place, v in enumerate(shifts, len(parameters)):
        nodes += [("parameter", place), ("-", outputs[1 + v], len(nodes))]
        outputs[1 + v] = len(nodes) - 1
    shifted = replace(problem, graph=Graph(tuple(nodes), tuple(outputs), problem.graph.columns))
    runs, is_converged = polished(shifted, x, np.vstack([parameters, *shifts.values()]))
    return np.where(is_converged, runs["objective"], np.nan)  # a shift may leave nothing feasible
