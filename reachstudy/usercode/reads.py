"""What users' code has read and written."""

import hashlib
import os
from dataclasses import dataclass, field

Stamp = tuple[int, int, int]


@dataclass
class Reads:
    """By absolute path, as the client would name it."""

    hashes: dict[str, str] = field(default_factory=dict)  # of the data files
    written: set[str] = field(default_factory=set)  # files that were there, and that it changed
    contended: set[str] = field(default_factory=set)  # that its programs rewrite, in shared places
    listed: set[str] = field(default_factory=set)  # folders

    def joined(self, later: "Reads") -> "Reads":
        """A file that was read with two contents gets a hash that no file has."""
        mixed = {
            p: "mixed" for p, found in later.hashes.items() if self.hashes.get(p, found) != found
        }
        hashes = self.hashes | later.hashes | mixed
        return Reads(
            hashes,
            self.written | later.written,
            self.contended | later.contended,
            self.listed | later.listed,
        )


def stamp(path: str) -> Stamp | None:
    """Differs after any change to the file."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns


class FileHashes:
    """Reads a file again only when it may have changed."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[Stamp | None, str]] = {}

    def of(self, path: str) -> str:
        """Empty if there is no such file."""
        now = stamp(path)
        if path not in self._known or self._known[path][0] != now:
            try:
                with open(path, "rb") as file:  # noqa: PTH123
                    self._known[path] = now, hashlib.file_digest(file, "sha256").hexdigest()[:16]
            except OSError:
                return ""
        return self._known[path][1]
