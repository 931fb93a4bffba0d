"""Prices where gradients give none, as on a kink: the slope of f0*, by solving either side."""

import numpy as np

from reachstudy.answers.polishing import shifted_optima
from reachstudy.answers.rule import Judge
from reachstudy.problems.problem import Problem

_SHIFT = 2.0**-13  # of a constraint's size: small for its curvature, large for a solver's error
_ALIKE = 0.02  # slopes to the two sides that differ by more are a corner of f0* itself
_MOST_WORK = 10**6  # runs times variables cubed: some seconds


def all_prices(problem: Problem, judge: Judge, parameters: np.ndarray) -> np.ndarray:
    """The rise in the best f0 for a unit added to each constraint, with a column for each case."""
    prices = judge.sizes.prices.copy()
    rows, cases = np.nonzero(np.isnan(prices) & np.isfinite(judge.found))
    if not problem.graph or not 0 < 3 * len(cases) * len(problem.variables) ** 3 <= _MOST_WORK:
        return prices
    step, thrice = _SHIFT * judge.sizes.constraints[rows, cases], np.tile(cases, 3)
    shifts = {v: np.outer([1, 0, -1], step * (rows == v)).ravel() for v in set(rows.tolist())}
    found = shifted_optima(problem, judge.best_run.x[:, thrice], parameters[:, thrice], shifts)
    with np.errstate(invalid="ignore", divide="ignore"):
        below, above = problem.sign * np.diff(found.reshape(3, -1), axis=0) / step
    is_sure = abs(above - below) <= _ALIKE * abs(above + below)
    is_sure &= abs(found.reshape(3, -1)[1] - judge.found[cases]) <= judge.allowed[cases]
    prices[rows, cases] = np.where(is_sure, (below + above) / 2, np.nan)
    return prices
