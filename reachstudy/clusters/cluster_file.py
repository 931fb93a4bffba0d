"""A cluster file, over the site's `jobqueue.yaml`, as options for dask-jobqueue."""

import inspect
import logging
import os
import re
import shlex
import signal
import socket
import sys
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any
from unittest.mock import patch

from pydantic import ConfigDict, Field

from reachstudy.clusters.pool import scheduler_options
from reachstudy.errors import InputError, located, suggest
from reachstudy.text import read_toml
from reachstudy.validation import Positive, Table, Whole, validate

log = logging.getLogger("reachstudy")
_CLUSTERS = {n.lower(): n for n in ("SLURM", "PBS", "SGE", "LSF", "Moab", "OAR", "HTCondor")}
_OURS_TO_SET = {"self", "scheduler", "name", "protocol", "config_name", "args", "base_class_kwargs"}
_ONE_WORD = re.compile(r"([\w@%+=:,./~-]|\$\w|\$\{\w+\})+")
_SHEBANG = re.compile(r"#![\w ./=-]+")


class ClusterFile(Table):
    """Our own keys, and those that we look at. All others go to dask-jobqueue."""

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
    python: str | None = None
    worker_extra_args: list[str] | None = None
    job_script_prologue: list[str] | None = None
    job_extra_directives: list[str] | dict[str, Any] | None = None

    @property
    def is_loopback(self) -> bool:
        if self.host:
            return self.host in ("localhost", "::1") or self.host.startswith("127.")
        return self.interface == "lo" or not (self.interface or self.network)

    @property
    def logs(self) -> Path:
        return Path(os.path.expandvars(self.log_directory)).expanduser().resolve()

    def given(self, key: str) -> Any:
        """By the file, or else by the site."""
        value = getattr(self, key, None)
        return _site(self.kind, key) if value is None else value


def cluster_class(kind: str) -> Any:
    # On import it would make Ctrl-C exit with code 0, and fail outside the main thread.
    with patch.object(signal, "signal"):
        import dask_jobqueue

    return getattr(dask_jobqueue, f"{_CLUSTERS[kind]}Cluster")


def _site(kind: str, key: str) -> Any:
    import dask

    return dask.config.get(f"jobqueue.{kind}.{key}", None)


def read_cluster_file(path: Path) -> ClusterFile:
    document = read_toml(path)
    with located(path):
        kind = str(document.get("kind", "slurm"))
        if kind not in _CLUSTERS:
            raise InputError(f"kind: unknown queue '{kind}'; {suggest(kind, _CLUSTERS)}")
        bases = cluster_class(kind).job_cls.__mro__
        keys = {key for base in bases for key in inspect.signature(base).parameters}
        keys = keys - _OURS_TO_SET - {"security"} | set(ClusterFile.model_fields)
        for key in document.keys() - keys:
            raise InputError(f"{key}: unknown key; {suggest(key, sorted(keys))}")
        site = {key: _site(kind, key) for key in ("cores", "processes", "memory", "log_directory")}
        if not document.keys() & {"host", "interface"}:
            site["interface"] = _site(kind, "interface")
            site["host"] = (_site(kind, "scheduler_options") or {}).get("host")
        file = validate(ClusterFile, {k: v for k, v in site.items() if v} | document)
        _check_words(file)
    return file


def _check_words(file: ClusterFile) -> None:
    """dask-jobqueue pastes these into the job script unquoted."""
    for key, value in ((file.model_extra or {}) | {"log_directory": str(file.logs)}).items():
        form = _SHEBANG if key == "shebang" else _ONE_WORD
        is_word = not isinstance(value, str) or form.fullmatch(value)
        if not is_word or (key == "log_directory" and re.search("[%$]", value)):
            cure = "write it like #!/bin/bash" if key == "shebang" else "use one plain word"
            raise InputError(f"{key}: {value!r} cannot stand in a job script; {cure}")
    if isinstance(file.job_extra_directives, dict) and file.kind != "htcondor":
        raise InputError("job_extra_directives: should be a list of the queue's options")
    if file.kind == "htcondor" and isinstance(lines := file.job_extra_directives, list):
        if not all("=" in line for line in lines):
            raise InputError('job_extra_directives: write each as "name = value"')
        pairs = (line.split("=", 1) for line in lines)
        file.job_extra_directives = {name.strip(): value.strip() for name, value in pairs}


def _word(text: str) -> str:
    """Quoted, unless it is plain: $HOME is then for the node to fill in."""
    return text if _ONE_WORD.fullmatch(text) else shlex.quote(text)


def refuse_hidden_loopback(file: ClusterFile) -> None:
    if file.is_loopback or (file.interface and not file.host):
        return
    host = file.host or socket.gethostname()
    try:
        address = socket.gethostbyname(host) if ":" not in host else host
        fault = f"resolves to {address}" if ip_address(address).is_loopback else ""
    except (OSError, ValueError):
        fault = "has no address"
    if fault:
        raise InputError(
            f"{'host' if file.host else 'network'}: this machine's name, {host}, {fault}, so no "
            "other machine could connect; set `interface` or `host` to one that the nodes reach"
        )


def jobqueue_options(file: ClusterFile, dashboard: bool) -> dict[str, Any]:
    """An option that is None leaves the choice to the site."""
    scheduler = scheduler_options(dashboard) | (file.given("scheduler_options") or {})
    arguments = ["--dashboard-address", "127.0.0.1:0"]
    if not file.interface or file.host:
        scheduler["host"] = file.host or ("127.0.0.1" if file.is_loopback else socket.gethostname())
        scheduler.pop("interface", None)
    if file.is_loopback and not file.interface:
        arguments += ["--host", "127.0.0.1"]
    own = file.worker_extra_args
    arguments += file.given("worker_extra_args") or [] if own is None else map(_word, own)
    uses_tls = not file.is_loopback if file.tls is None else file.tls
    python = _word(file.python) if file.python else file.given("python")
    return (
        (file.model_extra or {})
        | _for_kind(file)
        | {
            "cores": file.cores,
            "processes": file.processes or file.cores,
            "memory": file.memory,
            "interface": file.interface or "",
            "python": python or shlex.quote(sys.executable),
            "log_directory": str(file.logs),
            "job_script_prologue": file.job_script_prologue,
            "job_extra_directives": file.job_extra_directives,
            "worker_extra_args": arguments,
            "scheduler_options": scheduler,
            "security": uses_tls or None,
            # For the workers' keys, readable by us alone.
            "shared_temp_directory": file.given("shared_temp_directory") or str(file.logs),
        }
    )


def _for_kind(file: ClusterFile) -> dict[str, Any]:
    """What makes the same keys mean the same in every queue."""
    if file.kind == "lsf" and (
        time := re.fullmatch(r"(\d+):(\d+):(\d+)", str(file.given("walltime")))
    ):
        minutes = 60 * int(time[1]) + int(time[2]) + (int(time[3]) > 0)
        return {"walltime": f"{minutes // 60:02}:{minutes % 60:02}"}  # it takes no seconds
    if file.kind == "htcondor":
        return {"disk": file.given("disk") or "1GB"}
    if file.kind == "sge":  # the names of both requests are each site's own
        directives = " ".join(file.given("job_extra_directives") or [])
        if file.cores > 1 and "-pe" not in directives:
            log.warning(
                'SGE gives a job one core unless asked: add job_extra_directives = ["-pe smp %d"], '
                "with your site's name for smp",
                file.cores,
            )
        if not file.given("resource_spec"):
            log.warning('SGE is not told of `memory`: add, say, resource_spec = "m_mem_free=1G"')
    return {}
