"""The rows of the runs' traces: one for each cycle, with what a run held on its way."""

import numpy as np

from reachstudy.engine.merit import slack_limits
from reachstudy.engine.outcome import Columns, violation
from reachstudy.engine.progress import progress_columns
from reachstudy.engine.state import Held
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.sqp.logs import (
    CYCLE,
    CYCLE_VALUES,
    CYCLES,
    HELD,
    HELD_VALUES,
    RUN,
    SPENT,
    STEPS,
    Logs,
    has_room,
    new_logs,
)
from reachstudy.methods.guarded.state import State


class Trace:
    def __init__(self, program: Program, s: State) -> None:
        self.program, self.s = program, s
        self._values = program.reported + 1 + program.evaluator.constraints + len(program.defined)
        self._logs = [new_logs(s, self._values)]

    def with_room(self) -> Logs:
        if not has_room.py_func(self._logs[-1]):
            self._logs.append(new_logs(self.s, self._values))
        return self._logs[-1]

    def columns(self) -> Columns:
        """In order of run and cycle. The logs are spent."""
        program, counts = self.program, self.s.memory["cycles"]
        firsts, (n, m) = counts.cumsum() - counts, (self.s.sizes.shape[1], self.s.alpha.shape[1])

        def places(log: np.ndarray) -> np.ndarray:
            return firsts[log[:, RUN].astype(int)] + log[:, CYCLE].astype(int)

        rows = np.empty((counts.sum(), self._logs[0].cycles.shape[1]))
        held = np.concatenate([logs.held[: logs.lengths[HELD]] for logs in self._logs])
        while self._logs:
            logs = self._logs.pop()
            log = logs.cycles[: logs.lengths[CYCLES]]
            rows[places(log)] = log
        whose = places(held)
        order = np.flatnonzero(held[:, SPENT] < rows[whose, SPENT])
        held = held.take(order[whose[order].argsort(kind="stable")], axis=0)
        records = Held(
            np.bincount(whose[order], minlength=len(rows)),
            np.vstack([held[:, SPENT], program.as_reported(held[:, HELD_VALUES:])]).T,
        )

        totals, values, x, alpha, multipliers = np.split(
            rows, np.cumsum([CYCLE_VALUES, self._values, n, m]), axis=1
        )
        own = np.diff(totals[:, [SPENT, STEPS]], axis=0, prepend=0)
        own[firsts] = totals[firsts][:, [SPENT, STEPS]]
        x, values = program.points(x, values), program.as_reported(values)
        sign, equalities = program.runs.sign, program.evaluator.equalities
        alpha, multipliers = (a.take(program.firsts, axis=1) for a in (alpha, multipliers))
        shifts, rest = values[1:].T.copy(), np.s_[:, equalities:]
        shifts[rest] = np.fmin(shifts[rest], slack_limits(multipliers[rest], alpha[rest]))
        return {
            "run": totals[:, RUN].astype(int),
            "cycle": totals[:, CYCLE].astype(int) + 1,
            "x": x,
            "objective": sign * values[0],
            "violation": violation(values, equalities),
            "constraints": shifts,
            "alpha": alpha,
            "multipliers": multipliers,
            "lambda0": np.full(len(rows), np.nan),
            "evaluations": own[:, 0].astype(int),
            "steps": own[:, 1].astype(int),
            **progress_columns(records, values[0], sign, equalities),
        }
