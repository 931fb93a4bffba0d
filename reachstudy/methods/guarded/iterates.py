"""The runs of a batch, as they stand, and how one begins anew."""

import numpy as np

from reachstudy.engine.outcome import RUNNING
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.bundle import Bundle
from reachstudy.methods.guarded.models.cliffs import Cliffs
from reachstudy.methods.guarded.models.differences import Differences
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.models.walls import Walls
from reachstudy.methods.guarded.sqp.scaling import new_scaled
from reachstudy.methods.guarded.sqp.stepping import LINEARISE, advance
from reachstudy.methods.guarded.state import FRESH, Verdict, new_state
from reachstudy.methods.guarded.trace import Trace


class Iterates:
    def __init__(self, program: Program) -> None:
        given, self.program = program.runs, program
        x0, everyone = given.x0.T, np.arange(given.x0.shape[1])
        box = (np.broadcast_to(side.T, x0.shape).copy() for side in given.box)
        self.s = s = new_state(x0, program.raw_values(x0, everyone), program.functions - 1, *box)
        program.cliffs, self.walls = Cliffs(s), Walls(s, program)
        for k in program.defined:
            s.lower[:, k] = s.upper[:, k] = x0[:, k]
        self.model, self.bundle = program.new_model(x0.shape[1]), Bundle(*x0.shape)
        self.trace = Trace(program, s)
        self.work = new_scaled(x0.shape[1], program.functions, program.has_factor)
        self.verdicts = s.step["verdict"]
        self.status, self.messages = np.full(len(x0), RUNNING, np.int8), dict[int, str]()

        penalty = tunables.PENALTY_PER_ALPHA0 * given.settings["alpha0"]
        s.memory["least_penalty"] = np.clip(penalty, tunables.LEAST_PENALTY, tunables.WARY_PENALTY)
        s.memory["tolerance"], s.memory["best_violation"] = given.settings["tolerance"], np.inf
        s.memory["is_exact"] = program.is_exact
        s.memory["most_steps"] = np.square(np.minimum(given.settings["max_cycles"], 2.0**31))

    def judged(self, runs: np.ndarray, verdict: Verdict) -> np.ndarray:
        return runs[self.verdicts[runs] == verdict]

    def begin_again(self, runs: np.ndarray, radius: float = tunables.FIRST_RADIUS) -> None:
        """At an iterate that no step has led to. That lifts their verdicts."""
        if not len(runs):
            return
        s = self.s
        for name, value in (FRESH | {"radius": radius}).items():
            s.memory[name][runs] = value
        s.last_move[runs], s.step["is_elastic"][runs] = 0, False
        self.bundle.clear(runs)
        is_defined = s.is_defined(s.at.values[runs])
        self.verdicts[runs] = np.where(is_defined, Verdict.GO_ON, Verdict.UNDEFINED)

    def advance(self, runs: np.ndarray, stages: int) -> None:
        program, queue = self.program, runs[::-1].copy()
        given = self.s, program.pattern, self.model, program.account, program.tapes
        while len(queue):
            queue = queue[: advance(*given, self.trace.with_room(), self.work, queue, stages)]
            program.compile_if_due()

    def linearise(self, runs: np.ndarray) -> None:
        if not isinstance(self.program, Differences):
            self.advance(runs, LINEARISE)
        elif len(runs := runs[self.s.memory["is_stale"][runs]]):
            self.program.linearise(self.s, self.model, runs)
            self.s.memory["is_stale"][runs] = False
