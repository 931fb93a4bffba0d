"""Solved runs for each CPU second, against compiled SLSQP: python benchmarks/guarded_speed.py"""

import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from common import heading, show
from compiled_rival import solver_for

from reachstudy.engine.outcome import violation
from reachstudy.methods.batch import evaluating, solve_batch
from reachstudy.runner.chunking import largest_batch
from reachstudy.runner.tasks import Task, compute_and_stage
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study
from reachstudy.usercode.terms import Terms

ROUNDS, TARGET = 5, 3
SECONDS = 20  # of solving in a whole run, to stand out from the noise of its start-up


def sphere_and_plane(n: int) -> dict[str, Any]:
    objective = " + ".join(f"(x{k + 1} - {k / n})^2" for k in range(n))
    return {
        "variables": n,
        "minimize": objective,
        "constraints": [f"sum(x^2) == {n}", f"sum(x) == {n / 2}"],
    }


ENTROPY = {
    "variables": 6,
    "minimize": "sum(x*log(x)) + exp(x1 - x2) + exp(x3*x4)",
    "constraints": ["sum(x) == 2", "log(1 + x5) + exp(x6) >= 2"],
    "lower": 1e-6,
}
# A problem, its region of starts, and their number.
CASES: dict[str, tuple[Any, ...]] = {
    "paper": (None, {"upper": 5}, 2**15),
    "hs71": (None, {}, 2**14),
    "hs100": ("more-problems.toml", {"radius": 1}, 2**12),
    "20 variables": (sphere_and_plane(20), {"lower": 0, "upper": 2}, 512),
    "50 variables": (sphere_and_plane(50), {"lower": 0, "upper": 2}, 64),
    "exp and log": (ENTROPY, {"upper": 1}, 2**12),
}


def compare(name: str) -> None:
    table, region, count = CASES[name]
    table = (
        tomllib.loads(Path(__file__).with_name(table).read_text())["problem"][name]
        if isinstance(table, str)
        else table
    )
    named = {"problem": {name: table}} if table else {"problems": name}
    study = named | {"schemes": "guarded", "starts": {"kind": "sobol", "count": count, **region}}
    (backlog,) = plan(load_study(study))
    task = Task(
        backlog.take(count), backlog.methods, Terms(60), largest_batch=largest_batch(backlog)
    )
    batch, rival = task.batch, solver_for(task.batch.problem)
    ours, theirs = next(solve_batch(batch, task.methods)).runs["x"].T, rival(batch.x0.T)[0].T
    with evaluating(batch.problem, batch.x0, batch.parameters) as formulas:
        values = [formulas.evaluate(x, np.arange(count)) for x in (ours, theirs)]
    f0 = np.array(
        [np.where(violation(v, batch.problem.equalities) < 1e-5, v[0], -np.inf) for v in values]
    )
    solved = (f0 >= f0.max() - 1e-5 * max(1, abs(f0.max()))).sum(axis=1)
    seconds = []
    for _ in range(ROUNDS):  # in turns, since a shared machine's speed drifts
        began = time.process_time()
        compute_and_stage(task)
        seconds.append([time.process_time() - began, rival(batch.x0.T)[1]])
    rates = solved / np.array(seconds)
    ratio, (our_rate, their_rate) = np.median(rates[:, 0] / rates[:, 1]), np.median(rates, axis=0)
    label = f"{name}: {our_rate:,.0f} and {their_rate:,.0f} a second "
    label += f"({solved[0] / count:.0%}, {solved[1] / count:.0%} solved)"
    show(label, f"{ratio:.2f}", f">= {TARGET}", ratio >= TARGET)
    whole = solved[0] / seconds_of_a_sweep(study, round(SECONDS * our_rate / count)) / their_rate
    show("  as a whole `reachstudy run`, less its start-up", f"{whole:.2f}")


def seconds_of_a_sweep(study: dict[str, Any], more: int) -> float:
    """Of CPU, in all its processes, for each time its starts: from 4 times them to so many more."""
    spent = []
    for times in (4, 4 + more):
        starts = study["starts"] | {"count": times * study["starts"]["count"]}
        script = (
            f"import reachstudy, sys; reachstudy.run({study | {'starts': starts}}, sys.argv[1])"
        )
        with tempfile.TemporaryDirectory() as out:
            before = sum(psutil.cpu_times()[:3])  # the workers are not its children to the end
            subprocess.run([sys.executable, "-c", script, out], check=True)
            spent.append(sum(psutil.cpu_times()[:3]) - before)
    return (spent[1] - spent[0]) / more


if __name__ == "__main__":
    heading("guarded, with its traces encoded, and NLopt's SLSQP from machine code")
    for case in sys.argv[1:] or CASES:
        compare(case)
