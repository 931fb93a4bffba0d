"""Child processes that cannot outlive their parent."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

_ENVIRONMENT = {
    # A process is given one core.
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    "JE_ARROW_MALLOC_CONF": "background_thread:false",  # no thread may be running at a fork
}


def spawn(module: str, *arguments: object, **options: Any) -> subprocess.Popen[bytes]:
    """Run a module of ours. Unlike multiprocessing, this does not import the user's script again.

    It gets its own session, so that Ctrl-C reaches only the parent, which then stops it.
    """
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=2,  # what a model prints must not mix with our own output
        env=_ENVIRONMENT | os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        start_new_session=True,
        **options,
    )


def kill(process: subprocess.Popen[bytes]) -> None:
    """Stop a spawned process and all that it started."""
    if process.stdin and not process.stdin.closed:  # once only: its number may be used again
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        process.stdin.close()


def die_with_parent() -> None:
    """In the child: the parent's end of our standard input closes however the parent ends."""
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        while os.read(lifeline, 1024):
            pass
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
