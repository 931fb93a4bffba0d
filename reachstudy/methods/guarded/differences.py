"""A problem that gives only values: slopes by differences, with steps that suit its noise.

The Hessian follows by symmetric rank-one updates (Nocedal and Wright, 6.2), and is measured anew
near a stop or when steps fail. A sum of squares needs them only for its residuals' curvature.
"""

from typing import NamedTuple

import numpy as np

from reachstudy.compiler.packs import new_matrix
from reachstudy.engine.cycles import Runs
from reachstudy.engine.state import Evaluator
from reachstudy.methods.guarded import stencils, tunables
from reachstudy.methods.guarded.algebra import factorise
from reachstudy.methods.guarded.noise import measure_noise
from reachstudy.methods.guarded.program import Program, row_sums
from reachstudy.methods.guarded.scatter import direction, inside
from reachstudy.methods.guarded.state import Model, Pattern, State, Trial
from reachstudy.methods.guarded.tunables import EPSILON


class Survey(NamedTuple):
    """All that is known at some points, with the functions' axis before the variables'."""

    gradients: np.ndarray
    hessians: np.ndarray  # the Lagrangian's
    noise: np.ndarray
    doubts: np.ndarray  # of the Hessians' diagonals
    is_kinked: np.ndarray
    residuals: np.ndarray  # their Jacobians' transposes, each with the residuals as its last row


