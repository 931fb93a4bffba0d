"""The runs of a batch, as they stand: how one begins anew, and how one ends."""

import numpy as np

from reachstudy.engine.outcome import RUNNING, Status, violations
from reachstudy.methods.guarded import safeguards, tunables
from reachstudy.methods.guarded.bundle import Bundle
from reachstudy.methods.guarded.differences import Differences
from reachstudy.methods.guarded.program import Program
from reachstudy.methods.guarded.scaling import new_scaled
from reachstudy.methods.guarded.sizes import first_sizes, round_to_zero, size_the_zeros
from reachstudy.methods.guarded.state import new_state
from reachstudy.methods.guarded.stepping import HOLD, LINEARISE, advance
from reachstudy.methods.guarded.trace import Trace

_COUNTS = (
    "error",
    "rate",
    "trial",
    "rejections",
    "idle",
    "setbacks",
    "outward",
    "shift",
    "stretches",
)


class Iterates:
    def __init__(self, program: Program, sizes: np.ndarray | None) -> None:
        given, self.program = program.runs, program
        x0, everyone = given.x0.T, np.arange(given.x0.shape[1])
        box = (np.broadcast_to(side.T, x0.shape).copy() for side in given.box)
        self.s = s = new_state(x0, program.values(x0, everyone), program.functions - 1, *box)
        for k in program.defined:
            s.lower[:, k] = s.upper[:, k] = x0[:, k]
        self.model, self.bundle = program.new_model(x0.shape[1]), Bundle(*x0.shape)
        self.trace = Trace(program, s)
        self.work = new_scaled(x0.shape[1], program.functions, program.has_factor)
        self.status, self.messages = np.full(len(x0), RUNNING, np.int8), dict[int, str]()

        penalty = tunables.PENALTY_PER_ALPHA0 * given.settings["alpha0"]
        s.memory["least_penalty"] = np.clip(penalty, tunables.LEAST_PENALTY, tunables.WARY_PENALTY)
        s.memory["tolerance"], s.memory["best_violation"] = given.settings["tolerance"], np.inf
        s.memory["is_exact"] = program.is_exact
        s.memory["most_steps"] = np.square(np.minimum(given.settings["max_cycles"], 2.0**31))
        s.sizes[:] = first_sizes(s, given.settings["step"], sizes)
        self.advance(everyone, HOLD)
        safeguards.find_a_defined_point(s, program, everyone)
        rounded = round_to_zero(s, program, given.settings["step"] * (sizes is None))
        self.begin_again(everyone)
        self.linearise(self.running(everyone))
        size_the_zeros(s, program, self.model)
        s.at.take(s.trial, rounded)  # back at their starts
        s.sizes[rounded] = np.maximum(s.sizes[rounded], abs(s.at.x[rounded]))
        self.begin_again(rounded)
        first = abs(s.at.values[:, 0])
        s.memory["ripple"] = np.where(
            (first > 0) & program.is_exact, tunables.RIPPLE * first, np.inf
        )
        s.first_sizes[:] = s.sizes
        s.least_sizes[:] = tunables.LEAST_SIZE * s.sizes * ~program.pattern.bends(program.functions)

    def running(self, runs: np.ndarray) -> np.ndarray:
        return runs[self.status[runs] == RUNNING]

    def begin_again(self, runs: np.ndarray, radius: float = tunables.FIRST_RADIUS) -> None:
        """At an iterate that no step has led to."""
        if not len(runs):
            return
        s, memory = self.s, self.s.memory
        for name in _COUNTS:
            memory[name][runs] = 0
        for name in ("contraction", "violation", "is_gauss_newton", "is_stale"):
            memory[name][runs] = 1
        memory["radius"][runs], memory["elastic_damping"][runs] = radius, tunables.FIRST_DAMPING
        memory["drift"][runs], s.last_move[runs], s.step["is_elastic"][runs] = np.inf, 0, False
        self.bundle.clear(runs)
        self.end(runs[~safeguards.is_defined(s, s.at.values[runs])], Status.UNDEFINED)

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

    def end(self, runs: np.ndarray, status: Status, message: str = "") -> None:
        """A run that has neither converged nor diverged ends at the best point that it held."""
        if not len(runs):
            return
        s, self.status[runs] = self.s, status
        s.memory["away"][runs] = 0
        self.messages |= dict.fromkeys(runs.tolist() if message else (), message)
        if status in (Status.CONVERGED, Status.DIVERGED):
            return
        runs = runs[np.isfinite(s.memory["best_violation"][runs])]
        least, own = s.memory["best_violation"][runs], s.at.values[runs, : self.program.functions]
        unmet = violations(own.T, self.program.pattern.equalities)
        stays = (unmet <= tunables.NEARLY_FEASIBLE * s.scales[runs, 1:].T).all(axis=0)
        stays &= (least > 0) | (own[:, 0] <= s.best.values[runs, 0])
        runs = runs[~stays & ~(unmet.max(axis=0, initial=0) < least)]
        s.at.x[runs], s.at.values[runs] = s.best.x[runs], s.best.values[runs]
        self.status[runs] = Status.CYCLE_LIMIT if status == Status.UNDEFINED else status
