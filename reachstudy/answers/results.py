"""Reading a results folder, also while it is being written."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.answers.basis import JUDGED_BY, UNMEASURED_BY, Basis, Stored
from reachstudy.answers.measuring import measure_problem
from reachstudy.answers.progress import TRACED_BY, first_solved
from reachstudy.answers.rule import SOLVED_TOLERANCE, Ends, Judge
from reachstudy.errors import InputError, suggest
from reachstudy.store.folder import Folder, as_list
from reachstudy.store.parts import Part
from reachstudy.store.schema import PROGRESS, RUNS, TRACES, as_rows

if TYPE_CHECKING:
    from pandas import DataFrame

_DERIVED = {"solved": pa.bool_(), "evaluations_to_solve": pa.int64()}
_RUNS_AS_READ = pa.schema([*RUNS, *map(pa.field, _DERIVED, _DERIVED.values())])
_TRACES_AS_READ = pa.schema(field for field in TRACES if field.name not in PROGRESS)


def load(folder: str | PathLike[str]) -> "Results":
    """Open a results folder. What a running sweep stores later needs another `load`."""
    return Results(Path(folder))


class Results(Folder):
    """The runs in a folder, and what they found."""

    def __init__(self, folder: Path, trusted: bool = False) -> None:
        super().__init__(folder, trusted)
        self._bases: dict[str, tuple[Basis, bool]] = {}
        self._stored: dict[str, Stored] = {}

    def __repr__(self) -> str:
        return f"<Results {str(self.folder)!r}: {len(self):,} runs, {self.missing:,} missing>"

    def _repr_html_(self) -> str:
        """For a notebook."""
        from reachstudy.answers.display import as_html

        return as_html(self)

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
        from reachstudy.answers.designs import widened

        wanted = _known(_RUNS_AS_READ.names if columns is None else columns, self._schema)
        declared, tables = _subset(self._schema, ["run_id", *wanted]), []
        for part, table in self._matching_runs(declared.names, solved_tolerance, filters):
            table = table.select(declared.names).cast(declared)
            tables.append(widened(self, part.problem, table) if wide else table)
        whole = pa.concat_tables(tables or [declared.empty_table()], promote_options="default")
        frame = whole.sort_by("run_id").to_pandas()
        return frame.drop(columns=[] if "run_id" in wanted else "run_id") if wide else frame[wanted]

    @cached_property
    def _schema(self) -> pa.Schema:
        records = self.manifest["problems"].values()
        names = dict.fromkeys(name for record in records for name in record.get("parameters", ()))
        return pa.schema([*_RUNS_AS_READ, *(pa.field(name, pa.float64()) for name in names)])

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

    def best(self, problem: str | None = None, solved_tolerance: float = SOLVED_TOLERANCE) -> Any:
        """The best design: a DataFrame with a row for each problem and case.

        With a problem's name it is one number instead, that solved is measured from: the stated
        optimum, unless `best_found` beats it.
        """
        if problem is not None:
            return self._of_one_case(problem, self.judge(problem).best)
        import pandas as pd

        from reachstudy.answers.designs import best_designs

        tables = [best_designs(self, name, solved_tolerance) for name in self.problems]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def best_found(self, problem: str) -> float:
        """The objective of the best feasible run; NaN for none."""
        return self._of_one_case(problem, self.judge(problem).found)

    def _of_one_case(self, problem: str, values: np.ndarray) -> float:
        if len(values) != 1:
            raise InputError(f"'{problem}' has {len(values):,} cases; best() gives a row for each")
        return float(values[0])

    def judge(self, problem: str, tolerance: float = SOLVED_TOLERANCE) -> Judge:
        if problem not in self._bases:
            basis = self._measured_basis(problem)
            self._bases[problem] = basis or self.stored(problem).unmeasured(), bool(basis)
        (basis, is_measured), stored = self._bases[problem], self.stored(problem)
        optimum = self.problem(problem).optimum
        stated = optimum.evaluate(stored.values)[0] if optimum else np.full(stored.cases, np.nan)
        return Judge(basis.sizes, stored.sign, basis.best, stated, tolerance, is_measured)

    def _measured_basis(self, problem: str) -> Basis | None:
        """Formulas can be measured here. A function's sizes are those that `run` last stored."""
        record, stored = self.manifest["problems"][problem], self.stored(problem)
        if self.is_settled(problem):
            return Basis.of_record(record["basis"])
        if not self.problem(problem).code:
            return stored.settle(partial(measure_problem, self.problem(problem)))
        if "basis" in record:
            sizes = Basis.of_record(record["basis"]).sizes
            if len(sizes.objective) == stored.cases:
                return Basis(sizes, stored.best(sizes))
        return None

    def is_judged_by_itself(self, problem: str) -> bool:
        """With one run to a case and no stated optimum, a feasible run is solved by definition."""
        stored = self.stored(problem)
        return not self.problem(problem).optimum and sum(stored.statuses.values()) <= stored.cases

    def is_settled(self, problem: str) -> bool:
        """Whether the manifest has the basis of the problem's runs as they now are."""
        basis = self.manifest["problems"][problem].get("basis", {})
        return basis.get("statuses") == self.stored(problem).statuses

    def stored(self, problem: str) -> Stored:
        if problem not in self._stored:
            record = self.manifest["problems"][problem]
            shape = (
                len(record["variables"]),
                1.0 if record["maximize"] else -1.0,
                len(record.get("parameters", ())),
            )
            self._stored[problem] = Stored(
                self.parts(problem=problem), partial(self.read, "runs"), *shape
            )
        return self._stored[problem]

    def judged_by(self, problems: Iterable[str]) -> list[str]:
        """The columns that `ends` needs."""
        kinds = {self.judge(problem).is_measured for problem in problems}
        return JUDGED_BY * (True in kinds) + UNMEASURED_BY * (False in kinds)

    def ends(self, problem: str, runs: pa.Table) -> Ends:
        judge = self.judge(problem)
        return self.stored(problem).ends(runs, judge.sizes, judge.is_measured)

    def evaluations_to_solve(
        self, part: Part, runs: pa.Table, tolerances: Sequence[float]
    ) -> np.ndarray:
        """A row for each tolerance. `runs` has `judged_by`, `run_id` and `evaluations`."""
        problem, is_solver = (
            self.problem(part.problem),
            self.manifest["schemes"][part.scheme]["is_solver"],
        )
        equalities = None if problem.code else problem.equalities
        ((_, traces),) = self.read(
            "traces", TRACED_BY + ["alpha", "multipliers"] * bool(problem.code), [part]
        )
        if len(runs) < part.runs:
            traces = traces.filter(pc.is_in(traces["run_id"], runs["run_id"]))
        judges = [self.judge(part.problem, tolerance) for tolerance in tolerances]
        return first_solved(
            runs, self.ends(part.problem, runs), traces, judges, equalities, is_solver
        )

    def _matching_runs(
        self, columns: list[str], tolerance: float, filters: dict[str, Any]
    ) -> Iterator[tuple[Part, pa.Table]]:
        _known(list(filters), self._schema)
        for key in ("problem", "scheme"):
            for name in as_list(filters.get(key, [])):
                if name not in (names := self.manifest[f"{key}s"]):
                    raise InputError(f"no {key} '{name}' is stored; {suggest(str(name), names)}")
        needed = [*columns, *filters]
        parameters = [name for name in dict.fromkeys(needed) if name not in _RUNS_AS_READ.names]
        stored = [name for name in needed if name in RUNS.names] + ["parameters"] * bool(parameters)
        parts = self.parts(**filters)
        if is_judged := bool(_DERIVED.keys() & needed):
            stored += ["evaluations", *self.judged_by({part.problem for part in parts})]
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
