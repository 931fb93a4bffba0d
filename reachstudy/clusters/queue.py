"""Workers from Slurm, or another queue that dask-jobqueue knows.

We keep the list of jobs, and the queue says which have ended. Dask's own scaling would cancel a
healthy job whose worker is restarting, and would not notice one that dies before it has a worker.
"""

import logging
import math
import shutil
import time
import warnings
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from reachstudy.clusters.cluster_file import (
    cluster_class,
    jobqueue_options,
    read_cluster_file,
    refuse_hidden_loopback,
)
from reachstudy.clusters.job_states import end_of_log, job_states
from reachstudy.clusters.pool import Pool, open_client, quieten_dask
from reachstudy.errors import InputError, ReachstudyError, located

log = logging.getLogger("reachstudy")
_SUBMITTED_AT_ONCE = 10
_MOST_FAILURES = 3  # in a row, with no job left that could work
_LONGEST_PAUSE = 120.0  # before another submission, after failures
_ASK_SECONDS = 2.0, 30.0  # the queue is asked less often as the sweep goes on
_TELL_SECONDS = 10.0
_MOST_ABSENT = 120.0  # a job whose workers stay away this long is cancelled


@dataclass
class _Job:
    handle: Any
    state: str = "queued"
    last_seen: float | None = None  # with a worker
    is_working: bool = False


class QueuePool(Pool):
    def __init__(self, path: Path, dashboard: bool, stack: ExitStack) -> None:
        self.path, self.file = path, read_cluster_file(path)
        self.wait = self.file.wait
        self.advice = f"look at the queue, and at the jobs' logs in {self.file.logs}"
        if self.file.is_loopback:
            self.advice += f"; jobs on other machines need network = true in {path}"
        self.cure_for_losses = f"raise walltime or memory in {path}"
        self.jobs: dict[str, _Job] = {}
        self.numbers, self.failed, self.failures_in_a_row, self.told = count(), 0, 0, ""
        self.began = self.next_submission = self.next_question = time.monotonic()
        self.next_word = self.began + _TELL_SECONDS / 2
        with located(path):
            refuse_hidden_loopback(self.file)
        kind = cluster_class(self.file.kind)
        if not shutil.which(submit := kind.job_cls.submit_command.split()[0]):
            raise ReachstudyError(f"{path}: {submit} is not installed; run this on a login node")
        quieten_dask(stack)
        try:
            self.file.logs.mkdir(parents=True, exist_ok=True)
            with warnings.catch_warnings(action="ignore"):
                self.cluster = kind(**jobqueue_options(self.file, dashboard))
        except Exception as error:
            raise InputError(f"{path}: cannot set the cluster up: {error}; mend the file") from None
        stack.callback(self.cluster.close)
        stack.callback(self._cancel_all)
        super().__init__(open_client(stack, self.cluster))

    def capacity(self, threads: int) -> int:
        return self.file.jobs * self.file.cores

    def tend(self, tasks_left: int) -> None:
        now = time.monotonic()
        workers = list(self.cluster.scheduler.workers.values())
        live = {"-".join(str(worker.name).split("-")[:2]) for worker in workers}
        for name, job in self.jobs.items():
            job.is_working = name in live
            if job.is_working:
                self.failures_in_a_row *= job.last_seen is not None
                job.state, job.last_seen = "running", now
        if now >= self.next_question:
            self._ask_queue(now)
        wanted = min(self.file.jobs, math.ceil(tasks_left / self.file.cores))
        waiting = [name for name, job in self.jobs.items() if job.state.startswith("queued")]
        for name in waiting[::-1][: max(0, len(self.jobs) - wanted)]:
            self._cancel(name)
        for _ in range(min(wanted - len(self.jobs), _SUBMITTED_AT_ONCE)):
            if now >= self.next_submission:
                self._submit()
        self._tell(now)

    def _ask_queue(self, now: float) -> None:
        if not (idle := {name: job for name, job in self.jobs.items() if not job.is_working}):
            return
        least, most = _ASK_SECONDS
        self.next_question = now + min(most, least + (now - self.began) / 20)
        states = job_states(self.file.kind, [job.handle.job_id for job in idle.values()])
        for name, job in idle.items():
            job.state = states.get(number := job.handle.job_id, job.state)
            if job.state == "ended" or now - (job.last_seen or now) > _MOST_ABSENT:
                self._cancel(name)
                if job.last_seen is None:
                    self.failed += 1
                    words = end_of_log(self.file.logs, number)
                    self._note_failure(f"job {number} ended before it had a worker; {words}")

    def _submit(self) -> None:
        name, spec = f"reachstudy-{next(self.numbers):06}", self.cluster.new_spec
        with warnings.catch_warnings(action="ignore"):
            handle = spec["cls"](self.cluster.scheduler.address, name=name, **spec["options"])
        self.jobs[name] = _Job(handle)  # first, so that an interruption still cancels it
        try:
            self.cluster.sync(handle.start)
        except (RuntimeError, ValueError, OSError) as error:
            del self.jobs[name]
            reason = str(error).strip().rpartition("stderr:")[2].strip()
            self._note_failure(f"the queue refused the job: {reason}")

    def _note_failure(self, what: str) -> None:
        """It may pass, or be a limit on each user's jobs, so we try again after a pause."""
        self.failures_in_a_row += 1
        if self.failures_in_a_row >= _MOST_FAILURES and not self.jobs:
            raise ReachstudyError(f"{self.path}: {what}\nMend the file, or {self.advice}")
        if self.failures_in_a_row == 1:
            log.warning("%s", what)
        pause = min(_LONGEST_PAUSE, 2.0 ** min(self.failures_in_a_row - 1, 16))
        self.next_submission = time.monotonic() + pause

    def _cancel(self, name: str) -> None:
        with suppress(OSError):
            self.cluster.sync(self.jobs.pop(name).handle.close)

    def _cancel_all(self) -> None:
        for name in list(self.jobs):
            self._cancel(name)

    def _tell(self, now: float) -> None:
        states = Counter(job.state for job in self.jobs.values()) + Counter(failed=self.failed)
        words = ", ".join(f"{number} {state}" for state, number in sorted(states.items()))
        if words and words != self.told and now >= self.next_word:
            log.warning("jobs: %s", words)
            self.told, self.next_word = words, now + _TELL_SECONDS
