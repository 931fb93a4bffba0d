"""A problem's graph as machine code, for any number of runs and cases at once."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from reachstudy.clock import preparing
from reachstudy.compiler import LOCK
from reachstudy.compiler.emit import emit
from reachstudy.compiler.kernel import Kernel, Rows, Table, object_code
from reachstudy.compiler.lanes import SCALARS, apply_to_all, new_table, search_all
from reachstudy.compiler.simd import Vector
from reachstudy.engine.merit import Form, merit
from reachstudy.engine.outcome import Failure
from reachstudy.engine.search import sweep
from reachstudy.engine.state import Found, Held, Searches
from reachstudy.problems.graph import Graph
from reachstudy.problems.problem import Problem

# Unrolling gains a tenth and doubles the time to compile: only for many runs of a small problem.
_MANY_RUNS = 500
_SMALL_PROBLEM = 700  # variables times nodes


def _compile(body: Callable[[Table], None]) -> Kernel:
    with preparing(), LOCK:
        return Kernel(object_code(body))


class _Code:
    """A problem's kernels. Its parameters are rows of their tables, so all cases share them."""

    def __init__(self, graph: Graph, equalities: int, sign: float, n: int, parameters: int) -> None:
        self.graph, self.sign, self.n, self.parameters = graph, sign, n, parameters
        self.shape = equalities, len(graph.outputs) - 1
        self.values = _compile(self._emit_values)
        self._sweeps: dict[tuple[Form, int, bool], Kernel] = {}

    def sweep(self, form: Form, directions: int, runs: int) -> Kernel:
        unroll = self.n * len(self.graph.nodes) <= _SMALL_PROBLEM and runs >= _MANY_RUNS
        key = form, directions, unroll or (form, directions, True) in self._sweeps
        if key not in self._sweeps:
            # Never replaced: another thread may be running the kernel that came first.
            self._sweeps.setdefault(key, _compile(lambda table: self._emit_sweep(table, *key)))
        return self._sweeps[key]

    def _emit(self, table: Table, x: Any, parameter: Callable[[int], Vector]) -> Iterator[Vector]:
        for index, value in enumerate(emit(self.graph, table, x, parameter)):
            yield -value if index == 0 and self.sign < 0 else value

    def _emit_values(self, table: Table) -> None:
        values = self._emit(table, table, lambda k: table.reread(self.n + k))
        for row, value in enumerate(values, self.n + self.parameters):
            table[row] = value

    def _emit_sweep(self, table: Table, form: Form, directions: int, unroll: bool) -> None:
        def merit_at(x: Sequence[Vector], wanted: Vector) -> Vector:
            values = self._emit(table, x, lanes.own)
            return merit(
                values, lambda k: lanes.own(self.parameters + k), self.shape, form, Vector.where
            )

        lanes: Any = _Lanes(table, self.n, directions, unroll)
        sweep(lanes, merit_at, Vector.where)


_code = lru_cache(maxsize=64)(_Code)


class FormulaEvaluator:
    failure: Failure | None = None
    halted = False

    def __init__(self, problem: Problem, parameters: np.ndarray) -> None:
        """`parameters` has a column for each run."""
        shape = problem.equalities, problem.sign, len(problem.variables), len(parameters)
        with LOCK:
            self.code = _code(problem.graph, *shape)
        self.parameters, (self.equalities, self.constraints) = parameters, self.code.shape
        self.undefined: dict[int, str] = {}

    def evaluate(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        return apply_to_all(
            self.code.values.function, x, self.parameters, runs, 1 + self.constraints
        )

    def at(self, run: int) -> Callable[[Any], list[float]]:
        n, first = self.code.n, self.code.n + len(self.parameters)
        table = new_table(first + 1 + self.constraints)
        table[n:first, 0], address = self.parameters[:, run], table.ctypes.data
        inputs, outputs = table[:n, 0], table[first:, 0]

        def values(x: Any) -> list[float]:
            inputs[:] = x
            self.code.values.function(address, 1)
            return outputs.tolist()

        return values

    def search(self, searches: Searches) -> Found:
        form, x, parameters, directions, controls, box, runs = searches
        cases = self.parameters.take(runs, axis=1)
        has_more = len(directions) or len(cases)
        rows = np.concatenate([*directions, cases, parameters]) if has_more else parameters
        kernel = self.code.sweep(form, len(directions), len(runs)).function
        points, results, counts, made, held = search_all(kernel, x, rows, controls, box)
        values = self.evaluate(held, runs.repeat(counts) if len(cases) else runs)
        return Found(
            points, results, self.evaluate(points, runs), Held(counts, np.vstack([made, values]).T)
        )


class _Lanes:
    """A table's rows under the names that the search uses, laid out as in `lanes.py`."""

    def __init__(self, table: Table, n: int, directions: int, unroll: bool) -> None:
        sizes = dict.fromkeys(("base", "x", "lower", "upper"), n) | {"directions": directions * n}
        first = len(SCALARS)
        for name, size in sizes.items():
            vars(self)[name], first = Rows(table, first, size), first + size
        vars(self)["own"] = lambda row: table.reread(first + row)
        vars(self).update(table=table, each=table.unrolled if unroll else table.loop)

    def __getattr__(self, name: str) -> Any:
        return self.table[SCALARS.index(name)]

    def __setattr__(self, name: str, value: Vector) -> None:
        self.table[SCALARS.index(name)] = value