class Differences(Program):
    def __init__(self, runs: Runs, evaluator: Evaluator) -> None:
        super().__init__(runs, evaluator)
        (n, count), self.owners = runs.x0.shape, np.arange(evaluator.constraints)
        functions, self.lower = self.functions, np.tril_indices(n)
        starts = np.cumsum([0, *[n] * functions, *range(1, n + 1)])
        columns = np.append(np.tile(np.arange(n), functions), self.lower[1])
        self.pattern = Pattern(
            starts.astype(np.uint32), columns.astype(np.uint32), evaluator.equalities, np.ones(n)
        )
        self.reported, self.has_factor = functions * self.is_distorted, evaluator.residuals > 0
        self.rest = slice(
            self.reported + functions, self.reported + functions + evaluator.residuals
        )
        self.x, self.values_there = np.full((count, n), np.nan), np.zeros((count, self.rest.stop))
        self.jacobians = np.zeros((count, n, self.rest.stop))  # transposed, of all the values
        self.hessians, self.noise = np.zeros((count, n, n)), np.zeros((count, functions))
        # In sizes, of central differences; and the share of that which forward ones take.
        self.widths = np.full((count, n), tunables.WIDTH)
        self.shares = np.full((count, n), tunables.WIDTH)
        self.was_kinked = self.is_kinked.copy()
        self.measurements, self.looks, self.rejections, self.in_vain = np.zeros((4, count), int)

    def evaluate(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        values = self.evaluator.evaluate(x, runs, with_residuals=self.has_factor)
        np.negative(values[0], out=values[0])
        return np.vstack([values[: self.functions], values]) if self.is_distorted else values

    def _weights(self, s: State, runs: np.ndarray) -> np.ndarray:
        """Of the values, in the part of the Lagrangian that the Hessian is of."""
        weights = np.zeros((len(runs), self.rest.stop))
        weights[:, 0], weights[:, self.rest] = not self.has_factor, 2 * s.at.values[runs, self.rest]
        weights[:, 1 : self.functions] = -s.at.multipliers[runs, : self.functions - 1]
        return weights

    def linearise(self, s: State, model: Model, runs: np.ndarray) -> None:
        is_new = np.isnan(self.x[runs, 0])
        was_held = (self.x[runs] == s.lower[runs]) | (self.x[runs] == s.upper[runs])
        is_released = (was_held & (self.x[runs] != s.at.x[runs])).any(axis=1)
        s.memory["drift"][runs[is_released]] = np.inf  # its mixed terms may be unmeasured
        falls = abs(s.at.values[runs, 0] / self.values_there[runs, 0])
        self.noise[runs, 0] *= np.fmin(falls, 1)  # it may be in proportion
        is_noisy = (self.shares[runs] > tunables.NOISY).any(axis=1)
        is_central = (is_noisy | self._is_careful(runs)) & ~self.is_kinked[runs]
        if not self.has_factor and is_new.any():
            self.measure(s, model, runs[is_new], is_first=True)
            runs, is_central = runs[~is_new], is_central[~is_new]
        if len(own := runs[is_central]):
            axes = stencils.parabolas(s, self, own, self.widths[own] * s.sizes[own])
            self._update(s, own, s.at.x[own], s.at.values[own], self._refined(s, own, axes.slopes))
        if len(own := runs[~is_central]):
            self._update(s, own, *self._slopes(s, s.at.x[own], s.at.values[own], own))
        if len(runs):
            self._fill(s, model, runs, ~is_central)

    def _is_careful(self, runs: np.ndarray) -> np.ndarray:
        """Where the Hessian has been measured again and again, the problem is ill-conditioned."""
        return self.measurements[runs] > tunables.ONE_SIDED

    def _refined(self, s: State, runs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Central slopes, extrapolated with those of half the width (Richardson)."""
        chosen = self._is_careful(runs) & (self.shares[runs] <= tunables.NOISY).all(axis=1)
        own, slopes = runs[chosen], slopes.copy()
        finer = stencils.parabolas(s, self, own, self.widths[own] * s.sizes[own] / 2).slopes
        slopes[chosen] = (4 * finer - slopes[chosen]) / 3
        return slopes

    def _slopes(
        self, s: State, x: np.ndarray, values: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        widths = self.widths[runs] * self.shares[runs] * s.sizes[runs]
        if (is_kinked := self.is_kinked[runs]).any():  # so that the differences seldom straddle it
            own, x, values = runs[is_kinked], x.copy(), values.copy()
            offsets = (
                tunables.BESIDE * widths[is_kinked] * direction(self.spent[own] % 997, x.shape[1])
            )
            beside = inside(s, own, x[is_kinked], offsets)
            found = self.values(beside, own)
            rows = np.flatnonzero(is_kinked)[is_defined := np.isfinite(found).all(axis=1)]
            x[rows], values[rows] = beside[is_defined], found[is_defined]
        jacobians, steps = stencils.forward(s, self, runs, x, values, widths)
        jacobians[..., 0] -= steps / 2 * self.hessians[runs].diagonal(0, 1, 2)  # their bias
        return x, values, jacobians

    def slopes(
        self, s: State, x: np.ndarray, values: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        x, values, jacobians = self._slopes(s, x, values, runs)
        return x, values, jacobians[..., : self.functions].swapaxes(1, 2)

    def _update(
        self, s: State, runs: np.ndarray, x: np.ndarray, values: np.ndarray, jacobians: np.ndarray
    ) -> None:
        weights, sizes, move = self._weights(s, runs), s.sizes[runs], x - self.x[runs]
        before, after = (self.weighted(each, weights) for each in (self.jacobians[runs], jacobians))
        miss = after - before - row_sums(self.hessians[runs] * move[:, None])
        along, length = row_sums(miss * move), abs(move / sizes).max(axis=1)
        is_sound = abs(along) > tunables.OBLIQUE * abs(miss * sizes).max(axis=1) * length
        is_sound &= length > tunables.BESIDE * (self.widths[runs] * self.shares[runs]).max(axis=1)
        if (is_kinked := self.is_kinked[runs]).any():  # on one piece, the trapezoidal rule holds
            rise = row_sums((values - self.values_there[runs]) * weights)
            is_smooth = abs(rise - row_sums((before + after) * move) / 2) < abs(along) / 100
            is_sound &= is_smooth | ~is_kinked
        miss = miss[is_sound]
        self.hessians[runs[is_sound]] += miss[:, None] * (miss / along[is_sound, None])[:, :, None]
        self.x[runs], self.values_there[runs], self.jacobians[runs] = x, values, jacobians

    def _noise(self, s: State, runs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """What was measured, or at least the rounding of the functions' terms."""
        values = abs(s.at.values[runs, : self.functions])
        terms = row_sums(abs(slopes[..., : self.functions] * s.at.x[runs, :, None]).swapaxes(1, 2))
        if self.has_factor:
            each = row_sums(abs(slopes[..., self.rest] * s.at.x[runs, :, None]).swapaxes(1, 2))
            terms[:, 0] = 2 * row_sums(each * abs(s.at.values[runs, self.rest]))
        return np.maximum(
            self.noise[runs], EPSILON * terms + 2 * 2.0**-self.runs.precision * values
        )

    def _fill(self, s: State, model: Model, runs: np.ndarray, is_forward: np.ndarray) -> None:
        jacobians = self.jacobians[runs]
        gradients = jacobians[..., : self.functions].swapaxes(1, 2).copy()
        widths = self.widths[runs] * np.where(is_forward[:, None], self.shares[runs], 1)
        noise = self._noise(s, runs, jacobians)
        rises = abs(gradients * (widths * s.sizes[runs])[:, None])
        is_felt = rises.max(axis=2) > tunables.NOISES * noise  # or it is all noise
        gradients[:, 1:] *= is_felt[:, 1:, None]
        if self.has_factor:
            residuals = np.ascontiguousarray(jacobians[..., self.rest])
            gradients[:, 0] = 2 * row_sums(residuals * s.at.values[runs, None, self.rest])
            factorise(residuals, new_matrix(*residuals.shape[1:]), model.factor, runs)
        hessians = self.hessians[runs][:, *self.lower]
        model.entries[runs] = np.hstack([gradients.reshape(len(runs), -1), hessians, noise])
        s.memory["blur"][runs] = (
            1 / np.maximum(widths.max(axis=1), tunables.WIDTH**2) / tunables.NOISES
        )
        is_noisy = (self.shares[runs] > tunables.NOISY).any(axis=1)
        s.memory["resolution"][runs] = np.where(
            is_noisy, tunables.KINK_RESOLUTION[1], tunables.RESOLUTION
        )

    def pull(self, s: State, runs: np.ndarray) -> np.ndarray:
        """2 J'r, with J of the iterate and r of the trial point."""
        return 2 * row_sums(
            self.jacobians[runs, :, self.rest] * s.trial.values[runs, None, self.rest]
        )

    def measure(self, s: State, model: Model, runs: np.ndarray, is_first: bool = False) -> None:
        if not is_first:
            s.memory["drift"][runs] = 0
        if self.has_factor and self.functions == 1:  # its Jacobian is enough, unless steps fail
            is_sound = s.step["is_firm"][runs] & (s.memory["rejections"][runs] < tunables.TROUBLE)
            is_sound &= self.measurements[runs] == 0  # or its widths are from elsewhere
            s.memory["drift"][runs[is_sound]] = EPSILON
            if len(moved := runs[is_sound & s.step["is_accepted"][runs]]):
                self.linearise(s, model, moved)
            runs = runs[~is_sound]
        if not len(runs):
            return
        axes, is_kinked = self._resolve(s, runs)
        self.is_kinked[runs], self.measurements[runs] = is_kinked, self.measurements[runs] + 1
        weights, n = self._weights(s, runs), s.sizes.shape[1]
        is_symmetric = self._is_careful(runs)
        for kind in (False, True):
            if (chosen := ~is_kinked & (is_symmetric == kind)).any():
                own, part = runs[chosen], stencils.Parabolas(*(array[chosen] for array in axes))
                if is_first:
                    diagonals = self.weighted(part.curvatures, weights[chosen])
                    self.hessians[own] = diagonals[..., None] * np.eye(n)
                else:
                    prices = abs(s.at.multipliers[own, self.functions - 1 :])
                    is_held = (s.at.x[own] == s.lower[own]) | (s.at.x[own] == s.upper[own])
                    part.steps[is_held & (prices > tunables.SETTLED)] = 0  # spares its mixed terms
                    self.hessians[own] = stencils.hessians(
                        s, self, own, part, weights[chosen], kind
                    )
                self.jacobians[own] = self._refined(s, own, part.slopes)
                self.x[own], self.values_there[own] = s.at.x[own], s.at.values[own]
        if len(own := runs[is_kinked]):  # updates have taken a new kink for curvature
            self.hessians[own] *= self.was_kinked[own, None, None]
            self.x[own], self.values_there[own], self.jacobians[own] = self._slopes(
                s, s.at.x[own], s.at.values[own], own
            )
        self.was_kinked = self.is_kinked.copy()
        if not is_first:
            self._trust_again(s, runs)
        self._fill(s, model, runs, is_kinked)

    def survey(self, s: State, runs: np.ndarray) -> Survey:
        """At the runs' ends, with every care."""
        self.measurements[runs] += 1 + tunables.ONE_SIDED
        axes, is_kinked = self._resolve(s, runs)
        slopes, hessians = self._refined(s, runs, axes.slopes), self.hessians[runs]
        noise = self._noise(s, runs, slopes)
        gradients = slopes[..., : self.functions].swapaxes(1, 2)
        jacobians, residuals = slopes[..., self.rest], s.at.values[runs, None, self.rest]
        if self.has_factor:
            gradients[:, 0] = 2 * row_sums(jacobians * residuals)
            hessians = hessians + 2 * jacobians @ jacobians.swapaxes(1, 2)
        level = noise[:, 0] + row_sums(abs(self._weights(s, runs)[:, : self.functions]) * noise)
        doubts = tunables.SIGNAL * level[:, None] / np.square(self.widths[runs] * s.sizes[runs])
        whole = np.concatenate([jacobians, residuals], axis=1)
        return Survey(gradients, hessians, noise, doubts, is_kinked, whole)

    def _trust_again(self, s: State, runs: np.ndarray) -> None:
        """The steps that failed had another model, unless measuring it has often been in vain."""
        memory = s.memory
        least = tunables.KICK * (memory["rejections"][runs] > 0)
        memory["radius"][runs] = np.maximum(memory["radius"][runs], least)
        memory["trial"][runs] = memory["drift"][runs] = 0
        self.in_vain[runs] = (self.in_vain[runs] + 1) * (memory["idle"][runs] == tunables.MOST_IDLE)
        memory["rejections"][runs] *= self.in_vain[runs] > tunables.TROUBLE

    def _resolve(self, s: State, runs: np.ndarray) -> tuple[stencils.Parabolas, np.ndarray]:
        """Find widths at which the functions stand out from their noise, and are still parabolas.

        Forward and central differences disagree under noise, in a narrow feature, or on a kink.
        """
        own = slice(self.functions)
        has_looked, narrowings = np.zeros(len(runs), bool), np.zeros(s.sizes[runs].shape, int)
        if len(
            again := np.flatnonzero(
                self.noise[runs].any(axis=1) | (self.measurements[runs] >= tunables.ONE_SIDED)
            )
        ):
            self._find_noise(s, runs[again])
            has_looked[again] = True
        rows, found = np.arange(len(runs)), None
        for attempt in range(tunables.MOST_WIDTHS):
            some = runs[rows]
            sizes, widths, shares = s.sizes[some], self.widths[some], self.shares[some]
            axes = stencils.parabolas(s, self, some, widths * sizes)
            found = found or axes
            for whole, part in zip(found, axes, strict=True):
                whole[rows] = part
            chords = self.jacobians[some]
            is_stale = (self.x[some] != s.at.x[some]).any(axis=1) | (attempt > 0)
            if (is_new := self.measurements[some] == 0).any() and not self.has_factor:
                new = stencils.Parabolas(*(array[is_new] for array in axes))
                is_stale[is_new] = ~stencils.bear_out(s, self, some[is_new], new, shares[is_new])
                chords[is_new] = new.slopes
            if is_stale.any():
                stale = some[is_stale]
                chords[is_stale] = stencils.forward(
                    s,
                    self,
                    stale,
                    s.at.x[stale],
                    s.at.values[stale],
                    (widths * shares * sizes)[is_stale],
                )[0]
            steps = abs(axes.steps)[..., None]
            first = abs(axes.slopes[..., own]) * steps
            second = abs(axes.curvatures[..., own]) * steps * steps
            gaps = abs(chords[..., own] - axes.slopes[..., own]) * steps
            is_odd = gaps > second * np.maximum(
                shares[..., None], 1 / 4
            ) + tunables.ODD * ~self._is_careful(some)[:, None, None] * first.max(
                axis=1, keepdims=True
            )
            noise = self._noise(s, some, axes.slopes)[:, None]
            is_blind = ~(first + second).any(axis=1)
            looks = ~has_looked[rows] & (
                (is_odd & (gaps > 8 * noise / shares[..., None])).any(axis=(1, 2))
                | is_blind.any(axis=1)
            )
            self._find_noise(s, some[looks])
            has_looked[rows[looks]], noise = True, self._noise(s, some, axes.slopes)[:, None]
            is_odd = (is_odd & (gaps > 8 * noise / shares[..., None])).any(axis=2)

            signals = (second + first * np.minimum(widths, 1)[..., None]) / noise
            is_noisy = self.noise[some, None] > tunables.CLEARLY * EPSILON * (
                abs(s.at.values[some, None, own])
                + (first / widths[..., None]).max(axis=1, keepdims=True)
            )
            clearest = np.fmax.reduce(signals, axis=2, initial=0.0)
            signal = np.fmin(clearest, np.where(is_noisy, signals, np.inf).min(axis=2))
            factors = np.maximum(
                np.sqrt(tunables.SIGNAL / signal), 1 / np.sqrt(np.sqrt(signal) * widths)
            )
            widest = np.where(
                is_noisy[..., 0] & (signal == signals[..., 0]), tunables.WIDEST_WIDTH, 1 / 4
            )
            widest = np.where(signal < tunables.SIGNAL, widest, 1 / 4)
            wanted = np.clip(
                widths * np.clip(factors, 1 / 128, 128),
                np.minimum(widths, tunables.WIDTH),
                np.maximum(widest, 0),
            )
            wanted = np.minimum(
                wanted, np.maximum((s.upper - s.lower)[some] / sizes / 4, tunables.WIDTH)
            )
            wanted = np.where(is_odd | (narrowings[rows] > 0), widths, wanted)
            narrowings[rows] += is_odd
            narrows = is_odd & (narrowings[rows] <= tunables.MOST_NARROWINGS)
            wanted = np.where(
                narrows,
                widths / tunables.NARROWING,
                np.where(abs(np.frexp(wanted / widths)[1] - 0.5) > 1, wanted, widths),
            )
            self.widths[some] = wanted
            self.shares[some] = np.where(
                is_odd | (narrowings[rows] > 0),
                np.maximum(shares, tunables.LEAST_WIDTH / wanted),
                np.clip(2 / np.sqrt(signal), tunables.WIDTH, 1),
            )
            if not len(rows := rows[(wanted != widths).any(axis=1)]):
                break
        is_kinked = narrowings.max(axis=1) > tunables.MOST_NARROWINGS
        self.widths[runs[is_kinked]] *= tunables.NARROWING ** np.minimum(
            narrowings[is_kinked], tunables.MOST_NARROWINGS
        )
        self.shares[runs[is_kinked]] = np.where(
            narrowings[is_kinked] > 0, tunables.WIDTH, self.shares[runs[is_kinked]]
        )
        growth = np.maximum(self.widths[runs], 1)
        s.sizes[runs], self.widths[runs] = s.sizes[runs] * growth, self.widths[runs] / growth
        assert found
        return found, is_kinked

    def _find_noise(self, s: State, runs: np.ndarray) -> None:
        """A value that is printed with few digits needs points further apart."""
        is_open = np.ones((len(runs), self.functions), bool)
        for level, spacing in enumerate(tunables.SPACINGS):
            if (chosen := is_open.any(axis=1) & (self.looks[runs] <= level)).any():
                own = runs[chosen]
                widths = s.sizes[own] * np.minimum(self.widths[own] / tunables.WIDTH, 1)
                found, is_flat = measure_noise(s, self, own, spacing, widths)
                self.noise[own] = np.where(is_open[chosen], found, self.noise[own])
                is_open[chosen] &= is_flat

    def look_for_kinks(self, s: State, runs: np.ndarray) -> None:
        """Now and then: along a step across a kink, a function bends in one place alone."""
        runs = runs[~self.is_kinked[runs] & (s.memory["trial"][runs] != Trial.CORRECTED)]
        self.rejections[runs] += 1
        if len(runs := runs[self.rejections[runs] % tunables.TROUBLE == 0]):
            x, shares = s.at.x[runs, None], np.array([[1], [2], [3]]) / 4
            between = self.values(x + shares * (s.trial.x[runs, None] - x), runs)
            values = np.concatenate(
                [s.at.values[runs, None], between, s.trial.values[runs, None]], axis=1
            )
            bends = abs(np.diff(values[..., : self.functions], 2, axis=1))
            noise = self._noise(s, runs, self.jacobians[runs]) + EPSILON * s.scales[runs]
            is_sharp = bends.max(axis=1) > tunables.CLEARLY * np.maximum(
                bends.min(axis=1) / 16, noise
            )
            middle = np.sqrt(np.maximum(bends[:, 0], noise) * np.maximum(bends[:, 2], noise))
            is_sharp &= (bends[:, 1] < middle / 8) | (bends[:, 1] > 8 * middle)  # no exponential
            self.is_kinked[runs] = is_sharp.any(axis=1) & (s.step["length"][runs] > tunables.WIDTH)

    def look_for_noise(self, s: State, model: Model, runs: np.ndarray) -> np.ndarray:
        """A model with an adaptive solver is smooth from close by, and rough from further off."""
        before = self._noise(s, runs, self.jacobians[runs])
        is_noisier = np.zeros(len(runs), bool)
        while (chosen := ~is_noisier & (self.looks[runs] < len(tunables.SPACINGS))).any():
            self._find_noise(s, own := runs[chosen])
            is_noisier[chosen] = (self.noise[own] > tunables.NOISES * before[chosen]).any(axis=1)
            self.looks[own] += ~is_noisier[chosen]
        self.looks[runs] *= is_noisier
        self.noise[runs[~is_noisier]] = np.minimum(self.noise[runs], before)[~is_noisier]
        self.x[runs[is_noisier]] = np.nan
        return is_noisier
