"""Users' code runs in a child of the worker, so that a crash or a hang costs only its own run.

This contains accidents. It is no defence against hostile code.
"""

import json
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import psutil

from reachstudy.errors import ReachstudyError
from reachstudy.processes import spawn
from reachstudy.usercode import courier
from reachstudy.usercode.keeping import KEPT, NOTES, Order, far_destination, keep_and_remove
from reachstudy.usercode.reads import Reads
from reachstudy.usercode.terms import Terms

_GRACE = 1.0  # seconds for a run to notice its own time limit, and so keep its trace
_LOADING = 600.0  # seconds for imports and compiling, which are not charged to a run
_TICK = 0.1
_ASLEEP = 1.0  # a tick this late means that the whole machine or job stood still
_MOST_STOPPED = 10.0  # seconds to wait for a process that someone has suspended
_MOST_IDLE = 10.0  # after which its sweep may be gone without a word
_FROM_OUTSIDE = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1)
_lock = threading.Lock()
_idle: dict[str, list["Sandbox"]] = {}  # by sweep
_open: set["Sandbox"] = set()  # with a workspace


class Job(Protocol):
    """It reports through `tell(kind, value)`, which `Sandbox.items` hears."""

    @property
    def code_key(self) -> str: ...

    def do(self, tell: Callable[..., None]) -> None: ...


class Lost(NamedTuple):
    """An item that the process did not live to finish."""

    cause: str = ""  # none, if it ran out of time


@contextmanager
def borrowed(terms: Terms) -> Iterator["Sandbox"]:
    """A sandbox of the sweep's that no other thread has. Each sweep imports its code afresh."""
    with _lock:
        fitting = [s for s in _idle.get(terms.sweep, ()) if s.terms.is_shared == terms.is_shared]
        sandbox = fitting[-1] if fitting else Sandbox(terms)
        if fitting:
            _idle[terms.sweep].remove(sandbox)
    sandbox.expiry.cancel()
    try:
        yield sandbox
    except BaseException:
        sandbox.kill()
        raise
    sandbox.expiry = threading.Timer(_MOST_IDLE, close_sandboxes, [terms.sweep, sandbox])
    sandbox.expiry.daemon = True
    sandbox.expiry.start()
    with _lock:
        _idle.setdefault(terms.sweep, []).append(sandbox)


def close_sandboxes(sweep: str, only: "Sandbox | None" = None) -> None:
    with _lock:
        waiting = _idle.pop(sweep, [])
        if rest := [sandbox for sandbox in waiting if only not in (None, sandbox)]:
            _idle[sweep] = rest
    for sandbox in set(waiting) - set(rest):
        sandbox.close()


def close_all(sweep: str) -> None:
    """Also wait for those whose tasks are cancelled, so that their files are kept by then."""
    deadline = time.monotonic() + _MOST_STOPPED
    while any(s.terms.sweep == sweep for s in list(_open)) and time.monotonic() < deadline:
        close_sandboxes(sweep)
        time.sleep(_TICK / 10)
    close_sandboxes(sweep)


