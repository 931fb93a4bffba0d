"""Our own local cluster, as the client sees it."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from reachstudy.errors import ReachstudyError
from reachstudy.runner.clusters import Pool, Where, open_client, quieten_dask, scheduler_options
from reachstudy.runner.processes import kill, spawn

# Dask's watch on itself takes a tenth of a laptop's time, and only the dashboard shows it.
LIGHT_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}
# At the end of a sweep, no task may wait behind another while a worker is idle.
_ONE_TASK_EACH = {"distributed.scheduler.worker-saturation": 1.0}


@contextmanager
def head_start(where: Where) -> Iterator[Where]:
    """Local workers are slow to load, so let them begin while the study is being read."""
    with ExitStack() as stack:
        if where.is_local:
            where = replace(where, loader=_spawn_loader(stack))
        yield where


def _spawn_loader(stack: ExitStack) -> Any:
    process = spawn("reachstudy.runner.local_workers", bufsize=0)
    stack.callback(kill, process)
    return process


class LocalPool(Pool):
    """A scheduler in this process, and worker processes that end when it does."""

    advice = "see what they printed above, and that this machine has memory to spare"
    is_ours = True

    def __init__(self, workers: int, where: Where, stack: ExitStack) -> None:
        scratch = tempfile.TemporaryDirectory(prefix="reachstudy-", ignore_cleanup_errors=True)
        self.scratch = stack.enter_context(scratch)
        self.workers, self.restarts, self.stack = workers, 0, stack
        self.process = where.loader or _spawn_loader(stack)

        import dask
        from distributed import Scheduler, SpecCluster

        quieten_dask(stack)
        options = {"host": "127.0.0.1", "port": 0, **scheduler_options(where.dashboard)}
        with dask.config.set(_ONE_TASK_EACH | ({} if where.dashboard else LIGHT_MONITORING)):
            self.cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options})
        stack.callback(self.cluster.close)
        self._introduce()
        super().__init__(open_client(stack, self.cluster))
        stack.callback(kill, self.process)  # first, so that closing waits for no task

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
            self.process = _spawn_loader(self.stack)
            self._introduce()

    def capacity(self, threads: int) -> int:
        return self.workers
