"""Our own local cluster, as the client sees it."""

import json
import os
import signal
import tempfile
from contextlib import ExitStack, suppress
from typing import Any

from reachstudy.clusters.pool import Pool, open_client, quieten_dask, scheduler_options
from reachstudy.errors import ReachstudyError
from reachstudy.processes import kill, spawn

# At the end of a sweep, no task may wait behind another while a worker is idle.
_ONE_TASK_EACH = {"distributed.scheduler.worker-saturation": 1.0}


class LocalPool(Pool):
    """A scheduler in this process, and worker processes that end when it does."""

    advice = "see what they printed above, and that this machine has memory to spare"
    most_losses, cure_for_losses = 4, "see what kills the workers, such as lack of memory"

    def __init__(self, workers: int, dashboard: bool, preload: str, stack: ExitStack) -> None:
        scratch = tempfile.TemporaryDirectory(prefix="reachstudy-", ignore_cleanup_errors=True)
        self.scratch = stack.enter_context(scratch)
        self.workers, self.restarts, self.stack = workers, 0, stack
        self.preload = preload
        self._spawn()  # first, so that it loads while we start the scheduler

        import dask
        from distributed import Scheduler, SpecCluster

        quieten_dask(stack)
        options = {"host": "127.0.0.1", "port": 0, **scheduler_options(dashboard)}
        with dask.config.set(_ONE_TASK_EACH):
            self.cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options})
        stack.callback(self.cluster.close)
        self._introduce()
        super().__init__(open_client(stack, self.cluster))
        stack.callback(kill, self.process)  # first, so that closing waits for no task

    def _spawn(self) -> None:
        self.process: Any = spawn("reachstudy.clusters.local_workers", self.preload, bufsize=0)
        self.stack.callback(kill, self.process)

    def _introduce(self) -> None:
        order = json.dumps([self.workers, self.cluster.scheduler_address, self.scratch])
        with suppress(BrokenPipeError):
            self.process.stdin.write(f"{order}\n".encode())

    def tend(self, tasks_left: int) -> None:
        if self.process.poll() is not None:
            self.restarts += 1
            if self.restarts > 1:
                raise ReachstudyError(f"the workers keep failing; {self.advice}")
            kill(self.process)
            self._spawn()
            self._introduce()

    def replace(self, worker: dict[str, Any]) -> None:
        with suppress(ProcessLookupError):
            os.kill(int(worker["name"]), signal.SIGKILL)

    def capacity(self, threads: int) -> int:
        return self.workers
