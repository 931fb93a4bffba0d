"""A problem that gives only values: slopes by differences, with steps that suit its noise.

The Hessian follows by symmetric rank-one updates (Nocedal and Wright, 6.2), and is measured anew
near a stop or when steps fail. A sum of squares needs them only for its residuals' curvature.
"""

import numpy as np

from reachstudy.compiler.packs import new_matrix
from reachstudy.engine.cycles import Runs
from reachstudy.engine.state import Evaluator
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models import stencils
from reachstudy.methods.guarded.models.noise import Noise
from reachstudy.methods.guarded.models.program import Program, row_sums
from reachstudy.methods.guarded.models.roughness import Roughness
from reachstudy.methods.guarded.models.widths import Widths
from reachstudy.methods.guarded.scatter import direction, inside
from reachstudy.methods.guarded.sqp.algebra import factorise
from reachstudy.methods.guarded.state import Model, Pattern, State, Trial
from reachstudy.methods.guarded.tunables import BESIDE, EPSILON, MOST_NARROWINGS, ROUGHLY_BESIDE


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
        first = self.reported + functions
        self.residuals = slice(first, first + evaluator.residuals)
        self.x = np.full((count, n), np.nan)
        self.values_there = np.zeros((count, self.residuals.stop))
        self.jacobians = np.zeros((count, n, self.residuals.stop))  # transposed, of all the values
        self.hessians, self.noise = np.zeros((count, n, n)), Noise(count, functions)
        self.widths = Widths(count, n, self.noise, evaluator.equalities)
        self.roughness = Roughness(self.widths, self.is_kinked)
        self.narrowings = np.zeros(count, int)  # after stalls
        self.measurements, self.rejections, self.in_vain, self.kinks = np.zeros((4, count), int)

    def evaluate(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        values = self.evaluator.evaluate(x, runs, with_residuals=self.has_factor)
        np.negative(values[0], out=values[0])
        return np.vstack([values[: self.functions], values]) if self.is_distorted else values

    def weights(self, s: State, runs: np.ndarray) -> np.ndarray:
        """Of the values, in the part of the Lagrangian that the Hessian is of."""
        weights = np.zeros((len(runs), self.residuals.stop))
        weights[:, 0] = not self.has_factor
        weights[:, self.residuals] = 2 * s.at.values[runs, self.residuals]
        weights[:, 1 : self.functions] = -s.at.multipliers[runs, : self.functions - 1]
        return weights

    def linearise(self, s: State, model: Model, runs: np.ndarray) -> None:
        is_new = np.isnan(self.x[runs, 0])
        was_held = (self.x[runs] == s.lower[runs]) | (self.x[runs] == s.upper[runs])
        is_released = (was_held & (self.x[runs] != s.at.x[runs])).any(axis=1)
        s.memory["drift"][runs[is_released]] = np.inf  # its mixed terms may be unmeasured
        has_leapt = (abs(s.at.x[runs] - self.x[runs]) > s.sizes[runs] / 4).any(axis=1)
        has_leapt &= s.memory["error"][runs] == 0  # without a step
        self.hessians[runs[has_leapt & self.is_kinked[runs]]] = 0  # it will not be measured again
        is_central = (self.widths.is_noisy(runs) | self._is_careful(runs)) & ~self.is_kinked[runs]
        if not self.has_factor and is_new.any():
            self.measure(s, model, runs[is_new], is_first=True)
            runs, is_central = runs[~is_new], is_central[~is_new]
        if len(own := runs[is_central]):
            axes = stencils.parabolas(s, self, own, self.widths.central[own] * s.sizes[own])
            self._update(s, own, s.at.x[own], s.at.values[own], self.refined(s, own, axes.slopes))
        if len(own := runs[~is_central]):
            self._update(s, own, *self.jacobians_beside(s, s.at.x[own], s.at.values[own], own))
        if len(runs):
            self._fill(s, model, runs, ~is_central)

    def forget(self, s: State, runs: np.ndarray) -> None:
        self.x[runs], self.hessians[runs], s.memory["is_stale"][runs] = np.nan, 0, True
        self.measurements[runs], self.widths.central[runs] = 0, tunables.WIDTH

    def forget_all(self, s: State, runs: np.ndarray) -> None:
        self.forget(s, runs)
        self.widths.shares[runs], self.is_kinked[runs] = tunables.WIDTH, False
        self.noise.measured[runs] = self.noise.closest[runs] = 0
        self.kinks[runs] = self.narrowings[runs] = self.roughness.steepest[runs] = 0

    def take_for_noise(self, s: State, runs: np.ndarray, sides: np.ndarray) -> np.ndarray:
        is_new = self.noise.add_jumps(s, runs, abs(sides[:, 1] - sides[:, 0])[:, : self.functions])
        self.forget_all(s, own := runs[is_new])
        self.noise.measure(s, self, own, self.widths.central)
        return is_new

    def is_uneven(self, runs: np.ndarray) -> np.ndarray:
        has_narrowed = (self.widths.central[runs] < tunables.WIDTH).any(axis=1)
        has_overflowed = ~np.isfinite(self.hessians[runs]).all(axis=(1, 2))
        return np.asarray(self.is_kinked[runs] | has_narrowed | has_overflowed)

    def is_puzzled(self, s: State, runs: np.ndarray) -> np.ndarray:
        values = abs(s.at.values[runs, : self.functions])
        is_drowned = tunables.CLEARLY * self.noise.measured[runs] > values
        return self.is_uneven(runs) | is_drowned.any(axis=1)

    def _is_careful(self, runs: np.ndarray) -> np.ndarray:
        """Where the Hessian has been measured again and again, the problem is ill-conditioned."""
        return self.measurements[runs] > tunables.ONE_SIDED

    def refined(self, s: State, runs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Central slopes, extrapolated with those of half the width (Richardson)."""
        chosen = self._is_careful(runs) & ~self.widths.is_noisy(runs)
        own, slopes = runs[chosen], slopes.copy()
        finer = stencils.parabolas(s, self, own, self.widths.central[own] * s.sizes[own] / 2).slopes
        slopes[chosen] = (4 * finer - slopes[chosen]) / 3
        return slopes

    def jacobians_beside(
        self, s: State, x: np.ndarray, values: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        widths = self.roughness.forward(s, runs) * s.sizes[runs]
        if (is_kinked := self.is_kinked[runs]).any():  # so that the differences seldom straddle it
            own, x, values = runs[is_kinked], x.copy(), values.copy()
            reach = np.where(self.roughness.is_rough(s, own), ROUGHLY_BESIDE, BESIDE)[:, None]
            offsets = reach * widths[is_kinked] * direction(self.spent[own] % 997, x.shape[1])
            # A short step is followed further, or that offset would choose the piece.
            moves = x[is_kinked] - s.at.x[own]
            stretches = tunables.CLOSE_CUTS / abs(moves / s.sizes[own]).max(axis=1, keepdims=True)
            offsets += np.nan_to_num(moves * np.maximum(stretches - 1, 0))
            beside = inside(s, own, x[is_kinked], offsets)
            found = self.values(beside, own)
            rows = np.flatnonzero(is_kinked)[is_defined := np.isfinite(found).all(axis=1)]
            x[rows], values[rows] = beside[is_defined], found[is_defined]
        jacobians, steps = stencils.forward(s, self, runs, x, values, widths)
        # A bias from the curvature of multipliers that ran away would pass for the slope.
        bias, sizes = steps / 2 * self.hessians[runs].diagonal(0, 1, 2), s.sizes[runs]
        most = tunables.STALE * abs(jacobians[..., 0] * sizes).max(axis=1, keepdims=True) / sizes
        jacobians[..., 0] -= np.clip(bias, -most, most)
        if len(own := runs[is_kinked]):
            self.roughness.note(s, own, jacobians[is_kinked])
        return x, values, jacobians

    def slopes(
        self, s: State, x: np.ndarray, values: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        x, values, jacobians = self.jacobians_beside(s, x, values, runs)
        return x, values, jacobians[..., : self.functions].swapaxes(1, 2)

    def _update(
        self, s: State, runs: np.ndarray, x: np.ndarray, values: np.ndarray, jacobians: np.ndarray
    ) -> None:
        weights, sizes, move = self.weights(s, runs), s.sizes[runs], x - self.x[runs]
        before, after = (self.weighted(each, weights) for each in (self.jacobians[runs], jacobians))
        miss = after - before - row_sums(self.hessians[runs] * move[:, None])
        along, length = row_sums(miss * move), abs(move / sizes).max(axis=1)
        is_sound = abs(along) > tunables.OBLIQUE * abs(miss * sizes).max(axis=1) * length
        is_sound &= (abs(move / sizes) > BESIDE * self.widths.forward(runs)).any(axis=1)
        if (is_kinked := self.is_kinked[runs]).any():  # on one piece, the trapezoidal rule holds
            rise = row_sums((values - self.values_there[runs]) * weights)
            excess = rise - row_sums((before + after) * move) / 2
            is_smooth = abs(excess) < tunables.ONE_PIECE * abs(along)
            is_sound &= (is_smooth & (length > tunables.KICK)) | ~is_kinked
        miss = miss[is_sound]
        self.hessians[runs[is_sound]] += miss[:, None] * (miss / along[is_sound, None])[:, :, None]
        self.x[runs], self.values_there[runs], self.jacobians[runs] = x, values, jacobians

    def _fill(self, s: State, model: Model, runs: np.ndarray, is_forward: np.ndarray) -> None:
        jacobians = self.jacobians[runs]
        gradients = jacobians[..., : self.functions].swapaxes(1, 2).copy()
        forward = self.roughness.forward(s, runs)
        widths = np.where(is_forward[:, None], forward, self.widths.central[runs])
        noise = self.noise.levels(s, self, runs, jacobians)
        rises = abs(gradients * (widths * s.sizes[runs])[:, None])
        # Far enough off, a slope that is only noise would meet any constraint.
        gradients[:, 1:] *= rises[:, 1:] > tunables.NOISES * noise[:, 1:, None]
        if self.has_factor:
            residuals = np.ascontiguousarray(jacobians[..., self.residuals])
            gradients[:, 0] = 2 * row_sums(residuals * s.at.values[runs, None, self.residuals])
            factorise(residuals, new_matrix(*residuals.shape[1:]), model.factor, runs)
        hessians = self.hessians[runs][:, *self.lower]
        model.entries[runs] = np.hstack([gradients.reshape(len(runs), -1), hessians, noise])
        errors = 1 / np.maximum(widths.max(axis=1), tunables.WIDTH**2) / tunables.NOISES
        # A valley between kinks may fall more gently than that, so its steps are tried.
        s.memory["slope_error"][runs] = errors * ~self.roughness.is_rough(s, runs)
        is_noisy = self.widths.is_noisy(runs)
        s.memory["resolution"][runs] = np.where(
            is_noisy, tunables.KINK_RESOLUTION[1], tunables.RESOLUTION
        )

    def trial_gradients(self, s: State, runs: np.ndarray) -> np.ndarray:
        """2 J'r, with J of the iterate and r of the trial point."""
        return 2 * row_sums(
            self.jacobians[runs, :, self.residuals] * s.trial.values[runs, None, self.residuals]
        )

    def measure(self, s: State, model: Model, runs: np.ndarray, is_first: bool = False) -> None:
        if not is_first:
            s.memory["drift"][runs] = 0
        if self.has_factor and self.functions == 1:  # its Jacobian is enough, unless steps fail
            is_sound = s.step["is_strict"][runs] & (s.memory["rejections"][runs] < tunables.TROUBLE)
            is_sound &= s.step["length"][runs] < tunables.SETTLED  # or its errors hide a gain
            is_sound &= self.measurements[runs] == 0  # or its widths are from elsewhere
            is_blind = ~self.jacobians[runs].any(axis=2) & (s.lower < s.upper)[runs]
            is_sound &= ~is_blind.any(axis=1)  # as within the last digit of a printed value
            s.memory["drift"][runs[is_sound]] = EPSILON
            if len(moved := runs[is_sound & s.step["is_accepted"][runs]]):
                self.linearise(s, model, moved)
            runs = runs[~is_sound]
        if not len(runs):
            return
        axes, is_kinked = self.choose_widths(s, runs)
        if not is_first:
            is_kinked |= np.isin(runs, self.roughness.hidden_kinks(s, self, runs[~is_kinked]))
        self.meet_kinks(s, runs[is_kinked])
        is_kinked |= self.roughness.is_rough(s, runs)  # or the noise would hide them again
        # With many, a Hessian might straddle the next, and widths would narrow again for each.
        is_kinked |= (has_many := self.kinks[runs] >= tunables.MANY_KINKS)
        self.is_kinked[runs], self.measurements[runs] = is_kinked, self.measurements[runs] + 1
        is_careful = self._is_careful(runs)
        for kind in (False, True):
            if (chosen := ~is_kinked & (is_careful == kind)).any():
                own, part = runs[chosen], axes.of(chosen)
                self.hessians[own] = self.measured_hessians(
                    s, own, part, is_first, is_symmetric=kind
                )
                self.jacobians[own] = self.refined(s, own, part.slopes)
                self.x[own], self.values_there[own] = s.at.x[own], s.at.values[own]
        if len(own := runs[is_kinked]):
            self._add_curvatures(s, own, axes.of(is_kinked))
            self.widths.widen_again(runs[has_many])
            self.roughness.enlarge(s, own)
            self.x[own], self.values_there[own], self.jacobians[own] = self.jacobians_beside(
                s, s.at.x[own], s.at.values[own], own
            )
        if not is_first:
            self._trust_again(s, runs)
        self._fill(s, model, runs, is_kinked)

    def measured_hessians(
        self,
        s: State,
        runs: np.ndarray,
        axes: stencils.Parabolas,
        is_first: bool,
        is_symmetric: bool,
    ) -> np.ndarray:
        """At first only diagonals. A variable that a bound holds is spared its mixed terms."""
        x, weights = s.at.x[runs], self.weights(s, runs)
        if is_first:
            return self.weighted(axes.curvatures, weights)[..., None] * np.eye(x.shape[1])
        is_priced = abs(s.at.multipliers[runs, self.functions - 1 :]) > tunables.SETTLED
        axes.steps[is_priced & ((x == s.lower[runs]) | (x == s.upper[runs]))] = 0
        return stencils.hessians(s, self, runs, axes, weights, is_symmetric)

    def _add_curvatures(self, s: State, runs: np.ndarray, axes: stencils.Parabolas) -> None:
        """Among kinks, the objective's that are missing and hold at half the width too."""
        finer = stencils.parabolas(s, self, runs, abs(axes.steps) / 2)
        weights = self.weights(s, runs)
        weights[:, 1 : self.functions] = 0  # multipliers change, and this is not measured again
        one, other = (self.weighted(each.curvatures, weights) for each in (axes, finer))
        noise = np.maximum(EPSILON * abs(s.at.values[runs, :1]), self.noise.measured[runs, :1])
        misses = abs(one - other) + noise / np.square(finer.steps)
        is_smooth = misses < tunables.ONE_PIECE * abs(one)
        rows, k = np.nonzero(is_smooth & (self.hessians[runs].diagonal(0, 1, 2) == 0))
        self.hessians[runs[rows], k, k] = one[rows, k]

    def _trust_again(self, s: State, runs: np.ndarray) -> None:
        """The steps that failed had another model, unless measuring it has often been in vain."""
        memory = s.memory
        least = tunables.KICK * (memory["rejections"][runs] > 0)
        memory["radius"][runs] = np.maximum(memory["radius"][runs], least)
        memory["trial"][runs] = memory["drift"][runs] = 0
        self.in_vain[runs] = (self.in_vain[runs] + 1) * (memory["idle"][runs] == tunables.MOST_IDLE)
        memory["rejections"][runs] *= self.in_vain[runs] > tunables.TROUBLE

    def choose_widths(self, s: State, runs: np.ndarray) -> tuple[stencils.Parabolas, np.ndarray]:
        is_here = (self.x[runs] == s.at.x[runs]).all(axis=1)
        chords = np.where(is_here[:, None, None], self.jacobians[runs], np.nan)
        return self.widths.choose(s, self, runs, chords, self.measurements[runs])

    def look_for_kinks(self, s: State, runs: np.ndarray) -> None:
        runs = runs[~self.is_kinked[runs] & (s.memory["trial"][runs] != Trial.CORRECTED)]
        self.rejections[runs] += 1
        if len(runs := runs[self.rejections[runs] % tunables.TROUBLE == 0]):
            noise = self.noise.levels(s, self, runs, self.jacobians[runs])
            is_long = s.step["length"][runs] > tunables.WIDTH
            if len(own := runs[is_long]):
                least = noise[is_long] + EPSILON * s.scales[own]
                self.meet_kinks(s, own[stencils.is_bent_sharply(s, self, own, least)])
            if len(own := runs[is_short := ~is_long & ~self.widths.is_noisy(runs)]):
                given = s.trial.x[own] - s.at.x[own], noise[is_short]
                self.meet_kinks(s, own[stencils.is_on_a_kink(s, self, own, *given)])

    def meet_kinks(self, s: State, runs: np.ndarray) -> None:
        """Differences and updates have taken them for curvature, so that is forgotten. A size must
        not follow its variable to a kink at 0, or its differences would drown in the rounding."""
        first = runs[self.kinks[runs] == 0]
        s.least_sizes[first] = tunables.LEAST_SIZE * s.sizes[first]
        self.hessians[new := runs[~self.is_kinked[runs]]] = 0
        s.memory["is_stale"][new], s.memory["rejections"][new] = True, 0
        s.memory["radius"][new] = np.maximum(s.memory["radius"][new], tunables.SETTLED)
        self.is_kinked[runs], self.kinks[runs] = True, self.kinks[runs] + 1

    def look_for_errors(self, s: State, model: Model, runs: np.ndarray) -> np.ndarray:
        """Truncation first, as a narrow feature passes for noise from further off. So do kinks."""
        is_smooth, found = ~self.is_kinked[runs], np.zeros(len(runs), bool)
        rows = is_smooth & ~self.widths.is_noisy(runs) & (self.narrowings[runs] < MOST_NARROWINGS)
        found[rows] = self.widths.narrow_if_biased(s, self, runs[rows])
        self.narrowings[runs] += found
        own = runs[rows := is_smooth & ~found]
        known = self.noise.levels(s, self, own, self.jacobians[own])
        found[rows] = self.noise.look_further(s, self, own, self.widths.central, known)
        self.x[runs[found]] = np.nan
        return found
