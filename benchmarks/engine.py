"""The search alone: lanes against the same search compiled for one run at a time."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from reachstudy.compiler.evaluator import FormulaEvaluator
from reachstudy.engine.merit import Form
from reachstudy.engine.state import Searches
from reachstudy.problems.table import build_problem, library


@njit(inline="always")
def merit(x: Any, multipliers: Any, alpha: Any) -> float:
    a, b, c = x[0], x[1], x[2]
    total = -1000 + a * a + 2 * (b * b) + c * c + a * b + a * c
    sphere, plane = a * a + b * b + c * c - 25, 8 * a + 14 * b + 7 * c - 56
    total += sphere * (multipliers[0] - alpha[0] * sphere)
    total += plane * (multipliers[1] - alpha[1] * plane)
    return total if total < np.inf else -np.inf


@njit
def one_at_a_time(starts: Any, multipliers: Any, alpha: Any, lower: Any, upper: Any) -> int:
    """Cycle 1 of the paper's problem, inlined. Returns the evaluations."""
    evaluations, base, x = 0, np.empty(3), np.empty(3)
    for run in range(starts.shape[1]):
        for k in range(3):
            base[k] = x[k] = starts[k, run]
        at_base, step, jumped = merit(x, multipliers, alpha), 0.2, False
        evaluations += 1
        while step >= 1e-6:
            best = merit(x, multipliers, alpha) if jumped else at_base
            evaluations += jumped
            moved = 0.0
            for k in range(3):
                centre = x[k]
                x[k] = min(centre + step, upper[k])
                value = merit(x, multipliers, alpha)
                evaluations += 1
                if not value > best:
                    x[k] = max(centre - step, lower[k])
                    value = merit(x, multipliers, alpha)
                    evaluations += 1
                if value > best:
                    best = value
                else:
                    x[k] = centre
                moved = max(moved, abs(x[k] - base[k]))
            if best > at_base and moved > step / 2:
                at_base, jumped = best, True
                for k in range(3):
                    base[k], x[k] = x[k], min(max(2 * x[k] - base[k], lower[k]), upper[k])
            else:
                step, jumped = step if jumped else step / 2, False
                for k in range(3):
                    x[k] = base[k]
    return evaluations


def in_lanes(table: dict[str, Any], starts: np.ndarray) -> Callable[[], int]:
    """Cycle 1 of a problem with two equalities, as the engine makes it."""
    problem, ones = build_problem("p", table), np.ones(starts.shape[1])
    no_parameters = np.empty((0, len(ones)))
    searches = Searches(
        Form(1, False, 53),
        starts,
        np.outer([0, 0, 0, 2, 2], ones),
        np.empty((0, *starts.shape)),
        np.outer([0.2, 1e-6, 200_000, 0], ones),
        problem.box(no_parameters),
        np.arange(len(ones)),
    )
    evaluator = FormulaEvaluator(problem, no_parameters)
    return lambda: int(evaluator.search(searches).results[3].sum())


def nanoseconds(*searches: Callable[[], int], rounds: int) -> np.ndarray:
    """For each evaluation, as (search, round). They take turns, so that noise hits all alike."""
    counts, times = [search() for search in searches], []
    for _ in range(rounds):
        for search in searches:
            began = time.perf_counter()
            search()
            times.append(time.perf_counter() - began)
    return (1e9 * np.reshape(times, (rounds, -1)) / counts).T


def against_one_at_a_time() -> np.ndarray:
    starts = np.random.default_rng(1).uniform(0, 5, (3, 20_000))
    arguments = starts, np.zeros(2), np.full(2, 2.0), np.zeros(3), np.full(3, np.inf)
    lanes = in_lanes(library()["paper"], starts)
    assert lanes() == one_at_a_time(*arguments), "the two searches must be the same"
    return nanoseconds(lanes, lambda: one_at_a_time(*arguments), rounds=21)


def with_variables(n: int) -> tuple[float, float]:
    """Nanoseconds for an evaluation, and evaluations for a search, on a sphere cut by a plane."""
    names = [f"x{k}" for k in range(1, n + 1)]
    table = {
        "minimize": " + ".join(f"({name} - {k / n})^2" for k, name in enumerate(names)),
        "constraints": [f"{'^2 + '.join(names)}^2 == {n}", f"{' + '.join(names)} == {n / 2}"],
    }
    search = in_lanes(table, np.random.default_rng(1).uniform(0, 2, (n, runs := 4000 // n)))
    return np.median(nanoseconds(search, rounds=5)), search() / runs
