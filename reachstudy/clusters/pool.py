"""What every kind of cluster has: a pool of workers behind a Dask client."""

import logging
import warnings
from contextlib import ExitStack, suppress
from typing import Any

_CONNECT_SECONDS = 15


class Pool:
    """Workers behind a Dask client, which someone else looks after."""

    wait = 120.0  # seconds without any worker before giving up
    advice = "start some with `dask worker`, or look at their logs"
    # How often a run may outlast its worker, and what to do about one that does.
    most_losses, cure_for_losses = 2, "give the workers a longer life or more memory"

    def __init__(self, client: Any) -> None:
        self.client = client

    def tend(self, tasks_left: int) -> None:
        """Called about once a second, to replace lost workers and to scale."""

    def replace(self, worker: dict[str, Any]) -> None:
        """Called for a worker that has stalled, with what the scheduler knows of it."""

    def capacity(self, threads: int) -> int:
        """How many tasks could run at once, counting workers that are still to come."""
        return max(threads, 1)


def cores() -> int:
    """Within this process's affinity and its container's quota."""
    from dask.system import cpu_count

    return cpu_count()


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
