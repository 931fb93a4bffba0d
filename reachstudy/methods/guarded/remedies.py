"""The safeguard that each verdict calls for.

A remedy lifts the verdict, or passes the run on with another, or leaves it standing. It ends none.
"""

from collections.abc import Callable

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.safeguards import multipliers, resizing, steep_kinks
from reachstudy.methods.guarded.safeguards.corners import meet_creases
from reachstudy.methods.guarded.safeguards.edge import follow_the_edge
from reachstudy.methods.guarded.safeguards.fences import Fences
from reachstudy.methods.guarded.safeguards.inner import Solve
from reachstudy.methods.guarded.safeguards.jumps import look_beside
from reachstudy.methods.guarded.safeguards.kicks import Kicks
from reachstudy.methods.guarded.safeguards.looks import look_far, look_for_a_way_out, look_near
from reachstudy.methods.guarded.safeguards.offsets import Offsets
from reachstudy.methods.guarded.safeguards.poles import go_to_the_pole, meet_poles
from reachstudy.methods.guarded.safeguards.restarts import Restarts
from reachstudy.methods.guarded.safeguards.search import search
from reachstudy.methods.guarded.safeguards.tips import meet_tips
from reachstudy.methods.guarded.safeguards.valleys import Valleys
from reachstudy.methods.guarded.state import Verdict
from reachstudy.methods.guarded.tunables import KICK, MOST_RESTARTS, SETTLED


