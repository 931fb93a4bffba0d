"""Tells an optimum from a saddle where the model cannot: a run is kicked a little way off, and
then the opposite way. A saddle does not draw it back."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.directions import along, off_the_bounds, turned_inward
from reachstudy.methods.guarded.scatter import direction, inside
from reachstudy.methods.guarded.state import Model, State, Verdict
from reachstudy.methods.guarded.tunables import UNPRICED


class Kicks:
    def __init__(self, its: Iterates) -> None:
        self.its, self.s, runs = its, its.s, len(its.status)
        self.counts, self.is_widened = np.zeros(runs, int), np.zeros(runs, bool)
        self.is_close = np.zeros(runs, bool)  # not kicked yet, but taking its cuts again
        self.was_kinked = np.zeros(runs, bool)
        # Each variable, at the candidate.
        self.is_unfelt, self.is_held = np.zeros((2, *self.s.sizes.shape), bool)
        self.sizes = self.s.sizes.copy()

    def begin(self, runs: np.ndarray, is_wide: bool = False) -> None:
        s, self.is_widened[runs] = self.s, False
        self.was_kinked[runs] = self.its.program.is_kinked[runs]
        self.is_unfelt[runs], self.sizes[runs] = s.influences[runs] == 0, s.sizes[runs]
        self.is_held[runs] = _is_held_by_a_bound(s, runs)
        if is_wide:
            self._widen(runs)
        s.candidate.take(s.at, runs)
        self.counts[runs] += self.counts[runs] % 2
        resolution = s.step["resolution"][runs] * s.step["scale"][runs]
        floor = np.maximum(tunables.NOISES * s.step["noise"][runs], resolution)
        # A model that doubts the whole of the objective must not put it beyond all proof.
        error = np.minimum(s.step["error"][runs], tunables.FAINT * abs(s.at.values[runs, 0]))
        s.memory["to_beat"][runs] = s.at.values[runs, 0] - 4 * (floor + error)
        # A cut from afar may feign a kink here.
        self.is_close[runs] = is_close = self.its.bundle.has_cuts(runs)
        self._send_off(runs[is_close], tunables.CLOSE_CUTS)
        self._kick(runs[~is_close])

    def come_back(self, runs: np.ndarray) -> None:
        """For the next kick. After the last, the point is optimal; but if kinks have come to light,
        it is tested again."""
        s, is_last = self.s, (self.counts[runs] % 2 == 0) & ~self.is_close[runs]
        self.is_close[runs] = False
        s.at.take(s.candidate, runs)
        s.memory["away"][runs], s.memory["is_stale"][runs] = 0, True
        s.step["error"][runs] = s.at.values[runs, 0] - s.memory["to_beat"][runs]
        is_last[is_last] = ~self._widen(runs[is_last])
        self.its.verdicts[runs[is_last]] = Verdict.OPTIMAL
        again = runs[is_last & self.its.program.is_kinked[runs] & ~self.was_kinked[runs]]
        s.sizes[again] = self.sizes[again]  # those of a far kick would throw it off
        self.its.begin_again(again)
        self._kick(runs[~is_last])

    def _kick(self, runs: np.ndarray) -> None:
        if len(runs):
            s, its = self.s, self.its
            its.linearise(runs)
            # Another piece may not press on that bound.
            is_held = self.is_held[runs] & ~its.program.is_kinked[runs, None]
            went = _move(s, its.program, its.model, runs, self.counts[runs], is_held)
            self.counts[runs] += 1
            self._send_off(runs[went], 4 * tunables.KICK)
            self.come_back(runs[~went])

    def _send_off(self, runs: np.ndarray, radius: float) -> None:
        cuts = 2 * self.s.sizes.shape[1] * self.its.program.is_kinked[runs]
        self.s.memory["away"][runs] = tunables.STEPS_AFTER_A_KICK + cuts
        self.its.begin_again(runs, radius)

    def _widen(self, runs: np.ndarray) -> np.ndarray:
        """A variable on its way to 0 takes its size along, and one that rests there unfelt has only
        its box to go by. Says which runs need larger kicks."""
        s, first, widths = self.s, self.s.first_sizes[runs], self.s.upper[runs] - self.s.lower[runs]
        is_blind = self.is_unfelt[runs] & (s.at.x[runs] == 0) & np.isfinite(widths)
        is_blind &= s.sizes[runs] < widths
        is_small = is_blind | (s.sizes[runs] < first / tunables.CLEARLY)
        is_small &= ~self.is_held[runs] & ~self.is_widened[runs, None]
        s.sizes[runs] = np.where(is_small, np.where(is_blind, widths, first), s.sizes[runs])
        self.is_widened[runs] = True
        return is_small.any(axis=1)


def _is_held_by_a_bound(s: State, runs: np.ndarray) -> np.ndarray:
    """Each variable, at a price that the error of a slope could not explain."""
    least = np.maximum(tunables.CLEARLY**2 * s.step["noise"][runs] / s.scales[runs, 0], UNPRICED)
    return abs(s.at.multipliers[runs, s.alpha.shape[1] :]) > least[:, None]


def _offsets(s: State, runs: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Every other one is the reverse. Off their bounds, those that went far then go less far."""
    inward, is_reverse = off_the_bounds(s, runs), turns[:, None] % 2 == 1
    offsets = direction(turns // 2, inward.shape[1])
    lengths = np.where(is_reverse, 3 / 2 - abs(offsets), abs(offsets))
    return np.where(inward == 0, np.where(is_reverse, -offsets, offsets), inward * lengths)


def _move(
    s: State,
    program: Program,
    model: Model,
    runs: np.ndarray,
    turns: np.ndarray,
    is_held: np.ndarray,
) -> np.ndarray:
    """Along the constraints and bounds that have a price, and off the others. Says who could."""
    m = s.alpha.shape[1]
    prices = s.at.multipliers[runs, :m] * (s.scales[runs, 1:] / s.scales[runs, :1])
    is_priced = abs(prices) > UNPRICED
    s.at.multipliers[runs] *= np.hstack([is_priced, is_held])
    offset = _offsets(s, runs, turns) * ~is_held
    is_priced[:, : program.pattern.equalities] = True
    normals = program.pattern.gradients(model.entries[runs], 1 + m)[:, 1:]
    normals = normals / s.scales[runs, 1:, None] * (s.sizes[runs] * ~is_held)[:, None]
    is_touching = s.at.values[runs, 1 : 1 + m] < tunables.SETTLED * s.scales[runs, 1:]
    offset = turned_inward(offset, normals * (is_touching & ~is_priced)[..., None])
    tangent = along(offset, normals * is_priced[..., None], tunables.DEPENDENT)
    longest = abs(tangent).max(axis=1, keepdims=True)
    offset = np.where(longest > tunables.SETTLED, tangent / longest, offset)
    went = np.zeros(len(runs), bool)
    for length in (tunables.KICK, tunables.KICK**4):
        x = inside(s, runs, s.at.x[runs], length * offset * s.sizes[runs])[left := ~went]
        went[left] = s.go_to(runs[left], x, program.values(x, runs[left]))
    return went
