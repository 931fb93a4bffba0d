"""A jump in a function, as at a price break or where a model returns 1e10 for a failure.

No difference may straddle one. So once it is known, its far side counts as undefined, and it is an
edge of the domain.
"""

import numpy as np

from reachstudy.methods.guarded.state import State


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
        if not self.jumps[runs].any():
            return
        if x.ndim == 2:
            x, values = x[:, None], values[:, None]
        s = self.s
        rises = self.heights(values, runs) - self.heights(s.at.values[runs, None], runs)
        distances = (abs(x - s.at.x[runs, None]) / s.sizes[runs, None]).max(axis=2)
        values[(distances < self.reaches[runs, None]) & (rises > 1 / 2)] = np.nan


def heights(s: State, values: np.ndarray, functions: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """One function's values in units of its jump; infinite where a point is undefined."""
    own = values[np.arange(len(values)), :, functions] / np.where(jumps, jumps, np.inf)[:, None]
    return np.where(s.is_defined(values), own, np.inf)
