"""Measure a problem's sizes, by evaluating it around some points."""

import math
from collections.abc import Callable

import numpy as np

from reachstudy.compiler import load_compiler
from reachstudy.engine.interpreted import FunctionEvaluator
from reachstudy.judge.sizes import Around, Sizes, measure
from reachstudy.problems.problem import Problem


def measure_problem(
    problem: Problem,
    points: np.ndarray,
    starts: np.ndarray,
    cases: np.ndarray,
    on_evaluation: Callable[[], None] = lambda: None,
) -> Sizes | None:
    """None if a model fails at a point itself. Elsewhere, a failure makes a probe undefined."""
    lower, upper = (
        np.outer(bound, np.ones(len(cases))) for bound in (problem.lower, problem.upper)
    )
    if not problem.code:
        formulas = load_compiler().compile_formulas(problem)
        around = Around(lambda x, _: formulas.evaluate(x), problem.equalities, points, lower, upper)
        return measure(around, starts)
    with problem.code.loaded() as function:
        model = FunctionEvaluator(function, problem, points[:, 0], math.inf)
        if model.failure:
            return None

        def evaluate(x: np.ndarray, _: np.ndarray) -> np.ndarray:
            columns = []
            for point in x.T:
                on_evaluation()
                model.failure = None
                columns.append(model.evaluate(point[:, None]))
            return np.hstack(columns)

        return measure(Around(evaluate, model.equalities, points, lower, upper), starts)
