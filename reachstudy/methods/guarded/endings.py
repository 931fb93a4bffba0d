"""The one place that ends a run: when its remedy has left a verdict standing, or at a limit."""

import numpy as np

from reachstudy.engine.outcome import Status, violations
from reachstudy.methods.guarded import messages
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.state import Verdict
from reachstudy.methods.guarded.tunables import NEARLY_FEASIBLE

_ENDINGS = {
    Verdict.OPTIMAL: (Status.CONVERGED, ""),
    Verdict.OPTIMAL_ON_AN_EDGE: (Status.CONVERGED, ""),
    Verdict.DIVERGES: (Status.DIVERGED, ""),
    Verdict.UNBOUNDED_ON_AN_EDGE: (Status.DIVERGED, messages.SINGULAR),
    Verdict.RUNS_OFF: (Status.CYCLE_LIMIT, messages.RUNS_OFF),
    Verdict.SLOWS: (Status.CYCLE_LIMIT, messages.SLOWS),
    Verdict.ON_A_PLATEAU: (Status.CYCLE_LIMIT, messages.PLATEAU),
    Verdict.INFEASIBLE: (Status.CYCLE_LIMIT, messages.INFEASIBLE),
    Verdict.STUCK: (Status.CYCLE_LIMIT, messages.STALLED),
    Verdict.STUCK_ON_AN_EDGE: (Status.CYCLE_LIMIT, messages.STALLED),
    Verdict.TOO_STEEP: (Status.CYCLE_LIMIT, messages.TOO_STEEP),
    Verdict.OUT_OF_STEPS: (Status.CYCLE_LIMIT, ""),
    Verdict.OUT_OF_EVALUATIONS: (Status.EVALUATION_LIMIT, ""),
    Verdict.UNDEFINED: (Status.UNDEFINED, ""),
}


def end_some(its: Iterates, runs: np.ndarray, is_stopped: bool = False) -> np.ndarray:
    """Returns those that go on."""
    memory, verdicts = its.s.memory, its.verdicts[runs]
    is_late = (memory["steps"][runs] >= memory["most_steps"][runs]) | is_stopped
    limits = np.where(is_late, Verdict.OUT_OF_STEPS, Verdict.GO_ON)
    verdicts = np.where(verdicts == Verdict.GO_ON, limits, verdicts)
    # A point that the budget has refused looks undefined, so no remedy's verdict then holds.
    is_cut_short = its.program.is_exhausted[runs] & (verdicts != Verdict.UNDEFINED)
    verdicts[is_cut_short] = Verdict.OUT_OF_EVALUATIONS
    is_infinite = its.s.at.values[runs, its.program.reported] == -np.inf  # as log(squares) may be
    verdicts[(verdicts == Verdict.OPTIMAL) & is_infinite] = Verdict.UNBOUNDED_ON_AN_EDGE
    is_slowing = memory["is_slowing"][runs] | its.program.has_a_floor(its.s.at.values[runs])
    verdicts[(verdicts == Verdict.DIVERGES) & is_slowing] = Verdict.SLOWS
    for verdict in (np.flatnonzero(np.bincount(verdicts)[1:]) + 1).tolist():
        own, (status, message) = runs[verdicts == verdict], _ENDINGS[Verdict(verdict)]
        its.status[own], memory["away"][own] = status, 0
        its.messages |= dict.fromkeys(own.tolist() if message else (), message)
        if status not in (Status.CONVERGED, Status.DIVERGED):
            went = _go_to_the_best(its, own)
            its.status[went] = Status.CYCLE_LIMIT if status == Status.UNDEFINED else status
    return runs[verdicts == Verdict.GO_ON]


def _go_to_the_best(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """Of the points that each held: feasible, or else the least infeasible. Returns who moved."""
    s, program = its.s, its.program
    runs = runs[np.isfinite(s.memory["best_violation"][runs])]
    least, own = s.memory["best_violation"][runs], s.at.values[runs, : program.functions]
    unmet = violations(own.T, program.pattern.equalities)
    stays = (unmet <= NEARLY_FEASIBLE * s.scales[runs, 1:].T).all(axis=0)
    stays &= (least > 0) | (own[:, 0] <= s.best.values[runs, 0])
    runs = runs[~stays & ~(unmet.max(axis=0, initial=0) < least)]
    s.at.x[runs], s.at.values[runs] = s.best.x[runs], s.best.values[runs]
    return runs
