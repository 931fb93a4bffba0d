"""A valley that is too narrow for differences along the axes.

A fit has one wherever its predictor is far from 0, as a year or a timestamp is.
"""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models import conjugates
from reachstudy.methods.guarded.models.conjugates import Conjugates
from reachstudy.methods.guarded.models.program import Program, row_sums
from reachstudy.methods.guarded.safeguards.coordinates import solve_along
from reachstudy.methods.guarded.safeguards.edge import Solve
from reachstudy.methods.guarded.state import State, Verdict
from reachstudy.methods.guarded.tunables import CLEARLY, NOISES


class Valleys:
    def __init__(self, its: Iterates, solve: Solve | None) -> None:
        self.its, self.s, self.program, self.solve = its, its.s, its.program, solve
        self.departures, self.measurements = np.zeros((2, len(its.status)), int)
        # For whoever examines the ends: each run's last strict optimum; and there, the noise and
        # the diagonal of the reduced Hessian's inverse.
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
        has_left, is_solved, is_strict = self._descend(own)
        has_left &= ~is_solved | (abs(s.at.x[own] - before) > tunables.SETTLED * sizes).any(axis=1)
        has_left &= ~is_strict & (verdicts != Verdict.RUNS_OFF)
        self.departures[own] += has_left & (verdicts != Verdict.UNMEASURED)
        its.begin_again(left := own[has_left], tunables.KICK)
        its.verdicts[left[self.departures[left] > tunables.MOST_DEPARTURES]] = Verdict.STUCK
        its.verdicts[own[is_strict]] = Verdict.OPTIMAL
        return np.setdiff1d(runs, own[is_strict | has_left])

    def _descend(self, runs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Says which runs have clearly gained, which have converged, and which at a strict optimum.
        The directions are measured again after each solve, as the valley may have turned."""
        s, program, rows = self.s, self.program, np.arange(len(runs))
        has_gained, is_solved, is_strict = np.zeros((3, len(runs)), bool)
        for _ in range(tunables.MOST_SOLVES):
            model = conjugates.measure(s, program, own := runs[rows])
            is_sound = (model.steepness > 0) | has_gained[rows] | is_solved[rows]
            is_sound &= np.isfinite(model.bends).all(axis=1)
            is_level = (model.gains(s.is_free(own)) < NOISES) & ~_is_held(s, program, own)
            is_solved[rows] |= is_sound & is_level
            is_over = is_sound & is_solved[rows]
            is_strict[rows[is_over]] = self._is_at_the_bottom(own[is_over], model.of(is_over))
            if not (self.solve and len(rows := rows[is_due := is_sound & ~is_over])):
                break
            is_better, is_solved[rows] = solve_along(
                self.its, own[is_due], model.of(is_due), self.solve
            )
            has_gained[rows] |= is_better
            if not len(rows := rows[is_better | is_solved[rows]]):
                break
        return has_gained, is_solved, is_strict

    def _is_at_the_bottom(self, runs: np.ndarray, model: Conjugates) -> np.ndarray:
        """It is noted only between walls so steep that no ripple has made them."""
        s, program, is_free = self.s, self.program, self.s.is_free(runs)
        reaches = row_sums(abs(model.slopes[..., 1:]).swapaxes(1, 2))
        along = model.tangent(is_free, s.at.values[runs, 1 : program.functions] < reaches)
        found = along.gains(is_free) < CLEARLY
        found[found] = conjugates.is_a_bowl(s, program, runs[found], model.of(found))
        own = runs[is_noted := found & (model.steepness > CLEARLY**2)]
        self.optima[own], self.noise[own] = s.at.x[own], model.noise[is_noted]
        self.spreads[own] = along.spreads(is_free)[is_noted]
        return found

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
        found &= (free > 1 - is_steep) & (free <= tunables.MOST_CONJUGATES)
        found &= is_steep | ~_is_held(s, program, runs)
        return found & (step["noise"] < tunables.ROUGH * scales)


def _is_held(s: State, program: Program, runs: np.ndarray) -> np.ndarray:
    """By a constraint."""
    is_priced = s.at.multipliers[runs, : s.alpha.shape[1]].any(axis=1)
    least = s.at.values[runs, 1 : program.functions].min(axis=1, initial=np.inf)
    return is_priced | ~(least > 0) | bool(program.pattern.equalities)
