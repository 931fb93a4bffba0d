"""Reading a results folder, also while it is being written."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.engine.outcome import STATUSES
from reachstudy.errors import DamagedResults, InputError, suggest
from reachstudy.judge.rule import SOLVED_TOLERANCE, Ends, Judge
from reachstudy.methods.measuring import measure_problem
from reachstudy.methods.registry import scheme_order
from reachstudy.store.basis import JUDGED_BY, UNMEASURED_BY, Basis, Stored
from reachstudy.store.ledger import Contents, Damage
from reachstudy.store.manifest import MEND, read_manifest, stored_problem
from reachstudy.store.parts import Part
from reachstudy.store.reading import read_part
from reachstudy.store.schema import DATASETS, RUNS, TRACES

if TYPE_CHECKING:
    from pandas import DataFrame

_RUNS_AS_READ = RUNS.append(pa.field("solved", pa.bool_()))
_READ_AHEAD = 4  # parts
_GROUP_COLUMNS = ("problem", "scheme", "precision")


def load(folder: str | PathLike[str]) -> "Results":
    """Open a results folder. What a running sweep stores later needs another `load`."""
    return Results(Path(folder))


class Results:
    """The runs in a folder. A file is checked against its checksum before it is first read."""

    def __init__(self, folder: Path, trusted: bool = False) -> None:
        self.folder = folder
        self.manifest = read_manifest(folder)
        self.contents = Contents.read(folder)
        for part in self.parts():  # format 1 had no checksum on a ledger's line
            is_named = (
                part.problem in self.manifest["problems"]
                and part.scheme in self.manifest["schemes"]
            )
            if part.version == 1 and not (is_named and part.statuses.keys() <= set(STATUSES)):
                self.contents.unlisted.append(self.contents.parts.pop(part.name).file("runs"))
        self._trusted = trusted
        self._checked: set[tuple[str, str]] = set()
        self._bases: dict[str, tuple[Basis, bool]] = {}
        self._stored: dict[str, Stored] = {}

    def __len__(self) -> int:
        return self.contents.statuses.total()

    def __repr__(self) -> str:
        return f"<Results {str(self.folder)!r}: {len(self):,} runs, {self.missing:,} missing>"

    @property
    def missing(self) -> int:
        """How many runs of the last study launched here are not stored yet."""
        return max(0, self.manifest["planned_runs"] + self.manifest["other_runs"] - len(self))

    @property
    def problems(self) -> list[str]:
        stored = {part.problem for part in self.contents.parts.values()}
        listed = dict.fromkeys([*self.manifest["study"]["problems"], *self.manifest["problems"]])
        return [name for name in listed if name in stored]

    @property
    def schemes(self) -> list[str]:
        return sorted({part.scheme for part in self.contents.parts.values()}, key=scheme_order)

    @property
    def precisions(self) -> list[int]:
        return sorted({part.precision for part in self.contents.parts.values()}, reverse=True)

    def runs(
        self,
        columns: Sequence[str] | None = None,
        solved_tolerance: float = SOLVED_TOLERANCE,
        **filters: Any,
    ) -> "DataFrame":
        """A row for each run, in order of `run_id`, with the derived column `solved`.

        A filter is a column and a value or a list of them: `runs(scheme="powell", alpha0=[2, 20])`.
        """
        wanted = _known(columns, _RUNS_AS_READ)
        tables = self._matching_runs(["run_id", *wanted], solved_tolerance, filters)
        return _frame([table for _, table in tables], _RUNS_AS_READ, wanted, ["run_id"])

    def traces(self, columns: Sequence[str] | None = None, **filters: Any) -> "DataFrame":
        """A row for each cycle of the runs that `runs(**filters)` gives. `cycle` filters too."""
        wanted, keys = _known(columns, TRACES), ["run_id", "cycle"]
        cycles = {"cycle": filters.pop("cycle")} if "cycle" in filters else {}
        found = list(self._matching_runs(keys[:1], SOLVED_TOLERANCE, filters))
        chosen = {part.name: runs["run_id"] for part, runs in found if len(runs)}
        tables = [
            _filtered(table, {"run_id": chosen[part.name].to_numpy(), **cycles})
            for part, table in self.read(
                "traces", keys + wanted, [part for part, _ in found if part.name in chosen]
            )
        ]
        return _frame(tables, TRACES, wanted, keys)

    def best(self, problem: str) -> float:
        """What solved is measured from: the stated optimum, unless `best_found` beats it."""
        return float(self.judge(problem).best[0])

    def best_found(self, problem: str) -> float:
        """The objective of the best feasible run; NaN for none."""
        return float(self.judge(problem).found[0])

    def judge(self, problem: str, tolerance: float = SOLVED_TOLERANCE) -> Judge:
        if problem not in self._bases:
            basis = self._measured_basis(problem)
            self._bases[problem] = basis or self.stored(problem).unmeasured(), bool(basis)
        (basis, is_measured), stored = self._bases[problem], self.stored(problem)
        optimum = self.manifest["problems"][problem]["table"].get("optimum", np.nan)
        stated = np.full(stored.cases, np.nan if optimum is None else float(optimum))
        return Judge(basis.sizes, stored.sign, basis.best, stated, tolerance, is_measured)

    def _measured_basis(self, problem: str) -> Basis | None:
        """Formulas can be measured here. A function's sizes are those that `run` last stored."""
        record, stored = self.manifest["problems"][problem], self.stored(problem)
        if self.is_settled(problem):
            return Basis.of_record(record["basis"])
        if not record["code"]:
            return stored.settle(partial(measure_problem, stored_problem(problem, self.manifest)))
        if "basis" in record:
            sizes = Basis.of_record(record["basis"]).sizes
            return Basis(sizes, stored.best(sizes))
        return None

    def is_settled(self, problem: str) -> bool:
        """Whether the manifest has the basis of the problem's runs as they now are."""
        basis = self.manifest["problems"][problem].get("basis", {})
        return basis.get("statuses") == self.stored(problem).statuses

    def stored(self, problem: str) -> Stored:
        if problem not in self._stored:
            record = self.manifest["problems"][problem]
            shape = len(record["variables"]), 1.0 if record["maximize"] else -1.0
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

    def parts(self, **filters: Any) -> list[Part]:
        """The parts with a given problem, scheme or precision; other filters are ignored."""
        parts = list(self.contents.parts.values())
        for key in filters.keys() & _GROUP_COLUMNS:
            values = _as_list(filters[key])
            parts = [part for part in parts if getattr(part, key) in values]
        return parts

    def verify(self, parts: list[Part] | None = None, datasets: Iterable[str] = DATASETS) -> None:
        """Raise DamagedResults unless these files, by default all, are as they were written."""
        if self._trusted:
            return
        files = [
            (p, dataset) for p in (self.parts() if parts is None else parts) for dataset in datasets
        ]
        damage = self.contents.damage(
            [(p, d) for p, d in files if (p.name, d) not in self._checked]
        )
        if damage:
            raise DamagedResults(describe_damage(self.folder, damage))
        self._checked.update((part.name, dataset) for part, dataset in files)

    def read(
        self, dataset: str, columns: Sequence[str] | None, parts: list[Part]
    ) -> Iterator[tuple[Part, pa.Table]]:
        """Part after part, so that a folder larger than memory can be gone through."""
        self.verify(parts, [dataset])
        names = list(dict.fromkeys(columns or DATASETS[dataset].names))
        if "violations" in names:
            self.verify([part for part in parts if part.version == 1], ["traces"])
        return self._read_ahead(dataset, names, parts)

    def _read_ahead(
        self, dataset: str, names: list[str], parts: list[Part]
    ) -> Iterator[tuple[Part, pa.Table]]:
        with ThreadPoolExecutor(2) as pool:
            reads = (pool.submit(read_part, self.contents, part, dataset, names) for part in parts)
            under_way = deque(islice(reads, _READ_AHEAD))
            for part in parts:
                under_way.extend(islice(reads, 1))
                yield part, under_way.popleft().result()

    def _matching_runs(
        self, columns: list[str], tolerance: float, filters: dict[str, Any]
    ) -> Iterator[tuple[Part, pa.Table]]:
        _known(list(filters), _RUNS_AS_READ)
        for key in ("problem", "scheme"):
            for name in _as_list(filters.get(key, [])):
                if name not in (names := self.manifest[f"{key}s"]):
                    raise InputError(f"no {key} '{name}' is stored; {suggest(str(name), names)}")
        needed = [*columns, *filters]
        stored, parts = [name for name in needed if name != "solved"], self.parts(**filters)
        problems = {part.problem for part in parts if "solved" in needed}
        judges = {problem: self.judge(problem, tolerance) for problem in problems}
        if "run_id" in filters:  # a few runs: read whole rows only where they are
            ids = {"run_id": filters["run_id"]}
            parts = [
                p for p, table in self.read("runs", ["run_id"], parts) if _filtered(table, ids)
            ]
        for part, table in self.read("runs", stored + self.judged_by(problems), parts):
            if "solved" in needed:
                solved = judges[part.problem].solved(self.ends(part.problem, table))
                table = table.append_column("solved", [solved])
            yield part, _filtered(table, filters)


