"""JSON that carries its own checksum, for the ledger's lines and the manifest."""

import json
from typing import Any
from zlib import crc32


def _checksum(entry: dict[str, Any]) -> int:
    return crc32(json.dumps(entry).encode())


def sealed(entry: dict[str, Any], indent: int | None = None) -> bytes:
    return json.dumps(entry | {"checksum": _checksum(entry)}, indent=indent).encode() + b"\n"


def unsealed(entry: dict[str, Any], is_needed: bool) -> dict[str, Any]:
    """The entry without its checksum. ValueError if that is wrong, or is needed and absent."""
    rest = {key: value for key, value in entry.items() if key != "checksum"}
    if (is_needed or "checksum" in entry) and entry.get("checksum") != _checksum(rest):
        raise ValueError("the checksum does not match")
    return rest
