"""The rows of the runs' traces: one for each cycle, with what a run held on its way."""

import numpy as np

from reachstudy.engine.merit import slack_limits
from reachstudy.engine.outcome import Columns, violation
from reachstudy.engine.progress import SPACING, progress_columns
from reachstudy.engine.state import Held
from reachstudy.methods.guarded.program import Program
from reachstudy.methods.guarded.state import State


class Trace:
    def __init__(self, program: Program, s: State) -> None:
        self.program, self.rows = program, list[Columns]()
        self.steps, self.recorded, self.before, self.seen = np.zeros((4, len(s.sizes)), int)
        self.firsts = np.unique(program.owners, return_index=True)[1]
        self._held: list[tuple[np.ndarray, ...]] = []

    def hold(self, values: np.ndarray, runs: np.ndarray) -> None:
        """Unless the next point will come soon enough after the last one that was recorded."""
        spent = self.program.spent[runs]
        is_due = 2 * spent - self.seen[runs] > SPACING * (self.recorded[runs] + 1)
        self.seen[runs], runs, spent = spent, runs[is_due], spent[is_due]
        self.recorded[runs] = spent
        self._held.append((runs, spent, self.program.as_reported(values.take(runs, axis=0))))

    def end_cycle(self, s: State, runs: np.ndarray) -> None:
        program, point = self.program, s.at
        sign, equalities = program.runs.sign, program.evaluator.equalities
        values, spent = program.as_reported(point.values.take(runs, axis=0)), program.spent[runs]
        alpha, multipliers = (
            a.take(runs, axis=0).T[self.firsts] for a in (s.alpha, point.multipliers)
        )
        shifts, rest = values[1:].copy(), slice(equalities, None)
        shifts[rest] = np.fmin(shifts[rest], slack_limits(multipliers[rest], alpha[rest]))
        whose, made, held = (
            np.concatenate(part, axis=-1) for part in zip(*self._held, strict=True)
        )
        order = np.flatnonzero(made < program.spent[whose])
        kind = np.uint16 if len(s.sizes) <= 2**16 else int  # which is sorted by radix
        order = order[whose[order].astype(kind).argsort(kind="stable")]
        counts = np.bincount(whose[order], minlength=len(s.sizes))[runs]
        records = Held(counts, np.vstack([made, held]).take(order, axis=1).T)
        self.rows.append(
            {
                "run": runs,
                "x": program.points(point, runs),
                "objective": sign * values[0],
                "violation": violation(values, equalities),
                "constraints": shifts,
                "alpha": alpha,
                "multipliers": multipliers,
                "lambda0": np.full(len(runs), np.nan),
                "steps": self.steps[runs],
                "evaluations": spent - self.before[runs],
                **progress_columns(records, values[0], sign, equalities),
            }
        )
        self.steps[runs], self.before[runs], self.recorded[runs] = 0, spent, spent
        self._held = [tuple(part[..., :0] for part in self._held[0])]
