"""What holds at a refined point: the sizes there, what binds, and the multipliers.

Every size is a change in the problem's own units, found at the point alone. docs/solved.md states
them. The limits are the constraints, then x - lower, then upper - x.
"""

from functools import cached_property

import numpy as np

from reachstudy.answers.arrays import alike, diagonal, finite, quantile
from reachstudy.answers.sizes import variable_sizes
from reachstudy.answers.subject import Slopes, Solved, Subject
from reachstudy.answers.zeros import NOISES
from reachstudy.methods.guarded.tunables import BLURRED, CANCELLED, CLEARLY, EPSILON, WIDTH

_AT_A_BOUND = 2.0**-40  # of a variable's size
_BENT = 16.0  # times a constraint's slopes or its value, in its size
_SHARPENING = 2.0**-8  # of a size: a longer Newton step is not to be trusted
_TIED = 2.0**-16  # of the objective's change over the probes: the most that may count as none
_STATIONARY = 2.0**-16  # of the terms of the Lagrangian's slope


def _with_their_signs(
    normals: np.ndarray, pull: np.ndarray, is_signed: np.ndarray, accuracy: float
) -> np.ndarray:
    """The smallest multipliers that best explain the pull, with none that is marked below 0."""
    from scipy.optimize import lsq_linear

    unit, box = abs(pull).max(), (np.where(is_signed, 0, -np.inf), np.inf)
    matrix = np.vstack([normals.T, accuracy * np.eye(len(normals))])
    return unit * lsq_linear(matrix, np.pad(pull / unit, (0, len(normals))), box, "bvls").x


