"""Workers from Slurm, or another queue that dask-jobqueue knows."""

import inspect
import math
import re
import shlex
import shutil
import socket
import sys
import warnings
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Annotated, Any

from pydantic import ConfigDict, Field

from reachstudy.clusters.pool import Pool, open_client, quieten_dask, scheduler_options
from reachstudy.errors import InputError, ReachstudyError, located, suggest
from reachstudy.text import read_toml
from reachstudy.validation import Positive, Table, Whole, validate

_CLUSTERS = {n.lower(): n for n in ("SLURM", "PBS", "SGE", "LSF", "Moab", "OAR", "HTCondor")}
_OURS_TO_SET = {"self", "scheduler", "name", "protocol", "config_name", "args", "base_class_kwargs"}
_ONE_WORD = re.compile(r"[\w@%+=:,./~-]+|\$\{?\w+\}?[\w./-]*")


class ClusterFile(Table):
    """Our own keys. All others go to dask-jobqueue."""

    model_config = ConfigDict(extra="allow")
    kind: str = "slurm"
    jobs: Annotated[Whole, Field(ge=1, le=10_000)] = 1
    cores: Annotated[Whole, Field(ge=1)]
    processes: Annotated[Whole, Field(ge=1)] | None = None
    memory: str
    wait: Positive = 3600.0
    network: bool = False
    host: str | None = None
    interface: str | None = None
    tls: bool | None = None
    log_directory: str = "~/.cache/reachstudy/jobs"
    python: str = sys.executable
    worker_extra_args: list[str] = Field(default_factory=list)
    job_script_prologue: list[str] = Field(default_factory=list)
    job_extra_directives: list[str] = Field(default_factory=list)

    @property
    def cluster_class(self) -> Any:
        import dask_jobqueue

        return getattr(dask_jobqueue, f"{_CLUSTERS[self.kind]}Cluster")

    @property
    def is_loopback(self) -> bool:
        if self.host:
            return self.host in ("localhost", "::1") or self.host.startswith("127.")
        return self.interface == "lo" or not (self.interface or self.network)

    @property
    def logs(self) -> Path:
        return Path(self.log_directory).expanduser().resolve()


def read_cluster_file(path: Path) -> ClusterFile:
    document = read_toml(path)
    with located(path):
        kind = str(document.get("kind", "slurm"))
        if kind not in _CLUSTERS:
            raise InputError(f"kind: unknown queue '{kind}'; {suggest(kind, _CLUSTERS)}")
        job_class = ClusterFile.model_construct(kind=kind).cluster_class.job_cls
        keys = {key for base in job_class.__mro__ for key in inspect.signature(base).parameters}
        keys = keys - _OURS_TO_SET - {"security"} | set(ClusterFile.model_fields)
        for key in document.keys() - keys:
            raise InputError(f"{key}: unknown key; {suggest(key, sorted(keys))}")
        file = validate(ClusterFile, document)
        # dask-jobqueue pastes these into the job script unquoted.
        pasted = (file.model_extra or {}) | {"log_directory": str(file.logs)}
        for key, value in pasted.items():
            is_word = not isinstance(value, str) or _ONE_WORD.fullmatch(value)
            if not is_word or (key == "log_directory" and "%" in value):
                raise InputError(
                    f"{key}: {value!r} cannot stand in a job script; use one plain word"
                )
    return file


def _options(file: ClusterFile, dashboard: bool) -> dict[str, Any]:
    scheduler = scheduler_options(dashboard)
    arguments = ["--dashboard-address", "127.0.0.1:0"]
    if not file.interface or file.host:
        scheduler["host"] = file.host or ("127.0.0.1" if file.is_loopback else socket.gethostname())
    if file.is_loopback and not file.interface:
        arguments += ["--host", "127.0.0.1"]
    uses_tls = not file.is_loopback if file.tls is None else file.tls
    return (file.model_extra or {}) | {
        "cores": file.cores,
        "processes": file.processes or file.cores,
        "memory": file.memory,
        "interface": file.interface,
        "python": shlex.quote(file.python),
        "log_directory": str(file.logs),
        "job_script_prologue": file.job_script_prologue,
        "job_extra_directives": file.job_extra_directives,
        "worker_extra_args": [shlex.quote(word) for word in arguments + file.worker_extra_args],
        "scheduler_options": scheduler,
        "security": uses_tls or None,
        "shared_temp_directory": str(file.logs),  # for the workers' keys, readable by us alone
    }


class QueuePool(Pool):
    is_ours = True

    def __init__(self, path: Path, dashboard: bool, stack: ExitStack) -> None:
        self.path, self.file = path, read_cluster_file(path)
        self.wait = self.file.wait
        self.advice = f"look at the queue, and at the jobs' logs in {self.file.logs}"
        if self.file.is_loopback:
            self.advice += f"; jobs on other machines need network = true in {path}"
        self.numbers = count()
        self.seen: set[str] = set()
        submit = self.file.cluster_class.job_cls.submit_command.split()[0]
        if not shutil.which(submit):
            raise ReachstudyError(f"{path}: {submit} is not installed; run this on a login node")
        quieten_dask(stack)
        try:
            self.file.logs.mkdir(parents=True, exist_ok=True)
            with warnings.catch_warnings(action="ignore"):
                self.cluster = self.file.cluster_class(**_options(self.file, dashboard))
        except Exception as error:
            raise InputError(f"{path}: cannot set the cluster up: {error}; mend the file") from None

        @stack.callback
        def cancel_jobs() -> None:
            with suppress(AssertionError):  # Dask's own check trips over a job that was refused
                self.cluster.close()

        super().__init__(open_client(stack, self.cluster))

    def capacity(self, threads: int) -> int:
        return self.file.jobs * self.file.cores

    def tend(self, tasks_left: int) -> None:
        """Dask's adaptive scaling does not reliably replace ended jobs, so we keep the list."""
        jobs = self.cluster.worker_spec
        names = [str(worker.name) for worker in list(self.cluster.scheduler.workers.values())]
        live = {job for job in jobs if any(name.startswith(job) for name in names)}
        before = set(jobs)
        for ended in self.seen - live:
            jobs.pop(ended, None)
        self.seen = live
        wanted = min(self.file.jobs, math.ceil(tasks_left / self.file.cores))
        for waiting in sorted(jobs.keys() - live)[max(0, wanted - len(live)) :]:
            del jobs[waiting]
        while len(jobs) < wanted:
            jobs[f"reachstudy-{next(self.numbers):06}"] = self.cluster.new_spec
        if set(jobs) != before:
            self._submit(set(jobs) - before)

    def _submit(self, new: set[str]) -> None:
        try:
            self.cluster.sync(self.cluster.scale_down, [])  # makes the queue match `worker_spec`
        except (RuntimeError, ValueError, OSError) as error:
            refused = {
                job for job in new if not getattr(self.cluster.workers.get(job), "job_id", 0)
            }
            for job in refused:
                del self.cluster.worker_spec[job]
                self.cluster.workers.pop(job, None)
            if not self.cluster.worker_spec:
                reason = str(error).strip().rpartition("stderr:")[2].strip()
                raise ReachstudyError(f"{self.path}: the queue refused the job: {reason}") from None
            # A limit on jobs for each user, say: go on with those that it took.
            self.file.jobs = len(self.cluster.worker_spec)
