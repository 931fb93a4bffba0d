"""Reading a results folder, also while it is being written."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.answers.judged import Judged
from reachstudy.answers.rule import SOLVED_TOLERANCE
from reachstudy.errors import InputError, suggest
from reachstudy.store.folder import as_list
from reachstudy.store.parts import Part
from reachstudy.store.schema import PROGRESS, RUNS, TRACES, as_rows
from reachstudy.study.hashing import case_ids
from reachstudy.text import column_names

if TYPE_CHECKING:
    from pandas import DataFrame

_DERIVED = {"solved": pa.bool_(), "evaluations_to_solve": pa.int64()}
_RUNS_AS_READ = pa.schema([*RUNS, *map(pa.field, _DERIVED, _DERIVED.values())])
_TRACES_AS_READ = pa.schema(field for field in TRACES if field.name not in PROGRESS)


def load(folder: str | PathLike[str]) -> "Results":
    """Open a results folder. What a running sweep stores later needs another `load`."""
    return Results(Path(folder))


class Results(Judged):
    """The runs in a folder, and what they found."""

    def __repr__(self) -> str:
        return f"<Results {str(self.folder)!r}: {len(self):,} runs, {self.missing:,} missing>"

    def _repr_html_(self) -> str:
        """For a notebook."""
        from reachstudy.answers.display import as_html

        return as_html(self, self.best)

    def runs(
        self,
        columns: Sequence[str] | None = None,
        solved_tolerance: float = SOLVED_TOLERANCE,
        *,
        wide: bool = False,
        **filters: Any,
    ) -> "DataFrame":
        """A row for each run, in order of `run_id`, with `solved` and `evaluations_to_solve`.

        A filter is a column or a parameter, and a value or a list: `runs(V=330, alpha0=[2, 20])`.
        `wide` gives each parameter, start and variable a column of its own.
        """
        wanted = _known(self._own.names if columns is None else columns, self._schema)
        declared, tables = _subset(self._schema, ["run_id", *wanted]), []
        for part, table in self._matching_runs(declared.names, solved_tolerance, filters):
            table = table.select(declared.names).cast(declared)
            tables.append(
                _widened(self.manifest["problems"][part.problem], table) if wide else table
            )
        whole = pa.concat_tables(tables or [declared.empty_table()], promote_options="default")
        frame = whole.sort_by("run_id").to_pandas()
        return frame.drop(columns=[] if "run_id" in wanted else "run_id") if wide else frame[wanted]

    @cached_property
    def _own(self) -> pa.Schema:
        """Two columns give way to a parameter or a variable of the same name."""
        records = self.manifest["problems"].values()
        names = {name for r in records for name in (*r.get("parameters", ()), *r["variables"])}
        return pa.schema(f for f in _RUNS_AS_READ if f.name not in names & {"noise", "derivatives"})

    @cached_property
    def _schema(self) -> pa.Schema:
        records = self.manifest["problems"].values()
        names = dict.fromkeys(name for record in records for name in record.get("parameters", ()))
        return pa.schema([*self._own, *(pa.field(name, pa.float64()) for name in names)])

    def traces(self, columns: Sequence[str] | None = None, **filters: Any) -> "DataFrame":
        """A row for each cycle of the runs that `runs(**filters)` gives. `cycle` filters too."""
        wanted = _known(_TRACES_AS_READ.names if columns is None else columns, _TRACES_AS_READ)
        keys = ["run_id", "cycle"]
        cycles = {"cycle": filters.pop("cycle")} if "cycle" in filters else {}
        found = list(self._matching_runs(keys[:1], SOLVED_TOLERANCE, filters))
        chosen = {part.name: runs["run_id"] for part, runs in found if len(runs)}
        tables = [
            _filtered(table, {"run_id": chosen[part.name].to_numpy(), **cycles})
            for part, table in self.read(
                "traces", keys + wanted, [part for part, _ in found if part.name in chosen]
            )
        ]
        declared = _subset(TRACES, keys + wanted)
        typed = [table.select(declared.names).cast(declared) for table in tables]
        whole = pa.concat_tables([declared.empty_table(), *typed])
        return whole.sort_by([(key, "ascending") for key in keys]).select(wanted).to_pandas()

    def best(
        self,
        problem: str | None = None,
        solved_tolerance: float = SOLVED_TOLERANCE,
        *,
        every_case: bool = False,
    ) -> Any:
        """The best design: a DataFrame with a row for each problem and case.

        With `choose` it has the winners; `every_case` adds the losers. With a problem's name it is
        one number instead, that solved is measured from: the stated optimum, unless `best_found`
        beats it.
        """
        if problem is not None:
            return self._of_one_case(problem, self.judge(problem).best)
        return self._joined("every_case" if every_case else "best", solved_tolerance)

    def prices(self) -> "DataFrame":
        """A row for each case and each constraint or bound: its `name` and `slack`, and the best
        objective's slopes `down` and `up`, as its right side falls and rises."""
        return self._joined("price_table")

    def sensitivities(self) -> "DataFrame":
        """A row for each case and `parameter`: the best objective's `slope` and `elasticity`."""
        return self._joined("sensitivities")

    def fit(self) -> "DataFrame":
        """A row for each case and `variable`: `value`, `standard_error`, and a 95% interval."""
        if not len(table := self._joined("fit")) and len(self):
            raise InputError(
                f"{self.folder} has no examined fit; give a problem 'fit', a sum of squares over "
                "its 'data', or residuals = true, and run the study to its end. If you have, "
                "the remarks of best() say why it could not be examined"
            )
        return table

    def _joined(self, table: str, tolerance: float = SOLVED_TOLERANCE) -> "DataFrame":
        import pandas as pd

        from reachstudy.answers.designs import Designs

        tables = [getattr(Designs(self, name, tolerance), table) for name in self.problems]
        tables = [each for each in tables if len(each)] or tables[:1]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def best_found(self, problem: str) -> float:
        """The objective at the best point, once that is refined; NaN if none is feasible."""
        return self._of_one_case(problem, self.judge(problem).found)

    def _of_one_case(self, problem: str, values: np.ndarray) -> float:
        if len(values) != 1:
            raise InputError(f"'{problem}' has {len(values):,} cases; best() gives a row for each")
        return float(values[0])

    def _matching_runs(
        self, columns: list[str], tolerance: float, filters: dict[str, Any]
    ) -> Iterator[tuple[Part, pa.Table]]:
        _known(list(filters), self._schema)
        for key in ("problem", "scheme"):
            for name in as_list(filters.get(key, [])):
                if name not in (names := self.manifest[f"{key}s"]):
                    raise InputError(f"no {key} '{name}' is stored; {suggest(str(name), names)}")
        needed = [*columns, *filters]
        parameters = [name for name in dict.fromkeys(needed) if name not in self._own.names]
        stored = [n for n in needed if n in RUNS.names and n not in parameters] + [
            "parameters"
        ] * bool(parameters)
        parts = self.parts(**filters)
        if is_judged := bool(_DERIVED.keys() & needed):
            stored += [
                "evaluations",
                "tolerance",
                "start_id",
                *self.judged_by({part.problem for part in parts}),
            ]
        if "run_id" in filters:  # a few runs: read whole rows only where they are
            ids = {"run_id": filters["run_id"]}
            parts = [
                p for p, table in self.read("runs", ["run_id"], parts) if _filtered(table, ids)
            ]
        for part, table in self.read("runs", stored, parts):
            own = self.manifest["problems"][part.problem].get("parameters", [])
            values = (
                dict(zip(own, as_rows(table["parameters"], len(own)).T, strict=True))
                if parameters
                else {}
            )
            for name in parameters:
                table = table.append_column(
                    name, [values.get(name, pa.nulls(len(table), "double"))]
                )
            table = _filtered(table, {k: v for k, v in filters.items() if k not in _DERIVED})
            if is_judged:
                solved = self.judge(part.problem, tolerance).solved(self.ends(part.problem, table))
                table = table.append_column("solved", [solved])
            if "evaluations_to_solve" in needed:
                first = (
                    self.evaluations_to_solve(part, table, [tolerance])[0]
                    if len(table)
                    else np.empty(0)
                )
                table = table.append_column(
                    "evaluations_to_solve", pa.array(first, from_pandas=True).cast("int64")
                )
            yield part, _filtered(table, {k: v for k, v in filters.items() if k in _DERIVED})


