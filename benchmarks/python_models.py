"""What a Python function costs, each way it can run: python benchmarks/python_models.py"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from common import heading, show
from scipy.optimize import minimize

from reachstudy.methods.batch import solve_batch
from reachstudy.runner.chunking import largest_batch
from reachstudy.runner.tasks import Task, compute_and_stage
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study
from reachstudy.usercode.terms import Terms

ROUNDS = 5
Q, PLANE = np.array([[1, 0.5, 0.5], [0.5, 2, 0], [0.5, 0, 1]]), np.array([8, 14, 7])


def model(x: np.ndarray) -> tuple[Any, ...]:
    """The paper's problem, as a NumPy user would write it. It takes a point or a batch."""
    return 1000 - (x * (Q @ x)).sum(axis=0), [(x**2).sum(axis=0) - 25, PLANE @ x - 56], []


def task_of(scheme: str, count: int, formulas: bool = False, **table: Any) -> Task:
    problem = {"problem": {"p": {"function": model, "variables": 3, "lower": 0} | table}}
    starts = {"kind": "sobol", "count": count, "lower": 0, "upper": 5}
    study = {"problems": "paper"} if formulas else problem
    (backlog,) = plan(load_study(study | {"schemes": scheme, "starts": starts}))
    return Task(
        backlog.take(count), backlog.methods, Terms(600), largest_batch=largest_batch(backlog)
    )


def stored(task: Task) -> Callable[[], int]:
    """With the results encoded. Users' code then runs in its sandbox, as in a sweep."""
    return lambda: compute_and_stage(task).runs


def plain_loop(count: int, **options: float) -> Callable[[], int]:
    starts = task_of("scipy:SLSQP", count).batch.x0.T

    def loop() -> int:
        equalities = {"type": "eq", "fun": lambda x: model(x)[1]}
        for x0 in starts:
            minimize(
                lambda x: model(x)[0], x0, bounds=[(0, None)] * 3, constraints=equalities,
                method="SLSQP", options=options,
            )  # fmt: skip
        return count

    return loop


def seconds_each(*works: Callable[[], int]) -> np.ndarray:
    """As (work, round). They take turns, so that noise hits all alike."""
    times = []
    for work in works * (ROUNDS + 1):
        began, count = time.perf_counter(), work()
        times.append((time.perf_counter() - began) / count)
    return np.reshape(times, (ROUNDS + 1, -1))[1:].T


def compiled(scheme: str, count: int) -> None:
    formulas, traced, loop = seconds_each(
        stored(task_of(scheme, count, formulas=True)),
        stored(task_of(scheme, count, compile=True)),
        plain_loop(256),
    )
    slower, faster = np.median(traced / formulas), np.median(loop / traced)
    label = f"{scheme}, compile = true: {1 / np.median(traced):,.0f} runs/s; time against formulas"
    show(label, f"{slower:.2f}", "<= 1.5", slower <= 1.5)
    show("  speed against a plain loop over SLSQP", f"{faster:.0f}", ">= 100", faster >= 100)


def uncompiled() -> None:
    task, x = task_of("guarded", 512), np.ones(3)
    evaluations = next(solve_batch(task.batch, task.methods)).runs["evaluations"].mean()
    plain, batched, call, ours, loop, default_loop = seconds_each(
        stored(task),
        stored(task_of("guarded", 8192, vectorized=True)),
        lambda: len([model(x) for _ in range(20_000)]),
        stored(task_of("scipy:SLSQP", 256)),
        plain_loop(256, ftol=1e-8, maxiter=300),  # our options
        plain_loop(256),
    )
    own = 1e6 * np.median(plain / evaluations - call)
    label = f"guarded, a plain function: {1 / np.median(plain):,.0f} runs/s; our time an evaluation"
    show(label, f"{own:.1f} µs", "< 10 µs", own < 10)
    label = f"guarded, vectorized = true: {1 / np.median(batched):,.0f} runs/s; against plain"
    show(label, f"{np.median(plain / batched):.1f}")
    label = f"SLSQP through us: time against a plain loop of {1 / np.median(loop):,.0f} runs/s"
    show(label, f"{(ratio := np.median(ours / loop)):.2f}", "<= 1.2", ratio <= 1.2)
    show(
        "  against one at SciPy's defaults, which stop sooner",
        f"{np.median(ours / default_loop):.2f}",
    )


if __name__ == "__main__":
    heading(f"The paper's problem as a NumPy function, on one core (medians of {ROUNDS} rounds)")
    compiled("guarded", 2**14)
    compiled("powell", 2**16)
    uncompiled()
