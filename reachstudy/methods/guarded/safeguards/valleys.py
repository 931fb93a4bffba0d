"""A valley that is too narrow for differences along the axes.

A fit has one wherever its predictor is far from 0, as a year or a timestamp is.
"""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models import conjugates
from reachstudy.methods.guarded.models.conjugates import Conjugates
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.coordinates import solve_along
from reachstudy.methods.guarded.safeguards.inner import Solve
from reachstudy.methods.guarded.state import State, Verdict
from reachstudy.methods.guarded.tunables import CLEARLY, NOISES


class Valleys:
    def __init__(self, its: Iterates, solve: Solve | None) -> None:
        self.its, self.s, self.program, self.solve = its, its.s, its.program, solve
        self.departures, self.measurements = np.zeros((2, len(its.status)), int)
        self.bottoms = dict[int, Conjugates]()  # by run, for whoever examines the ends

    def follow_if_crawling(self, runs: np.ndarray) -> None:
        """For runs whose Hessians are about to be measured."""
        self.measurements[runs] += self.s.memory["away"][runs] == 0
        self.measurements[slow := runs[self.measurements[runs] == tunables.CRAWLING]] = 0
        self.follow(slow)

    def follow(self, runs: np.ndarray) -> np.ndarray:
        """Returns those whose verdicts stand."""
        its, s = self.its, self.s
        if self.program.is_exact or not self.solve:
            return runs
        own = runs[self._may_be_in_one(runs)]
        before, verdicts = s.at.x[own], its.verdicts[own]
        sizes = np.maximum(s.sizes[own], s.first_sizes[own] / CLEARLY)  # or 0 is never reached
        has_left, is_solved, is_strict = self._descend(own, self.solve)
        has_left &= ~is_solved | (abs(s.at.x[own] - before) > tunables.SETTLED * sizes).any(axis=1)
        has_left &= ~is_strict & (verdicts != Verdict.RUNS_OFF)
        self.departures[own] += has_left & (verdicts != Verdict.UNMEASURED)
        its.begin_again(left := own[has_left], tunables.KICK)
        its.verdicts[left[self.departures[left] > tunables.MOST_DEPARTURES]] = Verdict.STUCK
        its.verdicts[own[is_strict]] = Verdict.OPTIMAL
        return np.setdiff1d(runs, own[is_strict | has_left])

    def _descend(self, runs: np.ndarray, solve: Solve) -> np.ndarray:
        """Says which runs have clearly gained, which have converged, and which at a strict optimum.
        The directions are measured again after each solve, as the valley may have turned."""
        s, rows = self.s, np.arange(len(runs))
        has_gained, is_solved, is_strict = found = np.zeros((3, len(runs)), bool)
        for _ in range(tunables.MOST_SOLVES):
            if not len(own := runs[rows]):
                break
            model = conjugates.measure(s, self.program, own)
            is_level, is_due = self._judge(own, model, has_gained[rows], is_solved[rows])
            is_strict[rows[is_level]] = self._is_a_bowl(own[is_level], model.of(is_level))
            is_solved[rows[is_level]] = True
            if not is_due.any():
                break
            rows, own, before = rows[is_due], own[is_due], abs(s.at.values[own[is_due], 0])
            is_better, is_solved[rows] = solve_along(self.its, own, model.of(is_due), solve)
            has_gained[rows] |= is_better
            is_vanishing = CLEARLY * abs(s.at.values[own, 0]) < before  # it would gain for ever
            rows = rows[np.where(is_solved[rows], ~is_vanishing, is_better)]
        return found

    def _judge(
        self, runs: np.ndarray, model: Conjugates, has_gained: np.ndarray, is_solved: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which runs are on a valley's level floor, and which are worth a solve."""
        s, program, is_narrow = self.s, self.program, (model.steepness > 0) | has_gained
        gains = conjugates.along_what_binds(s, runs, model).gains(s.is_free(runs))
        # Only a solve can tell whether a constraint is ready to let go.
        is_level = np.where(
            is_solved, gains < CLEARLY, (gains < NOISES) & ~_is_held(s, program, runs)
        )
        is_due = np.where(is_narrow, ~is_level, gains > CLEARLY)
        is_due &= np.isfinite(gains) & (has_gained | ~is_solved)
        rows = is_due & program.is_kinked[runs] & ~(is_narrow & _is_steep(s, runs))
        is_due[rows] = conjugates.is_smooth(s, program, runs[rows], model.of(rows))
        return is_level & is_narrow, is_due

    def _is_a_bowl(self, runs: np.ndarray, model: Conjugates) -> np.ndarray:
        """It is noted only between walls so steep that no ripple has made them."""
        found = conjugates.is_a_bowl(self.s, self.program, runs, model)
        for row in np.flatnonzero(found & (model.steepness > CLEARLY**2)).tolist():
            self.bottoms[runs[row]] = model.of(np.array([row]))
        return found

    def _may_be_in_one(self, runs: np.ndarray) -> np.ndarray:
        s, program, step = self.s, self.program, self.s.step[runs]
        objectives, scales = abs(s.at.values[runs, 0]), s.scales[runs, 0]
        is_steep, is_kinked = _is_steep(s, runs), program.is_kinked[runs]
        is_strict = (step["verdict"] == Verdict.STRICT) & ~is_kinked
        if program.has_factor:  # its Jacobian sees twice as many digits down a valley
            found = (is_steep | is_kinked) & ~is_strict
        else:
            is_vanishing = objectives < 16 * step["error"]
            found = ~is_strict | (is_steep & ~is_vanishing)
        free = s.is_free(runs).sum(axis=1)
        found &= (free > 1 - is_steep) & (free <= tunables.MOST_CONJUGATES)
        found &= is_steep | ~_is_held(s, program, runs)
        return found & (step["noise"] < tunables.ROUGH * scales)


def _is_steep(s: State, runs: np.ndarray) -> np.ndarray:
    """Beside the objective. Such walls may pass for a strict optimum, or for a kink."""
    return tunables.STEEP * abs(s.at.values[runs, 0]) < s.scales[runs, 0]


def _is_held(s: State, program: Program, runs: np.ndarray) -> np.ndarray:
    """By a constraint."""
    is_priced = s.at.multipliers[runs, : s.alpha.shape[1]].any(axis=1)
    least = s.at.values[runs, 1 : program.functions].min(axis=1, initial=np.inf)
    return is_priced | ~(least > 0) | bool(program.pattern.equalities)
