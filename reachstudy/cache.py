"""Answers that are slow to find and depend only on our own code, kept between processes."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from uuid import uuid4


def remembered(name: str, find: Callable[[], str]) -> str:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    file = Path(home, "reachstudy", f"{_INSTALLATION}-{name}")
    with suppress(OSError):
        return file.read_text()
    answer = find()
    with suppress(OSError):  # without a home to write to, each process finds it again
        file.parent.mkdir(parents=True, exist_ok=True)
        (draft := file.with_name(uuid4().hex)).write_text(answer)
        draft.replace(file)
    return answer


def _installation() -> str:
    digest = hashlib.sha256(
        repr([version(name) for name in ("numpy", "numba", "llvmlite")]).encode()
    )
    for package in ("problems", "engine", "compiler", "methods"):
        for path in sorted(Path(__file__).with_name(package).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


_INSTALLATION = _installation()  # now, since an upgrade may replace the files under a worker
