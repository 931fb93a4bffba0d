"""A view: the runs of one problem, or of all, at one precision, as compact DataFrames."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from reachstudy.analysis.statistics import Interval
from reachstudy.answers.results import Results
from reachstudy.answers.rule import Judge
from reachstudy.engine.outcome import FAILED
from reachstudy.methods.registry import scheme_order
from reachstudy.mixing import absorb, mix
from reachstudy.problems.problem import Problem
from reachstudy.store.parts import Part
from reachstudy.store.schema import has_status
from reachstudy.study.axes import SETTINGS, SOLVER_SETTINGS
from reachstudy.study.hashing import is_traced

COSTS = ["cycles", "steps", "evaluations", "alpha_max"]
KEYED_BY = ["start_id", "case_id", *SETTINGS]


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
    def stored_problem(self) -> Problem:
        return self.results.problem(self.problems[0])

    def parts(self, scheme: str | None = None) -> list[Part]:
        parts = self.results.parts(problem=self.problems, precision=self.precision)
        return [part for part in parts if scheme in (None, self.results.label(part))]

    @cached_property
    def schemes(self) -> list[str]:
        return sorted(set(map(self.results.label, self.parts())), key=scheme_order)

    @cached_property
    def _solvers(self) -> set[str]:
        records = self.results.manifest["schemes"]
        return {self.results.label(p) for p in self.parts() if records[p.scheme]["is_solver"]}

    @cached_property
    def traces(self) -> float:
        """The share of starts that have theirs in every part."""
        return min(part.traces for part in self.parts())

    def is_solver(self, scheme: str) -> bool:
        return scheme in self._solvers

    def derivatives(self, scheme: str) -> str:
        """Empty if it takes none."""
        return " and ".join(sorted(set(map(self.results.derivatives, self.parts(scheme)))))

    @property
    def is_judged_by_itself(self) -> bool:
        return all(map(self.results.is_judged_by_itself, self.problems))

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        labels = {"problem": self.problem, "precision": self.precision}
        labels = {name: value for name, value in labels.items() if name not in table}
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
        stored = [*self.judged_by, *costs, *KEYED_BY * keyed]
        for part, runs in self.results.read("runs", stored, self.parts(scheme)):
            found = self.judge(part, runs) | {
                name: _narrow(runs[name].to_numpy()) for name in costs
            }
            if self.is_pooled:
                found["unit"] = np.full(len(runs), self.problems.index(part.problem), np.int32)
            elif keyed:
                found["unit"] = runs["start_id"].to_numpy()
                if self.results.stored(part.problem).cases > 1:
                    found["case"] = self.results.stored(part.problem).case_of(runs).astype(np.int32)
            for name, values in (found | (self.keys(part, runs) if keyed else {})).items():
                columns[name].append(values)
        joined = {name: np.concatenate(columns.pop(name)) for name in list(columns)}
        return pd.DataFrame(joined, copy=False)

    def keys(self, part: Part, runs: pa.Table) -> dict[str, np.ndarray]:
        """`key` is equal for two schemes' runs with the same case, start and settings; `loose_key`
        looks only at the settings that outside solvers have too."""
        start, case = (runs[name].to_numpy().view(np.uint64) for name in ("start_id", "case_id"))
        number = np.full(len(runs), self.problems.index(part.problem))
        loose = key = absorb(
            start ^ mix(case), [number, *(runs[n].to_numpy() for n in SOLVER_SETTINGS)]
        )
        if not self.is_solver(self.results.label(part)):
            key = absorb(loose, (runs[name].to_numpy() for name in self.swept))
        return {"key": key, "loose_key": loose}

    @cached_property
    def runs(self) -> dict[str, pd.DataFrame]:
        """By scheme, in order of `key`. `unit` numbers the independent starts, or problems."""
        frames = {}
        for scheme in self.schemes:
            frame = self.measures(scheme, [*COSTS, *self.swept], keyed=True)
            frames[scheme] = frame.take(frame["key"].to_numpy().argsort()).reset_index(drop=True)
        if not self.is_pooled:
            index = pd.Index(
                np.unique(np.concatenate([pd.unique(f["unit"]) for f in frames.values()]))
            )
            for frame in frames.values():
                frame["unit"] = index.get_indexer(frame["unit"]).astype(np.int32)
        return frames

    @cached_property
    def groupings(self) -> list[str]:
        """The columns that group runs which are not independent.

        Listed cases are fixed, as settings are. Cases are a sample too if they are drawn, if their
        starts differ, or if there is one start.
        """
        runs = next(iter(self.runs.values()))
        if "case" not in runs:
            return ["unit"]
        starts = runs["unit"].nunique()
        own = runs["unit"][runs["case"] == runs["case"][0]].nunique()
        if own == 1:
            return ["case"]
        is_drawn = self.results.manifest["problems"][self.problem]["drawn"]
        return ["unit", "case"] if is_drawn or starts > own else ["unit"]

    @property
    def unit_name(self) -> str:
        return "problem" if self.is_pooled else "case" if self.groupings == ["case"] else "start"

    def units(self, runs: pd.DataFrame) -> np.ndarray:
        """For a test: the grouping with the fewest groups."""
        return runs[
            min(self.groupings, key=lambda name: runs[name].nunique())
            if self.groupings[1:]
            else self.groupings[0]
        ].to_numpy()

    def interval(
        self,
        name: str,
        method: Callable[..., Interval],
        runs: pd.DataFrame,
        *values: Any,
        **options: float,
    ) -> dict[str, float]:
        """The wider, where runs are grouped in two ways. Pooled problems weigh the same."""
        arrays = [np.asarray(value) for value in values]
        found = np.array(
            [method(*arrays, runs[g].to_numpy(), self.is_pooled, **options) for g in self.groupings]
        )
        return {
            name: found[0, 0],
            f"{name}_low": np.fmin.reduce(found[:, 1]),
            f"{name}_high": np.fmax.reduce(found[:, 2]),
        }

    def weights(self, runs: pd.DataFrame) -> np.ndarray | None:
        return 1 / np.bincount(runs["unit"])[runs["unit"]] if self.is_pooled and len(runs) else None

    @cached_property
    def swept(self) -> list[str]:
        """The axes that take more than one value."""
        seen: dict[str, set[float]] = defaultdict(set)
        for _, runs in self.results.read("runs", SETTINGS, self.parts()):
            for name in SETTINGS:
                if len(values := runs[name].drop_null().to_numpy()):
                    seen[name] |= {values.min(), values.max()}
        return [name for name in SETTINGS if len(seen[name]) > 1]

    def settings(self, runs: pd.DataFrame) -> np.ndarray:
        """A number for each combination of the swept axes' values."""
        if not self.swept:
            return np.zeros(len(runs), int)
        return runs.groupby(self.swept, dropna=False).ngroup().to_numpy()

    def sample(
        self, scheme: str | None, size: int, columns: list[str]
    ) -> Iterator[tuple[Part, pa.Table]]:
        """About `size` runs, that have traces. Ids are hashes, so the smallest are a sample."""
        parts = self.parts(scheme)
        largest_id = size / max(1, self.traces * sum(part.runs for part in parts)) * 2.0**63
        for part, runs in self.results.read(
            "runs", [*self.judged_by, "run_id", "start_id", *columns], parts
        ):
            yield (
                part,
                runs.filter(
                    (runs["run_id"].to_numpy() <= largest_id)
                    & is_traced(runs["start_id"].to_numpy(), self.traces)
                ),
            )

    def sampled_runs(self, scheme: str, size: int, columns: list[str]) -> pd.DataFrame:
        frames = [
            runs.select(["run_id", *columns])
            .to_pandas()
            .assign(**self.judge(part, runs), case=self.results.stored(part.problem).case_of(runs))
            for part, runs in self.sample(scheme, size, columns)
        ]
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
