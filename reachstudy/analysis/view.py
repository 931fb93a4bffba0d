"""A view: the runs of one problem, or of all, at one precision, as compact DataFrames."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from reachstudy.engine.outcome import FAILED
from reachstudy.judge.rule import Judge
from reachstudy.methods.registry import scheme_order
from reachstudy.store.parts import Part
from reachstudy.store.results import Results
from reachstudy.store.schema import has_status
from reachstudy.study.axes import SETTINGS, SOLVER_SETTINGS
from reachstudy.study.hashing import absorb

COSTS = ["cycles", "steps", "evaluations", "alpha_max"]


@dataclass
class View:
    results: Results
    problems: list[str]
    precision: int
    solved_tolerance: float
    is_pooled: bool = False

    @property
    def problem(self) -> str:
        return f"all {len(self.problems)} problems" if self.is_pooled else self.problems[0]

    @property
    def record(self) -> dict[str, Any]:
        """The manifest's entry for the view's problem."""
        return self.results.manifest["problems"][self.problems[0]]

    def parts(self, scheme: str | None = None) -> list[Part]:
        parts = self.results.parts(problem=self.problems, precision=self.precision)
        return [part for part in parts if scheme in (None, part.scheme)]

    @cached_property
    def schemes(self) -> list[str]:
        return sorted({part.scheme for part in self.parts()}, key=scheme_order)

    def is_solver(self, scheme: str) -> bool:
        return self.results.manifest["schemes"][scheme]["is_solver"]

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        labels = {"problem": self.problem, "precision": self.precision}
        return table.assign(**labels)[[*labels, *table.columns]]

    @cached_property
    def judges(self) -> dict[str, Judge]:
        return {name: self.results.judge(name, self.solved_tolerance) for name in self.problems}

    @cached_property
    def judged_by(self) -> list[str]:
        return self.results.judged_by(self.problems)

    def judge(self, part: Part, runs: pa.Table) -> dict[str, np.ndarray]:
        """`error` is relative when pooled, since the problems' objectives have different units."""
        judge, ends = self.judges[part.problem], self.results.ends(part.problem, runs)
        error, feasible = judge.error(ends), judge.feasible(ends)
        with np.errstate(all="ignore"):
            shown = error / judge.sizes.objective[ends.case] if self.is_pooled else error
        return {
            "converged": has_status(runs, ["converged"]),
            "feasible": feasible,
            "solved": feasible & (error <= judge.allowed[ends.case]),
            "error": np.where(has_status(runs, FAILED), np.nan, shown),
        }

    def measures(self, scheme: str, costs: list[str], keyed: bool = False) -> pd.DataFrame:
        """A scheme's outcomes and costs, with `keyed` also what pairs them with another's."""
        columns = defaultdict(list)
        stored = [*self.judged_by, *costs, *(["start_id", *SETTINGS] if keyed else [])]
        for part, runs in self.results.read("runs", stored, self.parts(scheme)):
            found = self.judge(part, runs) | {
                name: _narrow(runs[name].to_numpy()) for name in costs
            }
            for name, values in (found | (self._keys(part, runs) if keyed else {})).items():
                columns[name].append(values)
        joined = {name: np.concatenate(columns.pop(name)) for name in list(columns)}
        return pd.DataFrame(joined, copy=False)

    def _keys(self, part: Part, runs: pa.Table) -> dict[str, np.ndarray]:
        """`case` is equal for two schemes' runs with the same start and settings; `loose_case`
        looks only at the settings that outside solvers have too."""
        number = self.problems.index(part.problem)
        start = runs["start_id"].to_numpy()
        columns = [np.full(len(runs), number), *(runs[n].to_numpy() for n in SOLVER_SETTINGS)]
        loose = case = absorb(start.view(np.uint64), columns)
        if not self.is_solver(part.scheme):
            case = absorb(loose, (runs[name].to_numpy() for name in SETTINGS))
        unit = np.full(len(runs), number, np.int32) if self.is_pooled else start
        return {"unit": unit, "case": case, "loose_case": loose}

    @cached_property
    def runs(self) -> dict[str, pd.DataFrame]:
        """By scheme, in order of `case`. `unit` numbers the independent starts, or problems."""
        frames = {}
        for scheme in self.schemes:
            frame = self.measures(scheme, [*COSTS, *self.swept], keyed=True)
            frames[scheme] = frame.take(frame["case"].to_numpy().argsort()).reset_index(drop=True)
        units = np.unique(np.concatenate([pd.unique(f["unit"]) for f in frames.values()]))
        index = pd.Index(units)
        for frame in frames.values():
            frame["unit"] = index.get_indexer(frame["unit"]).astype(np.int32)
        return frames

    @cached_property
    def swept(self) -> list[str]:
        """The axes that take more than one value."""
        seen: dict[str, set[float]] = defaultdict(set)
        for _, runs in self.results.read("runs", SETTINGS, self.parts()):
            for name in SETTINGS:
                if len(values := runs[name].drop_null().to_numpy()):
                    seen[name] |= {values.min(), values.max()}
        return [name for name in SETTINGS if len(seen[name]) > 1]

    def sample(self, scheme: str, size: int, columns: list[str]) -> pd.DataFrame:
        """About `size` runs, by id. Ids are hashes, so the smallest are a random sample."""
        parts, frames = self.parts(scheme), []
        largest_id = size / sum(part.runs for part in parts) * 2.0**63
        for part, runs in self.results.read("runs", [*self.judged_by, "run_id", *columns], parts):
            runs = runs.filter(runs["run_id"].to_numpy() <= largest_id)
            frames.append(
                runs.select(["run_id", *columns]).to_pandas().assign(**self.judge(part, runs))
            )
        return pd.concat(frames).sort_values("run_id", ignore_index=True)


def _narrow(values: np.ndarray) -> np.ndarray:
    fits = values.dtype.kind == "i" and values.max(initial=0) < 2**31
    return values.astype(np.int32) if fits else values


def views(results: Results, solved_tolerance: float, pooled: bool = False) -> Iterator[View]:
    """One at a time, so that only one is in memory."""
    groups = {(part.problem, part.precision) for part in results.parts()}
    for problems in [results.problems] if pooled else [[name] for name in results.problems]:
        for precision in results.precisions:
            if present := [name for name in problems if (name, precision) in groups]:
                yield View(results, present, precision, solved_tolerance, pooled)
