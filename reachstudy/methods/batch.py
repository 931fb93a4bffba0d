"""A batch of runs on one problem, and the way into the engine."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from reachstudy.compiler import load_compiler
from reachstudy.engine.cycles import Shared, run_cycles
from reachstudy.engine.interpreted import FunctionEvaluator
from reachstudy.engine.outcome import Columns, Outcome
from reachstudy.engine.state import Evaluator
from reachstudy.methods.referee import run_solver
from reachstudy.methods.registry import BUILT_IN, Method
from reachstudy.problems.problem import Problem


@dataclass(frozen=True)
class Batch:
    problem: Problem
    precision: int
    x0: np.ndarray  # (variables, runs)
    settings: Columns  # the other axes that apply, a value for each run
    numbers: range | np.ndarray  # of the runs, where they came from

    def __len__(self) -> int:
        return self.x0.shape[1]

    def __getitem__(self, runs: slice | np.ndarray) -> "Batch":
        settings = {name: values[runs] for name, values in self.settings.items()}
        return replace(
            self, x0=self.x0[:, runs], settings=settings, numbers=pick(self.numbers, runs)
        )

    def singles(self) -> Iterator["Batch"]:
        return (self[run : run + 1] for run in range(len(self)))


def pick(numbers: range | np.ndarray, runs: slice | np.ndarray) -> range | np.ndarray:
    return numbers[runs] if isinstance(runs, slice) else np.asarray(numbers)[runs]


def runs_in_lockstep(problem: Problem, method: Method) -> bool:
    """Python models and outside solvers take one run at a time."""
    return problem.code is None and not method.is_solver


def runs_outside_code(problem: Problem, method: Method) -> bool:
    """Such runs may crash or hang, so they go to a sandbox, one method at a time."""
    return bool(problem.code or method.code or method.is_solver)


def solve_batch(
    batch: Batch, methods: Sequence[Method], time_limit: float = math.inf
) -> Iterator[Outcome]:
    """An outcome for each method. The batch must be a single run unless they run in lock-step."""
    # A model must see every counted evaluation, so its searches are never shared.
    shared: Shared | None = [] if len(methods) > 1 and not batch.problem.code else None
    return (_solve(batch, method, time_limit, shared) for method in methods)


def _solve(batch: Batch, method: Method, time_limit: float, shared: Shared | None) -> Outcome:
    problem = batch.problem
    with ExitStack() as loaded:
        steer = loaded.enter_context(method.code.loaded()) if method.code else BUILT_IN[method.name]
        evaluator: Evaluator
        if problem.code:
            model = loaded.enter_context(problem.code.loaded())
            deadline = time.monotonic() + time_limit
            evaluator = FunctionEvaluator(model, problem, batch.x0[:, 0], deadline)
        else:
            evaluator = load_compiler().compile_formulas(problem)
            deadline = time.monotonic() + time_limit
        run = (problem, evaluator, steer, batch.x0, batch.settings, batch.precision)
        return run_solver(*run, deadline) if method.is_solver else run_cycles(*run, shared)