class Sandbox:
    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.process: subprocess.Popen[bytes] | None = None
        self.expiry = threading.Timer(0, print)
        self.reads = Reads()  # by the code of the last job
        self.group = 1  # the runs in the item that is under way
        self.is_spent = False  # so the job's end is the process's too
        self.was_disturbed = False  # whether the last item's time or death may not be its own

    def items(self, job: Job, tick: Callable[[float], None]) -> Iterator[Any]:
        """A job's results. If the process dies or overruns, the last is Lost.

        `tick` is called now and then with the seconds spent on the item, and may raise.
        """
        self.was_disturbed, self.is_spent, self.group, patience = False, False, 1, _LOADING
        self.reads = Reads()
        try:
            if not self.process or self.process.poll() is not None:
                self._start(tick)
            self.pipe.send(job)
            while (message := self._receive(patience, tick))[0] != "done":
                patience = self.terms.time_limit + _GRACE
                self.group = 1
                if message[0] == "slow":  # its call may have to end before it can stop
                    patience = max(0, message[1]) + _GRACE
                if message[0] == "group":
                    self.group, patience = message[1][0], message[1][1] + _GRACE
                self.is_spent |= message[0] == "worn"
                self.reads = message[1] if message[0] == "read" else self.reads
                if message[0] == "item":
                    yield message[1]
                    self.was_disturbed = False
        except TimeoutError:
            self.kill()
            yield Lost()
        except (EOFError, ConnectionError):
            code = self.kill(patience=1)
            self.was_disturbed |= -code in _FROM_OUTSIDE
            cause = (
                f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
            )
            yield Lost(f"the process died with {cause}")
        else:
            if self.is_spent:
                self.close()

    def _start(self, tick: Callable[[float], None]) -> None:
        self.kill()
        terms, site = self.terms, self.terms.site
        if site and terms.is_shared and not site.is_visible:
            raise ReachstudyError(
                f'{courier.worker_name()} cannot see {site.folder}, as workdir = "shared" needs; '
                "put the study on a shared disk, or remove workdir"
            )
        destination = (
            (terms.results / KEPT if terms.visible_marker else far_destination(terms.sweep))
            if terms.results
            else ""
        )
        order = Order(
            str(destination),
            str(site and site.cwd),
            bool(site and site.is_visible and terms.visible_marker),
        )
        try:
            self.scratch = scratch = Path(tempfile.mkdtemp(prefix="reachstudy-sandbox-")).resolve()
            (scratch / NOTES).write_text(json.dumps(order) + "\n")
        except OSError as error:
            raise _no_workspace(str(error.strerror)) from None
        _open.add(self)
        self.pipe, far_end = Pipe()
        with far_end:
            number = far_end.fileno()
            self.process = spawn(
                "reachstudy.usercode.sandbox_main", number, scratch, pass_fds=[number]
            )
        # Any file will do to lock ranges of, so long as all who share a disk take the same.
        here = Path(tempfile.gettempdir(), f"reachstudy-{os.getuid()}.locks")
        self.pipe.send((site, terms.visible_marker or here, terms.is_shared))
        if (answer := self._receive(_LOADING, tick))[0] == "refused":
            raise _no_workspace(answer[1])

    def _receive(self, patience: float, tick: Callable[[float], None]) -> tuple[str, Any]:
        assert self.process
        began, stopped = time.monotonic(), 0.0
        while True:
            before = time.time()
            has_message = self.pipe.poll(_TICK)
            self.was_disturbed |= time.time() - before > _TICK + _ASLEEP
            if has_message:
                kind, value = self.pipe.recv()
                if kind != "fetch":
                    return kind, value
                self.pipe.send(courier.fetch(self.terms.sweep, *value))
                continue
            if self.process.poll() is not None:  # a program that it forked may hold the pipe open
                raise EOFError
            with suppress(psutil.Error):
                if psutil.Process(self.process.pid).status() == psutil.STATUS_STOPPED:
                    self.was_disturbed, stopped = True, stopped + _TICK
            tick(seconds := time.monotonic() - began)
            if seconds > patience or stopped > _MOST_STOPPED:
                raise TimeoutError

    def close(self) -> None:
        with suppress(OSError):
            if self.process:
                self.pipe.send(None)
        self.kill(patience=5)

    def kill(self, patience: float = 0) -> int:
        """End the process, with the programs that it started. Returns its exit code."""
        process, self.process = self.process, None
        if not process or not process.stdin:
            return 0
        with suppress(subprocess.TimeoutExpired):
            process.wait(patience)
        process.stdin.close()  # for its keeper, which needs it alive to find its descendants
        with suppress(subprocess.TimeoutExpired):
            process.wait(2)
        process.kill()
        self.pipe.close()
        code = process.wait()
        keep_and_remove(self.scratch)
        _open.discard(self)
        return code


def _no_workspace(reason: str) -> ReachstudyError:
    return ReachstudyError(
        f"{courier.worker_name()} cannot copy the model's folder for its own use: {reason}; make "
        'room in its temporary folder, point TMPDIR elsewhere, or set workdir = "shared"'
    )
