"""Measure a problem's sizes, by evaluating it around a point in each of some cases."""

from collections.abc import Callable

import numpy as np

from reachstudy.answers.sizes import Around, Sizes, measure
from reachstudy.engine.interpreted import FunctionEvaluator
from reachstudy.engine.vectorized import VectorizedEvaluator
from reachstudy.methods.batch import evaluating
from reachstudy.problems.problem import Problem


def measure_problem(
    problem: Problem,
    points: np.ndarray,
    starts: np.ndarray,
    parameters: np.ndarray,
    on_evaluation: Callable[[], None] = lambda: None,
) -> Sizes | None:
    """None if a model fails at a point itself. Elsewhere, a failure makes a probe undefined."""
    box = (np.broadcast_to(side, points.shape) for side in problem.box(parameters))
    if not problem.code:
        with evaluating(problem, points, parameters) as formulas:
            return measure(Around(formulas.evaluate, formulas.equalities, points, *box), starts)
    kind = VectorizedEvaluator if problem.is_vectorized else FunctionEvaluator
    with problem.code.loaded() as function:
        models = []
        for case in range(points.shape[1]):
            on_evaluation()
            models.append(kind(function, problem, points[:, [case]], parameters[:, [case]], np.inf))
        if any(m.failure or m.undefined or m.constraints != models[0].constraints for m in models):
            return None

        def evaluate(x: np.ndarray, cases: np.ndarray) -> np.ndarray:
            columns = []
            for point, case in zip(x.T.tolist(), cases, strict=True):
                on_evaluation()
                models[case].failure = None
                columns.append(models[case].at(0)(point))
            return np.array(columns).T

        return measure(Around(evaluate, models[0].equalities, points, *box), starts)