class Remedies:
    def __init__(self, its: Iterates, is_local: bool, solve: Solve | None) -> None:
        """`is_local` keeps the runs from restarting elsewhere. `solve` serves for inner solves."""
        self.its, self.s, self.program, self.solve = its, its.s, its.program, solve
        self.kicks, self.restarts = Kicks(its), Restarts(its, 0 if is_local else MOST_RESTARTS)
        self.fences, self.valleys = Fences(its, self.restarts), Valleys(its, solve)
        self.offsets = Offsets(its, tunables.MOST_SPANS if solve else 0)
        self.is_coarse = np.zeros(len(its.status), bool)
        self.searches, self.resizings, self.edges, self.runaways = np.zeros(
            (4, len(its.status)), int
        )

    def apply(self, runs: np.ndarray) -> None:
        remedies: dict[Verdict, Callable[[np.ndarray], object]] = {  # each passes on only downward
            Verdict.UNMEASURED: self._measure,
            Verdict.RIPPLED: self._step_over,
            Verdict.ZIGZAGS: self._look_for_tips,
            Verdict.ON_AN_EDGE: self._meet_an_edge,
            Verdict.RUNS_OFF: self._doubt_the_run,
            Verdict.STRICT: self._confirm,
            Verdict.STATIONARY: self._test,
            Verdict.DRAWN_BACK: self.kicks.come_back,
            Verdict.STALLED: self._recover,
            Verdict.OPTIMAL_ON_AN_EDGE: self._check_the_limits,
            Verdict.DIVERGES: self._doubt_the_fall,
            Verdict.INFEASIBLE: self._leave_the_trap,
            Verdict.STUCK: self.restarts.elsewhere,
            Verdict.ON_A_PLATEAU: self._leave_the_plateau,
            Verdict.OPTIMAL: self._look_back_and_around,
        }
        verdicts = self.its.verdicts
        verdicts[runs[self.program.is_exhausted[runs]]] = Verdict.GO_ON
        for verdict, remedy in remedies.items():
            if not len(runs := runs[verdicts[runs] != Verdict.GO_ON]):
                break
            if len(own := self.its.judged(runs, verdict)):
                remedy(own)

    def _measure(self, runs: np.ndarray) -> None:
        self.valleys.follow_if_crawling(runs)
        runs = self.its.judged(runs, Verdict.UNMEASURED)
        self.program.measure(self.s, self.its.model, runs)
        self.s.memory["is_stale"][runs], self.its.verdicts[runs] = False, Verdict.GO_ON
        self.its.bundle.clear(runs[~self.program.is_kinked[runs]])

    def _step_over(self, runs: np.ndarray) -> None:
        runs = self._search(self.offsets.doubt_the_trouble(runs))
        self.s.memory["ripple"][runs], self.its.verdicts[runs] = np.inf, Verdict.GO_ON

    def _look_for_tips(self, runs: np.ndarray) -> None:
        runs = meet_tips(self.its, runs)
        self.s.memory["zigzags"][runs], self.its.verdicts[runs] = 0, Verdict.GO_ON

    def _meet_an_edge(self, runs: np.ndarray) -> None:
        """On an edge of an edge, the outer run must look again."""
        self.its.verdicts[runs] = Verdict.GO_ON if self.solve else Verdict.STUCK_ON_AN_EDGE
        self._follow_edges(runs)

    def _doubt_the_run(self, runs: np.ndarray) -> None:
        """Among kinks or in a valley, a variable may only have come from far too small a start."""
        self._resize(runs[self.program.is_kinked[runs]])
        self.valleys.follow(self.its.judged(runs, Verdict.RUNS_OFF))

    def _confirm(self, runs: np.ndarray) -> None:
        """On a kink, one piece's optimum says nothing of the other's slope. And Newton's steps
        creep only where the curvature fades, as it does towards an inflection."""
        runs = self._afloat(self.fences.inside(look_beside(self.its, runs)))
        s, x = self.s, abs(self.s.at.x[runs])
        is_small = (x > 0) & (tunables.STALE * x < s.sizes[runs])
        is_stale = (is_small | resizing.is_negligible(s, self.program, runs)).any(axis=1)
        if is_stale.any():
            self._resize(runs[is_stale])
            runs = self.its.judged(runs, Verdict.STRICT)
        runs = self.valleys.follow(runs)
        if not self.program.has_factor:  # a fit's stop goes by its sum of squares
            runs = self.offsets.doubt_the_stop(runs)
        runs = self._looked_at_closely(runs)
        is_doubtful = self.program.is_kinked[runs] | (s.memory["creep"][runs] >= tunables.CREEPING)
        self.its.verdicts[runs[~is_doubtful]] = Verdict.OPTIMAL
        self.kicks.begin(runs[is_doubtful], is_wide=True)

    def _test(self, runs: np.ndarray) -> None:
        """A stationary point is an optimum once looks and kicks have found nothing better."""
        s, most = self.s, self.restarts.most
        runs = self._afloat(self.fences.inside(look_beside(self.its, runs)))
        runs = self._settled(runs, Verdict.STATIONARY)
        runs = self.offsets.doubt_the_stop(self.valleys.follow(runs))
        went, is_plateau = look_far(s, self.program, runs)
        self.its.begin_again(runs[went])
        # So far out, a valley that looks level may be one that a variable has run off along.
        is_far = (s.magnitudes(runs) > tunables.FAR_OUT * s.first_sizes[runs]).any(axis=1)
        is_flat = ~s.step["is_strict"][runs] & ~self.program.is_kinked[runs]
        is_flat &= bool(most) & (not s.alpha.size)
        is_plateau |= is_far & (is_flat | (self.restarts.counts[runs] < most // 2))
        is_running = s.memory["outward"][runs] >= tunables.RUNAWAY_STEPS
        is_running &= (s.step["length"][runs] > SETTLED) & self.program.is_exact
        self.runaways[runs] += is_running
        is_plateau |= is_running
        self.its.verdicts[runs[~went & is_plateau]] = Verdict.ON_A_PLATEAU
        self.fences.doubt_the_stop(runs[~went & ~is_plateau])
        self.kicks.begin(self._looked_at_closely(self.its.judged(runs, Verdict.STATIONARY)))

    def _looked_at_closely(self, runs: np.ndarray) -> np.ndarray:
        """For what slopes would miss. Returns those that have not moved."""
        meet_creases(self.its, runs)
        went = look_near(self.s, self.program, runs)
        self.its.begin_again(runs[went])
        return runs[~went]

    def _doubt_the_fall(self, runs: np.ndarray) -> None:
        self.fences.doubt_the_fall(go_to_the_pole(self.its, runs))

    def _leave_the_trap(self, runs: np.ndarray) -> None:
        runs, memory = self.offsets.doubt_the_trouble(runs), self.s.memory
        own = runs[(memory["best_violation"][runs] > 0) & (not self.program.pattern.equalities)]
        self.its.begin_again(went := own[look_for_a_way_out(self.s, self.program, own)], KICK)
        memory["least_penalty"][went] = tunables.WARY_PENALTY
        self.restarts.from_a_trap(self.its.judged(runs, Verdict.INFEASIBLE))

    def _leave_the_plateau(self, runs: np.ndarray) -> None:
        """If most tries have run off onto it, there is likely nothing else to find."""
        self.restarts.elsewhere(runs)
        runs = self.its.judged(runs, Verdict.ON_A_PLATEAU)
        self.its.verdicts[runs[2 * self.runaways[runs] > self.restarts.most]] = Verdict.RUNS_OFF

    def _recover(self, runs: np.ndarray) -> None:
        its, runs = self.its, look_beside(self.its, runs)
        is_smooth = ~self.program.is_kinked[runs]
        meet_creases(its, runs)
        its.begin_again(runs[is_smooth & self.program.is_kinked[runs]], KICK)
        runs = self._settled(meet_tips(its, its.judged(runs, Verdict.STALLED)), Verdict.STALLED)
        runs = self.offsets.doubt_the_trouble(self.valleys.follow(runs))
        is_mended = self.program.look_for_errors(self.s, its.model, runs)
        its.begin_again(runs[is_mended], KICK)
        its.verdicts[runs := runs[~is_mended]] = Verdict.INFEASIBLE
        infeasibility = self.s.step["infeasibility"]
        runs = self._search(runs[~(infeasibility[runs] > SETTLED)])
        runs = runs[~(infeasibility[runs] > tunables.NEARLY_FEASIBLE)]
        its.verdicts[runs := self._coarsened(runs)] = Verdict.STUCK
        self.restarts.counts[runs] += MOST_RESTARTS // 4

    def _coarsened(self, runs: np.ndarray) -> np.ndarray:
        """Cuts by differences are taken beside their points, so they may miss a piece that holds
        only in between. Such a run is asked, once, for less. Returns the others."""
        is_new = self.program.is_kinked[runs] & ~self.is_coarse[runs] & (not self.program.is_exact)
        self.is_coarse[runs[is_new]] = True
        self.its.begin_again(runs[is_new], KICK)
        return runs[~is_new]

    def _check_the_limits(self, runs: np.ndarray) -> np.ndarray:
        """Those of the method's own making. Returns the runs whose verdicts stand."""
        self.its.begin_again(freed := self.its.walls.doubt_the_stop(runs))
        return self.fences.inside(np.setdiff1d(runs, freed) if len(freed) else runs)

    def _look_back_and_around(self, runs: np.ndarray) -> None:
        """For a feasible point on the way that was better, and along a steep kink."""
        s, runs = self.s, self._check_the_limits(runs)
        lead = s.at.values[runs, 0] - s.best.values[runs, 0]
        is_worse = lead > tunables.CLEARLY * s.step["noise"][runs] + s.step["error"][runs]
        self.restarts.go_back(runs[is_worse], is_wary=True)
        if self.solve:
            steep_kinks.doubt_the_stop(self.its, self.its.judged(runs, Verdict.OPTIMAL), self.solve)

    def _settled(self, runs: np.ndarray, verdict: Verdict) -> np.ndarray:
        """Those that are at no pole or edge, and have sizes of their own."""
        meet_poles(self.its, runs)
        runs = self.its.judged(runs, verdict)
        self._follow_edges(runs[self.s.memory["undefined"][runs] > 0])
        self._resize(self.its.judged(runs, verdict))
        return self.its.judged(runs, verdict)

    def _afloat(self, runs: np.ndarray) -> np.ndarray:
        """Those whose objective is not drowned. The others lose their multipliers, or are stuck."""
        its, s = self.its, self.s
        if not s.alpha.size:
            return runs
        is_drowned, is_stuck = multipliers.drowned(its, runs)
        is_drowned |= is_stuck
        is_stuck |= is_drowned & (self.resizings[runs] >= tunables.MOST_RESIZINGS)
        its.verdicts[runs[is_stuck]] = Verdict.STUCK
        s.at.multipliers[again := runs[is_drowned & ~is_stuck]] = 0
        self.resizings[again] += 1
        its.begin_again(again)
        return runs[~is_drowned]

    def _resize(self, runs: np.ndarray) -> None:
        is_weary = self.resizings[runs] >= tunables.MOST_RESIZINGS
        runs = resizing.resize(self.s, self.program, self.its.model, runs, is_weary)
        self.resizings[runs] += 1
        self.its.begin_again(runs)

    def _search(self, runs: np.ndarray) -> np.ndarray:
        """Returns the runs that it has not moved."""
        went = self.searches[runs] < tunables.MOST_SEARCHES * bool(self.solve)
        self.searches[own := runs[went]] += 1
        went[went], steps = search(self.s, self.program, own)
        self.s.memory["explorations"][own] += steps
        self.its.begin_again(runs[went], KICK)
        return runs[~went]

    def _follow_edges(self, runs: np.ndarray) -> None:
        if not (self.solve and len(runs)):
            return
        s, verdicts = self.s, self.its.verdicts
        s.memory["undefined"][runs] = 0
        # Far from feasible, a restart is as likely to help, and costs much less.
        is_far = s.step["infeasibility"][runs] > tunables.FUNNEL
        is_far &= self.restarts.counts[runs] < self.restarts.most
        verdicts[runs[is_far]] = Verdict.INFEASIBLE
        if is_far.all():
            return
        moved, optimal, unbounded = follow_the_edge(s, self.program, runs[~is_far], self.solve)
        self.its.begin_again(moved, KICK)
        s.memory["undefined"][moved] = 1  # on an edge, anything looks stationary
        self.edges[moved] += 1
        verdicts[moved[self.edges[moved] >= tunables.MOST_EDGES]] = Verdict.STUCK_ON_AN_EDGE
        verdicts[optimal] = Verdict.OPTIMAL_ON_AN_EDGE
        verdicts[unbounded] = Verdict.UNBOUNDED_ON_AN_EDGE
