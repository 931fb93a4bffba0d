"""What is slow to find and depends only on our own code, kept between processes.

An entry appears whole or not at all, and is never changed, so workers may share a home. None is
ever needed: a damaged one is made again, and one that cannot be written is done without.
"""

import hashlib
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

_PACKAGE = Path(__file__).parent
_SEAL = "checksums"
_IMPORT = re.compile(r"from (reachstudy[\w.]*) import (.*)")


def places() -> list[Path]:
    """Best first."""
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    found = [Path(place, "reachstudy") for place in [os.environ.get("NUMBA_CACHE_DIR")] if place]
    found += [_PACKAGE / "__pycache__", Path(user, "reachstudy")]
    with suppress(OSError):
        found.append(Path(tempfile.gettempdir(), f"reachstudy-cache-{os.getuid()}"))
    return found


def _homes() -> Iterator[Path]:
    """The places that we can write to."""
    for place in places():
        with suppress(OSError):
            place.mkdir(0o700 if "cache-" in place.name else 0o777, parents=True, exist_ok=True)
            # Another user's could hold any code.
            if os.access(place, os.W_OK) and place.lstat().st_uid == os.getuid():
                yield place


@contextmanager
def entry(name: str, modules: Iterable[str]) -> Iterator[Path | None]:
    """A folder that was filled before, or an empty one to fill; None if nothing can be written.

    It lasts until one of these modules changes, or one that they import. To keep a new one from
    being stored, remove it.
    """
    home, draft = next(_homes(), None), None
    if home and (folder := home / f"{_key(modules)}-{name}").is_dir():
        with suppress(OSError):
            is_sound = False
            is_sound = (folder / _SEAL).read_bytes() == _checksum(folder)
        if is_sound:
            yield folder
            return
        shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        draft = home and Path(tempfile.mkdtemp(dir=home))
    try:
        yield draft
        with suppress(OSError):  # the disk is full, or another process was quicker
            if draft:
                (draft / _SEAL).write_bytes(_checksum(draft))
                draft.rename(folder)
    finally:
        if draft:
            shutil.rmtree(draft, ignore_errors=True)


def remembered(name: str, modules: Iterable[str], find: Callable[[], str]) -> str:
    with entry(name, modules) as folder:
        with suppress(OSError):
            if folder:
                return (folder / "answer").read_text()
        answer = find()
        if folder:
            try:
                (folder / "answer").write_text(answer)
            except OSError:
                shutil.rmtree(folder, ignore_errors=True)
        return answer


def _checksum(folder: Path) -> bytes:
    files = sorted(path for path in folder.rglob("*") if path.is_file() and path.name != _SEAL)
    return repr([(path.name, zlib.crc32(path.read_bytes())) for path in files]).encode()


def _key(modules: Iterable[str]) -> str:
    needed = list(modules)
    for module in needed:
        for package, names in _IMPORT.findall(_SOURCES[module]):
            inner = (f"{package}.{name.strip()}" for name in names.split(","))
            needed += sorted({package, *inner} & _SOURCES.keys() - set(needed))
    everything = repr((_LIBRARIES, [_SOURCES[module] for module in needed]))
    return hashlib.sha256(everything.encode()).hexdigest()[:16]


# Read now, since an upgrade may replace the files under a worker.
_LIBRARIES = [version(name) for name in ("numpy", "numba", "llvmlite")], sys.version, _PACKAGE
_SOURCES = {
    ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts): path.read_text("utf-8")
    for package in ("graph", "problems", "engine", "compiler", "methods")
    for path in (_PACKAGE / package).rglob("*.py")
}
