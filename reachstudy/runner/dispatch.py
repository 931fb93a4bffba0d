"""Keep a pool's workers fed, with a bounded number of tasks in flight."""

import queue
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any, Protocol
from uuid import uuid4

from reachstudy.clusters.pool import Pool
from reachstudy.errors import Incomplete, ReachstudyError
from reachstudy.problems.usercode import describe_error
from reachstudy.runner.sandbox import close_sandboxes
from reachstudy.runner.tasks import Task

_LOOK_SECONDS = 0.5
_MOST_KILLED = 3  # Dask itself tries a task on four workers before each of these
_AGAIN = "what is stored is safe, and the same command goes on from there"
_LOST = f"the scheduler was lost; {_AGAIN}"


class TaskSource(Protocol):
    sweep: str

    def next_task(self, capacity: int) -> Task | None:
        """None if there is nothing to hand out, for now or for good."""

    def tasks_left(self) -> int:
        """An estimate of those not yet handed out."""


def dispatch(
    pool: Pool, source: TaskSource, work: Callable[..., Any]
) -> Generator[tuple[Task, Any], None, None]:
    """Yield each task with `work(task)`, once, as they finish."""
    from distributed import KilledWorker

    client = pool.client
    finished: queue.SimpleQueue[tuple[str, Any, BaseException | None]] = queue.SimpleQueue()
    flying: dict[str, tuple[Task, Any, int]] = {}

    async def collect(future: Any) -> None:
        try:
            finished.put((future.key, await future, None))
        except BaseException as error:
            finished.put((future.key, None, error))

    def submit(task: Task, killed: int = 0) -> None:
        # A key of its own, or Dask would serve a rerun from the first run's result.
        key = f"reachstudy-{uuid4().hex}"
        try:
            flying[key] = task, client.submit(work, _Opaque(task), key=key), killed
            client.loop.add_callback(collect, flying[key][1])
        except Exception as error:
            raise _explained(error, pool, in_task=False) from None

    watch, has_worked = _Watch(pool, source), False
    try:
        while True:
            threads = watch.threads(len(flying))
            capacity = pool.capacity(threads)
            each = 2 if has_worked else 1  # until a result comes, a task's size is a low guess
            while len(flying) < each * max(threads, min(capacity, 8)) and (
                task := source.next_task(capacity)
            ):
                submit(task)
            if not flying:
                return
            try:
                key, result, error = finished.get(timeout=_LOOK_SECONDS)
            except queue.Empty:
                continue
            task, future, killed = flying.pop(key)
            in_task = future.status == "error"
            future.release()
            if isinstance(error, KilledWorker) and killed < _MOST_KILLED:
                submit(task, killed + 1)
            elif error:
                raise _explained(error, pool, in_task) from None
            else:
                has_worked = True
                yield task, result
    except ReachstudyError as error:
        if has_worked and type(error) is ReachstudyError:  # too late for "could not start"
            raise Incomplete(str(error)) from None
        raise
    finally:
        if not pool.is_ours and client.status == "running":
            _leave_clean(client, [future for _, future, _ in flying.values()], source.sweep)


class _Opaque:
    """Hides a task from Dask, which would otherwise search and rebuild its dataclasses."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def __reduce__(self) -> tuple[Any, ...]:
        return _identity, (self.task,)


def _identity(task: Task) -> Task:
    return task


class _Watch:
    """Counts the workers now and then, and gives up on a cluster that has none for too long."""

    def __init__(self, pool: Pool, source: TaskSource) -> None:
        self.pool, self.source = pool, source
        self.count, self.next_look, self.last_seen = 0, 0.0, time.monotonic()

    def threads(self, flying: int) -> int:
        now = time.monotonic()
        if now < self.next_look or not (tasks_left := self.source.tasks_left() + flying):
            return self.count
        self.next_look = now + _LOOK_SECONDS
        self.pool.tend(tasks_left)
        try:
            client = self.pool.client
            self.count = sum(client.sync(client.scheduler.ncores, callback_timeout=120).values())
        except (OSError, AttributeError, RuntimeError):
            raise Incomplete(_LOST) from None
        if self.count:
            self.last_seen = now
        elif now - self.last_seen > self.pool.wait:
            raise ReachstudyError(f"no worker came within {self.pool.wait:g} s; {self.pool.advice}")
        return self.count


def _explained(error: BaseException, pool: Pool, in_task: bool) -> ReachstudyError:
    """`in_task` says that the error is the task's own, and did not arise on its way."""
    from distributed import KilledWorker

    if isinstance(error, ReachstudyError):
        return error
    if isinstance(error, KilledWorker):
        return Incomplete(f"workers keep dying ({pool.advice}); {_AGAIN}")
    is_cut_off = isinstance(error, OSError) or "Cancelled" in type(error).__name__
    if not in_task and (is_cut_off or pool.client.status != "running"):
        return Incomplete(_LOST)
    return ReachstudyError(
        f"a task failed with {describe_error(error)}; check that the scheduler and every worker "
        f"have this version of reachstudy and enough memory; {_AGAIN}"
    )


def _leave_clean(client: Any, futures: list[Any], sweep: str) -> None:
    """Leave none of our tasks or processes on a cluster that lives on."""
    with suppress(Exception):
        client.cancel(futures)
        client.run(close_sandboxes, sweep, on_error="ignore", callback_timeout=10)
