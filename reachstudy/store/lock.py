"""A lock on a folder that the system frees when its holder dies, however that happens."""

import fcntl
import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from reachstudy.errors import ReachstudyError

LOCK = ".lock"  # while a sweep holds it, it says which process that is
LOG = "run.log"  # of a detached sweep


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
        lock.truncate(0)
        try:
            yield
        finally:
            lock.truncate(0)


def process_identity(pid: int) -> list[str]:
    """Unlike its id, this is never used again. Empty if there is no such process."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return []
    return [] if state == "Z" else [boot.strip(), fields[18]]  # when it started, in ticks


def note_holder(folder: Path, stored: int) -> None:
    holder = {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "identity": process_identity(os.getpid()),
    }
    (folder / LOCK).write_text(json.dumps(holder | {"began": time.time(), "stored": stored}))


def holder(folder: Path) -> dict[str, Any]:
    """The sweep that holds the folder, or that died holding it; empty for none."""
    try:
        return dict(json.loads((folder / LOCK).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
