"""A results folder with its answers, by which its runs are judged."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.answers.as_table import from_table
from reachstudy.answers.progress import TRACED_BY, first_solved
from reachstudy.answers.record import UNVERIFIED, Answers
from reachstudy.answers.rule import SOLVED_TOLERANCE, Ends, Judge
from reachstudy.answers.settling import Settling, best_runs
from reachstudy.answers.stored import Stored
from reachstudy.store.answer_files import read_answers
from reachstudy.store.folder import Folder
from reachstudy.store.parts import Part
from reachstudy.study.hashing import is_traced

_JUDGED_BY = ["case_id", "status", "objective", "violations"]
_NOT_EXAMINED = (
    "This is only the best run's end: a reader runs no Python function, so it is not examined "
    "yet, and solved may not suit its units. `reachstudy run` with the same --out examines it."
)


class Judged(Folder):
    def __init__(self, folder: Path, trusted: bool = False) -> None:
        super().__init__(folder, trusted)
        self._answers: dict[str, Answers] = {}
        self._stored: dict[str, Stored] = {}

    def stored(self, problem: str) -> Stored:
        return self._stored.setdefault(problem, Stored(self, problem))

    def stamp(self, problem: str) -> dict[str, Any]:
        """What its answers depend on, beside the problem's content."""
        table = self.manifest["problems"][problem]["table"]
        return {
            "statuses": self.stored(problem).statuses,
            "absolute_sigma": table.get("absolute_sigma", False),
        }

    def recorded(self, problem: str) -> tuple[Answers, np.ndarray]:
        """The answers as far as they are stored, and which cases are still to be examined."""
        record = self.manifest["problems"][problem]
        stored = self.stored(problem)
        stamp = self.stamp(problem)
        table = read_answers(self.folder, record)
        old = None if table is None else from_table(table)
        then = {key: record.get("answers", {}).get(key) for key in stamp}
        if old and then == stamp and np.array_equal(old.runs, stored.census.runs):
            return old, np.zeros(len(old), bool)
        answers = best_runs(stored, is_blank=not self.problem(problem).code)
        is_due = np.ones(stored.cases, bool)
        answers.remarks[answers.run_id >= 0] = _NOT_EXAMINED
        if not old:
            _take_sizes_of_format_2(answers, record)
            return answers, is_due
        _, cases, rows = np.intersect1d(answers.case_id, old.case_id, return_indices=True)
        # Failed runs that were tried again leave the counts as they were.
        is_same = all(stamp["statuses"].get(s, 0) >= n for s, n in then["statuses"].items())
        is_same &= then["absolute_sigma"] == stamp["absolute_sigma"]
        is_current = (old.runs[rows] == stored.census.runs[cases]) & is_same
        answers.put(cases, old, rows, only=("size", "sizes", "scales", "noise", "noises"))
        answers.put(cases[is_current], old, rows[is_current])
        is_due[cases[is_current]] = False
        return answers, is_due

    def answers(self, problem: str) -> Answers:
        """Formulas can be examined here, if `run` has not yet stored their answers."""
        if problem not in self._answers:
            answers, is_due = self.recorded(problem)
            if is_due.any() and not self.problem(problem).code:
                from reachstudy.answers.examine import examine_formulas

                examine = partial(examine_formulas, self.problem(problem))
                Settling(self.stored(problem), examine, answers, is_due).run()
            self._answers[problem] = answers
            if fault := self.manifest["problems"][problem].get("mismatch"):
                answers.optimality[:], answers.remarks[:] = UNVERIFIED, f"Do not trust it: {fault}."
        return self._answers[problem]

    def judge(self, problem: str, tolerance: float = SOLVED_TOLERANCE) -> Judge:
        stored, optimum = self.stored(problem), self.problem(problem).optimum
        stated = optimum.evaluate(stored.values)[0] if optimum else np.full(stored.cases, np.nan)
        return Judge(self.answers(problem), stored.sign, stated, tolerance)

    def is_judged_by_itself(self, problem: str) -> bool:
        """With one run to a case and no stated optimum, solved says nothing of other optima."""
        stored = self.stored(problem)
        return not self.problem(problem).optimum and sum(stored.statuses.values()) <= stored.cases

    def judged_by(self, problems: Iterable[str]) -> list[str]:
        """The columns that `ends` needs."""
        have_sizes = all(self.answers(problem).is_examined.all() for problem in problems)
        return _JUDGED_BY + ["violation", "tolerance"] * (not have_sizes)

    def ends(self, problem: str, runs: pa.Table) -> Ends:
        return self.stored(problem).ends(runs, self.answers(problem).scales.shape[1])

    def evaluations_to_solve(
        self, part: Part, runs: pa.Table, tolerances: Sequence[float]
    ) -> np.ndarray:
        """A row for each tolerance. `runs` has `run_id`, `start_id`, `evaluations`, `tolerance`."""
        problem = self.problem(part.problem)
        is_solver = self.manifest["schemes"][part.scheme]["is_solver"]
        equalities = None if problem.code else problem.equalities
        ((_, traces),) = self.read(
            "traces", TRACED_BY + ["alpha", "multipliers"] * bool(problem.code), [part]
        )
        if len(runs) < part.runs:
            traces = traces.filter(pc.is_in(traces["run_id"], runs["run_id"]))
        judges = [self.judge(part.problem, tolerance) for tolerance in tolerances]
        found = first_solved(
            runs, self.ends(part.problem, runs), traces, judges, equalities, is_solver
        )
        if part.traces < 1:  # it cannot be known without the trace
            found[:, ~is_traced(runs["start_id"].to_numpy(), part.traces)] = np.nan
        return found


def _take_sizes_of_format_2(answers: Answers, record: dict[str, Any]) -> None:
    sizes = record.get("basis", {}).get("sizes")
    if sizes and len(sizes["objective"]) == len(answers):
        answers.size = np.array(sizes["objective"], float)
        answers.sizes, answers.scales = (
            np.array(sizes[key], float).reshape(-1, len(answers)).T
            for key in ("variables", "constraints")
        )
        answers.noises = np.zeros(answers.scales.shape)