def _widened(record: dict[str, Any], runs: pa.Table) -> pa.Table:
    """With a column for each label, parameter, start and variable, in place of their lists."""
    lists = {
        "parameters": record.get("parameters", []),
        "x0": [f"start_{variable}" for variable in record["variables"]],
        "x": record["variables"],
    }
    taken = set(runs.column_names) - lists.keys() - set(lists["parameters"])
    columns: dict[str, Any] = {}
    for column in runs.column_names:
        if column in lists:
            titles = column_names(lists[column], taken)
            columns |= dict(zip(titles, as_rows(runs[column], len(titles)).T, strict=True))
            taken |= set(titles)
        elif column != "violations":
            columns[column] = runs[column]
    if "parameters" in runs.column_names and (labels := record.get("labels")):
        rows = list(map(str, case_ids(np.array([columns[name] for name in record["tabled"]]))))
        for title, own in zip(column_names(labels, taken), labels.values(), strict=True):
            columns[title] = pa.array([own.get(row, "") for row in rows], pa.string())
    return pa.table(columns)


def _known(columns: Sequence[str], schema: pa.Schema) -> list[str]:
    names = as_list(columns)
    for name in names:
        if name not in schema.names:
            raise InputError(f"there is no column '{name}'; {suggest(name, schema.names)}")
    return names


def _filtered(table: pa.Table, filters: dict[str, Any]) -> pa.Table:
    for name, value in filters.items():
        values = value if isinstance(value, np.ndarray) else as_list(value)
        table = table.filter(pc.field(name).isin(values)) if len(values) else table.slice(0, 0)
    return table


def _subset(schema: pa.Schema, names: list[str]) -> pa.Schema:
    return pa.schema(map(schema.field, dict.fromkeys(names)))
