"""Child processes that cannot outlive their parent."""

import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from uuid import uuid4

import psutil

_FAMILY = "REACHSTUDY_FAMILY"  # inherited by all that a spawned process starts
_ENVIRONMENT = {
    # A process is given one core.
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    "JE_ARROW_MALLOC_CONF": "background_thread:false",  # no thread may be running at a fork
}


def spawn(module: str, *arguments: object, **options: Any) -> subprocess.Popen[bytes]:
    """Run a module of ours. Unlike multiprocessing, this does not import the user's script again.

    It gets its own session, so that Ctrl-C reaches only the parent, which then stops it.
    """
    path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)  # noqa: PTH100
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=2,  # what a model prints must not mix with our own output
        env=_ENVIRONMENT | os.environ | {"PYTHONPATH": path, _FAMILY: uuid4().hex},
        start_new_session=True,
        **options,
    )


def kill(process: subprocess.Popen[bytes]) -> None:
    """Stop a spawned process, and those in its group."""
    if process.stdin and not process.stdin.closed:  # once only: its number may be used again
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        process.stdin.close()


def end_with_parent(clean_up: Callable[[], None]) -> None:
    """In a spawned process: leave a keeper that ends it, and all that it starts, with its parent.

    The parent's end of our standard input closes however the parent ends. The keeper is a process
    and not a thread, since a hung model may hold the GIL.
    """
    us = psutil.Process()
    if not (middle := os.fork()):
        if not os.fork():
            os.setsid()
            os.closerange(3, 2**12)
            for name in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
                signal.signal(name, signal.SIG_IGN)
            while os.read(0, 1024):
                pass
            _end_family(us, os.environ[_FAMILY])
            clean_up()
        os._exit(0)
    os.waitpid(middle, 0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)


def _end_family(head: psutil.Process, mark: str) -> None:
    """Kill a process, its descendants and its group, and those that left both but bear its mark."""
    family = [head]
    with suppress(psutil.Error):
        family += head.children(recursive=True)
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.pid != os.getpid() and process.environ().get(_FAMILY) == mark:
                family.append(process)
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(head.pid, signal.SIGKILL)
