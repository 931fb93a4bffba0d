"""The choice of cluster: our own local one, a running one, or one from a job queue."""

import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

from reachstudy.clusters.local import LocalPool
from reachstudy.clusters.pool import Pool, cores, open_client, quieten_dask
from reachstudy.errors import InputError, ReachstudyError

log = logging.getLogger("reachstudy")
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
            from reachstudy.clusters.cluster_file import read_cluster_file

            read_cluster_file(Path(self.cluster))


@contextmanager
def open_pool(where: Where, most_tasks: int, preload: str = "distributed") -> Iterator[Pool]:
    """`preload` names a module that local workers will need."""
    with ExitStack() as stack:
        pool: Pool
        if where.client is not None:
            pool = Pool(where.client)
        elif where.scheduler is not None:
            pool = Pool(_connect(where, stack))
        elif where.cluster is not None:
            from reachstudy.clusters.queue import QueuePool

            pool = QueuePool(Path(where.cluster), where.dashboard, stack)
        else:
            pool = LocalPool(
                min(where.workers or cores(), most_tasks), where.dashboard, preload, stack
            )
        pool.wait = where.wait or pool.wait
        if where.dashboard:
            log.warning("dashboard: %s", pool.client.dashboard_link)
        yield pool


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
