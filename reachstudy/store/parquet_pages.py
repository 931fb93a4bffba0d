"""A column of numbers, of labels, or of lists of one length, as uncompressed Parquet pages.

The numbers of fields and enums are those of parquet.thrift, in github.com/apache/parquet-format.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from reachstudy.store.thrift import Struct, varint

PLAIN, RLE, RLE_DICTIONARY, BYTE_STREAM_SPLIT = 0, 3, 8, 9
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2
_PAGE_VALUES = 60_000  # with a power of two, the split streams would share lines of the CPU's cache
Page = tuple[Struct, np.ndarray]  # a PageHeader, but for its sizes, and the bytes to compress


class Column(NamedTuple):
    path: list[str]
    is_optional: bool  # as declared; no value is missing
    values: np.ndarray  # (rows, the length of a list, or 1); with a dictionary, indices into it
    dictionary: np.ndarray | None = None  # of numbers, or of str objects

    @property
    def is_list(self) -> bool:
        return len(self.path) > 1

    @property
    def dtype(self) -> np.dtype:
        return (self.values if self.dictionary is None else self.dictionary).dtype

    @property
    def encoding(self) -> int:
        """Floats are split, so that their equal bytes meet. Many readers refuse split integers."""
        if self.dictionary is not None:
            return RLE_DICTIONARY
        return BYTE_STREAM_SPLIT if self.dtype == float else PLAIN


def pages(column: Column) -> Iterator[Page]:
    from reachstudy.store.byte_streams import split_after  # only those who write pay for Numba

    dictionary, encoding = column.dictionary, column.encoding
    rows_each = max(1, _PAGE_VALUES // column.values.shape[1])
    if dictionary is not None:
        yield {1: _DICTIONARY_PAGE, 7: {1: len(dictionary), 2: PLAIN}}, _plain(dictionary)
        rows_each *= 4  # indices are small
    for first in range(0, len(column.values), rows_each):
        values = column.values[first : first + rows_each]
        levels = _levels(*values.shape, column.is_list, column.is_optional)
        if dictionary is not None:
            body = _bytes(levels, _indices(values, len(dictionary)))
        elif encoding == BYTE_STREAM_SPLIT:
            body = split_after(levels, values)
        else:
            body = _bytes(levels, values.tobytes())
        yield {1: _DATA_PAGE, 5: {1: values.size, 2: encoding, 3: RLE, 4: RLE}}, body


def _bytes(*pieces: bytes) -> np.ndarray:
    return np.frombuffer(b"".join(pieces), np.uint8)


def _plain(dictionary: np.ndarray) -> np.ndarray:
    is_text = dictionary.dtype == object
    return _bytes(*(_sized(label.encode()) for label in dictionary)) if is_text else dictionary


def _indices(values: np.ndarray, choices: int) -> bytes:
    """Their width in bits, and then one run of them. Whole bytes need no packing."""
    if choices == 1:
        return bytes([8]) + _repeated_run(0, values.size)
    groups = np.zeros((-(-values.size // 8), 8), np.min_scalar_type(choices - 1))
    groups.ravel()[: values.size] = values.ravel()
    return bytes([8 * groups.itemsize]) + _packed_run(len(groups), groups)


@lru_cache(maxsize=16)
def _levels(rows: int, length: int, is_list: bool, is_optional: bool) -> bytes:
    """A bit for each number that goes on with a list; then a run that says that none is missing."""
    runs = [_repeated_run(is_list + is_optional, rows * length)] if is_list or is_optional else []
    if is_list:
        goes_on = np.packbits(np.tile(np.arange(length) > 0, 8), bitorder="little")
        goes_on = np.tile(goes_on, -(-rows // 8))[: -(-rows * length // 8)]  # 8 rows fill bytes
        runs.insert(0, _packed_run(len(goes_on), goes_on))
    return b"".join(map(_sized, runs))


def _repeated_run(value: int, count: int) -> bytes:
    return varint(count << 1) + bytes([value])


def _packed_run(groups_of_eight: int, packed: np.ndarray) -> bytes:
    return varint(groups_of_eight << 1 | 1) + packed.tobytes()


def _sized(data: bytes) -> bytes:
    return len(data).to_bytes(4, "little") + data