def describe_damage(folder: Path, damage: list[Damage]) -> str:
    more = f" (and {len(damage) - 5} more)" if len(damage) > 5 else ""
    return f"{folder}: {', '.join(map(str, damage[:5]))}{more}; {MEND}"


def _as_list(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _known(columns: Sequence[str] | None, schema: pa.Schema) -> list[str]:
    names = schema.names if columns is None else _as_list(columns)
    for name in names:
        if name not in schema.names:
            raise InputError(f"there is no column '{name}'; {suggest(name, schema.names)}")
    return names


def _filtered(table: pa.Table, filters: dict[str, Any]) -> pa.Table:
    for name, value in filters.items():
        values = value if isinstance(value, np.ndarray) else _as_list(value)
        table = table.filter(pc.field(name).isin(values)) if len(values) else table.slice(0, 0)
    return table


def _frame(
    tables: list[pa.Table], schema: pa.Schema, columns: list[str], keys: list[str]
) -> "DataFrame":
    declared = pa.schema(map(schema.field, dict.fromkeys(keys + columns)))
    typed = [table.select(declared.names).cast(declared) for table in tables]
    whole = pa.concat_tables([declared.empty_table(), *typed])
    return whole.sort_by([(key, "ascending") for key in keys]).select(columns).to_pandas()
