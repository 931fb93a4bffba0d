"""What is slow to find and depends only on our own code, kept between processes.

An entry appears whole or not at all, and is never changed, so workers may share a home.
"""

import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

_PACKAGE = Path(__file__).parent


def _homes() -> Iterator[Path]:
    """Those that we can write to, best first."""
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    places = [Path(place, "reachstudy") for place in [os.environ.get("NUMBA_CACHE_DIR")] if place]
    places += [_PACKAGE / "__pycache__", Path(user, "reachstudy")]
    with suppress(OSError):
        places.append(Path(tempfile.gettempdir(), f"reachstudy-cache-{os.getuid()}"))
    for place in places:
        with suppress(OSError):
            place.mkdir(0o700 if "cache-" in place.name else 0o777, parents=True, exist_ok=True)
            # Another user's could hold any code.
            if os.access(place, os.W_OK) and place.lstat().st_uid == os.getuid():
                yield place


@contextmanager
def entry(name: str) -> Iterator[Path | None]:
    """A folder that was filled before, or an empty one to fill; None if nothing can be written."""
    home, draft = next(_homes(), None), None
    if home and (folder := home / f"{_INSTALLATION}-{name}").is_dir():
        yield folder
        return
    with suppress(OSError):
        draft = home and Path(tempfile.mkdtemp(dir=home))
    try:
        yield draft
        with suppress(OSError):  # another process was quicker
            if draft:
                draft.rename(folder)
    finally:
        if draft:
            shutil.rmtree(draft, ignore_errors=True)


def remembered(name: str, find: Callable[[], str]) -> str:
    with entry(name) as folder:
        with suppress(OSError):
            if folder:
                return (folder / "answer").read_text()
        answer = find()
        with suppress(OSError):
            if folder:
                (folder / "answer").write_text(answer)
        return answer


def _installation() -> str:
    versions = [version(name) for name in ("numpy", "numba", "llvmlite")]
    digest = hashlib.sha256(repr((versions, sys.version, _PACKAGE)).encode())
    for package in ("problems", "engine", "compiler", "methods"):
        for path in sorted((_PACKAGE / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


_INSTALLATION = _installation()  # now, since an upgrade may replace the files under a worker
