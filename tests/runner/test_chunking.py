"""How a plan is cut into tasks, and how they are shared out."""

import time
from contextlib import closing
from functools import partial

import pytest
from support import sobol

from reachstudy.clusters.where import Where, open_pool
from reachstudy.compiler import evaluator as compiled
from reachstudy.runner.chunking import Chunker
from reachstudy.runner.dispatch import dispatch
from reachstudy.runner.tasks import compute_and_stage
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study


def chunker(runs, chunk_size=None):
    study = load_study({"problems": "paper", "schemes": "powell", "starts": sobol(runs)})
    return Chunker(plan(study), study.time_limit, chunk_size, True)


@pytest.mark.parametrize("capacity", [2, 5])
@pytest.mark.parametrize("runs", [100_003, 127_000, 2**20])
def test_formulas_end_with_no_tiny_task(runs, capacity):
    source = chunker(runs)
    first = source.next_task(capacity)
    source.learn(first, 1e-3)
    sizes = list(map(len, iter(partial(source.next_task, capacity), None)))
    assert len(first) + sum(sizes) == runs
    assert 50_000 // 8 <= min(sizes) <= max(sizes) <= 50_000


def test_compiling_is_not_counted_as_the_cost_of_runs(monkeypatch):
    compiled._compiled.cache_clear()
    kernels, compile_kernel = [], compiled.Kernel
    monkeypatch.setattr(compiled, "Kernel", lambda body: kernels.append(1) or compile_kernel(body))
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0 * len(kernels))
    stored = compute_and_stage(chunker(8).next_task(1), None)
    assert kernels
    assert stored.seconds == pytest.approx(0, abs=1e-6)


def test_no_task_waits_behind_another_on_a_local_worker():
    with (
        open_pool(Where(workers=2), 2) as pool,
        closing(dispatch(pool, chunker(24, 1), lambda task: time.sleep(0.03))) as finished,
    ):
        workers = pool.cluster.scheduler.workers
        loads = [max(len(each.processing) for each in list(workers.values())) for _ in finished]
    assert max(loads[12:]) == 1  # Dask queues a group's tasks once it has seen a few
