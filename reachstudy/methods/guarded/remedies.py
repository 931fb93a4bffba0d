"""What follows each verdict: the run's end, or the safeguard that may take it further."""

from collections.abc import Callable

import numpy as np

from reachstudy.engine.outcome import Status
from reachstudy.methods.guarded import safeguards, tunables
from reachstudy.methods.guarded.edge import Solve, follow_the_edge
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.messages import INFEASIBLE, PLATEAU, RUNS_OFF, SINGULAR, STALLED
from reachstudy.methods.guarded.resizing import (
    is_negligible,
    is_unmet,
    reset_the_multipliers,
    reset_the_sizes,
    size_for_a_restart,
    size_the_negligible,
)
from reachstudy.methods.guarded.state import Verdict
from reachstudy.methods.guarded.tunables import KICK, MOST_RESTARTS, MOST_RETURNS, NOISES


class Remedies:
    def __init__(self, its: Iterates, is_local: bool, solve: Solve | None) -> None:
        """`is_local` keeps the runs from restarting elsewhere. `solve` serves along an edge."""
        self.its, self.s, self.program, self.solve = its, its.s, its.program, solve
        self.most_restarts, count = 0 if is_local else MOST_RESTARTS, len(its.status)
        self.restarts = its.s.memory["restarts"]
        self.searches, self.returns, self.kicks, self.resizings, self.edges = np.zeros(
            (5, count), int
        )
        self.is_widened = np.zeros(count, bool)

    def apply(self, runs: np.ndarray) -> None:
        s, its = self.s, self.its
        remedies: dict[int, Callable[[np.ndarray], object]] = {
            Verdict.STRICT: self._accept,
            Verdict.STATIONARY: self._test,
            Verdict.UNMEASURED: self._measure,
            Verdict.INFEASIBLE: self._restart,
            Verdict.STALLED: self._recover,
            Verdict.RUNS_OFF: lambda some: its.end(some, Status.CYCLE_LIMIT, RUNS_OFF),
            Verdict.DIVERGES: self._diverge,
            Verdict.RIPPLED: self._step_over,
            Verdict.ON_AN_EDGE: self._follow_edges,
            Verdict.DRAWN_BACK: self._come_back,
        }
        verdicts = s.step["verdict"][runs] * ~self.program.is_exhausted[runs]
        for verdict in np.flatnonzero(np.bincount(verdicts)[1:]) + 1:
            remedies[int(verdict)](runs[verdicts == verdict])

    def _step_over(self, runs: np.ndarray) -> None:
        self.s.memory["ripple"][runs[~self._search(runs)]] = np.inf

    def _accept(self, runs: np.ndarray) -> None:
        """Near 0, all stages of a slow approach look alike, and that may lead to a saddle. On a
        kink, one piece's optimum says nothing of the other's slope."""
        s, x = self.s, abs(self.s.at.x[runs])
        is_small = (x > 0) & (tunables.STALE * x < s.sizes[runs])
        if (is_small := is_small | is_negligible(s, runs)).any():
            runs = np.setdiff1d(runs, self._resize(runs[is_small.any(axis=1)]))
        least, needs_kicks = s.first_sizes[runs] / tunables.CLEARLY, self.program.is_kinked[runs]
        if (is_near_zero := abs(s.at.x[runs]) < least).any():
            is_slow = s.sizes[runs] < least
            is_slow |= s.memory["contraction"][runs, None] < tunables.POOR
            needs_kicks |= (is_near_zero & is_slow & self._is_off_its_bounds(runs)).any(axis=1)
        self._converge(runs[~needs_kicks])
        if len(runs := runs[needs_kicks]):
            self.is_widened[runs] = False
            self._widen(runs)
            self._begin_to_kick(runs)

    def _is_off_its_bounds(self, runs: np.ndarray) -> np.ndarray:
        """Each variable, or on one at hardly any price."""
        return abs(self.s.at.multipliers[runs, self.s.alpha.shape[1] :]) <= tunables.SETTLED**2

    def _converge(self, runs: np.ndarray) -> None:
        """Unless a feasible point on the way was better: then go on from that, more warily."""
        s = self.s
        lead = s.at.values[runs, 0] - s.best.values[runs, 0]
        is_worse = lead > tunables.CLEARLY * s.step["noise"][runs] + s.step["error"][runs]
        is_worse[is_worse] = self._go_back(runs[is_worse])
        s.memory["least_penalty"][runs[is_worse]] = tunables.WARY_PENALTY
        self.its.end(runs[~is_worse], Status.CONVERGED)

    def _diverge(self, runs: np.ndarray) -> None:
        """Unless a kick has led it out of the feasible set: its penalty may have been too light."""
        has_left = (self.s.step["infeasibility"][runs] > tunables.SETTLED) & (self.kicks[runs] > 0)
        has_left[has_left] = self._go_back(runs[has_left])
        self.s.memory["least_penalty"][runs[has_left]] = tunables.WARY_PENALTY
        self.its.end(runs[~has_left], Status.DIVERGED)

    def _go_back(self, runs: np.ndarray) -> np.ndarray:
        """To the best feasible point. Says which runs could."""
        went = (self.s.memory["best_violation"][runs] == 0) & (self.returns[runs] < MOST_RETURNS)
        if len(runs := runs[went]):
            self.s.at.take(self.s.best, runs)
            self.returns[runs] += 1
            self.its.begin_again(runs, KICK)
        return went

    def _test(self, runs: np.ndarray) -> None:
        """A stationary point is an optimum once looks and kicks have found nothing better."""
        s, runs = self.s, self._settled(runs)
        went, is_plateau = safeguards.look_far(s, self.program, runs)
        self.its.begin_again(runs[went])
        # So far out, a valley that looks level may be one that a variable has run off along.
        is_far = (abs(s.at.x[runs]) > tunables.FAR_OUT * s.first_sizes[runs]).any(axis=1)
        is_flat = ~s.step["is_strict"][runs] & bool(self.most_restarts) & (not s.alpha.size)
        is_plateau |= is_far & (is_flat | (self.restarts[runs] < self.most_restarts // 2))
        self._start_elsewhere(runs[~went & is_plateau], PLATEAU)
        self.is_widened[runs] = False
        self._begin_to_kick(runs[~went & ~is_plateau])

    def _begin_to_kick(self, runs: np.ndarray) -> None:
        s = self.s
        s.candidate.take(s.at, runs)
        self.kicks[runs] += self.kicks[runs] % 2
        resolution = s.step["resolution"][runs] * s.scales[runs, 0]
        floor = np.maximum(NOISES * s.step["noise"][runs], resolution)
        s.memory["to_beat"][runs] = s.at.values[runs, 0] - 4 * (floor + s.step["error"][runs])
        self._kick(runs)

    def _settled(self, runs: np.ndarray) -> np.ndarray:
        """Those that are on no edge and have sizes of their own. The others begin again."""
        runs = np.setdiff1d(runs, self._follow_edges(runs[self.s.memory["undefined"][runs] > 0]))
        return np.setdiff1d(runs, self._resize(runs))

    def _resize(self, runs: np.ndarray) -> np.ndarray:
        """Those whose sizes or multipliers are far out begin again, and are returned."""
        given = self.s, self.program, self.its.model
        if not (is_open := self.resizings[runs] < tunables.MOST_RESIZINGS).all():
            is_open[~is_open] = is_unmet(*given, runs[~is_open])
        is_new = reset_the_multipliers(*given, runs := runs[is_open])
        rest = runs[~is_new]
        is_new[~is_new] = reset_the_sizes(*given, rest) | size_the_negligible(*given, rest)
        self.resizings[runs := runs[is_new]] += 1
        self.its.begin_again(runs)
        return runs

    def _kick(self, runs: np.ndarray) -> None:
        if len(runs):
            self.its.linearise(runs)
            went = safeguards.kick(self.s, self.program, self.its.model, runs, self.kicks[runs])
            self.kicks[runs] += 1
            cuts = 2 * self.s.sizes.shape[1] * self.program.is_kinked[runs]
            self.s.memory["away"][runs] = tunables.STEPS_AFTER_A_KICK + cuts
            self.its.begin_again(runs[went], 4 * KICK)
            self._come_back(runs[~went])

    def _come_back(self, runs: np.ndarray) -> None:
        if len(runs):
            s, is_last = self.s, self.kicks[runs] % 2 == 0
            s.at.take(s.candidate, runs)
            s.memory["away"][runs], s.memory["is_stale"][runs] = 0, True
            s.step["error"][runs] = s.at.values[runs, 0] - s.memory["to_beat"][runs]
            is_last[is_last] = ~self._widen(runs[is_last])
            self._converge(runs[is_last])
            self._kick(runs[~is_last])

    def _widen(self, runs: np.ndarray) -> np.ndarray:
        """A variable on its way to 0 takes its size along. Says which runs need larger kicks."""
        s, first = self.s, self.s.first_sizes[runs]
        is_shrunk = (s.sizes[runs] < first / tunables.CLEARLY) & ~self.is_widened[runs, None]
        is_shrunk &= self._is_off_its_bounds(runs)
        s.sizes[runs], self.is_widened[runs] = np.where(is_shrunk, first, s.sizes[runs]), True
        return is_shrunk.any(axis=1)

    def _measure(self, runs: np.ndarray) -> None:
        self.program.measure(self.s, self.its.model, runs)
        self.s.memory["is_stale"][runs] = False
        self.its.bundle.clear(runs[~self.program.is_kinked[runs]])

    def _restart(self, runs: np.ndarray) -> None:
        """The last try at an infeasible problem lessens its violations as they are reported."""
        s, runs = self.s, runs[~self._go_back(runs)]
        is_infeasible = s.memory["best_violation"][runs] > 0
        is_last = is_infeasible & (self.restarts[runs] == self.most_restarts)
        self._start_elsewhere(runs[is_infeasible & ~is_last], INFEASIBLE)
        s.at.take(s.best, last := runs[is_last])
        s.memory["is_unweighted"][last], self.restarts[last] = True, self.most_restarts + 1
        s.scales[last, 1:] = s.scales[last, 1:].max(axis=1, keepdims=True, initial=0)
        self.its.begin_again(last)
        self._start_elsewhere(runs[~is_infeasible], STALLED)

    def _start_elsewhere(self, runs: np.ndarray, or_else: str) -> None:
        is_over = self.restarts[runs] >= self.most_restarts
        self.its.end(runs[is_over], Status.CYCLE_LIMIT, or_else)
        self.restarts[runs := runs[~is_over]] += 1
        given, turns = (self.s, self.program), self.restarts[runs]
        is_near = (turns % tunables.AT_THE_TRAP == 0) & (or_else == INFEASIBLE)
        if len(near := runs[is_near]):
            size_for_a_restart(*given, self.its.model, near)
            safeguards.leave_the_trap(*given, near, turns[is_near])
        if len(far := runs[~is_near]):
            safeguards.restart(*given, far, turns[~is_near], or_else == PLATEAU)
        self.its.begin_again(runs)

    def _recover(self, runs: np.ndarray) -> None:
        s, its, runs = self.s, self.its, self._settled(runs)
        is_noisier = self.program.look_for_noise(s, its.model, runs)
        its.begin_again(runs[is_noisier], KICK)
        runs = runs[~is_noisier]
        is_far = s.step["infeasibility"][runs] > tunables.SETTLED
        self._restart(runs[is_far])
        runs = runs[~is_far]
        runs = runs[~self._search(runs)]
        is_infeasible = s.step["infeasibility"][runs] > tunables.NEARLY_FEASIBLE
        self._restart(runs[is_infeasible])
        self.restarts[runs[~is_infeasible]] += MOST_RESTARTS // 4
        self._start_elsewhere(runs[~is_infeasible], STALLED)

    def _search(self, runs: np.ndarray) -> np.ndarray:
        """Says which runs it has moved."""
        went = self.searches[runs] < tunables.MOST_SEARCHES * bool(self.solve)
        self.searches[own := runs[went]] += 1
        went[went], steps = safeguards.search(self.s, self.program, own)
        self.s.memory["explorations"][own] += steps
        self.its.begin_again(runs[went], KICK)
        return went

    def _follow_edges(self, runs: np.ndarray) -> np.ndarray:
        """Returns those that have moved."""
        if not self.solve:  # this is an edge of an edge: its outer run must look again
            self.its.end(
                own := runs[self.s.step["verdict"][runs] == Verdict.ON_AN_EDGE], Status.CYCLE_LIMIT
            )
            return own
        if not len(runs):
            return runs
        s = self.s
        s.memory["undefined"][runs] = 0
        # Far from feasible, a restart is as likely to help, and costs much less.
        is_far = s.step["infeasibility"][runs] > tunables.FUNNEL
        is_far &= self.restarts[runs] < self.most_restarts
        self._restart(far := runs[is_far])
        if not len(runs := runs[~is_far]):
            return far
        moved, optimal, unbounded = follow_the_edge(s, self.program, runs, self.solve)
        self.its.begin_again(moved, KICK)
        s.memory["undefined"][moved] = 1  # on an edge, anything looks stationary
        self.edges[moved] += 1
        self.its.end(optimal, Status.CONVERGED)
        self.its.end(unbounded, Status.DIVERGED, SINGULAR)
        is_stuck = self.edges[moved] >= tunables.MOST_EDGES
        self.its.end(self.its.running(moved[is_stuck]), Status.CYCLE_LIMIT, STALLED)
        return np.union1d(moved, far)
