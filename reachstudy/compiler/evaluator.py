"""A formula problem as machine code, for any number of runs at once."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from reachstudy.clock import preparing
from reachstudy.compiler import LOCK
from reachstudy.compiler.kernel import Kernel, Rows, Table
from reachstudy.compiler.lanes import SCALARS, apply_to_all, search_all
from reachstudy.compiler.simd import Vector
from reachstudy.engine.merit import Form, merit
from reachstudy.engine.outcome import Failure
from reachstudy.engine.search import sweep
from reachstudy.engine.state import Found, Searches
from reachstudy.problems.formula import ARITHMETIC, Program
from reachstudy.problems.problem import Problem

_MULTIPLIED_POWERS = range(1, 17)  # faster than pow(), and the same on every CPU
# Unrolling gains a tenth and doubles the time to compile: only for many runs of a small problem.
_MANY_RUNS = 500
_SMALL_PROBLEM = 1000  # variables times the formulas' length


def _compile(body: Callable[[Table], None]) -> Kernel:
    with preparing(), LOCK:
        return Kernel(body)


class FormulaEvaluator:
    failure: Failure | None = None
    halted = False

    def __init__(self, programs: tuple[Program, ...], equalities: int, sign: float, n: int) -> None:
        self.programs, self.equalities, self.sign, self.n = programs, equalities, sign, n
        self.constraints = len(programs) - 1
        self._values = _compile(self._emit_values)
        self._sweeps: dict[tuple[Form, int, bool], Kernel] = {}
        self._is_small = n * sum(map(len, programs)) <= _SMALL_PROBLEM

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        return apply_to_all(self._values.function, x, len(self.programs))

    recall = evaluate  # which costs next to nothing

    def search(self, searches: Searches) -> Found:
        form, x, parameters, directions, controls, box = searches
        rows = np.concatenate([*directions, parameters]) if len(directions) else parameters
        unroll = self._is_small and x.shape[1] >= _MANY_RUNS
        key = form, len(directions), unroll or (form, len(directions), True) in self._sweeps
        if key not in self._sweeps:
            # Never replaced: another thread may be running the kernel that came first.
            self._sweeps.setdefault(key, _compile(lambda table: self._emit_sweep(table, *key)))
        return search_all(self._sweeps[key].function, x, rows, controls, box)

    def _trace(self, table: Table, x: Any) -> Iterator[Vector]:
        """One value at a time, so that each can be used up before the next takes a register."""
        for index, program in enumerate(self.programs):
            value = _run_program(program, x, table)
            yield -value if index == 0 and self.sign < 0 else value

    def _emit_values(self, table: Table) -> None:
        for row, value in enumerate(self._trace(table, table), self.n):
            table[row] = value

    def _emit_sweep(self, table: Table, form: Form, directions: int, unroll: bool) -> None:
        def merit_at(x: Sequence[Vector], wanted: Vector) -> Vector:
            shape = self.equalities, self.constraints
            return merit(self._trace(table, x), lanes.parameter, shape, form, Vector.where)

        lanes: Any = _Lanes(table, self.n, directions, unroll)
        sweep(lanes, merit_at, Vector.where)


class _Lanes:
    """A table's rows under the names that the search uses, laid out as in `lanes.py`."""

    def __init__(self, table: Table, n: int, directions: int, unroll: bool) -> None:
        sizes = dict.fromkeys(("base", "x", "lower", "upper"), n) | {"directions": directions * n}
        first = len(SCALARS)
        for name, size in sizes.items():
            vars(self)[name], first = Rows(table, first, size), first + size
        vars(self)["parameter"] = lambda row: table.reread(first + row)
        vars(self).update(table=table, each=table.unrolled if unroll else table.loop)

    def __getattr__(self, name: str) -> Any:
        return self.table[SCALARS.index(name)]

    def __setattr__(self, name: str, value: Vector) -> None:
        self.table[SCALARS.index(name)] = value


def compile_formulas(problem: Problem) -> FormulaEvaluator:
    return _compiled(problem.programs, problem.equalities, problem.sign, len(problem.variables))


_compiled = lru_cache(maxsize=64)(FormulaEvaluator)


def _run_program(program: Program, x: Any, table: Table) -> Vector:
    stack: list[Any] = []
    as_vector = x[0].like
    for name, argument in program:
        if name in ("number", "variable"):
            stack.append(argument if name == "number" else x[argument])
        else:
            stack[-argument:] = [_operate(name, as_vector, *stack[-argument:])]
            table.keep_short()
    return as_vector(stack[0])


def _operate(name: str, as_vector: Callable[[Any], Vector], *operands: Any) -> Vector:
    if name in ARITHMETIC:
        return ARITHMETIC[name](*operands)
    first, *others = map(as_vector, operands)
    if name in ("min", "max"):
        takes_second = others[0] < first if name == "min" else first < others[0]
        return others[0].is_nan().where(others[0], takes_second.where(others[0], first))
    exponent = operands[-1]
    if name == "pow" and isinstance(exponent, float) and abs(exponent) in _MULTIPLIED_POWERS:
        product = first
        for _ in range(abs(int(exponent)) - 1):
            product = product * first
        return product if exponent > 0 else 1.0 / product
    return first.call("fabs" if name == "abs" else name, *others)
