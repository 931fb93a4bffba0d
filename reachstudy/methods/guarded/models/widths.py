"""The widths of differences: enough to stand out from the noise, and within a parabola's reach.

Forward and central differences disagree under noise, in a narrow feature, or on a kink. Measuring
the noise tells the first, and narrowing tells the second from the third.
"""

from typing import NamedTuple

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models import stencils
from reachstudy.methods.guarded.models.noise import Noise
from reachstudy.methods.guarded.models.program import Program, row_sums
from reachstudy.methods.guarded.models.stencils import Parabolas
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import EPSILON, MOST_NARROWINGS, NARROWING, SIGNAL, WIDTH


class _Changes(NamedTuple):
    """Over one width. The axes are the run, the variable and the function."""

    linear: np.ndarray
    quadratic: np.ndarray
    gaps: np.ndarray  # between forward and central differences


def _changes(axes: Parabolas, chords: np.ndarray, functions: int) -> _Changes:
    steps, slopes = abs(axes.steps)[..., None], axes.slopes[..., :functions]
    return _Changes(
        abs(slopes) * steps,
        abs(axes.curvatures[..., :functions]) * steps * steps,
        abs(chords[..., :functions] - slopes) * steps,
    )


def _prices(
    s: State, runs: np.ndarray, changes: _Changes, widths: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """Of each function in the Lagrangian. Without a multiplier, it is a scale for a scale."""
    scales = ((changes.linear[..., 0] + changes.quadratic[..., 0] / widths) / widths).max(axis=1)
    known = np.insert(abs(s.at.multipliers[runs, : s.alpha.shape[1]]), 0, 1, axis=1)[:, None]
    return np.where(known > 0, known, scales[:, None, None] / terms)


class Widths:
    def __init__(self, runs: int, n: int, noise: Noise, equalities: int) -> None:
        self.noise, self.equalities = noise, equalities
        self.central = np.full((runs, n), WIDTH)  # in sizes
        self.shares = np.full((runs, n), WIDTH)  # of those, that forward differences take
        self.is_unsettled = np.zeros(runs, bool)  # as between the two hinges of a dead zone

    def forward(self, runs: np.ndarray) -> np.ndarray:
        return self.central[runs] * self.shares[runs]

    def is_noisy(self, runs: np.ndarray) -> np.ndarray:
        return (self.shares[runs] > tunables.NOISY).any(axis=1)

    def widen_again(self, runs: np.ndarray) -> None:
        self.central[runs] = np.maximum(self.central[runs], WIDTH)

    def narrow_if_biased(self, s: State, program: Program, runs: np.ndarray) -> np.ndarray:
        """Where truncation could explain the gain that a stalled step has promised. Unlike noise,
        it falls to a quarter as a width is halved. Says which runs have narrowed."""
        weights = np.insert(-s.at.multipliers[runs, : s.alpha.shape[1]], 0, 1, axis=1)
        widths, own = self.central[runs] * s.sizes[runs], slice(program.functions)
        found = [stencils.parabolas(s, program, runs, widths / k) for k in (1, 2, 4)]
        slopes = [program.weighted(axes.slopes[..., own], weights) for axes in found]
        bias, less = np.diff(slopes, axis=0)
        gains = bias * bias / abs(program.weighted(found[0].curvatures[..., own], weights))
        is_biased = abs(bias - 4 * less) < abs(bias) / 4
        is_biased &= tunables.CLEARLY * gains > s.step["error"][runs, None]
        self.central[runs] /= np.where(is_biased, NARROWING, 1)
        return is_biased.max(axis=1)

    def choose(
        self,
        s: State,
        program: Program,
        runs: np.ndarray,
        chords: np.ndarray,
        measurements: np.ndarray,
    ) -> tuple[Parabolas, np.ndarray]:
        """Returns the parabolas of the widths that it settles on, and which runs are on a kink.

        `chords` are the runs' forward slopes, or NaN; `measurements` count their earlier calls.
        """
        has_looked = self.noise.measured[runs].any(axis=1) | (measurements >= tunables.ONE_SIDED)
        self.noise.measure(s, program, runs[has_looked], self.central)
        narrowings, rows = np.zeros(s.sizes[runs].shape, int), np.arange(len(runs))
        found = None
        for _ in range(tunables.MOST_WIDTHS):
            some = runs[rows]
            before = self.central[some]
            axes = stencils.parabolas(s, program, some, before * s.sizes[some])
            found = found or axes
            for whole, part in zip(found, axes, strict=True):
                whole[rows] = part
            chords = self._chords(s, program, some, axes, chords, measurements[rows] == 0)
            changes = _changes(axes, chords, program.functions)
            is_careful = measurements[rows] > tunables.ONE_SIDED

            noise = self.noise.levels(s, program, some, axes.slopes)
            is_blind = ~(changes.linear + changes.quadratic).any(axis=1)
            looks = self._disagree(some, changes, noise, is_careful).any(axis=1)
            looks = (looks | is_blind.any(axis=1)) & ~has_looked[rows]
            self.noise.measure(s, program, some[looks], self.central)
            has_looked[rows[looks]] = True

            noise = self.noise.levels(s, program, some, axes.slopes)
            narrowings[rows] += (is_odd := self._disagree(some, changes, noise, is_careful))
            self._adjust(s, some, changes, noise, is_odd, narrowings[rows])
            if not len(rows := rows[(self.central[some] != before).any(axis=1)]):
                break
            chords = np.full((len(rows), *chords.shape[1:]), np.nan)
        assert found
        self.is_unsettled[runs] = np.isin(runs, runs[rows])
        return found, self._settle(s, runs, narrowings)

    def _chords(
        self,
        s: State,
        program: Program,
        runs: np.ndarray,
        axes: Parabolas,
        chords: np.ndarray,
        is_first: np.ndarray,
    ) -> np.ndarray:
        """Those that are missing. At first, one point that bears the parabolas out will do."""
        is_missing = np.isnan(chords[:, 0, 0])
        if is_first.any() and not program.has_factor:
            own, new = runs[is_first], axes.of(is_first)
            is_missing[is_first] = ~stencils.bear_out(s, program, own, new, self.shares[own])
            chords[is_first] = new.slopes
        if len(own := runs[is_missing]):
            at, widths = (s.at.x[own], s.at.values[own]), self.forward(own) * s.sizes[own]
            chords[is_missing] = stencils.forward(s, program, own, *at, widths)[0]
        return chords

    def _disagree(
        self, runs: np.ndarray, changes: _Changes, noise: np.ndarray, is_careful: np.ndarray
    ) -> np.ndarray:
        """In each variable, by more than curvature or noise explains."""
        shares, steepest = self.shares[runs, :, None], changes.linear.max(axis=1, keepdims=True)
        least = np.where(is_careful, 1 / 64, 1 / 4)  # kinks within the width may all but cancel
        explained = changes.quadratic * np.maximum(shares, least[:, None, None])
        explained += tunables.ODD * ~is_careful[:, None, None] * steepest
        # Noise in proportion to a constraint is far larger a width away than it measures at 0.
        terms = (changes.linear / self.central[runs, :, None]).max(axis=1, keepdims=True)
        is_noisy = self.noise.measured[runs, None, 1:] > tunables.CLEARLY * EPSILON * terms[..., 1:]
        explained[..., 1:] += tunables.FAINT * changes.linear[..., 1:] * is_noisy
        is_clear = changes.gaps > 2 * tunables.NOISES * noise[:, None] / shares
        return ((changes.gaps > explained) & is_clear).any(axis=2)

    def _adjust(
        self,
        s: State,
        runs: np.ndarray,
        changes: _Changes,
        noise: np.ndarray,
        is_odd: np.ndarray,
        narrowings: np.ndarray,
    ) -> None:
        """Once a variable's differences have disagreed, its width can only narrow."""
        widths, is_suspect = self.central[runs], narrowings > 0
        wanted, signal = self._above_the_noise(s, runs, changes, noise)
        is_another = abs(np.frexp(wanted / widths)[1] - 0.5) > 1  # by a factor of 2
        wanted = np.where(is_another & ~is_suspect, wanted, widths)
        wanted = np.where(is_odd & (narrowings <= MOST_NARROWINGS), widths / NARROWING, wanted)
        self.central[runs] = wanted
        is_idle = (signal == 0) & signal.any(axis=1, keepdims=True)  # that tells of no noise
        self.shares[runs] = np.where(
            is_suspect,
            np.maximum(self.shares[runs], tunables.LEAST_WIDTH / wanted),
            np.clip(2 / np.sqrt(signal), WIDTH, np.where(is_idle, tunables.NOISY, 1)),
        )

    def _above_the_noise(
        self, s: State, runs: np.ndarray, changes: _Changes, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The widths for that; and the present ones' signals, in noise levels: each variable's
        weakest among the noisy functions, or else its clearest.

        A function need not show a variable that it hardly has. Its noise must only not hide what
        that variable does to the Lagrangian.
        """
        widths, is_slack = self.central[runs], self._is_slack(s, runs, noise)[:, None]
        signals = changes.quadratic + changes.linear * np.minimum(widths, 1)[..., None]
        terms = (changes.linear / widths[..., None]).max(axis=1, keepdims=True)
        terms += abs(s.at.values[runs, None, : noise.shape[1]])
        is_noisy = self.noise.measured[runs, None] > tunables.CLEARLY * EPSILON * terms
        # So is the rounding of a large constant, or of a steep term that a bound holds.
        is_inside = s.is_free(runs)[..., None]
        felt = (signals / np.square(widths[..., None]) * is_inside).max(axis=1, keepdims=True)
        is_noisy |= (felt > 0) & (noise[:, None] > tunables.COARSE * felt)
        is_noisy &= ~is_slack
        if is_noisy.any():
            prices = _prices(s, runs, changes, widths, terms)
            joint = row_sums(np.where(is_slack | (terms == 0), 0, signals * prices))
            signals = np.where(is_noisy, np.fmax(signals, joint[..., None] / prices), signals)
        signals /= noise[:, None]
        clearest = np.fmax.reduce(signals, axis=2, initial=0.0)
        signal = np.fmin(clearest, np.where(is_noisy, signals, np.inf).min(axis=2))

        factors = np.maximum(np.sqrt(SIGNAL / signal), 1 / np.sqrt(np.sqrt(signal) * widths))
        factors = np.clip(factors, 1 / tunables.MOST_WIDENING, tunables.MOST_WIDENING)
        is_drowned = is_noisy[..., 0] & (signal == signals[..., 0]) & (signal < SIGNAL)
        widest = np.where(is_drowned, tunables.WIDEST_WIDTH, tunables.WIDE_WIDTH)
        room = np.maximum((s.upper - s.lower)[runs] / s.sizes[runs] / 4, WIDTH)
        wanted = np.clip(widths * factors, np.minimum(widths, WIDTH), widest)
        return np.minimum(wanted, room), signal

    def _is_slack(self, s: State, runs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Each function: an inequality that the last step has kept clear of."""
        functions = noise.shape[1]
        least = np.minimum(s.at.values[runs], s.trial.values[runs])[:, :functions]
        found = (least > tunables.CLEARLY * noise) & (s.memory["error"][runs, None] > 0)
        found[:, 1:] &= s.at.multipliers[runs, : functions - 1] == 0
        return found & (np.arange(functions) > self.equalities)

    def _settle(self, s: State, runs: np.ndarray, narrowings: np.ndarray) -> np.ndarray:
        """On a kink the narrowing is undone. A width of more than a size becomes the size."""
        is_kinked = narrowings.max(axis=1) > MOST_NARROWINGS
        own, counts = runs[is_kinked], narrowings[is_kinked]
        self.central[own] *= NARROWING ** np.minimum(counts, MOST_NARROWINGS)
        self.shares[own] = np.where(counts > 0, WIDTH, self.shares[own])
        growth = np.maximum(self.central[runs], 1)
        s.sizes[runs] *= growth
        self.central[runs] /= growth
        return is_kinked
