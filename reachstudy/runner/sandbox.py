"""Users' code runs in a child of the worker, so that a crash or a hang costs only its own run.

This contains accidents. It is no defence against hostile code.
"""

import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from importlib import import_module
from multiprocessing import Pipe
from multiprocessing.connection import Connection

from reachstudy.clusters.processes import die_with_parent, kill, spawn
from reachstudy.engine.outcome import Failure, Outcome, Status
from reachstudy.methods.batch import Batch, load_compiler, runs_in_lockstep, solve_batch
from reachstudy.methods.registry import Method
from reachstudy.problems.usercode import describe_error

_GRACE = 1.0  # seconds for a run to notice its own time limit, and so keep its trace
_LOADING = 600.0  # seconds for imports and compiling, which are not charged to a run
_PR_SET_PDEATHSIG = 1
_sandboxes: dict[tuple[str, int], "_Sandbox"] = {}  # by sweep and thread


def solve_in_sandbox(
    batch: Batch, method: Method, time_limit: float, sweep: str
) -> Iterator[tuple[Batch, Outcome]]:
    """Pieces of the batch with their outcomes. Each sweep starts from freshly imported code."""
    key = sweep, threading.get_ident()
    sandbox = _sandboxes[key] = _sandboxes.get(key) or _Sandbox()
    if runs_in_lockstep(batch.problem, method) and len(batch) > 1:
        outcome = sandbox.solve(batch, method, time_limit)
        if isinstance(outcome, Outcome):
            yield batch, outcome
            return
    for run in batch.singles():
        outcome = sandbox.solve(run, method, time_limit)
        yield run, outcome if isinstance(outcome, Outcome) else Outcome.of_failure(run.x0, outcome)


def close_sandboxes(sweep: str) -> None:
    for key in [key for key in _sandboxes if key[0] == sweep]:
        _sandboxes.pop(key).close()


class _Sandbox:
    def __init__(self) -> None:
        self.closed = False
        self._start()

    def _start(self) -> None:
        self.pipe, far_end = Pipe()
        self.process = spawn(__name__, far_end.fileno(), pass_fds=[far_end.fileno()])
        far_end.close()

    def solve(self, batch: Batch, method: Method, time_limit: float) -> Outcome | Failure:
        if self.closed:
            raise RuntimeError("the sweep has ended")
        if self.process.poll() is not None:
            self._start()
        try:
            self.pipe.send((batch, method, time_limit))
            for patience in (_LOADING, time_limit + _GRACE):
                if not self.pipe.poll(patience):
                    kill(self.process)
                    return Failure(Status.TIMEOUT)
                if answer := self.pipe.recv():
                    break
        except (EOFError, OSError):
            kill(self.process)
            code = self.process.returncode
            cause = (
                f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
            )
            return Failure(Status.CRASHED, f"the process died with {cause}")
        return answer

    def close(self) -> None:
        self.closed = True
        kill(self.process)


def _serve(pipe: Connection) -> None:
    """Answer each request twice: with None once all is loaded, and then with the outcome."""
    while True:
        batch, method, time_limit = pipe.recv()
        try:
            if method.is_solver:
                import_module("scipy.optimize")
            if not batch.problem.code:
                load_compiler()
            with ExitStack() as stack:
                for code in filter(None, (batch.problem.code, method.code)):
                    stack.enter_context(code.loaded())
            pipe.send(None)
            pipe.send(next(solve_batch(batch, [method], time_limit)))
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            pipe.send(Failure(Status.ERROR, describe_error(error)))


if __name__ == "__main__":
    die_with_parent()
    if sys.platform == "linux":  # this also works when a hung model holds the GIL
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    with suppress(EOFError, OSError):
        _serve(Connection(int(sys.argv[1])))
