"""Beginning again: from the best point so far, or from a fixed sequence of others."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.domain import find_a_defined_point
from reachstudy.methods.guarded.safeguards.resizing import size_for_a_restart
from reachstudy.methods.guarded.scatter import scattered
from reachstudy.methods.guarded.state import State, Verdict


class Restarts:
    def __init__(self, its: Iterates, most: int) -> None:
        self.its, self.s, self.most = its, its.s, most
        self.counts, self.returns = its.s.memory["restarts"], np.zeros(len(its.status), int)

    def go_back(self, runs: np.ndarray, is_wary: bool = False) -> None:
        """To the best feasible point, if there is one, and warily with a higher penalty."""
        memory = self.s.memory
        can = (memory["best_violation"][runs] == 0) & (self.returns[runs] < tunables.MOST_RETURNS)
        if len(runs := runs[can]):
            self.its.walls.take_down(runs)
            self.s.at.take(self.s.best, runs)
            self.returns[runs] += 1
            self.its.begin_again(runs, tunables.KICK)
            if is_wary:
                memory["least_penalty"][runs] = tunables.WARY_PENALTY

    def from_a_trap(self, runs: np.ndarray) -> None:
        """The last try at an infeasible problem lessens its violations as they are reported."""
        s, its = self.s, self.its
        self.go_back(runs, is_wary=True)
        runs = its.judged(runs, Verdict.INFEASIBLE)
        its.verdicts[runs[s.memory["best_violation"][runs] == 0]] = Verdict.STUCK
        runs = its.judged(runs, Verdict.INFEASIBLE)
        its.walls.take_down(runs)
        s.at.take(s.best, last := runs[self.counts[runs] == self.most])
        s.memory["is_unweighted"][last], self.counts[last] = True, self.most + 1
        s.scales[last, 1:] = s.scales[last, 1:].max(axis=1, keepdims=True, initial=0)
        its.begin_again(last)
        self.elsewhere(runs)

    def at_the_start(self, runs: np.ndarray) -> None:
        s, program = self.s, self.its.program
        x0 = np.clip(program.runs.x0.T[runs], s.lower[runs], s.upper[runs])
        _begin_at(s, program, runs, x0, s.first_sizes[runs])
        self.its.begin_again(runs)

    def elsewhere(self, runs: np.ndarray) -> None:
        s, its = self.s, self.its
        self.counts[runs := runs[self.counts[runs] < self.most]] += 1
        its.walls.take_down(runs)
        its.program.cliffs.forget(runs)
        turns, verdicts = self.counts[runs], its.verdicts[runs]
        is_near = (turns % tunables.AT_THE_TRAP == 0) & (verdicts == Verdict.INFEASIBLE)
        if len(near := runs[is_near]):
            size_for_a_restart(s, its.program, its.model, near)
            _around_the_trap(s, its.program, near, turns[is_near])
        if len(far := runs[~is_near]):
            is_plateau = verdicts[~is_near, None] == Verdict.ON_A_PLATEAU
            _around_the_start(s, its.program, far, turns[~is_near], is_plateau)
        its.begin_again(runs[is_defined := s.is_defined(s.at.values[runs])])
        if len(lost := runs[~is_defined]):
            s.at.take(s.best, lost)
            self.elsewhere(lost)


def _scattered_around(
    s: State, runs: np.ndarray, turns: np.ndarray, centres: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The next point of a fixed sequence, in a box that widens with each turn."""
    reach = sizes * np.minimum(1 + turns, tunables.WIDEST_RESTART)[:, None]
    low = np.maximum(centres - reach, s.lower[runs])
    high = np.minimum(centres + reach, s.upper[runs])
    return np.clip(low + (high - low) * (1 + scattered(turns, low.shape[1])) / 2, low, high)


def _begin_at(
    s: State, program: Program, runs: np.ndarray, x: np.ndarray, least_sizes: np.ndarray
) -> None:
    s.at.x[runs], s.at.values[runs], s.at.multipliers[runs] = x, program.values(x, runs), 0
    s.sizes[runs] = np.maximum(least_sizes, s.magnitudes(runs))
    find_a_defined_point(s, program, runs)


def _around_the_start(
    s: State, program: Program, runs: np.ndarray, turns: np.ndarray, is_far: np.ndarray
) -> None:
    """From a plateau, ever more powers of 2 away, as from a start of all ones."""
    x0, first = program.runs.x0.T[runs], s.first_sizes[runs]
    spans, best = s.spans[runs], s.best.x[runs]
    reaches = np.minimum(abs(best), np.maximum(spans, abs(best - x0)))
    x = _scattered_around(s, runs, turns, x0, np.maximum(reaches, first))
    if is_far.any():
        powers = tunables.WIDEST_RESTART * (1 + turns[:, None] // 2) * scattered(turns, x.shape[1])
        scaled = np.ldexp(np.where(x0 == 0, x, x0), np.round(powers).astype(int))
        is_scaled = is_far & (turns[:, None] > 1) & np.isinf(spans)
        x = np.where(is_scaled, np.clip(scaled, s.lower[runs], s.upper[runs]), x)
    _begin_at(s, program, runs, x, first * ((x == 0) | ~is_far))


def _around_the_trap(s: State, program: Program, runs: np.ndarray, turns: np.ndarray) -> None:
    """In its own sizes, since those of a bad start would all lead back to it."""
    sizes = s.sizes[runs]
    _begin_at(s, program, runs, _scattered_around(s, runs, turns, s.at.x[runs], sizes), sizes)
