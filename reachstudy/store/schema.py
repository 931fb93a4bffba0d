"""The two datasets' schemas, and the way from the engine's arrays to Arrow's tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.engine.outcome import MESSAGES, STATUSES, Outcome
from reachstudy.methods.batch import Batch
from reachstudy.methods.registry import Method
from reachstudy.problems.problem import Problem
from reachstudy.study.axes import AXES, SETTINGS, SOLVER_SETTINGS, WHOLE_AXES, settings_of
from reachstudy.study.hashing import Ids, is_traced

_WHOLE, _REAL, _TEXT = pa.int64(), pa.float64(), pa.string()
_VECTOR = pa.list_(pa.field("element", _REAL, nullable=False))
_SHORT = pa.list_(pa.field("element", pa.float32(), nullable=False))
_NOT_FOR_ALL = {*SETTINGS, "derivatives"} - set(SOLVER_SETTINGS)
FORMAT_VERSION = 3


def _schema(**types: pa.DataType) -> pa.Schema:
    return pa.schema(pa.field(name, kind, name in _NOT_FOR_ALL) for name, kind in types.items())


RUNS = _schema(
    run_id=_WHOLE,
    problem=_TEXT,
    scheme=_TEXT,
    **{axis: _WHOLE if axis in WHOLE_AXES else _REAL for axis in AXES},
    derivatives=_TEXT,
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
    case_id=_WHOLE,
    parameters=_VECTOR,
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
    progress_evaluations=_SHORT,
    progress_objective=_SHORT,
    progress_violations=_SHORT,
)
PROGRESS = TRACES.names[-3:]
INPUTS = ["x0", "parameters", *AXES]
DATASETS = {"runs": RUNS, "traces": TRACES}
Tables = dict[str, pa.Table]  # by dataset


def to_tables(
    batch: Batch, method: Method, outcome: Outcome, ids: Ids, traces_share: float = 1
) -> Tables:
    if traces_share < 1:
        outcome = outcome.traced(is_traced(ids.starts, traces_share))
    status = outcome.runs["status"]
    runs = batch.settings | outcome.runs
    runs |= {
        "run_id": ids.runs(method),
        "problem": pa.repeat(batch.problem.name, len(batch)),
        "scheme": pa.repeat(method.name, len(batch)),
        "derivatives": pa.repeat(pa.scalar(method.derivatives or None, _TEXT), len(batch)),
        "precision": np.full(len(batch), batch.precision),
        "start_id": ids.starts,
        "x0": batch.x0.T,
        "status": pa.array(STATUSES).take(status),
        "message": _messages(outcome),
        "case_id": ids.cases,
        "parameters": batch.parameters.T,
    }
    if not len(outcome.traces.get("run", ())):
        return {"runs": _table(RUNS, runs), "traces": TRACES.empty_table()}
    traces = outcome.traces | {"run_id": runs["run_id"].take(outcome.traces["run"])}
    ends = np.append(0, traces["progress"].cumsum())
    for name in PROGRESS:
        offsets = (ends * (len(traces[name]) // max(ends[-1], 1))).astype(np.int32)
        traces[name] = pa.ListArray.from_arrays(
            offsets, traces[name].astype(np.float32, copy=False), type=_SHORT
        )
    return {"runs": _table(RUNS, runs), "traces": _table(TRACES, traces)}


def _messages(outcome: Outcome) -> pa.Array:
    texts, chosen = list(MESSAGES.values()), outcome.runs["status"].astype(int)
    for run, text in outcome.messages.items():
        if text:
            chosen[run] = len(texts)
            texts.append(text)
    return pa.array(texts).take(chosen)


def _table(schema: pa.Schema, columns: dict[str, Any]) -> pa.Table:
    arrays = [_array(columns.get(f.name), f.type, len(columns["run_id"])) for f in schema]
    return pa.Table.from_arrays(arrays, schema=schema)


def _array(values: Any, kind: pa.DataType, rows: int) -> pa.Array:
    if values is None:
        return pa.nulls(rows, kind)
    if isinstance(values, pa.Array):
        return values
    return as_lists(values) if kind == _VECTOR else pa.array(values).cast(kind)


def as_lists(rows: np.ndarray, kind: pa.DataType = _VECTOR) -> pa.Array:
    offsets = np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1]
    return pa.ListArray.from_arrays(offsets, pa.array(rows.ravel(), kind.value_type), type=kind)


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


def with_traces(tables: Tables, share: float) -> Tables:
    """Only those that a part with this share would have."""
    runs = tables["runs"]
    kept = runs["run_id"].filter(is_traced(runs["start_id"].to_numpy(), share))
    return {
        "runs": runs,
        "traces": tables["traces"].filter(pc.is_in(tables["traces"]["run_id"], kept)),
    }


def to_batch(runs: pa.Table, problem: Problem, method: Method) -> Batch:
    """The inputs of stored runs."""
    settings = {name: runs[name].to_numpy() for name in settings_of(method)}
    x0 = as_rows(runs["x0"], len(problem.variables)).T
    parameters = as_rows(runs["parameters"], len(problem.parameters)).T
    return Batch(problem, runs["precision"][0].as_py(), x0, parameters, settings, range(len(runs)))
