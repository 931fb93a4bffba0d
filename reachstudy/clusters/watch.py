"""Which of a pool's workers can work."""

import logging
import time
from typing import Any

from reachstudy.clusters.pool import Pool
from reachstudy.errors import ReachstudyError

log = logging.getLogger("reachstudy")
LOOK_SECONDS = 0.5
_HEALTH_SECONDS = 2.0
_MOST_PAUSED, _MOST_SILENT = 5.0, 15.0  # seconds; a busy scheduler hears from each every 5 or so


class SchedulerLost(Exception):
    pass


class Watch:
    """A worker that is paused for memory, or stopped, stays connected and does nothing."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.threads: dict[str, int] = {}  # by address
        self.stalled: dict[str, str] = {}  # with the reason
        self._since: dict[str, tuple[Any, float]] = {}  # each one's last sign, and when we saw it
        self._next_look = self._next_health = 0.0
        self._last_look = self._last_able = time.monotonic()

    @property
    def able(self) -> dict[str, int]:
        return {name: count for name, count in self.threads.items() if name not in self.stalled}

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_look

    def ask(self, question: str, **arguments: Any) -> Any:
        try:
            client = self.pool.client
            return client.sync(
                getattr(client.scheduler, question), callback_timeout=120, **arguments
            )
        except (OSError, AttributeError, RuntimeError):
            raise SchedulerLost from None

    def look(self, tasks_left: int) -> None:
        """Gives up on a cluster that has no able worker for too long."""
        now = time.monotonic()
        if now - self._last_look > _MOST_PAUSED:  # we stood still ourselves, so the others may have
            self._since, self._last_able = {}, now
        self._last_look, self._next_look = now, now + LOOK_SECONDS
        self.pool.tend(tasks_left)
        self.threads = self.ask("ncores")
        if self.threads and now >= self._next_health:
            self._next_health = now + _HEALTH_SECONDS
            self._examine(self.ask("identity", n_workers=-1)["workers"], now)
        if self.able:
            self._last_able = now
        elif now - self._last_able > self.pool.wait:
            faults = [f"worker {name} {why}" for name, why in self.stalled.items()][:3]
            nobody = f"no worker came within {self.pool.wait:g} s"
            raise ReachstudyError(f"{'; '.join(faults) or nobody}; {self.pool.advice}")

    def _examine(self, workers: dict[str, Any], now: float) -> None:
        stalled, since = {}, {}
        for address, worker in workers.items():
            is_paused = worker["status"] == "paused"
            sign = "paused" if is_paused else worker["last_seen"]
            earlier = self._since.get(address, (None, now))
            since[address] = earlier if earlier[0] == sign else (sign, now)
            most = _MOST_PAUSED if is_paused else _MOST_SILENT + len(workers) / 100
            if now - since[address][1] > most:
                why = "is paused for lack of memory" if is_paused else "is stopped or cut off"
                stalled[address] = why
                if address not in self.stalled:
                    log.warning("worker %s %s; its work goes to the others", address, why)
                    self.pool.replace(worker)
        self.stalled, self._since = stalled, since
