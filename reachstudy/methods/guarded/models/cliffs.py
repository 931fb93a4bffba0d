"""A jump in a function, as at a price break or where a model returns 1e10 for a failure.

No difference may straddle one. So once it is known, its far side counts as undefined, and it is an
edge of the domain.
"""

from collections.abc import Callable

import numpy as np

from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import SPIKE, WIDE_WIDTH

_BEYOND = np.array([[1], [2], [3]]) / 64  # shares of the way to a spike

Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]  # several points for each run


class Cliffs:
    """The last that each run has met."""

    def __init__(self, s: State) -> None:
        self.s = s
        self.functions = np.zeros(len(s.sizes), int)  # which one jumps
        self.jumps = np.zeros(len(s.sizes))  # from the better side; 0 if there is none
        self.reaches = np.full(len(s.sizes), np.inf)  # in sizes: so near, no slope does as much

    def forget(self, runs: np.ndarray) -> None:
        self.jumps[runs], self.reaches[runs] = 0, np.inf

    def heights(self, values: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """Of some points of each run."""
        return heights(self.s, values, self.functions[runs], self.jumps[runs])

    def hide(self, x: np.ndarray, values: np.ndarray, runs: np.ndarray) -> None:
        """In place, the points that lie beyond, as seen from their runs' iterates."""
        if self.jumps[runs].any():
            here = self.heights(self.s.at.values[runs, None], runs)[:, 0]
            is_higher = self.heights(values[:, None], runs)[:, 0] > here + 1 / 2
            values[is_higher & (self._distances(x, runs) < self.reaches[runs])] = np.nan

    def notice_spikes(
        self, x: np.ndarray, objectives: np.ndarray, runs: np.ndarray, evaluate: Evaluate
    ) -> None:
        """A model may fail at odd points. Just beyond one, all is as it was."""
        s, here = self.s, self.s.at.values[runs, 0]
        usual = abs(here) + s.scales[runs, 0] * (s.memory["steps"][runs] > 0)
        if not (is_high := objectives - here > SPIKE * usual).any():
            return
        is_high &= (usual > 0) & np.isfinite(objectives) & (self.jumps[runs] == 0)
        rows = np.flatnonzero(is_high & (self._distances(x, runs) < WIDE_WIDTH))
        own, firsts = np.unique(runs[rows], return_index=True)
        rows = rows[firsts]
        beyond = x[rows, None] + _BEYOND * (x[rows] - s.at.x[own])[:, None]
        found = evaluate(np.clip(beyond, s.lower[own, None], s.upper[own, None]), own)[..., 0]
        rises = (objectives - here)[rows]
        is_spike = (SPIKE * abs(found - here[rows, None]) < rises[:, None]).any(axis=1)
        self.functions[own[is_spike]], self.jumps[own[is_spike]] = 0, rises[is_spike]

    def _distances(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        return np.asarray((abs(x - self.s.at.x[runs]) / self.s.sizes[runs]).max(axis=1))


def heights(s: State, values: np.ndarray, functions: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """One function's values in units of its jump; infinite where a point is undefined."""
    own = values[np.arange(len(values)), :, functions] / np.where(jumps, jumps, np.inf)[:, None]
    return np.where(s.is_defined(values), own, np.inf)
