"""The two datasets' schemas, and the way from the engine's arrays to Arrow's tables."""

from typing import Any

import numpy as np
import pyarrow as pa

from reachstudy.engine.batch import Batch
from reachstudy.engine.methods import Method
from reachstudy.engine.outcome import MESSAGES, STATUSES, Outcome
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
    """Text and the traces' ids are dictionary-encoded in memory; files have the declared types."""
    zeros, status = np.zeros(len(batch), np.int8), outcome.runs["status"].astype(np.int8)
    run_ids = ids.runs(method)
    runs = batch.settings | outcome.runs
    runs |= {
        "run_id": run_ids,
        "problem": _labels(zeros, [batch.problem.name]),
        "scheme": _labels(zeros, [method.name]),
        "precision": np.full(len(batch), batch.precision),
        "start_id": ids.starts,
        "x0": batch.x0.T,
        "status": _labels(status, STATUSES),
        "message": _labels(status, [outcome.message or text for text in MESSAGES.values()]),
    }
    traces = {field.name: np.empty((0, 0) if field.type == _VECTOR else 0) for field in TRACES}
    traces |= {"run": np.empty(0)} | outcome.traces
    traces["run_id"] = _indexed(traces["run"], _wrap(run_ids, np.int64))
    return {"runs": _table(RUNS, runs), "traces": _table(TRACES, traces)}


def _table(schema: pa.Schema, columns: dict[str, Any]) -> pa.Table:
    arrays = [_array(columns.get(f.name), f.type, len(columns["run_id"])) for f in schema]
    fields = [field.with_type(array.type) for field, array in zip(schema, arrays, strict=True)]
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def _array(values: Any, kind: pa.DataType, rows: int) -> pa.Array:
    if values is None:
        return pa.nulls(rows, kind)
    if isinstance(values, pa.Array):
        return values
    if kind == _VECTOR:
        offsets = _wrap(np.arange(rows + 1, dtype=np.int32) * values.shape[1], np.int32)
        return pa.ListArray.from_arrays(offsets, _wrap(values, np.float64), type=_VECTOR)
    return _wrap(values, np.int64 if kind == _WHOLE else np.float64)


def _wrap(values: np.ndarray, dtype: type) -> pa.Array:
    """As pa.array, which would make every worker import pandas."""
    flat: np.ndarray = np.ascontiguousarray(values, dtype).ravel()
    return pa.Array.from_buffers(pa.from_numpy_dtype(dtype), len(flat), [None, pa.py_buffer(flat)])


def _labels(codes: np.ndarray, labels: list[str]) -> pa.Array:
    distinct = list(dict.fromkeys(labels))
    encoded = [label.encode() for label in distinct]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    indices = np.array([distinct.index(label) for label in labels], np.int32).take(codes)
    return _indexed(indices, pa.Array.from_buffers(_TEXT, len(distinct), buffers))


def _indexed(indices: np.ndarray, dictionary: pa.Array) -> pa.Array:
    return pa.DictionaryArray.from_arrays(_wrap(indices, np.int32), dictionary, safe=False)
