"""A problem's answers as tables, in the user's own names."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from reachstudy.answers.judged import Judged
from reachstudy.answers.record import INFEASIBLE, UNBOUNDED
from reachstudy.answers.rule import SOLVED_TOLERANCE
from reachstudy.study.hashing import case_ids
from reachstudy.text import column_names, counted

_BESIDE_THE_BEST = ("problem", "objective", "violation", "run_id", "share", "binding")
UNFINISHED = (
    "The sweep is unfinished, so a better answer may come; `reachstudy run` with the same --out "
    "finishes it."
)
_ONE_SLOPE = 1e-4  # two sides that differ by less are one


class Designs:
    """Each table has its rows in order of the parameters, and the cases' numbers as its index.

    A name of the user's that another column has gets a _ at its end. The lists give the names.
    """

    def __init__(self, results: Judged, name: str, tolerance: float = SOLVED_TOLERANCE) -> None:
        self.results, self.problem, self.stored = (
            results,
            results.problem(name),
            results.stored(name),
        )
        self.record, self.judge = results.manifest["problems"][name], results.judge(name, tolerance)
        self.answers, self.has_design = self.judge.answers, np.isfinite(self.judge.found)
        self._taken = {*_BESIDE_THE_BEST, *self.problem.parameters}
        self.parameters, self.variables = (
            list(self.problem.parameters),
            self._free(self.problem.variables),
        )
        self.constraints = self.problem.all_constraints(self.answers.scales.shape[1])
        self.prices = self._free(f"price_{constraint.name}" for constraint in self.constraints)
        self.labels = self._free(self.record.get("labels", ()))
        self.outputs = self._free(self.problem.output_names or self.answers.outputs)
        self.optimality, self.remarks, self.margin, self.chosen = self._free(
            ["optimality", "remarks", "margin", "chosen"]
        )

    def _free(self, wanted: Iterable[str]) -> list[str]:
        self._taken.update(names := column_names(wanted, self._taken))
        return names

    @cached_property
    def cases(self) -> pd.DataFrame:
        """Their labels and parameters."""
        kinds = zip(self.problem.parameters.items(), self.stored.values, strict=True)
        values = {name: row.astype(kind) for (name, kind), row in kinds}
        rows: np.ndarray | list[int] = (
            case_ids(np.array([values[name] for name in self.record["tabled"]]))
            if self.labels
            else []
        )
        texts = (
            [own.get(str(row), "") for row in rows]
            for own in self.record.get("labels", {}).values()
        )
        columns = {
            "problem": self.problem.name,
            **dict(zip(self.labels, texts, strict=True)),
            **values,
        }
        table = pd.DataFrame(columns, index=range(self.stored.cases))
        return table.sort_values([*self.labels, *self.parameters], kind="stable")

    @cached_property
    def constants(self) -> list[str]:
        return [
            name for name in (*self.labels, *self.parameters) if self.cases[name].nunique() == 1
        ]

    @cached_property
    def keys(self) -> list[str]:
        """What tells the cases apart. A table's labels stand for its numbers, if they can."""
        varying = [name for name in (*self.labels, *self.parameters) if name not in self.constants]
        labels = [name for name in varying if name in self.labels]
        while len(labels) > 1 and self._follows(labels[-1], labels[:-1]):  # as notes do
            varying.remove(labels.pop())
        tabled = self.record.get("tabled", ()) if labels else ()
        return [name for name in varying if not (name in tabled and self._follows(name, labels))]

    def _follows(self, name: str, others: list[str]) -> bool:
        return self.cases.groupby(others)[name].nunique().max() == 1

    def case_name(self, case: int, keys: list[str] | None = None) -> str:
        row = self.cases.loc[case]
        return ", ".join(
            row[k] if k in self.labels else f"{k} = {row[k]:.6g}"
            for k in (self.keys if keys is None else keys)
        )

    @cached_property
    def every_case(self) -> pd.DataFrame:
        answers, stored = self.answers, self.stored
        reached = np.zeros(stored.cases)
        for _, runs in stored.read(self.results.judged_by([self.problem.name])):
            ends = self.results.ends(self.problem.name, runs)
            reached += np.bincount(ends.case, self.judge.reached_the_best(ends), stored.cases)
        x, outputs = answers.x.T, list(answers.outputs.values())
        if self.problem.outputs:
            outputs = list(self.problem.outputs.evaluate(stored.values, x))
        design = zip([*self.variables, *self.outputs], [*x, *outputs], strict=True)
        columns: dict[str, Any] = {
            name: np.where(self.has_design, row, np.nan) for name, row in design
        }
        columns |= {"objective": self.judge.found, "violation": answers.violation}
        columns["run_id"] = pd.arrays.IntegerArray(answers.run_id, answers.run_id < 0)
        columns |= {"share": reached / stored.census.runs, self.optimality: answers.optimality}
        columns |= {self.remarks: answers.remarks + self._to_come(), "binding": self._binding()}
        for k, title in enumerate(self.prices if answers.down.size else ()):
            columns[title] = np.where(self.has_one_price[:, k], answers.up[:, k], np.nan)
        table = self.cases.join(pd.DataFrame(columns))
        table = table.reindex(columns=list(dict.fromkeys([*table, *self.prices])))
        return self._with_choices(table) if self.problem.table.get("choose") else table

    def _to_come(self) -> np.ndarray:
        lead = np.where(self.answers.remarks == "", "", " ").astype(object)
        return lead + UNFINISHED if self.results.missing else np.full(len(lead), "", object)

    @cached_property
    @np.errstate(invalid="ignore")
    def has_one_price(self) -> np.ndarray:
        down, up = self.answers.down, self.answers.up
        return (abs(up - down) <= _ONE_SLOPE * abs(up)) & np.isfinite(up) & self.has_design[:, None]

    @cached_property
    def limits(self) -> list[str]:
        bounds = [
            f"{v} {side} bound" for side in ("lower", "upper") for v in self.problem.variables
        ]
        return [constraint.name for constraint in self.constraints] + bounds

    def _binding(self) -> np.ndarray:
        if not self.answers.binds.size:
            return np.full(self.stored.cases, "")
        names = [c.name if c.label.startswith(c.name) else c.label for c in self.constraints]
        names += [
            f"{v} at its {side} bound"
            for side in ("lower", "upper")
            for v in self.problem.variables
        ]
        sets, which = np.unique(
            self.answers.binds & self.has_design[:, None], axis=0, return_inverse=True
        )
        texts = [", ".join(dict.fromkeys(np.array(names)[each])) for each in sets]
        return np.array(texts)[which.ravel()]

    @cached_property
    def choices(self) -> list[str]:
        """The columns that `choose` settles: a label brings the columns that follow from it."""
        titles = dict(zip(self.record.get("labels", ()), self.labels, strict=True))
        named = [titles.get(name, name) for name in self.problem.table.get("choose", ())]
        if not (labels := [name for name in named if name in self.labels]):
            return named
        others = [name for name in (*self.labels, *self.record["tabled"]) if name not in named]
        return named + [name for name in others if self._follows(name, labels)]

    def _with_choices(self, table: pd.DataFrame) -> pd.DataFrame:
        """`margin` is a winner's lead over the next, and how far behind it each loser is."""
        rest = ["problem", *(name for name in self.keys if name not in self.choices)]
        is_endless = (table[self.optimality] == UNBOUNDED) & table["objective"].isna()
        cost = (-self.judge.sign * table["objective"]).mask(is_endless, -np.inf)
        group = table.groupby(rest).ngroup()
        rank = cost.fillna(np.inf).groupby(group).rank(method="first")
        first, second = (cost.where(rank == k).groupby(group).transform("first") for k in (1, 2))
        table[self.margin] = (first - cost).mask(rank == 1, second - cost)
        table[self.chosen] = rank == 1
        is_open = ~self.answers.is_verified & (self.answers.optimality != INFEASIBLE)
        doubts = ((rank > 1) & is_open[table.index]).groupby(group).transform("sum")
        is_tied = table[self.margin] <= self.judge.allowed[table.index]
        for case in table.index[(rank == 1) & (is_tied | (doubts > 0))]:
            added = ["Another choice ties with it."] * int(is_tied[case])
            added += [
                f"{counted(doubts[case], 'other choice')} had no verified answer, and may be "
                "better."
            ] * bool(doubts[case])
            table.loc[case, self.remarks] = " ".join(
                [table.loc[case, self.remarks], *added]
            ).strip()
        return table.sort_values(rest, kind="stable")

    @cached_property
    def best(self) -> pd.DataFrame:
        table = self.every_case
        return table[table[self.chosen]].drop(columns=self.chosen) if self.choices else table

    def _long(self, title: str, names: list[str], columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """A row for each case and name."""
        order = self.cases.index.to_numpy()
        if not all(values.size for values in columns.values()):
            order, columns = order[:0], {key: np.empty((0, 0)) for key in columns}
        table = self.cases.loc[order.repeat(len(names))]
        table.columns = column_names(table.columns, [title, *columns])
        own = {key: values[order].ravel() for key, values in columns.items()}
        return table.assign(**{title: np.tile(np.array(names, object), len(order))}, **own)

    @cached_property
    def price_table(self) -> pd.DataFrame:
        answers, shape = self.answers, (self.stored.cases, len(self.limits))
        columns = {"slack": answers.slack, "down": answers.down, "up": answers.up}
        columns = {
            k: np.where(self.has_design[:, None], v if v.size else np.full(shape, np.nan), np.nan)
            for k, v in columns.items()
        }
        table = self._long("name", self.limits, columns)
        box = np.broadcast_to(
            np.vstack(self.problem.box(self.stored.values)).T, (shape[0], 2 * len(self.variables))
        )
        exists = np.hstack([np.ones((shape[0], len(self.constraints)), bool), np.isfinite(box)])
        return table[exists[self.cases.index].ravel()]

    @cached_property
    @np.errstate(all="ignore")
    def sensitivities(self) -> pd.DataFrame:
        values, objective = self.stored.values.T, self.judge.found[:, None]
        slopes = self.answers.slopes if self.answers.slopes.size else np.full(values.shape, np.nan)
        elasticity = np.where(
            abs(objective) > self.judge.allowed[:, None] / 1e3, slopes * values / objective, np.nan
        )
        return self._long(
            "parameter", self.parameters, {"slope": slopes, "elasticity": elasticity + 0.0}
        )

    @property
    def is_fit(self) -> bool:
        return bool(self.answers.low.size)

    @cached_property
    @np.errstate(invalid="ignore")
    def fit(self) -> pd.DataFrame:
        answers, n = self.answers, len(self.variables)
        errors = np.sqrt(answers.covariance.diagonal(0, 1, 2))
        remarks = np.full(answers.low.shape, "")
        if self.is_fit:
            marks = [
                ~answers.is_verified[:, None],
                answers.binds[:, -2 * n : -n],
                answers.binds[:, -n:],
            ]
            marks += [
                answers.is_loose,
                ~(answers.freedom[:, None] > 0) & np.isnan(errors),
                answers.is_profiled & (np.isnan(answers.low) | np.isnan(answers.high)),
                answers.is_profiled,
            ]
            words = [
                "at its lower bound",
                "at its upper bound",
                "undetermined",
                "no degree of freedom",
                "profile interval, with an end not found",
                "profile interval",
            ]
            remarks = np.select(marks, ["not verified", *words], "")
        columns = {
            "value": np.where(self.has_design[:, None], answers.x, np.nan),
            "standard_error": errors,
        }
        columns |= {"low": answers.low, "high": answers.high, "remarks": remarks}
        return self._long("variable", list(self.problem.variables), columns)
