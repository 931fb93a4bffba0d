"""A lock on a folder that the system frees when its holder dies, however that happens."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from reachstudy.errors import ReachstudyError

LOCK = ".lock"


def is_locked(folder: Path) -> bool:
    try:
        with (folder / LOCK).open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@contextmanager
def locked(folder: Path, refusal: str) -> Iterator[None]:
    with (folder / LOCK).open("ab") as lock:
        for patience in (0.2, 0.2, 0):  # `is_locked` holds it for an instant
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                time.sleep(patience)
            except OSError as error:
                reason = f"cannot lock {folder}: {error.strerror}; use a file system that has flock"
                raise ReachstudyError(reason) from None
        else:
            raise ReachstudyError(refusal)
        yield
