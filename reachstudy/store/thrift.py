"""As much of Thrift's compact protocol as Parquet's page headers and footer need."""

from functools import lru_cache
from typing import Any

Struct = dict[int, Any]  # by field number; gaps of at most 15


class Long(int):
    """An i64. A plain int is an i32. Neither may be negative."""


_TYPE_CODES = {int: 5, Long: 6, str: 8, list: 9, dict: 12}


@lru_cache(maxsize=1024)
def varint(number: int) -> bytes:
    """Seven bits to a byte, the lowest first."""
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def encode(value: int | str | list[Any] | Struct) -> bytes:
    if isinstance(value, int):
        return varint(value << 1)
    if isinstance(value, str):
        return varint(len(value.encode())) + value.encode()
    if isinstance(value, list):
        size = varint(len(value)) if len(value) >= 15 else b""
        head = min(len(value), 15) << 4 | _TYPE_CODES[type(value[0])]
        return bytes([head]) + size + b"".join(map(encode, value))
    fields, previous = bytearray(), 0
    for number, member in sorted(value.items()):
        fields.append((number - previous) << 4 | _TYPE_CODES[type(member)])
        fields += encode(member)
        previous = number
    return bytes(fields) + b"\0"
