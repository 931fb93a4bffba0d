"""A few short runs whose bits stand for all of a method's numbers.

They use no function of the C library, so every machine gives the same bits. Folders store what
they give: change them, and no earlier folder can be extended.
"""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from reachstudy.engine.outcome import Outcome
from reachstudy.engine.state import Scheme, State
from reachstudy.methods.batch import Batch, solve_batch
from reachstudy.methods.registry import Method
from reachstudy.problems.table import build_problem
from reachstudy.usercode.code import UserCode

_BOX = {"variables": ["a", "b", "c"], "lower": [-math.inf, 0, -6], "upper": [math.inf, 3, 1.5]}
# Undefined for c < -4, and unbounded for a large a.
_OBJECTIVE = "(a - 1)^2 + 2*(b - a)^2 + abs(c)/4 + a*c - 1/sqrt(c + 4) - max(a - 20, 0)^16"
_CONSTRAINTS = ("a^2 + b^2 + c^2 == 4", "a + 3*b + 2*c == 3", "min(a, 5) <= b + 1.25", "c >= -3")
_STARTS = [(2, 2, 1), (0, 0, 0), (-2, 3, -3), (-3, 0, 1.5), (1, 1, -5), (30, 1, 0), (9, 0, -2)]
# The settings of the other axes: alpha0, tolerance, max_cycles and max_evaluations.
_LIMITS = [(2, 1e-5, 12, 9000), (0.01, 1e-9, 30, 9000), (300, 1e-3, 3, 9000), (1, 1e-5, 9, 70)]


def _model(x: np.ndarray) -> tuple[float, list[float], list[float]]:
    a, b, c = x
    return a * a * b - c / 4 - a, [a * a + b * b + c * c - 4], [b + 1.25 - a, c + 3]


def _outcomes(steer: Any) -> Iterator[Outcome]:
    """Formulas in lanes and a Python function, with and without rounding."""
    x0 = np.repeat(np.array(_STARTS, float), len(_LIMITS), axis=0).T
    alpha0, tolerance, cycles, evaluations = np.tile(_LIMITS, (len(_STARTS), 1)).T
    same = np.ones(len(alpha0))
    settings = {"alpha0": alpha0, "tolerance": tolerance, "margin": 40 * same, "noise": 0 * same}
    settings |= {"step": 0.2 * same, "step_tolerance": 1e-6 * same}
    settings |= {"max_cycles": cycles.astype(int), "max_evaluations": evaluations.astype(int)}
    formulas = build_problem(
        "probe", _BOX | {"minimize": _OBJECTIVE, "constraints": list(_CONSTRAINTS)}
    )
    function = build_problem("probe", _BOX | {"function": UserCode("", {}, live=_model)})
    is_solver = not (steer == "guarded" or isinstance(steer, Scheme))
    methods = [Method("", is_solver, UserCode("", {}, live=steer))]
    if steer == "guarded":
        methods = [Method("", False, base=steer, derivatives=kind) for kind in ("", "differences")]
    for precision in (53, 28):
        batch = Batch(formulas, precision, x0, x0[:0], settings, range(len(same)))
        if not is_solver:
            yield from solve_batch(batch, methods)
        for run in range(len(same)) if is_solver else (2, 3):
            for problem in [formulas, function] if is_solver else [function]:
                yield from solve_batch(replace(batch[run : run + 1], problem=problem), methods)


def bits(*steering: Any) -> str:
    """A hash of what these schemes or solvers give."""
    digest = hashlib.sha256()
    for outcome in (outcome for steer in steering for outcome in _outcomes(steer)):
        traces = outcome.traces
        order = np.lexsort((traces["cycle"], traces["run"]))
        columns = [traces[name][order] for name in _COMPARED] + [outcome.runs["status"]]
        for column in columns:  # the sign of a NaN depends on the CPU
            digest.update(np.where(np.isnan(column), np.nan, column).astype("<f8").tobytes())
    return digest.hexdigest()[:12]


_COMPARED = ["x", "objective", "violation", "constraints", "alpha", "multipliers", "lambda0"]
_COMPARED += ["steps", "evaluations"]


def _steer(s: State) -> None:
    s.alpha, s.multipliers, s.lambda0 = 3 * s.alpha, s.previous_slope / 8 - s.slope, s.f0 - 1


def _solve(evaluate: Any, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    if x[0] in (0, 9):  # a claim of a feasible point, and one of a point that ran away
        return np.array([1e12 * x[0], 2, 0])
    for _ in range(80):
        objective, equalities, inequalities = evaluate(x)
        x = np.clip(x - x * equalities[0] / 64 + (objective - inequalities[0]) / 512, lower, upper)
    return x


# They stand in for code that is not ours, to show what our own part does with it.
ANY_SCHEME = [Scheme(_steer), Scheme(_steer, 2), Scheme(_steer, 3), Scheme(_steer, absolute=True)]
ANY_SOLVER = [_solve]
