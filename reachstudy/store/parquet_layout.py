"""A Parquet file of numbers, and of lists of floats that have one length.

The numbers of fields and enums are those of parquet.thrift, in github.com/apache/parquet-format.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reachstudy.store.thrift import Long, Struct, encode, varint

_MAGIC = b"PAR1"
_INT64, _DOUBLE = 2, 5
_REQUIRED, _REPEATED, _LIST = 0, 2, 3
_PLAIN, _RLE, _RLE_DICTIONARY, _BYTE_STREAM_SPLIT = 0, 3, 8, 9
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2
_CODECS = {"snappy": 1, "lz4_raw": 7}
_PAGE_VALUES = 2**16


class Column(NamedTuple):
    path: list[str]
    values: np.ndarray  # (rows, the length of a list, or 1)

    @property
    def is_list(self) -> bool:
        return len(self.path) > 1

    @property
    def physical_type(self) -> int:
        return _DOUBLE if self.values.dtype == float else _INT64


def file_of(columns: list[Column]) -> bytes:
    pieces, chunks, plain_size = [_MAGIC], [], 0
    for column in columns:
        pages, metadata = _chunk(column, position=sum(map(len, pieces)))
        pieces += pages
        chunks.append({2: Long(0), 3: metadata})  # ColumnChunk
        plain_size += metadata[6]
    rows = Long(len(columns[0].values))
    row_group = {1: chunks, 2: Long(plain_size), 3: rows}
    footer = encode({1: 2, 2: _schema(columns), 3: rows, 4: [row_group], 6: "reachstudy"})
    return b"".join([*pieces, footer, len(footer).to_bytes(4, "little"), _MAGIC])


def _schema(columns: list[Column]) -> list[Struct]:
    """SchemaElements, depth first: 1 type, 3 repetition, 4 name, 5 children, 6 converted type."""
    elements: list[Struct] = [{3: _REQUIRED, 4: "schema", 5: len(columns)}]
    for column in columns:
        if column.is_list:
            elements.append({3: _REQUIRED, 4: column.path[0], 5: 1, 6: _LIST})
            elements.append({3: _REPEATED, 4: column.path[1], 5: 1})
        elements.append({1: column.physical_type, 3: _REQUIRED, 4: column.path[-1]})
    return elements


def _chunk(column: Column, position: int) -> tuple[list[bytes], Struct]:
    """A column's pages, each as a header and a body, and its ColumnMetaData."""
    encoding = _encoding(column.values)
    codec = "lz4_raw" if encoding == _PLAIN else "snappy"  # only LZ4 finds the repeated ids
    pieces, plain_size = [], 0
    for header, plain in _pages(column, encoding):
        body = pa.compress(plain, codec)
        pieces += [encode(header | {2: plain.nbytes, 3: len(body)}), body]
        plain_size += len(pieces[-2]) + plain.nbytes
    metadata: Struct = {
        1: column.physical_type,
        2: sorted({_PLAIN, _RLE, encoding}),
        3: column.path,
        4: _CODECS[codec],
        5: Long(column.values.size),
        6: Long(plain_size),
        7: Long(sum(map(len, pieces))),
        9: Long(position),
    }
    if encoding == _RLE_DICTIONARY:  # its page comes before the data
        metadata |= {9: Long(position + len(pieces[0]) + len(pieces[1])), 11: Long(position)}
    return pieces, metadata


def _encoding(values: np.ndarray) -> int:
    """Floats are split, so that their equal bytes meet. Many readers refuse that for integers."""
    if values.dtype == float:
        return _BYTE_STREAM_SPLIT
    are_counts = values.view(np.uint64).max() < min(len(values), 2**16)
    return _RLE_DICTIONARY if are_counts else _PLAIN


def _pages(column: Column, encoding: int) -> Iterator[tuple[Struct, np.ndarray]]:
    """Each PageHeader, but for its sizes, and the bytes to compress."""
    from reachstudy.store.byte_streams import split_after  # only those who write pay for Numba

    if encoding == _RLE_DICTIONARY:  # a count is its own index, in 16 bits
        counts = np.arange(column.values.max() + 1)
        yield {1: _DICTIONARY_PAGE, 7: {1: len(counts), 2: _PLAIN}}, counts
    rows_each = max(1, _PAGE_VALUES // column.values.shape[1])
    for first in range(0, len(column.values), rows_each):
        plain = values = column.values[first : first + rows_each]
        if encoding == _RLE_DICTIONARY:
            indices = np.pad(values.ravel().astype("<u2"), (0, -len(values) % 8))
            run = bytes([16]) + _packed_run(len(indices) // 8) + indices.tobytes()
            plain = np.frombuffer(run, np.uint8)
        elif encoding == _BYTE_STREAM_SPLIT:
            plain = split_after(_levels(*values.shape) if column.is_list else b"", values)
        yield {1: _DATA_PAGE, 5: {1: values.size, 2: encoding, 3: _RLE, 4: _RLE}}, plain


def _packed_run(groups_of_eight: int) -> bytes:
    return varint(groups_of_eight << 1 | 1)


@lru_cache(maxsize=16)
def _levels(rows: int, length: int) -> bytes:
    """A bit for each number that goes on with a list; then a run that says that none is missing."""
    goes_on = np.packbits(np.tile(np.arange(length) > 0, rows), bitorder="little").tobytes()
    repetitions = _packed_run(len(goes_on)) + goes_on
    definitions = varint(rows * length << 1) + b"\x01"
    return b"".join(len(run).to_bytes(4, "little") + run for run in (repetitions, definitions))
