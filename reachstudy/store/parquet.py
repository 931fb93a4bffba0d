"""Tables as Parquet files.

Arrow works out where a list ends one number at a time, which is half of its work on a trace. Our
lists nearly always have one length, so for a table of numbers we lay the pages out ourselves, as
https://github.com/apache/parquet-format describes them. Arrow writes all other tables.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from reachstudy.store.thrift import Long, Struct, encode, varint

_PAGE_VALUES = 2**16
_MAGIC = b"PAR1"
# Values of the enums in parquet.thrift.
_INT64, _DOUBLE = 2, 5
_REQUIRED, _REPEATED, _LIST = 0, 2, 3
_PLAIN, _RLE, _BYTE_STREAM_SPLIT = 0, 3, 9
_DATA_PAGE, _LZ4_RAW = 0, 7


class _Column(NamedTuple):
    path: list[str]
    values: np.ndarray  # (rows, the length of a list, or 1)

    @property
    def is_list(self) -> bool:
        return len(self.path) > 1

    @property
    def physical_type(self) -> int:
        return _DOUBLE if self.values.dtype == float else _INT64

    @property
    def encoding(self) -> int:
        """Many readers cannot join the bytes of integers."""
        return _BYTE_STREAM_SPLIT if self.values.dtype == float else _PLAIN


def to_parquet(table: pa.Table) -> bytes:
    """Floats are split into their bytes, which lets LZ4 find the equal ones."""
    table = table.combine_chunks()
    columns = []
    for field, chunks in zip(table.schema, table.columns, strict=True):
        if not len(table) or field.nullable or not (column := _regular(field, chunks.chunk(0))):
            return _written_by_arrow(table)
        columns.append(column)
    return _written_by_us(columns, len(table))


def _written_by_arrow(table: pa.Table) -> bytes:
    text = [f.name for f in table.schema if f.type == "string" or pa.types.is_dictionary(f.type)]
    floats = [f.name for f in table.schema if f.type == "double"]
    floats += [f"{f.name}.list.element" for f in table.schema if pa.types.is_list(f.type)]
    sink = pa.BufferOutputStream()
    pq.write_table(
        table.unify_dictionaries(),
        sink,
        compression="lz4",
        column_encoding=dict.fromkeys(floats, "BYTE_STREAM_SPLIT"),
        data_page_size=2**18,
        write_batch_size=2**13,
        use_dictionary=text,
        write_statistics=False,
        store_schema=False,
    )
    return sink.getvalue().to_pybytes()


def _regular(field: pa.Field, array: pa.Array) -> _Column | None:
    """Numbers, or lists of them that have one length and are not empty; otherwise None."""
    path, rows = [field.name], len(array)
    if pa.types.is_list(field.type):
        lengths = np.diff(np.from_dlpack(array.offsets))
        if not 0 < lengths.min() == lengths.max():
            return None
        path, array = [field.name, "list", "element"], array.flatten()
    if array.type not in (pa.int64(), pa.float64()):
        return None
    return _Column(path, np.from_dlpack(array).reshape(rows, -1))  # to_numpy imports pandas


def _written_by_us(columns: list[_Column], rows: int) -> bytes:
    pieces, chunks, position, total_size = [_MAGIC], [], len(_MAGIC), 0
    for column in columns:
        pages, plain_size = _pages(column)
        size = sum(map(len, pages))
        metadata: Struct = {  # ColumnMetaData
            1: column.physical_type,
            2: [_RLE, column.encoding],
            3: column.path,
            4: _LZ4_RAW,
            5: Long(column.values.size),
            6: Long(plain_size),
            7: Long(size),
            9: Long(position),
        }
        chunks.append({2: Long(0), 3: metadata})  # ColumnChunk
        pieces += pages
        position, total_size = position + size, total_size + plain_size
    row_group = {1: chunks, 2: Long(total_size), 3: Long(rows)}
    footer = encode({1: 2, 2: _schema(columns), 3: Long(rows), 4: [row_group], 6: "reachstudy"})
    return b"".join([*pieces, footer, len(footer).to_bytes(4, "little"), _MAGIC])


def _schema(columns: list[_Column]) -> list[Struct]:
    """SchemaElements, depth first: 1 type, 3 repetition, 4 name, 5 children, 6 converted type."""
    elements: list[Struct] = [{3: _REQUIRED, 4: "schema", 5: len(columns)}]
    for column in columns:
        if column.is_list:
            elements.append({3: _REQUIRED, 4: column.path[0], 5: 1, 6: _LIST})
            elements.append({3: _REPEATED, 4: column.path[1], 5: 1})
        elements.append({1: column.physical_type, 3: _REQUIRED, 4: column.path[-1]})
    return elements


def _pages(column: _Column) -> tuple[list[bytes], int]:
    """Each page's header and body, and their size if they were not compressed."""
    pieces, plain_size, codec = [], 0, pa.Codec("lz4_raw")
    rows_each = max(1, _PAGE_VALUES // column.values.shape[1])
    streams = 8 if column.encoding == _BYTE_STREAM_SPLIT else 1
    for first in range(0, len(column.values), rows_each):
        values = column.values[first : first + rows_each]
        levels = _levels(*values.shape) if column.is_list else b""
        plain = np.empty(len(levels) + values.nbytes, np.uint8)
        plain[: len(levels)] = np.frombuffer(levels, np.uint8)
        plain[len(levels) :].reshape(streams, -1)[:] = values.view(np.uint8).reshape(-1, streams).T
        body = codec.compress(plain)
        layout = {1: values.size, 2: column.encoding, 3: _RLE, 4: _RLE}  # DataPageHeader
        header = encode({1: _DATA_PAGE, 2: len(plain), 3: len(body), 5: layout})
        pieces += [header, body]
        plain_size += len(header) + len(plain)
    return pieces, plain_size


@lru_cache(maxsize=16)
def _levels(rows: int, length: int) -> bytes:
    """A bit for each number that goes on with a list; then a run that says that none is missing."""
    goes_on = np.packbits(np.tile(np.arange(length) > 0, rows), bitorder="little").tobytes()
    repetitions = varint(len(goes_on) << 1 | 1) + goes_on
    definitions = varint(rows * length << 1) + b"\x01"
    return b"".join(len(run).to_bytes(4, "little") + run for run in (repetitions, definitions))
