"""Read one file of a part in today's schema, whichever format it was stored in."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from reachstudy.engine.merit import slack_limits
from reachstudy.errors import DamagedResults, ReachstudyError
from reachstudy.methods.registry import TAKE_DERIVATIVES
from reachstudy.store.ledger import Contents
from reachstudy.store.manifest import read_manifest
from reachstudy.store.parts import Part, open_file
from reachstudy.store.problems import stored_problem
from reachstudy.store.schema import DATASETS, PROGRESS, Tables, as_lists, as_rows

_SINCE = dict.fromkeys(["violations", "case_id", "parameters", *PROGRESS], 2)
_SINCE |= dict.fromkeys(["derivatives", "noise"], 3)


def read_part(
    contents: Contents, part: Part, dataset: str, columns: list[str] | None = None
) -> pa.Table:
    """Unchecked. `status` comes dictionary-encoded, which is much faster to test."""
    names = DATASETS[dataset].names if columns is None else columns
    if later := [name for name in names if _SINCE.get(name, 1) > part.version]:
        stored = [name for name in names if name not in later]
        table = read_part(contents, part, dataset, list({*stored, "run_id", "violation"}))
        for field in map(DATASETS[dataset].field, later):
            table = table.append_column(field, _migrated(contents, part, table, field))
        return table.select(names)
    try:
        with open_file(contents.folder, part.name, dataset) as file:
            coded = ["status"] if dataset == "runs" else None
            return pq.ParquetFile(file, read_dictionary=coded, pre_buffer=False).read(names, False)
    except FileNotFoundError:
        if not (found := contents.heir(part)) or contents.fault(found[0], dataset):
            raise DamagedResults(
                f"{contents.folder}: {part.file(dataset)} is gone; load the folder again"
            ) from None
    heir, first = found
    if dataset == "runs":
        return read_part(contents, heir, dataset, names).slice(first, part.runs)
    traces, ids = read_part(contents, heir, dataset), read_part(contents, part, "runs", ["run_id"])
    return traces.filter(pc.is_in(traces["run_id"], ids["run_id"])).select(names)


def _migrated(contents: Contents, part: Part, table: pa.Table, field: pa.Field) -> pa.Array:
    if field.name == "violations":
        return _violations(
            table, read_part(contents, part, "traces"), equalities_of(contents, part)
        )
    if field.name in ("case_id", "noise"):
        return pa.array(np.zeros(len(table), field.type.to_pandas_dtype()))
    if field.name == "derivatives":
        with suppress(ReachstudyError, KeyError):
            record = read_manifest(contents.folder)["schemes"][part.scheme]
            return pa.repeat(pa.scalar(derivatives_of(part, record) or None, "string"), len(table))
        return pa.repeat(pa.scalar(derivatives_of(part, {}) or None, "string"), len(table))
    return as_lists(np.empty((len(table), 0)), field.type)


def derivatives_of(part: Part, scheme: Mapping[str, object]) -> str:
    """`scheme` is its record in the manifest. Before format 3 there were only differences."""
    is_old = part.version < 3 and scheme.get("base", part.scheme) in TAKE_DERIVATIVES
    return "differences" if is_old else part.derivatives


def read_whole(contents: Contents, part: Part) -> Tables:
    return {name: read_part(contents, part, name).cast(schema) for name, schema in DATASETS.items()}


def last_cycles(runs: pa.Table, traces: pa.Table) -> np.ndarray:
    """For each run, the row of its last cycle, or -1 if it left no trace."""
    run = pc.index_in(traces["run_id"], runs["run_id"]).fill_null(len(runs)).to_numpy()
    order, last = traces["cycle"].to_numpy().argsort(kind="stable"), np.full(len(runs) + 1, -1)
    last[run[order]] = order  # of a repeated index, the last value stays
    return last[:-1]


def equalities_of(contents: Contents, part: Part) -> int | None:
    """Format 1 did not store their number for a function."""
    if part.problem not in contents.equalities:
        with suppress(ReachstudyError, KeyError):
            problem = stored_problem(part.problem, read_manifest(contents.folder), contents.folder)
            contents.equalities[part.problem] = None if problem.code else problem.equalities
    return contents.equalities.get(part.problem)


@np.errstate(all="ignore")
def cycle_violations(traces: pa.Table, equalities: int | None) -> np.ndarray:
    """From each cycle's C, in which an inequality's slack is above 0."""
    shifts = as_rows(traces["constraints"])
    if equalities is None and not as_rows(traces["alpha"]).size:  # a solver's has no slack
        equalities = shifts.shape[1]
    if equalities is None:
        limits = slack_limits(
            *(as_rows(traces[n], shifts.shape[1]) for n in ("multipliers", "alpha"))
        )
        is_inequality = ~(shifts > limits).any(axis=0) & (shifts == limits).any(axis=0)
    else:
        is_inequality = np.arange(shifts.shape[1]) >= equalities
    unmet = np.where(is_inequality, np.maximum(0.0 - shifts, 0.0), abs(shifts))
    return np.minimum(unmet, traces["violation"].to_numpy()[:, None])


def _violations(runs: pa.Table, traces: pa.Table, equalities: int | None) -> pa.Array:
    """Format 1 kept them only in the last cycle's C."""
    unmet = cycle_violations(traces, equalities)
    ends = np.vstack([unmet, np.full(unmet.shape[1], np.nan)])[last_cycles(runs, traces)]
    return as_lists(ends)
