"""The data files that a function reads while it is imported and traced."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from reachstudy.origins import is_local

_thread = threading.local()


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (modes := getattr(_thread, "is_written", None)) is not None:
        with suppress(TypeError):  # a file's number
            path = os.path.abspath(os.fsdecode(arguments[0]))  # noqa: PTH100
            modes[path] = modes.get(path) or bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))


@cache
def _listen() -> None:
    sys.addaudithook(_hear)


@contextmanager
def data_files_read(roots: list[Path]) -> Iterator[list[Path]]:
    """Filled at the end, with those under `roots`."""
    _listen()
    _thread.is_written, found = (modes := dict[str, bool]()), list[Path]()
    try:
        yield found
    finally:
        _thread.is_written = None
    for path in (Path(name) for name, is_written in modes.items() if not is_written):
        is_users = is_local(str(path)) and any(map(path.is_relative_to, roots))
        if is_users and path.suffix not in (".py", ".pyc") and path.is_file():
            found.append(path)
