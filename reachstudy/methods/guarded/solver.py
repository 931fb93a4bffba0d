"""The runs of a batch take their steps together."""

import numpy as np

from reachstudy.engine.merit import rounded
from reachstudy.engine.outcome import Outcome, explained, violations
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.endings import end_some
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.differences import Differences
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.remedies import Remedies
from reachstudy.methods.guarded.safeguards.jumps import look_along_the_steps
from reachstudy.methods.guarded.safeguards.sizes import begin
from reachstudy.methods.guarded.safeguards.tips import blunt
from reachstudy.methods.guarded.sqp import stepping
from reachstudy.methods.guarded.sqp.scaling import new_scaled
from reachstudy.methods.guarded.state import Trial, Verdict


class Solver:
    def __init__(
        self,
        program: Program,
        sizes: np.ndarray | None = None,
        is_local: bool = False,
        is_inner: bool = False,
        is_sized: bool = False,
        spans: np.ndarray | None = None,
    ) -> None:
        stepping.load()
        self.program, self.its = program, Iterates(program)
        begin(self.its, sizes, is_sized, spans)
        self.remedies = Remedies(self.its, is_local, None if is_inner else _solve_within)

    def run(self) -> Iterates:
        its, program = self.its, self.program
        is_compiled = program.is_exact and not (program.runs.watch or program.is_distorted)
        runs = np.arange(len(its.status))
        end_some(its, its.judged(runs, Verdict.UNDEFINED))
        runs = its.judged(runs, Verdict.GO_ON)
        while len(runs):
            is_whole = ~program.is_kinked[runs] & is_compiled
            its.advance(runs[is_whole], stepping.WHOLE_STEPS)
            if not is_whole.all():
                self._step(runs[~is_whole])
            self.remedies.apply(runs)
            is_watched = program.runs.watch and len(its.judged(runs, Verdict.GO_ON))
            runs = end_some(its, runs, bool(is_watched and self._is_stopped()))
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
        its.advance(np.arange(len(its.status)), stepping.FINISH)
        return Outcome.of_traces(its.trace.columns(), its.status, unmet, messages)

    def _is_stopped(self) -> bool:
        """By whoever watches. A kicked run shows the point that it was kicked from."""
        program, s = self.program, self.its.s
        is_away = s.memory["away"][:, None] > 0
        x, values = (np.where(is_away, s.candidate[k], s.at[k]) for k in range(2))
        assert program.runs.watch
        return program.runs.watch(program.points(x, values).T, program.as_reported(values)[0])

    def _step(self, runs: np.ndarray) -> None:
        """One each, stage by stage."""
        its, s, program = self.its, self.its.s, self.program
        its.advance(runs, stepping.RECORD)
        its.linearise(runs)
        if len(kinked := runs[program.is_kinked[runs]]):
            self._add_the_cuts(kinked)
        if isinstance(program, Differences) and program.has_factor:
            bent = runs[s.memory["trial"][runs] == Trial.CORRECTED]
            its.model.trial_gradients[bent] = program.trial_gradients(s, bent)
        its.advance(runs, stepping.CORRECT | stepping.PROPOSE)
        radii = s.memory["radius"][kinked]
        s.trial.values[runs] = program.values(s.trial.x.take(runs, axis=0), runs)
        its.advance(runs, stepping.JUDGE)
        if len(kinked):
            self._cut(kinked, radii)
        rejected = runs[~s.step["is_accepted"][runs]]
        if self.remedies.solve:
            rejected = look_along_the_steps(its, rejected)
        program.look_for_kinks(s, rejected)

    def _add_the_cuts(self, runs: np.ndarray) -> None:
        its, memory, program = self.its, self.its.s.memory, self.program
        finest = np.full(len(runs), tunables.KINK_RESOLUTION[not program.is_exact])
        if isinstance(program, Differences):
            finest[self.remedies.is_coarse[runs]] = tunables.COARSE_KINKS
            noise = program.noise.measured[runs, 0] / its.s.scales[runs, 0]
            finest = np.maximum(finest, tunables.SIGNAL * noise)
        asked = memory["tolerance"][runs] ** 2 / tunables.MARGIN
        memory["resolution"][runs] = np.maximum(asked, finest)
        if program.is_exact and not program.has_hinges:
            blunt(its, runs)
        its.model = its.bundle.at_the_iterates(its.s, program, its.model, runs)
        if len(its.work.levels) != (rows := program.functions + its.model.cuts.shape[1]):
            its.work = new_scaled(its.s.sizes.shape[1], rows, program.has_factor)

    def _cut(self, runs: np.ndarray, radii: np.ndarray) -> None:
        """A rejected step that a kink explains is tried again in the same region."""
        its, s = self.its, self.its.s
        is_failed = ~s.step["is_accepted"][runs] & s.is_defined(s.trial.values[runs])
        is_failed &= np.isin(s.step["verdict"][runs], (Verdict.GO_ON, Verdict.UNMEASURED))
        is_failed &= s.memory["trial"][runs] != Trial.SHORTENED
        if is_failed.any():
            is_failed[is_failed] = its.bundle.add(s, self.program, its.model, runs[is_failed])
            s.memory["radius"][cut := runs[is_failed]] = tunables.AFTER_A_CUT * radii[is_failed]
            s.memory["trial"][cut], s.step["verdict"][cut] = Trial.PLAIN, Verdict.GO_ON
            s.memory["rejections"][cut] -= 1


def _solve_within(program: Program, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    spans = np.full(sizes.shape, np.inf)
    its = Solver(program, sizes, is_local=True, is_inner=True, spans=spans).run()
    return its.s.at.x, its.s.at.multipliers, its.status
