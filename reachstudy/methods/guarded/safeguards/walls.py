"""A jump at one variable's threshold becomes a bound, which is exact and costs nothing."""

import numpy as np

from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import CLEARLY, CLIFF_FOOT


class Walls:
    """Its arrays have the lower side, and then the upper."""

    def __init__(self, s: State, program: Program) -> None:
        self.s, self.program = s, program
        self.beyond = np.full((2, *s.sizes.shape), np.nan)  # the first value past each
        self.bounds = np.array([s.lower, s.upper])  # that they have replaced

    def put_up(self, runs: np.ndarray, x: np.ndarray) -> None:
        """In place of the runs' cliffs, if those stay between the same two values of one variable
        as the others move. `x` has the points on either side."""
        s, cliffs, each = self.s, self.program.cliffs, np.arange(len(runs))
        k = (abs(x[:, 1] - x[:, 0]) / s.sizes[runs]).argmax(axis=1)
        foot, top = x[each, :, k].T
        offsets = CLIFF_FOOT * s.sizes[runs] * direction(1, x.shape[2])
        offsets[each, k] = 0
        x = np.hstack([x + offsets[:, None], x - offsets[:, None]])
        x = np.clip(x, s.lower[runs, None], s.upper[runs, None])
        levels = cliffs.heights(self.program.raw_values(x, runs), runs)
        is_wall = (levels[:, 1::2] - levels[:, ::2] > 1 / 2).all(axis=1)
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
        s, equalities, marks = self.s, self.program.pattern.equalities, self.are_touched(runs)
        side, rows, k = np.nonzero(marks)
        if not len(own := runs[rows]):
            return own
        x = s.at.x[own]
        x[np.arange(len(own)), k] = self.beyond[side, own, k]
        here, there = s.at.values[own], self.program.raw_values(x, own)
        rises = merit(s, own, there, equalities) - merit(s, own, here, equalities)
        marks[side, rows, k] = is_gone = rises <= CLEARLY * s.step["noise"][own]
        self.take_down(runs, marks)
        return np.unique(own[is_gone])
