"""The runs of a batch take their steps together."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count

import numpy as np

from reachstudy.compiler import machine_code
from reachstudy.engine.merit import rounded
from reachstudy.engine.outcome import Outcome, Status, explained, violations
from reachstudy.methods.guarded import safeguards, tunables
from reachstudy.methods.guarded.acceptance import judge
from reachstudy.methods.guarded.algebra import factorise
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.program import Program
from reachstudy.methods.guarded.remedies import Remedies
from reachstudy.methods.guarded.scaling import new_scaled
from reachstudy.methods.guarded.state import Model, Pattern, Trial, Verdict, new_state
from reachstudy.methods.guarded.step import propose

_COMPILING = "compiling the solver, once for this installation; it takes about half a minute"


class Solver:
    def __init__(
        self,
        program: Program,
        sizes: np.ndarray | None = None,
        is_local: bool = False,
        is_on_an_edge: bool = False,
    ) -> None:
        load()
        self.program, self.its = program, Iterates(program, sizes)
        self.remedies = Remedies(self.its, is_local, None if is_on_an_edge else _solve_on_an_edge)
        self.work = new_scaled(self.its.s.sizes.shape[1], program.functions, program.has_factor)

    def run(self, steps_in: Callable[[int], int]) -> Iterates:
        """`steps_in` gives those of each cycle."""
        its, given = self.its, self.program.runs
        runs = np.arange(len(its.status))
        for cycle in count(1):
            going = its.running(runs)
            for _ in range(steps_in(cycle)):
                if len(going):
                    going = self._step(going)
                    going = self._shown(going) if given.watch else going
            its.end(going[given.settings["max_cycles"][going] <= cycle], Status.CYCLE_LIMIT)
            with self._unkicked(runs):
                its.trace.end_cycle(its.s, runs)
            if not len(runs := its.running(runs)):
                break
        return its

    def outcome(self) -> Outcome:
        program, its, evaluator = self.program, self.its, self.program.evaluator
        if evaluator.failure:
            its.status[:], its.messages[0] = evaluator.failure
        messages = {
            run: explained(its.status[run], its.messages.get(run, ""), evaluator.undefined.get(run))
            for run in {*its.messages, *evaluator.undefined}
        }
        seen = rounded(program.as_reported(its.s.at.values), program.runs.precision)
        unmet = violations(seen, evaluator.equalities)
        return Outcome.of_cycles(its.trace.rows, its.status, unmet, messages)

    @contextmanager
    def _unkicked(self, runs: np.ndarray) -> Iterator[None]:
        """A run that has been kicked shows the point that it was kicked from."""
        away, at = self.its.running(runs[self.remedies.away[runs] > 0]), self.its.s.at
        kicked = [array[away] for array in at]
        at.take(self.remedies.candidate, away)
        yield
        for array, own in zip(at, kicked, strict=True):
            array[away] = own

    def _shown(self, runs: np.ndarray) -> np.ndarray:
        """To whoever watches. Returns the runs that may go on."""
        program, at, everyone = self.program, self.its.s.at, np.arange(len(self.its.status))
        assert program.runs.watch
        with self._unkicked(runs):
            x, f0 = program.points(at, everyone), program.as_reported(at.values)[0]
        if program.runs.watch(x, f0):
            self.its.end(runs, Status.CYCLE_LIMIT)
        return self.its.running(runs)

    def _step(self, runs: np.ndarray) -> np.ndarray:
        """Returns the runs that go on."""
        its, s, program = self.its, self.its.s, self.program
        its.linearise(runs)
        if len(kinked := runs[program.is_kinked[runs]]):
            self._add_the_cuts(kinked)
        if program.has_factor and len(bent := runs[s.memory["trial"][runs] == Trial.CORRECTED]):
            its.model.pull[bent] = program.pull(s, bent)
        propose(s, program.pattern, its.model, self.work, runs)
        radii = s.memory["radius"][kinked]
        s.trial.values[runs] = program.values(s.trial.x.take(runs, axis=0), runs)
        judge(s, program.pattern, its.model, runs)
        its.trace.steps[runs] += 1
        is_accepted = s.step["is_accepted"][runs]
        its.is_stale[runs] = is_accepted | (s.step["is_repriced"][runs] & program.is_exact)
        its.trace.hold(s.at.values, runs[is_accepted & (self.remedies.away[runs] == 0)])
        if len(kinked):
            self._cut(kinked, radii)
        program.look_for_kinks(s, runs[~is_accepted])
        self.remedies.apply(runs)
        return self._within_limits(its.running(runs))

    def _within_limits(self, runs: np.ndarray) -> np.ndarray:
        its, s = self.its, self.its.s
        its.end(runs[self.program.is_exhausted[runs]], Status.EVALUATION_LIMIT)
        if len(outward := runs[s.memory["outward"][runs] >= tunables.RUNAWAY_STEPS]):
            is_far = abs(s.at.x[outward]) > tunables.RUNAWAY * its.first_sizes[outward]
            its.end(outward[is_far.any(axis=1)], Status.DIVERGED)
        reached = np.where(s.step["is_feasible"][runs], s.trial.values[runs, 0], np.inf)
        is_low = np.fmin(reached, s.at.values[runs, 0]) < -(2.0**512)  # its square would overflow
        its.end(runs[is_low], Status.DIVERGED)
        return its.running(runs)

    def _add_the_cuts(self, runs: np.ndarray) -> None:
        its, memory, program = self.its, self.its.s.memory, self.program
        finest = tunables.KINK_RESOLUTION[not program.is_exact]
        memory["resolution"][runs] = np.maximum(memory["tolerance"][runs] ** 2 / 100, finest)
        its.model = its.bundle.at_the_iterates(its.s, program, its.model, runs)
        if len(self.work.levels) != (rows := program.functions + its.model.cuts.shape[1]):
            self.work = new_scaled(its.s.sizes.shape[1], rows, program.has_factor)

    def _cut(self, runs: np.ndarray, radii: np.ndarray) -> None:
        """A rejected step that a kink explains is tried again in the same region."""
        its, s = self.its, self.its.s
        is_failed = ~s.step["is_accepted"][runs] & safeguards.is_defined(s, s.trial.values[runs])
        is_failed &= np.isin(s.step["verdict"][runs], (Verdict.GO_ON, Verdict.UNMEASURED))
        is_failed &= s.memory["trial"][runs] != Trial.SHORTENED
        if is_failed.any():
            is_failed[is_failed] = its.bundle.add(s, self.program, its.model, runs[is_failed])
            s.memory["radius"][cut := runs[is_failed]] = tunables.AFTER_A_CUT * radii[is_failed]
            s.memory["trial"][cut], s.step["verdict"][cut] = Trial.PLAIN, Verdict.GO_ON
            s.memory["rejections"][cut] -= 1


def _solve_on_an_edge(program: Program, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    its = Solver(program, sizes, is_local=True, is_on_an_edge=True).run(lambda cycle: cycle)
    return its.s.at.x, its.status


@cache
def load() -> None:
    """The machine code, so that no run waits for it."""

    def on_no_runs() -> None:
        none, runs, places = np.zeros((0, 1)), np.zeros(0, int), np.zeros(0, np.uint32)
        s, pattern = new_state(none, none, 0, none, none), Pattern(places, places, 0, np.ones(1))
        model = Model(none, np.zeros((0, 0, 0)), none, np.zeros((0, 0, 0)))
        propose(s, pattern, model, new_scaled(1, 1, False), runs)
        judge(s, pattern, model, runs)
        factorise(model.factor, none, model.factor, runs)

    machine_code.load("guarded", [propose, judge, factorise], on_no_runs, _COMPILING)
