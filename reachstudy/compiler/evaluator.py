"""A problem's graph as machine code, for any number of runs and cases at once."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from reachstudy.clock import preparing
from reachstudy.compiler import LOCK
from reachstudy.compiler.derivatives import Derivatives
from reachstudy.compiler.emit import emit
from reachstudy.compiler.functions import Function, compiled
from reachstudy.compiler.kernel import Kernel, Rows, Table, compile_kernel
from reachstudy.compiler.lanes import SCALARS, search_all
from reachstudy.compiler.simd import Vector
from reachstudy.engine.merit import Form, merit
from reachstudy.engine.outcome import Failure
from reachstudy.engine.search import sweep
from reachstudy.engine.state import Exact, Found, Held, Searches
from reachstudy.graph.derivatives import expand
from reachstudy.graph.graph import Graph
from reachstudy.problems.problem import Problem

# Unrolling gains a tenth and doubles the time to compile: only for many runs of a small problem.
_MANY_RUNS = 500
_SMALL_PROBLEM = 700  # variables times nodes


class _Code:
    """A problem's kernels. Its parameters are rows of their tables, so all cases share them."""

    def __init__(self, graph: Graph, equalities: int, sign: float, n: int, parameters: int) -> None:
        self.graph, self.sign, self.n, self.parameters = graph, sign, n, parameters
        self.shape = equalities, len(graph.outputs) - 1
        self._sweeps: dict[tuple[Form, int, bool], Kernel] = {}

    @cached_property
    def values(self) -> Function:
        return compiled(self.graph, self.n, self.parameters)

    def sweep(self, form: Form, sizes: int, runs: int) -> Kernel:
        unroll = self.n * len(self.graph.nodes) <= _SMALL_PROBLEM and runs >= _MANY_RUNS
        key = form, sizes, unroll or (form, sizes, True) in self._sweeps
        if key not in self._sweeps:
            # Never replaced: another thread may be running the kernel that came first.
            self._sweeps.setdefault(
                key, compile_kernel(lambda table: self._emit_sweep(table, *key))
            )
        return self._sweeps[key]

    def _emit_sweep(self, table: Table, form: Form, sizes: int, unroll: bool) -> None:
        def merit_at(x: Sequence[Vector], wanted: Vector) -> Vector:
            outputs = emit(self.graph, table, x.__getitem__, lanes.own)
            values = (-v if k == 0 and self.sign < 0 else v for k, v in enumerate(outputs))
            return merit(
                values, lambda k: lanes.own(self.parameters + k), self.shape, form, Vector.where
            )

        lanes: Any = _Lanes(table, self.n, sizes, unroll)
        sweep(lanes, merit_at, Vector.where)


_code = lru_cache(maxsize=64)(_Code)


@lru_cache(maxsize=64)
def _derivatives(graph: Graph, n: int, parameters: int, has_hessian: bool) -> Derivatives:
    expansion = expand(graph, n, curved=graph if has_hessian else None)
    return Derivatives(expansion, n, len(graph.outputs), parameters)


class FormulaEvaluator:
    failure: Failure | None = None
    halted, residuals = False, 0

    def __init__(self, problem: Problem, parameters: np.ndarray) -> None:
        """`parameters` has a column for each run."""
        shape = problem.equalities, problem.sign, len(problem.variables), len(parameters)
        with LOCK:
            self.code = _code(problem.graph, *shape)
        self.parameters, (self.equalities, self.constraints) = parameters, self.code.shape
        self.undefined: dict[int, str] = {}

    def evaluate(self, x: np.ndarray, runs: np.ndarray, with_residuals: bool = False) -> np.ndarray:
        values = self.code.values(x, self.parameters, runs)
        if self.code.sign < 0:
            np.negative(values[0], out=values[0])
        return values

    def at(self, run: int) -> Callable[[Sequence[float]], list[float]]:
        outputs = self.code.values.at(self.parameters[:, run])

        def values(x: Sequence[float]) -> list[float]:
            found = outputs(x)
            return found if self.code.sign > 0 else [-found[0], *found[1:]]

        return values

    def derivatives(self, run: int, has_hessian: bool) -> Exact:
        code, runs = self.code, np.array([run])
        with preparing():
            derivatives = _derivatives(code.graph, code.n, len(self.parameters), has_hessian)
        functions, expansion = 1 + self.constraints, derivatives.expansion
        signs = np.append(-code.sign, np.ones(self.constraints))

        def matrix(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
            entries = derivatives(x[:, None], (signs * weights)[:, None], self.parameters, runs)
            (whole,) = expansion.as_matrices(entries, (functions + code.n, code.n))
            return whole[functions:] if has_hessian else signs[:, None] * whole[:functions]

        return Exact(matrix, expansion.evaluations(code.graph))

    def search(self, searches: Searches) -> Found:
        form, x, parameters, sizes, controls, box, runs = searches
        cases = self.parameters.take(runs, axis=1)
        has_more = len(sizes) or len(cases)
        rows = np.concatenate([sizes, cases, parameters]) if has_more else parameters
        kernel = self.code.sweep(form, len(sizes), len(runs)).address
        points, results, counts, made, held = search_all(kernel, x, rows, controls, box)
        values = self.evaluate(held, runs.repeat(counts) if len(cases) else runs)
        return Found(
            points, results, self.evaluate(points, runs), Held(counts, np.vstack([made, values]).T)
        )


class _Lanes:
    """A table's rows under the names that the search uses, laid out as in `lanes.py`."""

    def __init__(self, table: Table, n: int, sizes: int, unroll: bool) -> None:
        counts = dict.fromkeys(("base", "x", "lower", "upper"), n) | {"sizes": sizes}
        first = len(SCALARS)
        for name, size in counts.items():
            vars(self)[name], first = Rows(table, first, size), first + size
        vars(self)["own"] = lambda row: table.reread(first + row)
        vars(self).update(table=table, each=table.unrolled if unroll else table.loop)

    def __getattr__(self, name: str) -> Any:
        return self.table[SCALARS.index(name)]

    def __setattr__(self, name: str, value: Vector) -> None:
        self.table[SCALARS.index(name)] = value
