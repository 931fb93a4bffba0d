"""See which files users' code opens, through Python's audit hook."""

import fcntl
import os
import re
import site
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any
from zlib import crc32

from reachstudy.usercode.reads import FileHashes, Reads, Stamp, stamp
from reachstudy.usercode.workspace import Workspace

_SYSTEM = (
    "/proc",
    "/sys",
    "/dev",
    "/etc",
    "/usr",
    "/lib",
    "/lib64",
    "/bin",
    "/var/cache",
    "/var/lib",
)
_METADATA = re.compile(r"\.(dist|egg)-info/|/__pycache__/")


def _below(*folders: object) -> tuple[str, ...]:
    names = {name for folder in folders for name in (str(folder), os.path.realpath(str(folder)))}
    return tuple(name.rstrip("/") + "/" for name in names)


class FileWatch:
    """Lives as long as its process, as audit hooks do."""

    def __init__(self, workspace: Workspace, locks: Path, is_remote: bool) -> None:
        self.workspace, self.is_remote = workspace, is_remote
        libraries = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")]
        libraries += [*site.getsitepackages(), site.getusersitepackages()]
        self._python = _below(*libraries, Path(__file__).parents[1])
        self._system = (*_below(*_SYSTEM, sys.prefix, sys.base_prefix), os.path.expanduser("~/."))  # noqa: PTH111
        self._users = _below(*workspace.site.roots, workspace.scratch, "/dev/shm")
        self._locks = os.open(locks, os.O_RDWR | os.O_CREAT, 0o600)
        self._began = os.stat(workspace.scratch).st_ctime_ns  # noqa: PTH116
        self._hashes = FileHashes()
        self._reads: dict[str, Reads] = defaultdict(lambda: Reads({}, set(), set()))
        self._current: Reads | None = None
        self._locked: set[str] = set()
        self._produced: dict[str, Stamp | None] = {}
        sys.addaudithook(self._hear)

    @contextmanager
    def watching(self, code: str) -> Iterator[Reads]:
        """`code` names those who share modules, and with them whatever those have read before."""
        self._current = reads = self._reads[code]
        try:
            yield reads
        finally:
            self._current = None
            self.unlock()

    def unlock(self) -> None:
        """When a call of the model has ended."""
        if self._locked:
            fcntl.lockf(self._locks, fcntl.LOCK_UN)
            self._locked.clear()

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or (reads := self._current) is None or isinstance(arguments[0], int):
            return
        self._current = None  # for our own reading
        try:
            with suppress(OSError, ValueError):
                self._note(reads, os.path.abspath(os.fsdecode(arguments[0])), arguments[2])  # noqa: PTH100
        finally:
            self._current = reads

    def _note(self, reads: Reads, path: str, flags: int) -> None:
        is_write = flags & (os.O_WRONLY | os.O_RDWR)
        if path.endswith(".pyc") and not is_write:
            path = source_from_cache(path)
        if not self._may_be_data(path) or not self._may_be_data(real := os.path.realpath(path)):
            return
        name = self.workspace.original(path)
        is_private = real.startswith(str(self.workspace.scratch))
        if is_write:
            if reads.hashes.pop(name, None):
                reads.written.add(name)
            if not (is_private or flags & (os.O_APPEND | os.O_EXCL) or real in self._locked):
                # Other workers may use this file too, so it is ours until the call ends.
                fcntl.lockf(self._locks, fcntl.LOCK_EX, 1, crc32(os.fsencode(real)))
                self._locked.add(real)
        elif os.path.isfile(real) and name not in reads.written and (now := stamp(real)):  # noqa: PTH113
            if is_private and now != self.workspace.copies.get(real):
                if reads.hashes.pop(name, None):
                    reads.written.add(name)
            elif is_private or now[2] < self._began or name in reads.hashes or self._came(path):
                reads.hashes.setdefault(name, self._hashes.of(real))
            elif not self._locked and self._produced.setdefault(real, now) != now:
                reads.contended.add(real)

    def _came(self, path: str) -> bool:
        """A large file from the client is a link to one that is newer than this process."""
        return self.is_remote and os.path.islink(path)  # noqa: PTH114

    def _may_be_data(self, path: str) -> bool:
        if path.startswith(self._python) or _METADATA.search(path):
            return False
        return path.startswith(self._users) or not path.startswith(self._system)
