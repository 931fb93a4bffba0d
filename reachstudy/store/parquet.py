"""Tables as Parquet files."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from reachstudy.store.parquet_layout import Pieces, file_of
from reachstudy.store.parquet_pages import Column


def to_parquet(table: pa.Table) -> Pieces:
    """Arrow goes through lists and constant columns one number at a time, which is slow.

    So it writes only the tables that have nulls, plain text, or empty or uneven lists.
    """
    table = table.combine_chunks()
    columns = []
    for field, chunks in zip(table.schema, table.columns, strict=True):
        if not len(table) or not (column := _regular(field, chunks.chunk(0))):
            return [_written_by_arrow(table)]
        columns.append(column)
    return file_of(columns)


def _regular(field: pa.Field, array: pa.Array) -> Column | None:
    """`from_dlpack` stands in for `to_numpy`, which would import pandas."""
    path, rows, dictionary = [field.name], len(array), None
    if array.null_count or field.type == pa.string():
        return None
    if pa.types.is_list(field.type):
        offsets = np.from_dlpack(array.offsets)
        lengths = np.diff(offsets)
        if not 0 < lengths.min() == lengths.max():
            return None
        path, array = [field.name, "list", "element"], array.values[offsets[0] : offsets[-1]]
    elif pa.types.is_dictionary(field.type):
        array, entries = array.indices, array.dictionary
        is_text = entries.type == pa.string()
        dictionary = np.array(entries.to_pylist(), object) if is_text else np.from_dlpack(entries)
    values = np.from_dlpack(array).reshape(rows, -1)
    if dictionary is None:
        values, dictionary = _indexed(values)
    return Column(path, field.nullable, values, dictionary)


def _indexed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Indices and their dictionary, where those need no search: for one value, or small counts."""
    bits = values.view(np.uint64).ravel()
    if bits[0] == bits[-1] and (bits == bits[0]).all():
        return np.broadcast_to(0, values.shape), values[0, :1]
    if values.dtype != float and (most := int(bits.max())) < min(len(values), 2**16):
        return values, np.arange(most + 1)
    return values, None


def _written_by_arrow(table: pa.Table) -> pa.Buffer:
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
    return sink.getvalue()
