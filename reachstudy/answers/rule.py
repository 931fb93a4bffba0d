"""The one rule: each verdict is a share of a measured size. docs/solved.md states it."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reachstudy.answers.sizes import Sizes

SOLVED_TOLERANCE = 1e-5
_LOOSEST_FEASIBILITY = 1e-3
_ROUNDING = 4 * np.finfo(float).eps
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


class Best(NamedTuple):
    """Each case's best run: NaN, and an id of -1, where none ended at a point."""

    objective: np.ndarray
    charge: np.ndarray
    shortfall: np.ndarray
    run_id: np.ndarray
    x: np.ndarray


def shortfall(ends: Ends, sizes: Sizes) -> np.ndarray:
    """Each run's worst violation, as a share of its constraint's size; infinite without a point."""
    worst = np.where(ends.at_a_point, 0.0, np.inf)
    with np.errstate(all="ignore"):
        for violation, size in zip(ends.violations, sizes.constraints, strict=True):
            worst = np.maximum(worst, np.where(violation == 0, 0, violation / size[ends.case]))
    return np.where(np.isnan(worst), np.inf, worst)


def charge(ends: Ends, sizes: Sizes) -> np.ndarray:
    """At least what each run's objective has gained from its violations."""
    total = np.zeros(len(ends.case))
    with np.errstate(all="ignore"):
        for violation, *own in zip(ends.violations, *sizes[2:5], strict=True):
            size, price, order = (values[ends.case] for values in own)
            total += price * violation
            if (is_flat := order > 1).any():
                total += np.where(
                    is_flat, sizes.objective[ends.case] * np.sqrt(violation / size), 0
                )
    return total


@dataclass(frozen=True)
class Judge:
    """For one problem. Its arrays have a value for each case, and NaN for none."""

    sizes: Sizes
    sign: float  # 1 to maximise, -1 to minimise
    best_run: Best
    stated: np.ndarray
    tolerance: float = SOLVED_TOLERANCE
    is_measured: bool = True

    @property
    def feasibility(self) -> float:
        return min(max(self.tolerance, SOLVED_TOLERANCE), _LOOSEST_FEASIBILITY)

    @cached_property
    def found(self) -> np.ndarray:
        """The objective of the best feasible run."""
        return np.where(
            self.best_run.shortfall <= self.feasibility, self.best_run.objective, np.nan
        )

    @cached_property
    def allowed(self) -> np.ndarray:
        """The largest error in the objective that counts as solved."""
        floor = _ROUNDING * np.fmax(abs(self.found), abs(self.stated))
        return np.fmax(self.tolerance * self.sizes.objective, floor)

    @cached_property
    def is_beaten(self) -> np.ndarray:
        lead = self.sign * (self.found - self.stated) - self.best_run.charge
        return lead > np.maximum(_CLEARLY * self.allowed, _ROUNDING * abs(self.stated))

    @cached_property
    def is_coarse(self) -> np.ndarray:
        """The best run misses or beats the stated optimum, but rounds to it."""
        gap = abs(self.found - self.stated)
        coarse = self.is_beaten | (gap > self.allowed + self.best_run.charge)
        for case in np.flatnonzero(coarse):
            _, digits, exponent = Decimal(repr(float(self.stated[case]))).normalize().as_tuple()
            is_rounded = len(digits) >= _ROUNDED_DIGITS
            coarse[case] = is_rounded and gap[case] <= 10.0 ** int(exponent) / 2
        return coarse

    @cached_property
    def best(self) -> np.ndarray:
        return np.where(np.isnan(self.stated) | self.is_beaten, self.found, self.stated)

    def feasible(self, ends: Ends) -> np.ndarray:
        return shortfall(ends, self.sizes) <= self.feasibility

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
            nearer, further = np.sort([shortfall(then, sizes), shortfall(now, sizes)], axis=0)
            far |= (nearer <= self.feasibility) & (further > _OTHER_OBJECTIVE)
        return (then.at_a_point != now.at_a_point) | (then.at_a_point & far)
