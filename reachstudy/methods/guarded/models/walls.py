"""A jump at one variable's threshold becomes a bound, which is exact and costs nothing."""

import numpy as np

from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import CLIFF_FOOT, LEAST_JUMP


class Walls:
    """Its arrays have the lower side, and then the upper."""

    def __init__(self, s: State, program: Program) -> None:
        self.s, self.program = s, program
        self.beyond = np.full((2, *s.sizes.shape), np.nan)  # the first value past each
        self.bounds = np.array([s.lower, s.upper])  # that they have replaced

    def put_up(self, runs: np.ndarray, x: np.ndarray, values: np.ndarray, k: np.ndarray) -> None:
        """In place of the runs' cliffs, if those stay between the same two values of variable k
        as the others move. `x` has the points on either side, and `values` those of the first."""
        s, cliffs, each = self.s, self.program.cliffs, np.arange(len(runs))
        foot, top = x[each, :, k].T
        offsets = CLIFF_FOOT * s.sizes[runs] * direction(1, x.shape[2])
        offsets[each, k] = 0
        x = np.hstack([x + offsets[:, None], x - offsets[:, None]])
        x = np.clip(x, s.lower[runs, None], s.upper[runs, None])
        levels = cliffs.heights(self.program.raw_values(x, runs), runs)
        # In a corner, the offset may lead onto another cliff.
        least = np.where(
            cliffs.reaches[runs, None] > 1, cliffs.heights(values[:, None], runs), np.inf
        )
        is_wall = (levels[:, 1::2] - np.minimum(levels[:, ::2], least) > 1 / 2).all(axis=1)
        is_wall &= (s.at.x[runs, k] - foot) * np.sign(top - foot) <= 0
        for side, bounds in enumerate((s.lower, s.upper)):
            rows = is_wall & ((top > foot) == side)
            own = runs[rows], k[rows]
            is_new = np.isnan(self.beyond[side][own])
            self.bounds[side][own] = np.where(is_new, bounds[own], self.bounds[side][own])
            bounds[own], self.beyond[side][own] = foot[rows], top[rows]
        cliffs.forget(runs[is_wall])

    def take_down(self, runs: np.ndarray, marks: np.ndarray | bool = True) -> None:
        marks = marks & np.isfinite(self.beyond[:, runs])
        box = np.where(marks, self.bounds[:, runs], [self.s.lower[runs], self.s.upper[runs]])
        self.s.lower[runs], self.s.upper[runs] = box
        self.beyond[:, runs] = np.where(marks, np.nan, self.beyond[:, runs])

    def are_touched(self, runs: np.ndarray) -> np.ndarray:
        is_on = self.s.at.x[runs] == [self.s.lower[runs], self.s.upper[runs]]
        return np.asarray(is_on & np.isfinite(self.beyond[:, runs]))

    def doubt_the_stop(self, runs: np.ndarray) -> np.ndarray:
        """A wall may have ended since. Returns the runs that have lost one."""
        s, marks = self.s, self.are_touched(runs)
        side, rows, k = np.nonzero(marks)
        if not len(own := runs[rows]):
            return own
        x, least = s.at.x[own], LEAST_JUMP[not self.program.is_exact]
        x[np.arange(len(own)), k] = self.beyond[side, own, k]
        changes = abs(self.program.raw_values(x, own) - s.at.values[own])[:, : s.scales.shape[1]]
        marks[side, rows, k] = is_gone = (changes < least / 16 * s.scales[own]).all(axis=1)
        self.take_down(runs, marks)
        return np.unique(own[is_gone])
