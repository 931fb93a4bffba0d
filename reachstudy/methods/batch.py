"""A batch of runs on one problem, and the way into the engine."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reachstudy.compiler import load_compiler
from reachstudy.engine.cycles import Runs, Shared, Watch, run_cycles
from reachstudy.engine.interpreted import FunctionEvaluator, ShapeLearnt
from reachstudy.engine.noisy import NoisyEvaluator
from reachstudy.engine.outcome import Columns, Outcome
from reachstudy.engine.state import Evaluator
from reachstudy.engine.vectorized import VectorizedEvaluator
from reachstudy.methods.referee import run_solver
from reachstudy.methods.registry import Method
from reachstudy.problems.problem import Problem


@dataclass(frozen=True)
class Batch:
    problem: Problem
    precision: int
    x0: np.ndarray  # (variables, runs)
    parameters: np.ndarray  # (the problem's parameters, runs)
    settings: Columns  # the other axes that apply, a value for each run
    numbers: range | np.ndarray  # of the runs, where they came from
    watch: Watch | None = None
    gradients: Callable[[np.ndarray], np.ndarray] | None = None  # that its function comes with

    def __len__(self) -> int:
        return self.x0.shape[1]

    def __getitem__(self, runs: slice | np.ndarray) -> "Batch":
        return replace(
            self,
            x0=self.x0[:, runs],
            parameters=self.parameters[:, runs],
            settings={name: values[runs] for name, values in self.settings.items()},
            numbers=pick(self.numbers, runs),
        )

    @property
    def runs(self) -> Runs:
        box = self.problem.box(self.parameters)
        return Runs(self.x0, box, self.settings, self.precision, self.problem.sign, self.watch)


def pick(numbers: range | np.ndarray, runs: slice | np.ndarray) -> range | np.ndarray:
    return numbers[runs] if isinstance(runs, slice) else np.asarray(numbers)[runs]


def runs_in_lockstep(problem: Problem, method: Method) -> bool:
    """Whether many runs cost much less together than one after another."""
    return (problem.code is None or problem.is_vectorized) and not method.is_solver


def runs_outside_code(problem: Problem, method: Method) -> bool:
    """Such runs may crash or hang, so they go to a sandbox, one method at a time."""
    return bool(problem.code or method.code or method.is_solver)


@contextmanager
def evaluating(
    problem: Problem, x0: np.ndarray, parameters: np.ndarray, time_limit: float = math.inf
) -> Iterator[Evaluator]:
    if not problem.code:
        yield load_compiler().FormulaEvaluator(problem, parameters)
        return
    kind = VectorizedEvaluator if problem.is_vectorized else FunctionEvaluator
    with problem.code.loaded() as function:
        yield kind(function, problem, x0, parameters, time.monotonic() + time_limit)


def solve_batch(
    batch: Batch, methods: Sequence[Method], time_limit: float = math.inf
) -> Iterator[Outcome]:
    """An outcome for each method. With several runs of users' code, it may raise OneAtATime."""
    # A model must see every counted evaluation, so its searches are never shared.
    shared: Shared | None = [] if len(methods) > 1 and not batch.problem.code else None
    return (_solve(batch, method, time_limit, shared) for method in methods)


def _solve(batch: Batch, method: Method, time_limit: float, shared: Shared | None) -> Outcome:
    is_noisy = batch.settings["noise"] > 0
    if is_noisy.any() and not is_noisy.all():
        kinds = np.flatnonzero(~is_noisy), np.flatnonzero(is_noisy)
        pieces = [_solve(batch[runs], method, time_limit, None) for runs in kinds]
        return Outcome.joined(pieces).in_order(np.concatenate(kinds))
    with ExitStack() as stack:
        steer = stack.enter_context(method.loaded())
        evaluator = stack.enter_context(
            evaluating(batch.problem, batch.x0, batch.parameters, time_limit)
        )
        if isinstance(evaluator, FunctionEvaluator):
            evaluator.gradients = batch.gradients
        deadline = time.monotonic() + time_limit
        derivatives = method.derivatives or method.usual_derivatives(batch.problem)
        is_exact = derivatives == "exact" or bool(batch.gradients and derivatives)
        if not is_noisy.any():
            return _run(batch, method, steer, evaluator, deadline, is_exact, shared)
        noisy: Any = NoisyEvaluator(evaluator, batch.runs, batch.parameters)
        return noisy.judged_truly(_run(batch, method, steer, noisy, deadline, False, None))


def _run(
    batch: Batch,
    method: Method,
    steer: Any,
    evaluator: Evaluator,
    deadline: float,
    is_exact: bool,
    shared: Shared | None,
) -> Outcome:
    while True:
        with suppress(ShapeLearnt):
            if method.base == "guarded":
                return steer(batch.runs, evaluator, batch.problem, batch.parameters, is_exact)
            if method.is_solver:
                return run_solver(batch.runs, evaluator, steer, deadline, is_exact)
            return run_cycles(batch.runs, evaluator, steer, shared)
