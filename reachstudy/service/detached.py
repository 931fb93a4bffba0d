"""Start a sweep in a session of its own, and end a sweep as Ctrl-C would."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from reachstudy.errors import Incomplete, InputError, ReachstudyError
from reachstudy.store.lock import LOG, holder, is_locked, process_identity

_TICK, _PATIENCE = 0.05, 120.0  # seconds
_TAIL = 8  # lines


def log_tail(folder: Path) -> str:
    try:
        with (folder / LOG).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 4096))
            return "\n".join(file.read().decode(errors="replace").splitlines()[-_TAIL:])
    except OSError:
        return ""


def detach(words: list[str], folder: Path) -> int:
    """Run our command with these words. Returns its process id, once it has taken the folder."""
    with (folder / LOG).open("ab") as log:
        log.write(f"started at {time.strftime('%Y-%m-%d %H:%M:%S')}\n".encode())
        log.flush()
        process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", "reachstudy", *words],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    while process.poll() is None and holder(folder).get("pid") != process.pid:
        time.sleep(_TICK)
    if process.returncode:
        kind = Incomplete if process.returncode == 1 else ReachstudyError
        raise kind(f"the sweep ended at once; {folder / LOG} says:\n{log_tail(folder)}")
    process.returncode = 0  # it is no longer ours to wait for
    return process.pid


def stop(folder: Path) -> bool:
    """Says whether a sweep was running. Its queue jobs are cancelled by the time it has ended."""
    deadline = time.monotonic() + _PATIENCE
    while is_locked(folder) and not holder(folder) and time.monotonic() < deadline:
        time.sleep(_TICK)  # it is still checking the folder
    if not is_locked(folder):
        return False
    found = holder(folder)
    pid, identity = found.get("pid"), found.get("identity")
    if not (isinstance(pid, int) and identity and process_identity(pid) == identity):
        place = found.get("host", socket.gethostname())
        raise InputError(
            f"the sweep in {folder} is no process that can be seen from here; stop it on {place}"
        )
    try:
        os.kill(pid, signal.SIGINT)
        os.kill(pid, signal.SIGCONT)
    except PermissionError:
        raise InputError(f"the sweep in {folder} is another user's; ask them to stop it") from None
    except ProcessLookupError:
        return True
    while is_locked(folder) and process_identity(pid) == identity:
        if time.monotonic() > deadline:
            raise Incomplete(
                f"process {pid} was told to stop, and still runs; look at {folder / LOG}"
            )
        time.sleep(_TICK)
    return True
