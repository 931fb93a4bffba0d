"""Answers as they are stored. A model's own process does without this, and so without Arrow."""

import json
from dataclasses import fields
from typing import Any

import pyarrow as pa

from reachstudy.answers.record import Answers
from reachstudy.store.schema import as_lists

_OUTPUT = "output "  # before its name, in a stored column's


def to_table(answers: Answers) -> pa.Table:
    columns, shapes = {}, {}
    for each in fields(answers)[:-1]:
        values = getattr(answers, each.name)
        shapes[each.name], rows = values.shape[1:], values.reshape(len(answers), -1)
        kind = pa.list_(pa.from_numpy_dtype(values.dtype)) if values.ndim > 1 else None
        columns[each.name] = as_lists(rows, kind) if kind else values
    columns |= {_OUTPUT + name: values for name, values in answers.outputs.items()}
    return pa.table(columns, metadata={"shapes": json.dumps(shapes)})


def from_table(table: pa.Table) -> Answers:
    arrays: dict[str, Any] = {}
    for name, shape in json.loads(table.schema.metadata[b"shapes"]).items():
        column = table[name].combine_chunks()
        values = (column.flatten() if shape else column).to_numpy(zero_copy_only=False)
        arrays[name] = values.reshape(len(table), *shape).copy()
    titles = [name for name in table.column_names if name.startswith(_OUTPUT)]
    return Answers(
        **arrays, outputs={t.removeprefix(_OUTPUT): table[t].to_numpy().copy() for t in titles}
    )
