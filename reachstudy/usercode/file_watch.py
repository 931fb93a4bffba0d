"""See which files users' code opens, through Python's audit hook."""

import fcntl
import os
import re
import site
import sys
import sysconfig
import traceback
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any
from zlib import crc32

from reachstudy import cache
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
_METADATA = re.compile(
    r"\.(dist|egg)-info/|/(__pycache__|\.cache|joblib|reachstudy-cache-\d+)/|\.nb[ic]$"
)
# Events that change a path or work in it: its place among their arguments, and if it is its folder.
_CHANGES = dict.fromkeys(
    ("os.chdir", "os.truncate", "os.chmod", "os.utime", "os.rmdir"), ((0, False),)
)
_CHANGES |= dict.fromkeys(("shutil.rmtree", "sqlite3.connect"), ((0, False),))
_CHANGES |= dict.fromkeys(("os.remove", "os.mkdir"), ((0, True),))
_CHANGES |= dict.fromkeys(("os.link", "os.symlink"), ((1, True),))
_CHANGES |= {"subprocess.Popen": ((2, False),), "os.rename": ((0, False), (1, True))}  # type: ignore[dict-item]
_LISTERS = (__name__, "reachstudy.usercode.remote_files", "pathlib", "glob", "os")
_MOST_WRITTEN = 1000  # in shared places, that are kept track of
_HEARD = {"open", "os.listdir", "os.scandir", *_CHANGES}


def _absolute(path: Any) -> str:
    """Empty for a file's number, and for none."""
    with suppress(TypeError, OSError):
        return os.path.abspath(os.fsdecode(path))  # noqa: PTH100
    return ""


def _below(*folders: object) -> tuple[str, ...]:
    names = {name for folder in folders for name in (str(folder), os.path.realpath(str(folder)))}
    return tuple(name.rstrip("/") + "/" for name in names)


class FileWatch:
    """Lives as long as its process, as audit hooks do."""

    def __init__(self, workspace: Workspace, locks: Path) -> None:
        self.workspace = workspace
        libraries = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib")]
        libraries += [*site.getsitepackages(), site.getusersitepackages()]
        self._python = _below(*libraries, Path(__file__).parents[1], *cache.places())
        self._system = (*_below(*_SYSTEM, sys.prefix, sys.base_prefix), os.path.expanduser("~/."))  # noqa: PTH111
        self._roots = _below(*workspace.site.tops)
        self._users = _below(*workspace.site.roots, workspace.scratch, "/dev/shm")
        self._locks = os.open(locks, os.O_RDWR | os.O_CREAT, 0o600)
        self._began = os.stat(workspace.scratch).st_ctime_ns  # noqa: PTH116
        self._hashes = FileHashes()
        self._reads: dict[str, Reads] = defaultdict(Reads)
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
        if event not in _HEARD or (reads := self._current) is None:
            return
        self._current = None  # for our own reading
        try:
            is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
            for place, is_parent in [(0, False)] if is_write else _CHANGES.get(event, ()):
                if (path := _absolute(arguments[place])) and "/__pycache__" not in path:
                    self.workspace.make_private(str(Path(path).parent) if is_parent else path)
            with suppress(OSError, ValueError):
                if event == "open" and (path := _absolute(arguments[0])):
                    self._note(reads, path, arguments[2])
                elif event in ("os.listdir", "os.scandir"):
                    self._note_listing(reads, _absolute(arguments[0] or "."))
        finally:
            self._current = reads

    def _note_listing(self, reads: Reads, path: str) -> None:
        frames = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
        outside = (name.partition(".")[0] for name in frames if not name.startswith(_LISTERS))
        is_importing = next(outside, "") in (
            "importlib",
            "_frozen_importlib_external",
            "pkgutil",
            "zipimport",
        )
        name = self.workspace.original(path)
        if (
            not is_importing
            and (name + "/").startswith(self._roots)
            and self._may_be_data(path + "/")
        ):
            reads.listed.add(name)

    def _note(self, reads: Reads, path: str, flags: int) -> None:
        is_write = flags & (os.O_WRONLY | os.O_RDWR)
        if path.endswith(".pyc") and not is_write:
            path = source_from_cache(path)
        if not self._may_be_data(path) or not self._may_be_data(real := os.path.realpath(path)):
            return
        name = self.workspace.original(path)
        is_private = real.startswith(str(self.workspace.scratch))
        if is_write:
            if reads.hashes.pop(name, None) or (
                not is_private
                and name.startswith(self._roots)
                and len(reads.written) < _MOST_WRITTEN
            ):
                reads.written.add(name)
            if not (is_private or flags & (os.O_APPEND | os.O_EXCL) or real in self._locked):
                # Other workers may use this file too, so it is ours until the call ends.
                fcntl.lockf(self._locks, fcntl.LOCK_EX, 1, crc32(os.fsencode(real)))
                self._locked.add(real)
        elif os.path.isfile(real) and name not in reads.written and (now := stamp(real)):  # noqa: PTH113
            if is_private and now != self.workspace.copies.get(real):
                if reads.hashes.pop(name, None):
                    reads.written.add(name)
            elif is_private or now[2] < self._began or name in reads.hashes:
                reads.hashes.setdefault(name, self._hashes.of(real))
            elif not self._locked and self._produced.setdefault(real, now) != now:
                reads.contended.add(real)

    def _may_be_data(self, path: str) -> bool:
        if path.startswith(self._python) or _METADATA.search(path):
            return False
        return path.startswith(self._users) or not path.startswith(self._system)
