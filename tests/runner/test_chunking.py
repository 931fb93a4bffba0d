"""How a plan is cut into tasks, and how they are shared out."""

import time
from dataclasses import replace
from functools import partial

import pytest
from support import sobol

from reachstudy.clusters.where import Where, open_pool
from reachstudy.compiler import evaluator as compiled
from reachstudy.compiler import functions, kernel
from reachstudy.runner.chunking import Chunker
from reachstudy.runner.dispatch import dispatching
from reachstudy.runner.jobs import Solving
from reachstudy.runner.tasks import Done, compute_and_stage
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study
from reachstudy.usercode.sandbox import close_sandboxes
from reachstudy.usercode.terms import Terms


def chunker(runs, chunk_size=None, **problem):
    named = {"problem": {"p": problem}} if problem else {"problems": "paper"}
    study = load_study(named | {"schemes": "powell", "starts": sobol(runs)})
    return Chunker(plan(study), Terms(study.time_limit, study.site), chunk_size)


@pytest.mark.parametrize("capacity", [2, 5])
@pytest.mark.parametrize("runs", [100_003, 127_000, 2**20])
def test_formulas_end_with_no_tiny_task(runs, capacity):
    source = chunker(runs)
    first = source.next_task(capacity)
    source.learn(first, len(first), 1e-3)
    sizes = list(map(len, iter(partial(source.next_task, capacity), None)))
    assert len(first) + sum(sizes) == runs
    assert 2048 // 2 <= min(sizes) <= max(sizes) <= first.largest_batch


def test_compiling_is_not_counted_as_the_cost_of_runs(monkeypatch):
    compiled._code.cache_clear()
    functions.compiled.cache_clear()
    kernels, compile_kernel = [], kernel.Kernel
    monkeypatch.setattr(kernel, "Kernel", lambda body: kernels.append(1) or compile_kernel(body))
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0 * len(kernels))
    stored = compute_and_stage(chunker(8).next_task(1))
    assert kernels
    assert stored.seconds == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_no_task_waits_behind_another_on_a_local_worker():
    def work(task):
        time.sleep(0.03)
        return Done(len(task))

    source = chunker(24, 1)
    with open_pool(Where(workers=2), 2) as pool, dispatching(pool, source.terms) as dispatcher:
        finished = dispatcher.map(source, work)
        workers = pool.cluster.scheduler.workers
        loads = [max(len(each.processing) for each in list(workers.values())) for _ in finished]
    assert max(loads[12:]) == 1  # Dask queues a group's tasks once it has seen a few


def test_a_task_that_turns_out_slow_hands_back_its_rest():
    """As after a stretch of cheap failures."""
    source = chunker(100_000, function=lambda x: time.sleep(0.01) or x[0] ** 2, start=[1])
    for _ in range(3):
        source.learn(task := source.next_task(2), len(task), 1e-6)
    task = replace(source.next_task(2), seconds=0.2)
    done = compute_and_stage(task)
    close_sandboxes(task.terms.sweep)
    assert done.runs < 3 < 1000 < len(task)
    source.learn(task, done.runs, 2.5 * done.runs)
    assert list(source.next_task(2).runs.numbers) == [task.runs.numbers[done.runs]]


def test_tasks_grow_with_the_number_of_workers():
    def seconds(capacity):
        source = chunker(10**8, function=lambda x: x[0], start=[1])
        source.learn(source.next_task(capacity), 1, 0.1)
        return 0.1 * len(source.next_task(capacity))

    assert seconds(2) == pytest.approx(2, rel=0.1)
    assert 1000 / seconds(1000) < 30  # tasks a second, for the client


def test_a_quick_model_begins_its_next_job_in_large_groups():
    table = {"function": lambda x: (x[0] - 1) ** 2, "variables": 1}
    (backlog,) = plan(
        load_study({"problem": {"quick": table}, "schemes": "powell", "starts": sobol(8)})
    )
    job = Solving(backlog.block.batch(range(8)), backlog.methods[0], 600, 600, 8)

    def sizes():
        items = []
        job.do(lambda kind, value=None: kind == "item" and items.append(len(value)))
        return items

    assert sizes()[0] == 1 and sizes()[0] > 1
