"""The two datasets' schemas, and the way from the engine's arrays to Arrow's tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from reachstudy.engine.outcome import MESSAGES, STATUSES, Outcome
from reachstudy.methods.batch import Batch
from reachstudy.methods.registry import Method
from reachstudy.problems.problem import Problem
from reachstudy.study.axes import AXES, SETTINGS, SOLVER_SETTINGS, WHOLE_AXES, settings_of
from reachstudy.study.hashing import Ids

_WHOLE, _REAL, _TEXT = pa.int64(), pa.float64(), pa.string()
_VECTOR = pa.list_(pa.field("element", _REAL, nullable=False))
_NOT_FOR_SOLVERS = set(SETTINGS) - set(SOLVER_SETTINGS)


def _schema(**types: pa.DataType) -> pa.Schema:
    return pa.schema(pa.field(name, kind, name in _NOT_FOR_SOLVERS) for name, kind in types.items())


RUNS = _schema(
    run_id=_WHOLE,
    problem=_TEXT,
    scheme=_TEXT,
    **{axis: _WHOLE if axis in WHOLE_AXES else _REAL for axis in AXES},
    start_id=_WHOLE,
    x0=_VECTOR,
    x=_VECTOR,
    objective=_REAL,
    violation=_REAL,
    status=_TEXT,
    message=_TEXT,
    cycles=_WHOLE,
    steps=_WHOLE,
    evaluations=_WHOLE,
    alpha_max=_REAL,
    violations=_VECTOR,
)
TRACES = _schema(
    run_id=_WHOLE,
    cycle=_WHOLE,
    x=_VECTOR,
    objective=_REAL,
    violation=_REAL,
    constraints=_VECTOR,
    alpha=_VECTOR,
    multipliers=_VECTOR,
    lambda0=_REAL,
    steps=_WHOLE,
    evaluations=_WHOLE,
)
INPUTS = ["x0", *AXES]
DATASETS = {"runs": RUNS, "traces": TRACES}
Tables = dict[str, pa.Table]  # by dataset


def to_tables(batch: Batch, method: Method, outcome: Outcome, ids: Ids) -> Tables:
    status = outcome.runs["status"]
    runs = batch.settings | outcome.runs
    runs |= {
        "run_id": ids.runs(method),
        "problem": pa.repeat(batch.problem.name, len(batch)),
        "scheme": pa.repeat(method.name, len(batch)),
        "precision": np.full(len(batch), batch.precision),
        "start_id": ids.starts,
        "x0": batch.x0.T,
        "status": pa.array(STATUSES).take(status),
        "message": pa.array([outcome.message or text for text in MESSAGES.values()]).take(status),
    }
    if not outcome.traces:
        return {"runs": _table(RUNS, runs), "traces": TRACES.empty_table()}
    traces = outcome.traces | {"run_id": runs["run_id"].take(outcome.traces["run"])}
    return {"runs": _table(RUNS, runs), "traces": _table(TRACES, traces)}


def _table(schema: pa.Schema, columns: dict[str, Any]) -> pa.Table:
    arrays = [_array(columns.get(f.name), f.type, len(columns["run_id"])) for f in schema]
    return pa.Table.from_arrays(arrays, schema=schema)


def _array(values: Any, kind: pa.DataType, rows: int) -> pa.Array:
    if values is None:
        return pa.nulls(rows, kind)
    return as_lists(values) if kind == _VECTOR else pa.array(values).cast(kind)


def as_lists(rows: np.ndarray) -> pa.Array:
    offsets = np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1]
    return pa.ListArray.from_arrays(offsets, rows.ravel(), type=_VECTOR)


def as_rows(column: pa.ChunkedArray, width: int | None = None) -> np.ndarray:
    """A column of lists as a matrix. A list of another length, as a failed run's, becomes NaN."""
    lists = column.combine_chunks()
    lengths, values = np.diff(lists.offsets.to_numpy()), lists.flatten().to_numpy()
    width = int(lengths.max(initial=0)) if width is None else width
    if (fits := lengths == width).all():
        return values.reshape(len(lists), width)
    rows = np.full((len(lists), width), np.nan)
    rows[fits] = values[np.repeat(fits, lengths)].reshape(fits.sum(), width)
    return rows


def has_status(runs: pa.Table, statuses: Sequence[str]) -> np.ndarray:
    column = runs["status"].combine_chunks().dictionary_encode()
    return np.isin(column.dictionary.to_pylist(), statuses).take(column.indices.to_numpy())


def to_batch(runs: pa.Table, problem: Problem, method: Method) -> Batch:
    """The inputs of stored runs."""
    settings = {name: runs[name].to_numpy() for name in settings_of(method)}
    x0 = as_rows(runs["x0"], len(problem.variables)).T
    return Batch(problem, runs["precision"][0].as_py(), x0, settings, range(len(runs)))
