"""Kinks under noise, where a difference must stand out from the one and keep clear of the other."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.models.stencils import both_ways
from reachstudy.methods.guarded.models.widths import Widths
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import KICK, ROUGH_SIGNAL, SETTLED, WIDTH

_LENGTHS = 4 ** np.arange(5)


class Roughness:
    def __init__(self, widths: Widths, is_kinked: np.ndarray) -> None:
        self.widths, self.noise, self.is_kinked = widths, widths.noise, is_kinked
        # Of the pieces that were met of late: a single one may be level in some variable.
        self.steepest = np.zeros((*widths.central.shape, self.noise.measured.shape[1]))

    def is_rough(self, s: State, runs: np.ndarray) -> np.ndarray:
        found = self.is_kinked[runs]
        return found & self._is_noisy(s, runs) if found.any() else found

    def hidden_kinks(self, s: State, program: Program, runs: np.ndarray) -> np.ndarray:
        """The runs that are on one. Over four times the length, a smooth function would bend 16
        times as much. A long bend counts only if no shorter one is clear."""
        if not len(runs := runs[~self.is_kinked[runs] & self._is_noisy(s, runs)]):
            return runs
        least = np.minimum(self._narrowest(runs), KICK / 4)
        moves = least * s.sizes[runs] * direction(0, s.sizes.shape[1])
        rises, bends = np.abs(both_ways(s, program, runs, moves, _LENGTHS))
        floor = tunables.SIGNAL * self.noise.measured[runs] + tunables.COARSE * s.scales[runs]
        # Noise in proportion to a constraint grows with the length too.
        is_clear = (bends > floor[:, None] + tunables.FAINT * rises)[:, :-1]
        growth = bends[:, 1:] / bends[:, :-1]
        is_clear &= (is_clear.cumsum(axis=1) == 1) | (least * _LENGTHS[:-1] < SETTLED)[..., None]
        return runs[(is_clear & (growth > 2) & (growth < tunables.KINKED_GROWTH)).any(axis=(1, 2))]

    def note(self, s: State, runs: np.ndarray, jacobians: np.ndarray) -> None:
        """What is remembered fades, and is never far steeper than the steepest of these."""
        slopes, sizes = abs(jacobians[..., : self.steepest.shape[2]]), s.sizes[runs, :, None]
        most = 4 * (slopes * sizes).max(axis=1, keepdims=True) / sizes
        self.steepest[runs] = np.fmax(np.fmin(tunables.FADING * self.steepest[runs], most), slopes)

    def forward(self, s: State, runs: np.ndarray) -> np.ndarray:
        """The widths of forward differences, in sizes."""
        widths = self.widths.forward(runs)
        if (is_rough := self.is_rough(s, runs)).any():
            blurs = self._blurs(s, runs[is_rough])
            wanted = np.minimum(ROUGH_SIGNAL * blurs, np.sqrt(blurs))
            widths[is_rough] = np.clip(wanted, WIDTH**2, KICK)
        return widths

    def enlarge(self, s: State, runs: np.ndarray) -> None:
        """A size that has followed its variable towards 0 would hide it in the noise."""
        runs = runs[self.is_rough(s, runs) & self.steepest[runs].any(axis=(1, 2))]
        wanted = s.sizes[runs] * ROUGH_SIGNAL * self._blurs(s, runs) / tunables.WIDE_WIDTH
        most = np.minimum(tunables.STALE * s.first_sizes[runs], s.upper[runs] - s.lower[runs])
        least = np.minimum(wanted, most)
        s.least_sizes[runs] = np.maximum(s.least_sizes[runs], least)
        s.sizes[runs] = np.maximum(s.sizes[runs], least)

    def _is_noisy(self, s: State, runs: np.ndarray) -> np.ndarray:
        """Too much so for the usual forward differences."""
        shares = self.noise.measured[runs] / self._scales(s, runs)
        return (ROUGH_SIGNAL * shares > WIDTH**2).any(axis=1)

    def _blurs(self, s: State, runs: np.ndarray) -> np.ndarray:
        """How far each variable must go to show as much as the noise, in sizes."""
        scales = self._scales(s, runs)
        influences = (self.steepest[runs] * s.sizes[runs, :, None] / scales[:, None]).max(axis=2)
        shares = (self.noise.measured[runs] / scales).max(axis=1, keepdims=True)
        return shares / np.where(influences > 0, influences, 1)

    def _scales(self, s: State, runs: np.ndarray) -> np.ndarray:
        """By the slopes, if any are known. The model may have taken a kink for a curvature: its
        jump in slope over a width."""
        changes = (self.steepest[runs] * s.sizes[runs, :, None]).max(axis=1)
        return np.where(changes > 0, changes, s.scales[runs] * self._narrowest(runs))

    def _narrowest(self, runs: np.ndarray) -> np.ndarray:
        return self.widths.central[runs].min(axis=1, keepdims=True)
