"""Keep a pool's workers fed, with a bounded number of tasks in flight."""

import asyncio
import logging
import queue
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from reachstudy.clusters.pool import Pool
from reachstudy.clusters.watch import LOOK_SECONDS, SchedulerLost, Watch
from reachstudy.errors import Incomplete, ReachstudyError
from reachstudy.runner.chunking import Chunker
from reachstudy.runner.tasks import Done, Task
from reachstudy.study.hashing import Ids
from reachstudy.text import vector
from reachstudy.usercode import courier
from reachstudy.usercode.code import describe_error
from reachstudy.usercode.keeping import KEPT, far_destination, next_pieces
from reachstudy.usercode.sandbox import close_all
from reachstudy.usercode.terms import Terms

log = logging.getLogger("reachstudy")
# For a task whose workers die, or whose result is lost on its way. Dask itself tries a task on
# four workers before it calls them killed.
_MOST_RETRIES = 3
# Beyond this many, tasks go out at a pace, so that early results can size the rest.
_AT_ONCE, _PACE_SECONDS = 16, 0.005
_AGAIN = "what is stored is safe, and the same command goes on from there"
_LOST = f"the scheduler was lost; {_AGAIN}"


@dataclass
class _Flight:
    work: Callable[[Any], Any]
    task: Any
    retries: int = 0
    future: Any = None


@contextmanager
def dispatching(pool: Pool, terms: Terms) -> Iterator["Dispatcher"]:
    dispatcher = Dispatcher(pool, terms)
    try:
        yield dispatcher
    except SchedulerLost:
        raise Incomplete(_LOST) from None
    except ReachstudyError as error:
        if (
            dispatcher.has_worked and type(error) is ReachstudyError
        ):  # too late for "could not start"
            raise Incomplete(str(error)) from None
        raise
    finally:
        dispatcher.leave_clean()
    if lost := dispatcher.given_up:
        more = f" (and so were {len(lost) - 1:,} more)" if len(lost) > 1 else ""
        raise Incomplete(
            f"{lost[0]}{more}; all other runs are done. Either {pool.cure_for_losses}, "
            "or set a time_limit that ends it first; then run the same command again"
        )


