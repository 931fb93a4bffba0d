"""The file of a problem's examined answers, which its record in the manifest names."""

from pathlib import Path
from typing import Any
from zlib import crc32

import pyarrow as pa
import pyarrow.parquet as pq

ANSWERS = "answers"


def encode_answers(table: pa.Table) -> tuple[str, bytes]:
    """The file's name, which is its checksum, and its content."""
    pq.write_table(table, sink := pa.BufferOutputStream())
    data = sink.getvalue().to_pybytes()
    return _name(data), data


def _name(data: bytes) -> str:
    return f"{ANSWERS}/{crc32(data):08x}-{len(data)}.parquet"


def read_answers(folder: Path, record: dict[str, Any]) -> pa.Table | None:
    """None if there is none that is sound: it can always be made again."""
    try:
        data = (folder / (name := record["answers"]["file"])).read_bytes()
    except (OSError, KeyError):
        return None
    return pq.ParquetFile(pa.BufferReader(data)).read() if _name(data) == name else None
