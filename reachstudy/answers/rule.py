"""The one rule: each verdict is a share of a measured size. docs/solved.md states it."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reachstudy.answers.record import INFEASIBLE, Answers

SOLVED_TOLERANCE = 1e-5
_LOOSEST_FEASIBILITY = 1e-3
_ROUNDING = 4 * np.finfo(float).eps
_NOISES = 6  # noise levels that a run may be off by
_CLEARLY = 0.1  # of the allowed error: runs that beat a stated optimum by this much replace it
_ROUNDED_DIGITS = 3  # an optimum with fewer, such as 0 or 0.5, is taken to be exact
# Near a minimum the objective goes as the square of the distance, so these two match.
_OTHER_OBJECTIVE, OTHER_PLACE = 1e-4, 1e-2


class Ends(NamedTuple):
    """Where some runs ended. `violations` has a row for each constraint."""

    case: np.ndarray
    at_a_point: np.ndarray
    objective: np.ndarray
    violations: np.ndarray
    excess: np.ndarray | None = None  # violation over `tolerance`, for a case that has no sizes


class Sizes(NamedTuple):
    """With a column for each case."""

    variables: np.ndarray
    objective: np.ndarray
    constraints: np.ndarray


def charge(ends: Ends, answers: Answers) -> np.ndarray:
    """At least what each run's objective has gained from its violations."""
    return (answers.charges[ends.case].T * ends.violations).sum(axis=0)


@dataclass(frozen=True)
class Judge:
    """For one problem. Its arrays have a value for each case, and NaN for none."""

    answers: Answers
    sign: float  # 1 to maximise, -1 to minimise
    stated: np.ndarray
    tolerance: float = SOLVED_TOLERANCE

    @property
    def feasibility(self) -> float:
        return min(max(self.tolerance, SOLVED_TOLERANCE), _LOOSEST_FEASIBILITY)

    @property
    def found(self) -> np.ndarray:
        return self.answers.objective

    @cached_property
    def sizes(self) -> Sizes:
        """A case that has none goes by absolute thresholds."""
        answers, has_sizes = self.answers, self.answers.is_examined
        objective = np.where(has_sizes, answers.size, np.fmax(1, abs(self.found)))
        return Sizes(np.where(has_sizes, answers.sizes.T, 1.0), objective, answers.scales.T)

    @property
    def finest(self) -> np.ndarray:
        """Each variable's least size in any examined case: how closely a point must be shown."""
        answers = self.answers
        return np.fmin.reduce(answers.sizes[answers.is_examined], axis=0, initial=np.inf)

    @cached_property
    def allowed(self) -> np.ndarray:
        """The largest error in the objective that counts as solved."""
        floor = _ROUNDING * np.fmax(abs(self.found), abs(self.stated))
        floor = np.fmax(floor, _NOISES * self.answers.noise)
        size = self.sizes.objective
        return np.where(size < 0, -1.0, np.fmax(self.tolerance * size, floor))

    @cached_property
    def allowances(self) -> np.ndarray:
        """The largest violation of each constraint that counts as feasible."""
        return self.feasibility * self.sizes.constraints + _NOISES / 2 * self.answers.noises.T

    @cached_property
    def is_beaten(self) -> np.ndarray:
        margin = np.where(self.answers.is_verified, _CLEARLY, 1) * self.allowed
        floor = np.fmax(_ROUNDING * abs(self.stated), _NOISES * self.answers.noise)
        return self.sign * (self.found - self.stated) > np.maximum(margin, floor)

    @cached_property
    def is_coarse(self) -> np.ndarray:
        """The best run misses or beats the stated optimum, but rounds to it."""
        gap = abs(self.found - self.stated)
        coarse = self.is_beaten | (gap > self.allowed)
        for case in np.flatnonzero(coarse):
            _, digits, exponent = Decimal(repr(float(self.stated[case]))).normalize().as_tuple()
            is_rounded = len(digits) >= _ROUNDED_DIGITS
            coarse[case] = is_rounded and gap[case] <= 10.0 ** int(exponent) / 2
        return coarse

    @cached_property
    def best(self) -> np.ndarray:
        return np.where(np.isnan(self.stated) | self.is_beaten, self.found, self.stated)

    @np.errstate(all="ignore")
    def shortfall(self, ends: Ends) -> np.ndarray:
        """Each run's worst violation, in allowances; infinite without a point."""
        worst = np.zeros(len(ends.case))
        for violation, allowed in zip(ends.violations, self.allowances, strict=True):
            worst = np.maximum(worst, np.where(violation == 0, 0, violation / allowed[ends.case]))
        if ends.excess is not None:
            worst = np.where(self.answers.is_examined[ends.case], worst, ends.excess)
        return np.where(ends.at_a_point & ~np.isnan(worst), worst, np.inf)

    def feasible(self, ends: Ends) -> np.ndarray:
        """No point is, if the best is found not to be: it only has a tolerance to lean on."""
        return (self.shortfall(ends) <= 1) & ~self._is_impossible[ends.case]

    @cached_property
    def _is_impossible(self) -> np.ndarray:
        return self.answers.optimality == INFEASIBLE

    def error(self, ends: Ends) -> np.ndarray:
        return abs(ends.objective - self.best[ends.case])

    def solved(self, ends: Ends) -> np.ndarray:
        return self.feasible(ends) & (self.error(ends) <= self.allowed[ends.case])

    def reached_the_best(self, ends: Ends) -> np.ndarray:
        """The best that was found, whatever optimum is stated."""
        gap = abs(ends.objective - self.found[ends.case])
        return self.feasible(ends) & (gap <= self.allowed[ends.case])

    def moved(self, then: Ends, now: Ends, shift: np.ndarray) -> np.ndarray:
        """Which runs end elsewhere than they did. `shift` is the change in x, a row a variable."""
        sizes, case = self.sizes, then.case
        least = _ROUNDING * abs(then.objective)
        with np.errstate(invalid="ignore"):
            far = abs(now.objective - then.objective) > np.maximum(
                _OTHER_OBJECTIVE * sizes.objective[case], least
            )
            far |= (abs(shift) > OTHER_PLACE * sizes.variables[:, case]).any(axis=0)
            # A run on the very edge of feasibility may cross it by rounding alone.
            nearer, further = np.sort([self.shortfall(then), self.shortfall(now)], axis=0)
            far |= (nearer <= 1) & (further > _OTHER_OBJECTIVE / SOLVED_TOLERANCE)
        return (then.at_a_point != now.at_a_point) | (then.at_a_point & far)
