"""Local solves of a problem's formulas, from a column of x for each column of parameters."""

import numpy as np

from reachstudy.answers.subject import Formulas
from reachstudy.answers.zeros import zeros
from reachstudy.engine.outcome import Status
from reachstudy.problems.problem import Problem


@np.errstate(all="ignore")
def polished(
    problem: Problem, x: np.ndarray, parameters: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends, their objectives, and which of them have converged."""
    subject = Formulas(problem, parameters)
    is_zero, points, *_ = zeros(subject, x.T, subject.values(x.T, subject.everyone), 0.0)
    solved = subject.refine(points, sizes.T, is_zero)
    return solved.x.T, -problem.sign * solved.values[:, 0], solved.status == Status.CONVERGED


@np.errstate(all="ignore")
def shifted_optima(
    problem: Problem,
    x: np.ndarray,
    parameters: np.ndarray,
    sizes: np.ndarray,
    shifts: dict[int, np.ndarray],
) -> np.ndarray:
    """The best objectives with these constraints at C in place of 0; NaN if none is found."""
    subject = Formulas(problem, parameters)
    added = np.zeros((problem.functions - 1 + 2 * len(x), x.shape[1]))
    added[list(shifts)] = np.negative(list(shifts.values()))
    solved = subject.shifted(x.T, subject.everyone, sizes.T, added.T, parameters)
    return np.where(solved.status == Status.CONVERGED, -problem.sign * solved.values[:, 0], np.nan)