class Point:
    def __init__(self, subject: Subject, solved: Solved) -> None:
        self.subject, self.x, self.values = subject, solved.x, solved.values
        self.solved = solved
        (count, self.n), self.m = self.x.shape, self.values.shape[1] - 1
        self.is_equality = np.arange(self.m + 2 * self.n) < subject.equalities
        self.slack = np.hstack([self.values[:, 1:], self.x - subject.lower, subject.upper - self.x])
        self.is_in_a_valley = np.isfinite(subject.spreads).all(axis=1)  # and measured along it
        slopes = self._take(np.zeros((count, self.m)))
        self.sizes, self.is_zero, self.is_guessed = variable_sizes(subject, solved, slopes)
        self.strides = np.minimum(self.sizes, subject.upper - subject.lower) / 2
        self.probed = subject.along_the_axes(solved, self.strides)
        by_slopes, by_values = self._constraint_sizes()
        self._explain(by_slopes)
        if (by_slopes != by_values)[~self.is_regular].any():
            self._explain(np.where(self.is_regular[:, None], by_slopes, by_values))

    def _explain(self, scales: np.ndarray) -> None:
        """By the limits that bind, if the constraints have these sizes. The level of the noise, the
        curvature and the stakes are the Lagrangian's, with each variable in its size."""
        self.scales = np.hstack([scales, self.sizes, self.sizes])
        self._find_what_binds()
        self._find_multipliers()
        if (multipliers := self.multipliers[:, : self.m]).any():
            self._take(multipliers)
        self.level = self.noise[:, 0] + (abs(multipliers) * self.noise[:, 1:]).sum(axis=1)
        self.curvature = self.hessian * self.sizes[:, None] * self.sizes[..., None]
        self.stakes = self.terms + abs(self.curvature).sum(axis=2)  # all that each slope is made of
        self.is_regular = self._is_regular()

    def _take(self, multipliers: np.ndarray) -> Slopes:
        slopes = self.subject.slopes(self.x, multipliers)
        self.steep = np.where(np.isinf(slopes.gradients[:, 0]), slopes.gradients[:, 0], 0)
        self.is_smooth = np.isfinite(slopes.gradients).all(axis=(1, 2))
        slopes = Slopes._make(map(finite, slopes))
        self.gradients, self.hessian, self.noise, errors, curvatures, self._surveyed_errors = slopes
        self.hessian *= abs(self.hessian) > 4 * np.sqrt(errors[:, None] * errors[..., None])
        curvatures *= abs(curvatures) > 4 * errors
        self.curvature_errors = errors
        return slopes

    def _constraint_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The sum of each one's terms: by its slopes, where those hold; and by its values too.

        One as flat as x² <= 0 has only its values to go by. But so far from the point, those of a
        small circle about a far centre would drown its slopes.
        """
        slopes, values = self.gradients[:, 1:] * self.sizes[:, None], abs(self.values[:, 1:])
        bends = finite(np.fmin(*abs(self.probed))).swapaxes(1, 2)[:, 1:]
        linear, whole = abs(slopes).sum(axis=2), np.maximum(abs(slopes), bends).sum(axis=2)
        most = _BENT * np.maximum(linear, values)
        is_sound = values > self.subject.accuracy * linear
        is_sound &= self.subject.unmet(self.values) == 0
        if (is_open := (whole > most) & ~is_sound).any():
            rises = CLEARLY * (values + self.noise[:, 1:])
            moves = (
                finite(rises / linear * is_open)[..., None] * np.sign(slopes) * self.sizes[:, None]
            )
            ahead, behind = (
                diagonal(self.subject.changes(self.x, self.values, sign * moves)[..., 1:]) * sign
                for sign in (1, -1)
            )
            is_sound |= np.fmax(abs(ahead - rises), abs(behind - rises)) < rises / 2
        return np.where(is_sound, np.minimum(whole, most), whole), whole

    def _find_what_binds(self) -> None:
        subject, rest = self.subject, slice(self.m, None)
        leeway = _AT_A_BOUND * self.scales
        leeway[:, : self.m] = subject.accuracy / 16 * self.scales[:, : self.m]
        leeway[:, : self.m] += NOISES / 4 * self.noise[:, 1:]
        self.binds = self.is_equality | (self.slack <= leeway)
        self.binds[:, rest] &= np.hstack([self.steep >= 0, self.steep <= 0])  # it falls inward

    def holds(self, values: np.ndarray, cases: np.ndarray, share: float = 0) -> np.ndarray:
        """Whether these values meet the constraints, within the noise and a share of the scales."""
        allowed = (share or self.subject.accuracy) * self.scales[cases, : self.m]
        allowed += NOISES / 2 * self.noise[cases, 1:]
        return (self.subject.unmet(values) <= allowed).all(axis=1) & np.isfinite(values[:, 0])

    def normals(self, cases: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Of the limits that are marked, with each in its scale and each variable in its size."""
        own, scales = limits[: self.m], self.scales[cases, : self.m]
        rows = self.gradients[cases, 1:][:, own] * self.sizes[cases, None] / scales[:, own, None]
        bounds = np.vstack([np.eye(self.n), -np.eye(self.n)])[limits[self.m :]]
        return np.hstack([finite(rows), np.broadcast_to(bounds, (len(cases), *bounds.shape))])

    def _find_multipliers(self) -> None:
        """By least squares. Where the normals are dependent, these are one choice among many."""
        self.multipliers, pull = np.zeros(self.slack.shape), self.gradients[:, 0] * self.sizes
        self.left_over, self.terms, accuracy = pull.copy(), abs(pull), self.subject.accuracy
        for limits, cases in alike(self.binds):
            if not limits.any():
                continue
            normals, is_signed = self.normals(cases, limits), ~self.is_equality[limits]
            inverse = np.linalg.pinv(normals, rcond=accuracy)
            found, projections = (pull[cases, None] @ inverse)[:, 0], normals @ inverse
            is_dependent = diagonal(projections).sum(axis=1) < limits.sum() - 1 / 2
            for k in np.flatnonzero(is_dependent & (found[:, is_signed] < 0).any(axis=1)):
                exactly_so = projections[k] @ normals[k]
                found[k] = _with_their_signs(exactly_so, pull[cases[k]], is_signed, accuracy)
            self.left_over[cases] -= (found[:, None] @ normals)[:, 0]
            self.terms[cases] += abs(found[..., None] * normals).sum(axis=1)
            self.multipliers[np.ix_(cases, limits)] = finite(found / self.scales[cases][:, limits])

    @property
    def outward_bounds(self) -> np.ndarray:
        """The one that each variable would meet on its way from 0."""
        return np.where(self.x < 0, self.subject.lower, self.subject.upper)

    @property
    def outward_room(self) -> np.ndarray:
        """The multiple of each variable at which it would do so."""
        return abs(self.outward_bounds / self.x)

    @cached_property
    def is_on_a_bound(self) -> np.ndarray:
        below, above = np.split(self.binds[:, self.m :], 2, axis=1)
        return below | above

    @cached_property
    def weights(self) -> np.ndarray:
        """Of each function in the Lagrangian."""
        return np.hstack([np.ones((len(self.x), 1)), -self.multipliers[:, : self.m]])

    @cached_property
    def room(self) -> np.ndarray:
        """The share of each size that the box lets be tried."""
        width = self.subject.upper - self.subject.lower
        return np.where(width > 0, np.minimum(width / self.sizes, 1), 1)

    @cached_property
    def slope_errors(self) -> np.ndarray:
        """Of the Lagrangian, at the most."""
        return self._blurred_by(np.full(self.x.shape, self.subject.accuracy))

    @cached_property
    def likely_errors(self) -> np.ndarray:
        """The same, by what Newton's step would still mend. Far from 0, that is much less."""
        found = self._blurred_by(abs(self._newton_steps) + 16 * EPSILON)
        found += 4 * self._surveyed_errors * self.sizes
        return np.fmin(found, self.slope_errors) * ~self.is_in_a_valley[:, None]

    def _blurred_by(self, offsets: np.ndarray) -> np.ndarray:
        """A variable that is on a bound is exact, and blurs no other's slope."""
        blurs = abs(self.curvature) * (~self.is_on_a_bound[:, None] | np.eye(self.n, dtype=bool))
        return 16 * (self.subject.accuracy * self.terms + (blurs * offsets[:, None]).sum(axis=2))

    @cached_property
    def change(self) -> np.ndarray:
        """The objective's largest, a little way along the axes; but not up a cliff."""
        changes = finite(abs(self.probed[..., 0]))
        typical = np.maximum(quantile(changes.min(axis=0), 1 / 2), self.stakes.max(axis=1))
        return (changes * (changes <= CLEARLY * typical[:, None])).max(axis=(0, 2))

    @cached_property
    def kink_terms(self) -> np.ndarray:
        """On a kink, about the sum of the objective's terms on the steeper side; else 0."""
        if not self.is_kinked.any():
            return np.zeros(len(self.x))
        lengths = WIDTH * self.x * self.is_kinked[:, None]
        changes = self.subject.along_the_axes(self.solved, lengths)[..., 0]
        return np.asarray(finite(abs(changes)).max(axis=0).sum(axis=1) / WIDTH)

    @cached_property
    def share_of_the_kink(self) -> np.ndarray:
        """The objective as a share of those terms."""
        return np.asarray(abs(self.values[:, 0]) / self.kink_terms)

    @cached_property
    def tie(self) -> np.ndarray:
        """Two solves whose objectives differ by less have found the same value."""
        resolution = (self.stakes * ~self.is_on_a_bound).max(axis=1)
        resolution *= self.subject.accuracy**2 * 2.0**-12 * ~self.is_in_a_valley
        on_a_kink = self.terms.max(axis=1) / 4 * ~self.is_regular + self.change * self.is_kinked
        on_a_kink *= self.subject.accuracy / 16
        # The floor of a kink that dwarfs the objective is found to a share of its height.
        floor = 4 * (BLURRED * abs(self.values[:, 0]) + CANCELLED * self.kink_terms)
        on_a_kink = np.where(self.kink_terms > 0, np.minimum(on_a_kink, floor), on_a_kink)
        # On an edge, slopes have no limit.
        most = np.where(self.change > 0, _TIED * self.change, np.inf)
        return 4 * NOISES * self.level + np.fmin(resolution + on_a_kink, most)

    @cached_property
    def is_kinked(self) -> np.ndarray:
        return self.subject.is_kinked(self.x, self.sizes)

    @cached_property
    def is_stationary(self) -> np.ndarray:
        """To the last bits of its slopes, so that no step could have been expected to gain."""
        allowed = self.subject.accuracy / 64 * self.stakes
        return self.is_regular & (abs(self.left_over) <= allowed).all(axis=1)

    def _is_regular(self) -> np.ndarray:
        """Whether multipliers explain the point. On a kink or an edge they do not."""
        blur = np.sqrt(self.level[:, None] * self.stakes) + self.level[:, None]
        allowed = _STATIONARY * self.stakes + NOISES * blur
        allowed += self.subject.accuracy * self.terms.max(axis=1, keepdims=True)
        return self.is_smooth & ~self.is_kinked & (abs(self.left_over) <= allowed).all(axis=1)

    @cached_property
    def is_priced(self) -> np.ndarray:
        """Whether the multipliers are the best objective's slopes. One constraint with next to no
        gradient, as x² <= 0 has, spoils them all."""
        slopes = (abs(self.gradients[:, 1:]) * self.sizes[:, None]).sum(axis=2)
        is_vanishing = slopes < np.sqrt(self.subject.accuracy) * self.scales[:, : self.m]
        return self.is_regular & ~(is_vanishing & self.binds[:, : self.m]).any(axis=1)

    @cached_property
    def _newton_steps(self) -> np.ndarray:
        """On the optimality conditions, in sizes."""
        subject, steps = self.subject, np.zeros(self.x.shape)
        unit = np.maximum(self.stakes.max(axis=1), 1e-300)
        for limits, cases in alike(self.binds & self.is_regular[:, None]):
            normals, size = self.normals(cases, limits), self.n + limits.sum()
            system = np.zeros((len(cases), size, size))
            system[:, : self.n, : self.n] = self.curvature[cases] / unit[cases, None, None]
            system[:, self.n :, : self.n], system[:, : self.n, self.n :] = normals, normals.mT
            sides = (
                self.left_over[cases] / unit[cases, None],
                (self.slack / self.scales)[cases][:, limits],
            )
            inverse = np.linalg.pinv(finite(system), rcond=subject.accuracy, hermitian=True)
            steps[cases] = -(inverse[:, : self.n] @ finite(np.hstack(sides))[..., None])[..., 0]
        return steps

    def sharpened(self, is_wanted: np.ndarray) -> Solved:
        """After Newton's step, which goes on where the objective is too flat to show a gain. What
        binds at a bound is put on it."""
        subject, steps = self.subject, self._newton_steps
        steps = steps * (abs(steps).max(axis=1) < _SHARPENING)[:, None]
        below, above = np.split(self.binds[:, self.m :], 2, axis=1)
        x = np.clip(self.x + steps * self.sizes, subject.lower, subject.upper)
        x = np.where(below, subject.lower, np.where(above, subject.upper, x))
        values = subject.values(x, subject.everyone)
        gain = (abs(self.multipliers[:, : self.m]) * self.subject.unmet(self.values)).sum(axis=1)
        is_kept = values[:, 0] <= self.values[:, 0] + 4 * NOISES * self.level + 2 * gain
        kept = (is_kept & is_wanted & self.holds(values, subject.everyone))[:, None]
        return self.solved._replace(
            x=np.where(kept, x, self.x), values=np.where(kept, values, self.values)
        )
