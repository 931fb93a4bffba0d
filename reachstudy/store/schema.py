"""The two datasets' schemas, and the way from the engine's arrays to Arrow's tables."""

from typing import Any

import numpy as np
import pyarrow as pa

from reachstudy.engine.outcome import MESSAGES, STATUSES, Outcome
from reachstudy.methods.batch import Batch
from reachstudy.methods.registry import Method
from reachstudy.study.axes import AXES, SETTINGS, SOLVER_SETTINGS, WHOLE_AXES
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
