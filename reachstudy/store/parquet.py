"""Tables as Parquet files."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from reachstudy.store.parquet_layout import Column, file_of


def to_parquet(table: pa.Table) -> bytes:
    """Arrow finds the end of a list one number at a time, which is half of its work on a trace.

    So it writes only the tables that have text, nulls, or lists that are empty or differ in length.
    """
    table = table.combine_chunks()
    columns = []
    for field, chunks in zip(table.schema, table.columns, strict=True):
        if not len(table) or field.nullable or not (column := _regular(field, chunks.chunk(0))):
            return _written_by_arrow(table)
        columns.append(column)
    return file_of(columns)


def _regular(field: pa.Field, array: pa.Array) -> Column | None:
    path, rows = [field.name], len(array)
    if pa.types.is_list(field.type):
        lengths = np.diff(np.from_dlpack(array.offsets))  # to_numpy would import pandas
        if not 0 < lengths.min() == lengths.max():
            return None
        path, array = [field.name, "list", "element"], array.flatten()
    if array.type not in (pa.int64(), pa.float64()):
        return None
    return Column(path, np.from_dlpack(array).reshape(rows, -1))


def _written_by_arrow(table: pa.Table) -> bytes:
    text = [f.name for f in table.schema if f.type == "string" or pa.types.is_dictionary(f.type)]
    floats = [f.name for f in table.schema if f.type == "double"]
    floats += [f"{f.name}.list.element" for f in table.schema if pa.types.is_list(f.type)]
    encodings = dict.fromkeys(floats, "BYTE_STREAM_SPLIT")
    encodings |= dict.fromkeys(("steps", "evaluations"), "DELTA_BINARY_PACKED")
    sink = pa.BufferOutputStream()
    pq.write_table(
        table.unify_dictionaries(),
        sink,
        compression="lz4",
        column_encoding=encodings,
        data_page_size=2**18,
        write_batch_size=2**13,
        use_dictionary=text,
        write_statistics=False,
        store_schema=False,
    )
    return sink.getvalue().to_pybytes()
