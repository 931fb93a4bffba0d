"""How busy the client keeps a large cluster: python benchmarks/many_workers.py

The scheduler, the dispatcher and the sizing of tasks are real. The workers are simulated: each is
a thread of a real Dask worker that sleeps for as long as its task's runs would take.
"""

import logging
import time

from common import heading, show
from distributed import Client, LocalCluster

from reachstudy.clusters.where import Where, open_pool
from reachstudy.runner.chunking import Chunker
from reachstudy.runner.dispatch import dispatching
from reachstudy.runner.tasks import Done, Task
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study
from reachstudy.usercode.terms import Terms

RUN_SECONDS = 0.01
SWEEP_SECONDS = 100  # if every worker were always busy
STORING_SECONDS = 0.01  # what a task's files cost the client; these tasks have none


def pretend(task: Task) -> Done:
    time.sleep(seconds := RUN_SECONDS * len(task))
    return Done(len(task), seconds)


def busy_share(workers: int) -> tuple[float, float]:
    """The share of the workers' time that went to runs, and the tasks done in a second."""
    runs = int(workers * SWEEP_SECONDS / RUN_SECONDS)
    starts = {"kind": "sobol", "count": runs, "upper": 5}
    backlogs = plan(load_study({"problems": "paper", "schemes": "scipy:SLSQP", "starts": starts}))
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=2, threads_per_worker=workers // 2, **options) as cluster,
        Client(cluster) as client,
        open_pool(Where(client), runs) as pool,
        dispatching(pool, terms := Terms(60)) as dispatcher,
    ):
        began, tasks = time.perf_counter(), 0
        for _ in dispatcher.map(Chunker(backlogs, terms), pretend):
            tasks += 1
            time.sleep(STORING_SECONDS)
        took = time.perf_counter() - began
    return SWEEP_SECONDS / took, tasks / took


if __name__ == "__main__":
    heading(f"A sweep of {SWEEP_SECONDS} s for each simulated worker")
    for count in (10, 200, 1000):
        share, rate = busy_share(count)
        label = f"{count:,} workers, {rate:.0f} tasks a second: busy for"
        show(label, f"{share:.0%}", ">= 80%", share >= 0.8)
