"""The slopes of the objective and the limits in each parameter, with the variables held.

A formula's are exact. Otherwise the step is widened until its effect stands out from the noise, and
then narrowed until two steps agree, so that neither a parameter's units nor its value has a say.
"""

import numpy as np

from reachstudy.answers.point import Point
from reachstudy.answers.subject import Formulas, Subject
from reachstudy.answers.zeros import NOISES
from reachstudy.methods.guarded.tunables import EPSILON

_FIRST = 2.0**-17  # of a parameter: the cube root of the rounding, for a central difference
_WIDEST, _NARROWEST = 1 / 4, 2.0**-40  # of it too
_FROM_ZERO = 2.0**-96, 2.0**44  # the narrowest and the widest step
_SIGNAL, _MOST_WIDENING = 2.0**16, 2.0**12  # noise levels; and from one step to the next
_AGREED, _KNOWN = 2.0**-16, 1 / 100  # errors, as shares of a slope: to stop at, and to state it


def stepped(parameters: np.ndarray, k: int, steps: np.ndarray | float) -> np.ndarray:
    moved = parameters.copy()
    moved[k] += steps
    return moved


def levels(subject: Subject, x: np.ndarray, cases: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The objective and the limits, at these parameters."""
    lower, upper = subject.problem.box(given)
    return np.hstack([subject.values(x, cases, given), x - lower.T, upper.T - x])


def partials(point: Point, x: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """(cases, parameters, 1 + limits), with 0 for a limit that does not bind.

    NaN where the two sides differ, where a function takes only whole numbers, or under noise.
    """
    subject, count = point.subject, len(point.subject.parameters)
    found = np.zeros((len(x), count, 1 + point.slack.shape[1]))
    is_exact = isinstance(subject, Formulas)
    if not (is_exact and subject.problem.bounds.constants) or subject.solver.program.has_hinges:
        here = levels(subject, x, cases, subject.parameters[:, cases])
        for k in range(count):
            found[:, k] = _Differences(point, x, cases, here, k).slopes()
    if isinstance(subject, Formulas):
        own = found[..., : 1 + point.m]
        own[:] = np.where(np.isnan(own), np.nan, subject.parameter_slopes(x, cases).swapaxes(1, 2))
    return np.where(np.insert(point.binds[cases], 0, True, axis=1)[:, None], found, 0)


class _Differences:
    """In one parameter. Their errors are weighed as they count in the Lagrangian."""

    def __init__(
        self, point: Point, x: np.ndarray, cases: np.ndarray, here: np.ndarray, k: int
    ) -> None:
        self.subject, self.x, self.cases, self.here, self.k = point.subject, x, cases, here, k
        self.counts = np.insert(point.binds[cases], 0, True, axis=1)
        self.prices = np.insert(abs(point.multipliers[cases]), 0, 1, axis=1)
        on_bounds = (self.prices[:, 1 + point.m :] * np.tile(abs(x), 2)).sum(axis=1)
        self.noise = point.level[cases] + EPSILON * (abs(here[:, 0]) + on_bounds)
        size = abs(self.subject.parameters[k, cases])
        self.steps = _FIRST * np.where(size > 0, size, 1)
        self.narrowest = np.where(size > 0, _NARROWEST * size, _FROM_ZERO[0])
        self.widest = np.where(size > 0, _WIDEST * size, _FROM_ZERO[1])

    def _sides(self, rows: np.ndarray) -> np.ndarray:
        """The slopes above and below."""
        cases, k, found = self.cases[rows], self.k, []
        given = self.subject.parameters[:, cases]
        for moved in (stepped(given, k, sign * self.steps[rows]) for sign in (1, -1)):
            rises = levels(self.subject, self.x[rows], cases, moved) - self.here[rows]
            found.append(np.where(self.counts[rows], rises, 0) / (moved - given)[k, :, None])
        return np.where(np.isinf(found), np.nan, found)

    def _priced(self, rows: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return (abs(slopes) * self.prices[rows]).sum(axis=-1)

    def _widen(self) -> np.ndarray:
        rows, sides = np.arange(len(self.x)), np.zeros((2, *self.here.shape))
        while len(rows):
            sides[:, rows] = self._sides(rows)
            rises = self._priced(rows, sides[:, rows]).max(axis=0) * self.steps[rows]
            lack = np.where(rises == 0, np.inf, _SIGNAL * self.noise[rows] / rises)
            is_faint = (lack > 1) & (self.steps < self.widest)[rows]
            rows, factors = rows[is_faint], np.minimum(2 * lack[is_faint], _MOST_WIDENING)
            self.steps[rows] = np.minimum(self.steps[rows] * factors, self.widest[rows])
        return sides

    def slopes(self) -> np.ndarray:
        sides, rows = self._widen(), np.arange(len(self.x))
        found, (errors, steepest) = np.full(self.here.shape, np.nan), np.zeros((2, len(rows)))
        while len(rows):
            wide, blur = sides[:, rows], self.noise[rows] / self.steps[rows]
            self.steps[rows] /= 4
            sides[:, rows] = self._sides(rows)
            found[rows], slope = wide.mean(axis=0), self._priced(rows, wide).max(axis=0)
            # Richardson's extrapolation of each side takes out a curvature, but not a kink.
            miss = self._priced(rows, (4 * sides[:, rows] - wide) / 3 - found[rows]).max(axis=0)
            blur += EPSILON * slope
            errors[rows] = miss + blur
            steepest[rows] = np.fmax(steepest[rows], slope * (slope > NOISES * blur))
            is_agreed = miss <= _AGREED * self._priced(rows, found[rows]) + 2 * NOISES * blur
            rows = rows[~is_agreed & (self.steps > self.narrowest)[rows]]
        slope = self._priced(np.arange(len(found)), found)
        is_none = (steepest == 0) | ((errors < _KNOWN * steepest) & (slope <= NOISES * errors))
        share = np.select([errors < _KNOWN * slope, is_none], [1, 0], np.nan)
        return found * share[:, None]
