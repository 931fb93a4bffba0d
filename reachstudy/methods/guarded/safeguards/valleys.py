"""Newton's steps along a valley that is too narrow for differences along the axes.

A fit has one wherever its predictor is far from 0, as a year or a timestamp is.
"""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models import conjugates
from reachstudy.methods.guarded.models.conjugates import Conjugates
from reachstudy.methods.guarded.models.program import Program, row_sums
from reachstudy.methods.guarded.state import State, Verdict
from reachstudy.methods.guarded.tunables import CLEARLY, NARROW, NOISES


class Valleys:
    def __init__(self, its: Iterates) -> None:
        self.its, self.s, self.program = its, its.s, its.program
        self.departures, self.measurements = np.zeros((2, len(its.status)), int)
        # For whoever examines the ends: each run's last strict optimum of its free variables; and
        # there, the noise and the diagonal of the Hessian's inverse.
        self.optima, self.spreads = np.full((2, *its.s.sizes.shape), np.nan)
        self.noise = np.zeros(len(its.status))

    def follow_if_crawling(self, runs: np.ndarray) -> None:
        """For runs whose Hessians are about to be measured."""
        self.measurements[runs] += self.s.memory["away"][runs] == 0
        self.measurements[slow := runs[self.measurements[runs] == tunables.CRAWLING]] = 0
        self.follow(slow)

    def follow(self, runs: np.ndarray) -> np.ndarray:
        """Returns those whose verdicts stand."""
        its, s = self.its, self.s
        if self.program.is_exact or not len(own := runs[self._may_be_in_one(runs)]):
            return runs
        before, verdicts = s.at.x[own], its.verdicts[own]
        sizes = np.maximum(s.sizes[own], s.first_sizes[own] / CLEARLY)  # or 0 is never reached
        first = conjugates.along_the_axes(s, self.program, own)
        is_strict, last = _descend(s, self.program, own, first)
        self._note(own[is_strict], first.of(is_strict), last.of(is_strict))
        x = s.at.x[own]
        s.memory["is_stale"][own] |= (x != before).any(axis=1)

        is_strict &= ((x == s.lower[own]) == (x == s.upper[own])).all(axis=1)  # no bound has a say
        has_left = (abs(x - before) > tunables.SETTLED * sizes).any(axis=1)
        has_left &= ~is_strict & (verdicts != Verdict.RUNS_OFF)
        self.departures[own] += has_left & (verdicts != Verdict.UNMEASURED)
        its.begin_again(left := own[has_left], tunables.KICK)
        its.verdicts[left[self.departures[left] > tunables.MOST_DEPARTURES]] = Verdict.STUCK
        its.verdicts[own[is_strict]] = Verdict.OPTIMAL
        return np.setdiff1d(runs, own[is_strict | has_left])

    def _note(self, runs: np.ndarray, first: Conjugates, last: Conjugates) -> None:
        """Only where the walls are so much steeper than the floor that no ripple made them."""
        sizes, spreads = self.s.sizes[runs], last.spreads
        walls = first.bends / np.square(first.directions / sizes[:, None]).max(axis=2)
        is_narrow = np.fmax.reduce(walls, axis=1) * (spreads / sizes**2).max(axis=1) > CLEARLY**2
        own = runs[is_narrow]
        self.optima[own], self.noise[own] = self.s.at.x[own], last.noise[is_narrow]
        self.spreads[own] = spreads[is_narrow]

    def _may_be_in_one(self, runs: np.ndarray) -> np.ndarray:
        """Walls that are steep beside the objective may pass for a strict optimum, or a kink."""
        s, program, step = self.s, self.program, self.s.step[runs]
        objectives, scales = abs(s.at.values[runs, 0]), s.scales[runs, 0]
        is_steep, is_kinked = tunables.STEEP * objectives < scales, program.is_kinked[runs]
        is_strict = (step["verdict"] == Verdict.STRICT) & ~is_kinked
        if program.has_factor:  # its Jacobian sees twice as many digits down a valley
            found = is_steep & ~is_strict
        else:
            is_vanishing = objectives < 16 * step["error"]
            found = np.where(is_strict, is_steep & ~is_vanishing, is_steep | ~is_kinked)
        free = s.is_free(runs).sum(axis=1)
        found &= (free > 1) & (free <= tunables.MOST_CONJUGATES)
        found &= ~s.at.multipliers[runs, : s.alpha.shape[1]].any(axis=1)
        found &= _is_inside(program, s.at.values[runs])
        return found & (step["noise"] < tunables.ROUGH * scales)


def _is_inside(program: Program, values: np.ndarray) -> np.ndarray:
    """Clear of every constraint."""
    least = values[:, 1 : program.functions].min(axis=1, initial=np.inf)
    return (least > 0) & (not program.pattern.equalities)


def _descend(
    s: State, program: Program, runs: np.ndarray, first: Conjugates
) -> tuple[np.ndarray, Conjugates]:
    """Says which runs it has left at a strict optimum of their free variables."""
    last, is_strict = Conjugates(*map(np.copy, first)), np.zeros(len(runs), bool)
    has_stalled = s.step["verdict"][runs] == Verdict.STALLED  # any valley was too narrow for it
    rows = np.flatnonzero((last.least_share < NARROW) | has_stalled)
    for _ in range(tunables.VALLEY_STEPS):
        if not len(rows):
            break
        model = conjugates.anew(s, program, runs[rows], last.of(rows))
        for whole, part in zip(last, model, strict=True):
            whole[rows] = part
        went, is_level = _step(s, program, runs[rows], model)
        is_over = ~went & ~(model.is_resized & is_level) & (model.least_share >= NARROW)
        own = rows[is_over & is_level]
        is_strict[own] = conjugates.is_a_bowl(s, program, runs[own], last.of(own))
        rows = rows[~is_over & np.isfinite(model.bends).all(axis=1)]
    return is_strict, last


def _step(
    s: State, program: Program, runs: np.ndarray, model: Conjugates
) -> tuple[np.ndarray, np.ndarray]:
    """With a backtracking line search. Says which runs went, and which had no clear gain."""
    lengths = -model.slopes / np.maximum(abs(model.bends), CLEARLY * model.noise[:, None])
    gains, moves = -row_sums(lengths * model.slopes) / 2, model.combined(lengths)
    x, lower, upper = s.at.x[runs], s.lower[runs], s.upper[runs]
    shares = np.fmin.reduce(np.where(moves < 0, x - lower, upper - x) / abs(moves), 1, initial=1)
    went, floor = np.zeros(len(runs), bool), NOISES * model.noise
    for _ in range(tunables.MOST_BACKTRACKS):
        if not len(rows := np.flatnonzero(~went & (shares * gains > floor))):
            break
        own, points = runs[rows], (x + shares[:, None] * moves).clip(lower, upper)[rows]
        values = program.values(points, own)
        is_better = (values[:, 0] < s.at.values[own, 0] - floor[rows]) & _is_inside(program, values)
        went[rows], shares = s.go_to(own, points, values, is_better), shares / 4
    s.sizes[runs[went]] = np.maximum(s.sizes, abs(s.at.x))[runs[went]]
    return went, gains < CLEARLY * model.noise
