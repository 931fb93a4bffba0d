"""The stored runs of one problem: its cases, and the run that comes first in each."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.answers.rule import Ends
from reachstudy.engine.outcome import ENDED_AT_A_POINT
from reachstudy.methods.guarded.messages import RUNS_OFF, SINGULAR, SLOWS
from reachstudy.store.folder import Folder
from reachstudy.store.parts import Part
from reachstudy.store.schema import as_rows, has_status

_RANKED_BY = ["run_id", "case_id", "status", "objective", "violation", "tolerance", "x", "x0"]


class Runs(NamedTuple):
    """With a row for each run; or for each case, where `run_id` is -1 for none."""

    run_id: np.ndarray
    objective: np.ndarray
    violation: np.ndarray
    is_within_tolerance: np.ndarray
    is_converged: np.ndarray
    is_late: np.ndarray  # it ended at time_limit, with a point
    is_diverged: np.ndarray
    is_singular: np.ndarray  # it diverged towards the edge of the domain
    is_running_off: np.ndarray  # a variable, while the objective may have a limit
    is_guarded: np.ndarray  # the one scheme whose stop is a test of optimality
    x: np.ndarray
    x0: np.ndarray


# For each run a tier and then a key, the least first. An infinite tier leaves it out.
Rank = Callable[[Runs, Ends], tuple[np.ndarray, np.ndarray]]


class Census(NamedTuple):
    """With a row for each case, in order of id."""

    ids: np.ndarray
    parameters: np.ndarray
    runs: np.ndarray


@dataclass(frozen=True)
class Stored:
    folder: Folder
    name: str

    @cached_property
    def parts(self) -> list[Part]:
        return self.folder.parts(problem=self.name)

    @property
    def variables(self) -> int:
        return len(self.folder.manifest["problems"][self.name]["variables"])

    @property
    def sign(self) -> float:
        return 1.0 if self.folder.manifest["problems"][self.name]["maximize"] else -1.0

    @property
    def statuses(self) -> dict[str, int]:
        """Changes with any run that is added or replaced."""
        return dict(sorted(sum((Counter(part.statuses) for part in self.parts), Counter()).items()))

    def read(self, columns: list[str]) -> Iterator[tuple[Part, pa.Table]]:
        return self.folder.read("runs", columns, self.parts)

    @cached_property
    def census(self) -> Census:
        width = len(self.folder.manifest["problems"][self.name].get("parameters", ()))
        if not width:
            return Census(
                np.zeros(1, int), np.empty((1, 0)), np.array([sum(self.statuses.values())])
            )
        found = [(np.empty(0, int), np.empty((0, width)), np.empty(0, int))]
        for _, runs in self.read(["case_id", "parameters"]):
            own, first, counts = np.unique(runs["case_id"].to_numpy(), True, return_counts=True)
            found.append((own, as_rows(runs["parameters"].take(first), width), counts))
        ids, values, counts = map(np.concatenate, zip(*found, strict=True))
        known, first, case = np.unique(ids, return_index=True, return_inverse=True)
        return Census(known, values[first], np.bincount(case, counts).astype(int))

    @cached_property
    def values(self) -> np.ndarray:
        """A row for each parameter, and a column for each case."""
        return self.census.parameters.T.copy()

    @property
    def cases(self) -> int:
        return len(self.census.ids)

    def case_of(self, runs: pa.Table) -> np.ndarray:
        if self.cases == 1:
            return np.zeros(len(runs), np.intp)
        return self.census.ids.searchsorted(runs["case_id"].to_numpy())

    def ends(self, runs: pa.Table, constraints: int) -> Ends:
        violations = as_rows(runs["violations"], constraints).T
        excess = None
        if "tolerance" in runs.column_names and "violation" in runs.column_names:
            excess = runs["violation"].to_numpy() / runs["tolerance"].to_numpy()
        at_a_point = has_status(runs, ENDED_AT_A_POINT)
        return Ends(
            self.case_of(runs), at_a_point, runs["objective"].to_numpy(), violations, excess
        )

    def firsts(self, rank: Rank, constraints: int = 0) -> Runs:
        """Of each case. Among equals it is the least id, whatever the order of the parts."""
        numbers, flags = np.full((2, self.cases), np.nan), np.zeros((7, self.cases), bool)
        points = np.full((2, self.cases, self.variables), np.nan)
        held = Runs(np.full(self.cases, -1), *numbers, *flags, *points)
        ranks = np.full((2, self.cases), np.inf)
        has_reasons = any(map(self._has_reasons, self.parts))
        for part, table in self.read([*_RANKED_BY, "violations"] + ["message"] * has_reasons):
            ends, runs = self.ends(table, constraints), self._runs(part, table)
            with np.errstate(all="ignore"):
                tier, key = rank(runs, ends)
            (first, second), holder = ranks[:, ends.case], held.run_id[ends.case]
            is_ahead = (key < second) | ((key == second) & (runs.run_id < holder))
            rows = np.flatnonzero(((tier < first) | ((tier == first) & is_ahead)) & (tier < np.inf))
            for measure in (tier, key):  # so that few are left to sort
                np.minimum.at(least := np.full(self.cases, np.inf), ends.case[rows], measure[rows])
                rows = rows[~(measure[rows] > least[ends.case[rows]])]
            rows = rows[np.lexsort((runs.run_id[rows], key[rows], tier[rows]))]
            cases, places = np.unique(ends.case[rows], return_index=True)
            for whole, new in zip((*ranks, *held), (tier, key, *runs), strict=True):
                whole[cases] = new[rows[places]]
        return held

    def _is_guarded(self, part: Part) -> bool:
        return self.folder.manifest["schemes"][part.scheme].get("base", part.scheme) == "guarded"

    def _has_reasons(self, part: Part) -> bool:
        """In its messages, for runs that found no finite optimum."""
        return self._is_guarded(part) and bool({"diverged", "cycle_limit"} & {*part.statuses})

    def _runs(self, part: Part, table: pa.Table) -> Runs:
        run_id, objective, violation = (
            table[n].to_numpy() for n in ("run_id", "objective", "violation")
        )

        def says(*messages: str) -> np.ndarray:
            if not self._has_reasons(part):
                return np.zeros(len(table), bool)
            return pc.is_in(table["message"], pa.array(messages)).to_numpy()

        return Runs(
            *(run_id, objective, violation, violation <= table["tolerance"].to_numpy()),
            has_status(table, ["converged"]),
            has_status(table, ["timeout"]) & np.isfinite(objective),
            has_status(table, ["diverged"]),
            says(SINGULAR),
            says(RUNS_OFF, SLOWS),
            np.full(len(table), self._is_guarded(part)),
            *(as_rows(table[name], self.variables) for name in ("x", "x0")),
        )