class Dispatcher:
    def __init__(self, pool: Pool, terms: Terms) -> None:
        self.pool, self.client, self.terms = pool, pool.client, terms
        self.watch, self.has_worked = Watch(pool), False
        self.given_up: list[str] = []
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._flying: dict[str, _Flight] = {}
        self._slow: dict[tuple[str, str], dict[str, Any]] = {}  # by worker and task, its last word
        self._losses: Counter[int] = Counter()  # by run id
        self.client.subscribe_topic(terms.sweep, lambda event: self._inbox.put(event[1]))

    def map(self, source: Chunker, work: Callable[[Task], Done]) -> Iterator[tuple[Task, Done]]:
        """Yield the runs of each task that are done, once, with the result."""
        while source.waiting or self._flying:
            self._look(source)
            threads = sum(self.watch.able.values())
            capacity = self.pool.capacity(threads)
            each = 2 if self.has_worked else 1  # until a result comes, a task's size is a low guess
            room, wait = each * max(threads, min(capacity, 8)), LOOK_SECONDS
            while len(self._flying) < room and source.waiting:
                self._submit(_Flight(work, source.next_task(capacity)))
                if _AT_ONCE < len(self._flying) < room:
                    wait = _PACE_SECONDS
                    break
            if finished := self._next_result(wait):
                task, done = finished
                source.learn(task, done.runs, done.seconds)
                yield task[: done.runs], done

    def each(self, work: Callable[[Any], Any], jobs: list[Any]) -> Iterator[tuple[int, Any]]:
        """Each job's number and result, as they come."""
        numbers = {id(job): number for number, job in enumerate(jobs)}
        for job in jobs:
            self._submit(_Flight(work, job))
        while self._flying:
            self._look(None)
            if finished := self._next_result():
                yield numbers[id(finished[0])], finished[1]

    def _submit(self, flight: _Flight) -> None:
        async def collect(future: Any) -> None:
            try:
                self._inbox.put((future.key, await future, None))
            except BaseException as error:
                self._inbox.put((future.key, None, error))

        # A key of its own, or Dask would serve a rerun from the first run's result.
        key, able = f"reachstudy-{uuid4().hex}", list(self.watch.able)
        wanted = {"workers": able, "allow_other_workers": True} if self.watch.stalled else {}
        try:
            flight.future = self.client.submit(flight.work, _Opaque(flight.task), key=key, **wanted)
            self.client.loop.add_callback(collect, flight.future)
        except Exception as error:
            raise self._explained(error, in_task=False) from None
        self._flying[key] = flight

    def _next_result(self, wait: float = LOOK_SECONDS) -> tuple[Any, Any] | None:
        from distributed import KilledWorker

        try:
            message = self._inbox.get(timeout=wait)
        except queue.Empty:
            return None
        if isinstance(message, dict):
            self._hear(message)
            return None
        key, result, error = message
        if not (flight := self._flying.pop(key, None)):  # it was moved or given up
            return None
        in_task = flight.future.status == "error"
        flight.future.release()
        is_mislaid = error and not in_task and self.client.status == "running"
        if (is_mislaid or isinstance(error, KilledWorker)) and flight.retries < _MOST_RETRIES:
            self._submit(_Flight(flight.work, flight.task, flight.retries + 1))
            return None
        if error:
            raise self._explained(error, in_task) from None
        self.has_worked = True
        return flight.task, result

    def _hear(self, message: dict[str, Any]) -> None:
        if "run" in message:
            self._slow[message["worker"], message["task"]] = message
        elif self.terms.site:
            request = Path(message["wants"]), message["lists"]
            try:
                parcel = courier.pack(self.terms.site, *request)
            except OSError:
                parcel = {}  # the model then meets a missing file, as it would here
            with suppress(Exception):  # a worker that is still there will ask again
                arguments = courier.receive, self.terms.sweep, request, parcel
                self.client.run(*arguments, workers=[message["worker"]], callback_timeout=120)

    def _look(self, source: Chunker | None) -> None:
        if not self.watch.is_due:
            return
        self.watch.look(len(self._flying) + (source.tasks_left() if source else 0))
        for worker, key in list(self._slow):
            if key not in self._flying or worker not in self.watch.threads:
                last = self._slow.pop((worker, key))
                if key in self._flying and source:
                    self._count_loss(key, last, source)
        if self.watch.stalled and self.watch.able:
            self._move_from([name for name in self.watch.stalled if name in self.watch.threads])

    def _count_loss(self, key: str, last: dict[str, Any], source: Chunker) -> None:
        """Give up a run that outlasted several workers, and had much of the last one's life."""
        task = self._flying[key].task
        run, method = task[last["run"] : last["run"] + 1].batch, task.methods[0]
        run_id = int(Ids(run).runs(method)[0])
        self._losses[run_id] += 1
        if self._losses[run_id] >= self.pool.most_losses and last["seconds"] > last["uptime"] / 3:
            self._recall(key)
            source.give_back(task[np.delete(np.arange(len(task)), last["run"])])
            self.given_up.append(
                f"run {run_id} ({method.name} on {run.problem.name} from "
                f"{vector(run.x0[:, 0])}) was "
                f"lost with its worker {self._losses[run_id]} times, last after "
                f"{last['seconds']:.0f} s"
            )
            log.warning("%s, and is left out: %s", self.given_up[-1], self.pool.cure_for_losses)

    def _move_from(self, workers: list[str]) -> None:
        """Their tasks, and the results that they have not handed over."""
        for question in ("processing", "has_what"):
            for worker, keys in self.watch.ask(question).items():
                for key in self._flying.keys() & (keys if worker in workers else ()):
                    self._submit(self._recall(key))

    def _recall(self, key: str) -> _Flight:
        flight = self._flying.pop(key)
        with suppress(Exception):
            self.client.cancel([flight.future])
        return flight

    def _explained(self, error: BaseException, in_task: bool) -> ReachstudyError:
        """`in_task` says that the error is the task's own, and did not arise on its way."""
        from distributed import KilledWorker

        if isinstance(error, ReachstudyError):
            return error
        if isinstance(error, KilledWorker):
            return Incomplete(f"workers keep dying ({self.pool.advice}); {_AGAIN}")
        is_cut_off = isinstance(error, OSError) or "Cancelled" in type(error).__name__
        if not in_task and (is_cut_off or self.client.status != "running"):
            return Incomplete(_LOST)
        return ReachstudyError(
            f"a task failed with {describe_error(error)}; check that the scheduler and "
            f"every worker have this version of reachstudy and enough memory; {_AGAIN}"
        )

    def leave_clean(self) -> None:
        """Leave none of our tasks, processes or files on a cluster that lives on."""
        if self.client.status == "running":
            with suppress(Exception):
                self.client.cancel([flight.future for flight in self._flying.values()])
                self.client.unsubscribe_topic(self.terms.sweep)
                if able := list(self.watch.able):
                    options = {"workers": able, "on_error": "ignore", "callback_timeout": 120}
                    ended = self.client.run(_end_sweep, self.terms.sweep, **options)
                    for worker in (worker for worker, has_files in ended.items() if has_files):
                        self._collect_files(worker)

    def _collect_files(self, worker: str) -> None:
        """What a model wrote on a worker that cannot see the results folder."""
        assert self.terms.results
        sent, home = dict[str, int](), (self.terms.results / KEPT).resolve()
        ask = partial(self.client.run, next_pieces, self.terms.sweep, workers=[worker])
        while pieces := ask(sent)[worker]:
            for name, data in pieces.items():
                if (path := (home / name).resolve()).is_relative_to(home):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    with path.open("ab") as file:
                        file.write(data)
                sent[name] = sent.get(name, 0) + len(data)


async def _end_sweep(sweep: str, dask_worker: Any) -> bool:
    await asyncio.to_thread(close_all, sweep)
    courier.forget(sweep, dask_worker)
    return far_destination(sweep).exists()


class _Opaque:
    """Hides a task from Dask, which would otherwise search and rebuild its dataclasses."""

    def __init__(self, task: Any) -> None:
        self.task = task

    def __reduce__(self) -> tuple[Any, ...]:
        return _identity, (self.task,)


def _identity(task: Any) -> Any:
    return task
