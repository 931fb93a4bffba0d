"""A Parquet file of one row group: its columns' compressed pages, and the footer that finds them.

The numbers of fields and enums are those of parquet.thrift, in github.com/apache/parquet-format.
"""

import pyarrow as pa

from reachstudy.store.parquet_pages import PLAIN, RLE, RLE_DICTIONARY, Column, pages
from reachstudy.store.thrift import Long, Struct, encode

Pieces = list[bytes | pa.Buffer]  # a file's bytes in order, since joining them costs a copy

_MAGIC = b"PAR1"
_PHYSICAL_TYPES = {"i": 2, "f": 5, "O": 6}  # INT64, DOUBLE and BYTE_ARRAY, by NumPy's kind
_REQUIRED, _OPTIONAL, _REPEATED = 0, 1, 2
_UTF8, _LIST = 0, 3
_CODECS = {"snappy": 1, "lz4_raw": 7}


def file_of(columns: list[Column]) -> Pieces:
    pieces, chunks, plain_size = [_MAGIC], [], 0
    for column in columns:
        chunk, metadata = _chunk(column, position=sum(map(len, pieces)))
        pieces += chunk
        chunks.append({2: Long(0), 3: metadata})  # ColumnChunk
        plain_size += metadata[6]
    rows = Long(len(columns[0].values))
    row_group = {1: chunks, 2: Long(plain_size), 3: rows}
    footer = encode({1: 2, 2: _schema(columns), 3: rows, 4: [row_group], 6: "reachstudy"})
    return [*pieces, footer, len(footer).to_bytes(4, "little"), _MAGIC]


def _schema(columns: list[Column]) -> list[Struct]:
    """SchemaElements, depth first: 1 type, 3 repetition, 4 name, 5 children, 6 converted type."""
    elements: list[Struct] = [{3: _REQUIRED, 4: "schema", 5: len(columns)}]
    for column in columns:
        repetition = _OPTIONAL if column.is_optional else _REQUIRED
        if column.is_list:
            elements.append({3: repetition, 4: column.path[0], 5: 1, 6: _LIST})
            elements.append({3: _REPEATED, 4: column.path[1], 5: 1})
            repetition = _REQUIRED
        leaf = {1: _PHYSICAL_TYPES[column.dtype.kind], 3: repetition, 4: column.path[-1]}
        elements.append(leaf | {6: _UTF8} if column.dtype == object else leaf)
    return elements


def _chunk(column: Column, position: int) -> tuple[Pieces, Struct]:
    """A column's pages, each as a header and a body, and its ColumnMetaData."""
    codec = "snappy" if column.dtype == float else "lz4_raw"  # only LZ4 finds the repeated ids
    pieces: Pieces = []
    plain_size = 0
    for header, plain in pages(column):
        body = pa.compress(plain, codec)
        pieces += [encode(header | {2: plain.nbytes, 3: len(body)}), body]
        plain_size += len(pieces[-2]) + plain.nbytes
    metadata: Struct = {
        1: _PHYSICAL_TYPES[column.dtype.kind],
        2: sorted({PLAIN, RLE, column.encoding}),
        3: column.path,
        4: _CODECS[codec],
        5: Long(column.values.size),
        6: Long(plain_size),
        7: Long(sum(map(len, pieces))),
        9: Long(position),
    }
    if column.encoding == RLE_DICTIONARY:  # its page comes before the data
        metadata |= {9: Long(position + len(pieces[0]) + len(pieces[1])), 11: Long(position)}
    return pieces, metadata
