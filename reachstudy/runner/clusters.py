"""The three kinds of cluster: our own local one, a running one, and one from a job queue."""

import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

from reachstudy.errors import InputError, ReachstudyError

log = logging.getLogger("reachstudy")
_CONNECT_SECONDS = 15
_MOST_WORKERS = 512


@dataclass(frozen=True)
class Where:
    """Where to compute. With nothing set, a local cluster has a worker for each core."""

    client: Any = None
    workers: int | None = None
    scheduler: str | None = None
    cluster: str | PathLike[str] | None = None
    tls: tuple[str | None, str | None, str | None] = (None, None, None)  # CA, certificate, key
    wait: float | None = None
    dashboard: bool = False
    loader: Any = None  # the process of the local workers, if it has a head start

    @property
    def is_local(self) -> bool:
        return self.client is None and self.scheduler is None and self.cluster is None

    def __post_init__(self) -> None:
        kinds = ("client", "workers", "scheduler", "cluster")
        if len(given := [kind for kind in kinds if getattr(self, kind) is not None]) > 1:
            raise InputError(f"{' and '.join(given)} exclude each other; give one")
        if self.workers is not None and not 1 <= self.workers <= _MOST_WORKERS:
            raise InputError(f"workers: {self.workers} is not from 1 to {_MOST_WORKERS}")
        if any(self.tls) and not (self.scheduler and all(self.tls[:2])):
            raise InputError("TLS files go with --scheduler; give --tls-ca-file and --tls-cert")
        if self.dashboard and not (self.client or self.scheduler or find_spec("bokeh")):
            raise InputError("the dashboard needs bokeh; install it with: pip install bokeh")
        if self.cluster is not None:
            from reachstudy.runner.jobqueue import read_cluster_file

            read_cluster_file(Path(self.cluster))


class Pool:
    """Workers behind a Dask client, which someone else looks after."""

    wait = 120.0  # seconds without any worker before giving up
    advice = "start some with `dask worker`, or look at their logs"
    is_ours = False

    def __init__(self, client: Any) -> None:
        self.client = client

    def tend(self, tasks_left: int) -> None:
        """Called about once a second, to replace lost workers and to scale."""

    def capacity(self, threads: int) -> int:
        """How many tasks could run at once, counting workers that are still to come."""
        return max(threads, 1)


@contextmanager
def open_pool(where: Where, most_tasks: int) -> Iterator[Pool]:
    with ExitStack() as stack:
        pool: Pool
        if where.client is not None:
            pool = Pool(where.client)
        elif where.scheduler is not None:
            pool = Pool(_connect(where, stack))
        elif where.cluster is not None:
            from reachstudy.runner.jobqueue import QueuePool

            pool = QueuePool(Path(where.cluster), where.dashboard, stack)
        else:
            from reachstudy.runner.local_pool import LocalPool

            pool = LocalPool(min(where.workers or cores(), most_tasks), where, stack)
        pool.wait = where.wait or pool.wait
        if where.dashboard:
            log.warning("dashboard: %s", pool.client.dashboard_link)
        yield pool


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def quieten_dask(stack: ExitStack) -> None:
    """Lost workers are routine here, and we report in our own words what is not."""
    import distributed  # noqa: F401 (it sets its loggers' levels when imported)

    for name in ("distributed", "distributed.client", "tornado", "asyncio", "dask_jobqueue"):
        logger = logging.getLogger(name)
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)


def open_client(stack: ExitStack, *arguments: Any, **options: Any) -> Any:
    from distributed import Client

    with warnings.catch_warnings(action="ignore"):  # each task checks versions, and strictly
        client = Client(*arguments, set_as_default=False, timeout=_CONNECT_SECONDS, **options)

    @stack.callback
    def close() -> None:
        with suppress(OSError):
            client.close(timeout=5)

    return client


def scheduler_options(dashboard: bool) -> dict[str, Any]:
    # The scheduler serves HTTP even with no dashboard, by default on every interface.
    return {"dashboard": dashboard, "dashboard_address": "127.0.0.1:0"}


def _connect(where: Where, stack: ExitStack) -> Any:
    from distributed import Security

    quieten_dask(stack)
    address = str(where.scheduler)
    try:
        if ":" not in address or Path(address).is_file():
            address = json.loads(Path(address).read_bytes())["address"]
        ca_file, certificate, key = where.tls
        files = {"tls_ca_file": ca_file, "tls_client_cert": certificate, "tls_client_key": key}
        security = Security(require_encryption=True, **files) if ca_file else None
        return open_client(stack, address, security=security)
    except Exception as error:
        raise ReachstudyError(
            f"cannot reach the scheduler {where.scheduler}: {error}; give a running scheduler's "
            "address or file, and for tls:// also --tls-ca-file, --tls-cert and --tls-key"
        ) from None
