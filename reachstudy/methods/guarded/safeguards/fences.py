"""Far out, a constraint's constant is lost in the rounding of its other terms, and points pass for
feasible that are not. So a fall is believed only if it can be had again, within nearer bounds."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.safeguards.resizing import violation_shares
from reachstudy.methods.guarded.safeguards.restarts import Restarts
from reachstudy.methods.guarded.state import Verdict


def _has_lost_a_constraint(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """One that binds, and whose noise or violation hides its constant, or all of its change."""
    s, program, own = its.s, its.program, slice(1, its.program.functions)
    origins, values = np.clip(0.0, s.lower[runs], s.upper[runs]), s.at.values[runs, own]
    constants, scales = abs(program.values(origins, runs)[:, own]), s.scales[runs, own]
    noise = tunables.NOISES * program.pattern.noise(its.model.entries)[runs, own]
    binds = (values <= noise) | (np.arange(values.shape[1]) < program.pattern.equalities)
    least = np.where(constants > 0, np.minimum(constants / 2, scales), scales)
    return (binds & (np.maximum(noise, abs(values)) > least)).any(axis=1)


class Fences:
    def __init__(self, its: Iterates, restarts: Restarts) -> None:
        self.its, self.s, self.restarts = its, its.s, restarts
        self.counts = np.zeros(len(its.status), int)
        self.units = np.maximum(its.s.first_sizes, abs(its.s.at.x))

    def doubt_the_stop(self, runs: np.ndarray) -> None:
        """If it is far out, or if only noise excuses a violation of many scales."""
        is_odd = (abs(self.s.at.x[runs]) > tunables.FAR_OUT * self.units[runs]).any(axis=1)
        is_odd |= self.s.step["infeasibility"][runs] > tunables.STALE
        if self.s.alpha.size and len(runs := runs[is_odd]):
            self.its.verdicts[runs[_has_lost_a_constraint(self.its, runs)]] = Verdict.STUCK

    def doubt_the_fall(self, runs: np.ndarray) -> None:
        its, s = self.its, self.s
        if not s.alpha.size:
            return
        its.linearise(runs)
        unmet = violation_shares(s, its.program, its.model, runs)
        is_doubted = (unmet > tunables.NEGLIGIBLE) | _has_lost_a_constraint(its, runs)
        its.verdicts[runs[is_doubted]] = Verdict.INFEASIBLE
        is_doubted &= self.counts[runs] < tunables.MOST_FENCES
        self.restarts.at_the_start(self._put_up(runs[is_doubted]))

    def inside(self, runs: np.ndarray) -> np.ndarray:
        """Of some that have stopped. For those on a fence, it is the fall again."""
        if not (is_on := self.counts[runs] > 0).any():
            return runs
        s, x = self.s, self.s.at.x[runs]
        is_held = (x == np.where(x < 0, s.lower[runs], s.upper[runs])) & self._is_open(runs)
        is_on &= is_held.any(axis=1)
        self.its.verdicts[runs[is_on]] = Verdict.DIVERGES
        return runs[~is_on]

    def _is_open(self, runs: np.ndarray) -> np.ndarray:
        """Each variable: the problem gives it no bound on its side of 0."""
        s, box = self.s, self.its.program.runs.box
        low, high = (np.broadcast_to(side.T, s.sizes.shape)[runs] for side in box)
        return np.isinf(np.where(s.at.x[runs] < 0, low, high)) & (s.lower[runs] < s.upper[runs])

    def _put_up(self, runs: np.ndarray) -> np.ndarray:
        """Part of the way out, for the variables that went furthest. Returns who had any."""
        s, x, units = self.s, self.s.at.x[runs], self.units[runs]
        doublings = np.frexp(x / units)[1] * self._is_open(runs)
        is_far = (doublings > 2) & (2 * doublings > doublings.max(axis=1, keepdims=True))
        reach = np.ldexp(units, (tunables.FENCE * doublings).astype(int))
        s.lower[runs] = np.where(is_far & (x < 0), -reach, s.lower[runs])
        s.upper[runs] = np.where(is_far & (x > 0), reach, s.upper[runs])
        self.counts[runs := runs[is_far.any(axis=1)]] += 1
        s.memory["best_violation"][runs] = np.inf
        s.memory["least_penalty"][runs] = tunables.WARY_PENALTY
        return runs
