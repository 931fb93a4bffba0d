"""What a problem's runs are judged from: its best run in each case, and its sizes there."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from reachstudy.answers.rule import SOLVED_TOLERANCE, Best, Ends, charge, shortfall
from reachstudy.answers.sizes import Sizes
from reachstudy.engine.outcome import ENDED_AT_A_POINT
from reachstudy.store.parts import Part
from reachstudy.store.schema import as_rows, has_status

JUDGED_BY = ["case_id", "status", "objective", "violations"]
UNMEASURED_BY = ["case_id", "status", "objective", "violation", "tolerance"]
_MOST_STARTS, _FEWEST_STARTS = 4096, 16  # to measure from: in all, and for each case
_MOST_MEASUREMENTS = 4
# From the points and starts of some cases, and their parameters. None if the problem's code fails.
Measure = Callable[[np.ndarray, np.ndarray, np.ndarray], Sizes | None]


class Reader(Protocol):
    def __call__(
        self, columns: list[str], parts: list[Part]
    ) -> Iterator[tuple[Part, pa.Table]]: ...


@dataclass(frozen=True)
class Basis:
    sizes: Sizes
    best: Best

    def to_record(self) -> dict[str, Any]:
        return {
            name: {key: values.tolist() for key, values in fields._asdict().items()}
            for name, fields in vars(self).items()
        }

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> "Basis":
        cases = len(record["best"]["run_id"])

        def array(key: str, values: list[Any]) -> np.ndarray:
            found = np.array(values, np.int64 if key == "run_id" else float)
            return found if len(found) else found.reshape(0, cases)

        sizes, best = ({k: array(k, v) for k, v in record[n].items()} for n in ("sizes", "best"))
        return cls(Sizes(**sizes), Best(**best))


@dataclass(frozen=True)
class Stored:
    """The runs of one problem."""

    parts: list[Part]
    read: Reader
    variables: int
    sign: float
    parameters: int

    @property
    def statuses(self) -> dict[str, int]:
        """Changes with any run that is added or replaced."""
        return dict(sorted(sum((Counter(part.statuses) for part in self.parts), Counter()).items()))

    @cached_property
    def _cases(self) -> tuple[np.ndarray, np.ndarray]:
        """Their ids and their values, in order of id."""
        ids, values = (
            [np.zeros(int(not self.parameters), np.int64)],
            [np.empty((int(not self.parameters), self.parameters))],
        )
        for _, runs in self.read(["case_id", "parameters"], self.parts if self.parameters else []):
            own, first = np.unique(runs["case_id"].to_numpy(), return_index=True)
            ids.append(own)
            values.append(as_rows(runs["parameters"].take(first), self.parameters))
        known, first = np.unique(np.concatenate(ids), return_index=True)
        return known, np.concatenate(values)[first].T.copy()

    @property
    def values(self) -> np.ndarray:
        """A row for each parameter, and a column for each case."""
        return self._cases[1]

    @property
    def cases(self) -> int:
        return len(self._cases[0])

    def case_of(self, runs: pa.Table) -> np.ndarray:
        if self.cases == 1:
            return np.zeros(len(runs), np.intp)
        return self._cases[0].searchsorted(runs["case_id"].to_numpy())

    def ends(self, runs: pa.Table, sizes: Sizes, is_measured: bool = True) -> Ends:
        if is_measured:
            violations = as_rows(runs["violations"], len(sizes.constraints)).T
        else:
            violation = runs["violation"].to_numpy()
            violations = np.array([violation / runs["tolerance"].to_numpy(), violation])
        at_a_point = has_status(runs, ENDED_AT_A_POINT)
        return Ends(self.case_of(runs), at_a_point, runs["objective"].to_numpy(), violations)

    def settle(self, measure: Measure) -> Basis | None:
        """The best run decides the sizes, and they decide which is best, so repeat to rest."""
        starts, point = self._starts_and_a_point()
        wanted, sizes = np.isfinite(point).all(axis=0), None
        for _ in range(_MOST_MEASUREMENTS):
            if not len(cases := np.flatnonzero(wanted)):
                break
            if not (found := measure(point[:, cases], starts[:, :, cases], self.values[:, cases])):
                return None
            sizes = sizes or Sizes(*(np.full((*v.shape[:-1], self.cases), np.nan) for v in found))
            for whole, part in zip(sizes, found, strict=True):
                whole[..., cases] = part
            best = self.best(sizes)
            wanted = (best.x != point).any(axis=0) & (best.run_id >= 0)
            point = best.x
        return sizes and Basis(sizes, best)

    def unmeasured(self) -> Basis:
        """With no sizes to go by: max(1, |best|) for the objective, and each run's `tolerance`."""
        ones = np.ones(self.cases)
        # The first row of `ends` decides feasibility, and the second what a violation may gain.
        rows = np.outer([1 / SOLVED_TOLERANCE, np.inf], ones), np.outer([0, 10], ones)
        sizes = Sizes(
            np.ones((self.variables, self.cases)),
            ones,
            *rows,
            np.ones((2, self.cases)),
            np.full((2, self.cases), np.nan),
        )
        best = self.best(sizes, is_measured=False)
        return Basis(sizes._replace(objective=np.fmax(1, abs(best.objective))), best)

    def best(self, sizes: Sizes, is_measured: bool = True) -> Best:
        """The best feasible run, once charged for its violations; or the least infeasible."""
        nothing = np.full((3 + self.variables, self.cases), np.nan)
        best = Best(nothing[0], nothing[1], nothing[2], np.full(self.cases, -1), nothing[3:])
        ranks = np.full((2, self.cases), np.inf)
        columns = ["run_id", *(JUDGED_BY if is_measured else UNMEASURED_BY)]
        for part, runs in self.read(columns, self._with_points()):
            ends, ids = self.ends(runs, sizes, is_measured), runs["run_id"].to_numpy()
            excess, charged = shortfall(ends, sizes), charge(ends, sizes)
            rank = np.array(
                [np.maximum(excess, SOLVED_TOLERANCE), charged - self.sign * ends.objective]
            )
            rows = _improvements(ends, rank, ids, ranks, best.run_id)
            if len(rows):
                ((_, points),) = self.read(["x"], [part])
                values = (
                    ends.objective,
                    charged,
                    excess,
                    ids,
                    as_rows(points["x"], self.variables).T,
                )
                for whole, new in zip((ranks, *best), (rank, *values), strict=True):
                    whole[..., ends.case[rows]] = new[..., rows]
        return best

    def _with_points(self) -> list[Part]:
        return [part for part in self.parts if part.statuses.keys() & ENDED_AT_A_POINT]

    def _starts_and_a_point(self) -> tuple[np.ndarray, np.ndarray]:
        """A sample of each case's starts, and the end of a run with a small violation."""
        runs_by_group: Counter[Any] = Counter()
        for part in self.parts:
            runs_by_group[part.group] += sum(part.statuses.get(s, 0) for s in ENDED_AT_A_POINT)
        most = max(_FEWEST_STARTS, _MOST_STARTS // self.cases)
        ids, starts = (
            np.full((most, self.cases), 2**63 - 1),
            np.full((self.variables, most, self.cases), np.nan),
        )
        point, ranks = (
            np.full((self.variables, self.cases), np.nan),
            np.full((2, self.cases), np.inf),
        )
        chosen = np.full(self.cases, -1)
        columns = ["run_id", "case_id", "start_id", "x0", "x", "status", "objective", "violation"]
        for group in sorted(runs_by_group, key=lambda group: (-runs_by_group[group], group)):
            for _, runs in self.read(columns, [part for part in self.parts if part.group == group]):
                case, run_ids = self.case_of(runs), runs["run_id"].to_numpy()
                _keep_smallest(
                    ids, starts, case, runs["start_id"].to_numpy(), as_rows(runs["x0"]).T
                )
                ends = Ends(
                    case,
                    has_status(runs, ENDED_AT_A_POINT),
                    runs["objective"].to_numpy(),
                    np.empty(0),
                )
                rank = np.array([runs["violation"].to_numpy(), -self.sign * ends.objective])
                rows = _improvements(ends, rank, run_ids, ranks, chosen)
                for whole, new in ((ranks, rank), (chosen, run_ids), (point, as_rows(runs["x"]).T)):
                    whole[..., case[rows]] = new[..., rows]
            if (chosen >= 0).all():
                break
        return starts[:, : max(1, (ids < 2**63 - 1).sum(axis=0).max())], point


def _improvements(
    ends: Ends, rank: np.ndarray, ids: np.ndarray, ranks: np.ndarray, holders: np.ndarray
) -> np.ndarray:
    """For each case, the row that comes first by rank and then by id, if it beats the holder."""
    first, second = ranks[:, ends.case]
    is_tied = (rank[1] == second) & (ids < holders[ends.case])
    is_ahead = (rank[0] < first) | ((rank[0] == first) & ((rank[1] < second) | is_tied))
    rows = np.flatnonzero(is_ahead & ends.at_a_point)
    rows = rows[np.lexsort((ids[rows], rank[1, rows], rank[0, rows]))]
    return rows[np.unique(ends.case[rows], return_index=True)[1]]


def _keep_smallest(
    ids: np.ndarray, starts: np.ndarray, case: np.ndarray, new_ids: np.ndarray, new: np.ndarray
) -> None:
    """Ids are hashes, so each case's smallest are a random sample, whatever the order of parts."""
    rows = np.flatnonzero(new_ids < ids[-1, case])
    place, held = np.nonzero(ids < 2**63 - 1)
    case, new_ids = np.append(held, case[rows]), np.append(ids[place, held], new_ids[rows])
    points = np.hstack([starts[:, place, held], new[:, rows]])
    order = np.lexsort((new_ids, case))
    is_new = np.append(True, (np.diff(case[order]) != 0) | (np.diff(new_ids[order]) != 0))
    order = order[is_new[: len(order)]]
    place = np.arange(len(order)) - case[order].searchsorted(case[order])
    order, place = order[place < len(ids)], place[place < len(ids)]
    ids[place, case[order]], starts[:, place, case[order]] = new_ids[order], points[:, order]
