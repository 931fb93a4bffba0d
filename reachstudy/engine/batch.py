"""A batch of runs on one problem, and the way into the engine."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from reachstudy.engine.methods import BUILT_IN, Method
from reachstudy.engine.outcome import Columns, Outcome
from reachstudy.engine.rivals import run_solver
from reachstudy.problems.problem import Problem


@dataclass(frozen=True)
class Batch:
    problem: Problem
    precision: int
    x0: np.ndarray  # (variables, runs)
    settings: Columns  # the other axes that apply, a value for each run

    def __len__(self) -> int:
        return self.x0.shape[1]

    def __getitem__(self, runs: slice | np.ndarray) -> "Batch":
        settings = {name: values[runs] for name, values in self.settings.items()}
        return replace(self, x0=self.x0[:, runs], settings=settings)

    def singles(self) -> Iterator["Batch"]:
        return (self[run : run + 1] for run in range(len(self)))


def runs_in_lockstep(problem: Problem, method: Method) -> bool:
    """Python models and outside solvers take one run at a time."""
    return problem.code is None and not method.is_solver


def solve_batch(
    batch: Batch, methods: Sequence[Method], time_limit: float = math.inf
) -> Iterator[Outcome]:
    """An outcome for each method. The batch must be a single run unless they run in lock-step."""
    # Numba takes long to import, and the process that plans a sweep never needs it.
    from reachstudy.engine.cycles import run_cycles
    from reachstudy.engine.evaluators import Evaluator, FunctionEvaluator, compile_formulas

    problem = batch.problem
    first_searches: dict[Any, Any] = {}
    for method in methods:
        with ExitStack() as loaded:
            steer = loaded.enter_context(method.code.loaded()) if method.code else None
            steer = steer or BUILT_IN[method.name]
            evaluator: Evaluator
            if problem.code:
                model = loaded.enter_context(problem.code.loaded())
                deadline = time.monotonic() + time_limit
                evaluator = FunctionEvaluator(model, problem, batch.x0[:, 0], deadline)
                first_searches = {}  # a model sees every counted evaluation
            else:
                deadline = time.monotonic() + time_limit
                evaluator = compile_formulas(problem.programs, problem.equalities, problem.sign)
            run = (problem, evaluator, steer, batch.x0, batch.settings, batch.precision)
            if method.is_solver:
                outcome = run_solver(*run, deadline)
            else:
                outcome = run_cycles(*run, first_searches)
        yield outcome


def warm_up(method: Method | None = None) -> None:
    """Import and compile what the first run would, so that this is not timed as part of it."""
    import_module("reachstudy.engine.cycles")
    if method and method.is_solver:
        import_module("scipy.optimize")
    else:
        import_module("reachstudy.engine.search").load()
