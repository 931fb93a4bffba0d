"""The two ways to evaluate a problem. Values are rows: f0, the equalities, the inequalities."""

import ctypes
import math
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from reachstudy import limits
from reachstudy.engine.merit import Form, merit
from reachstudy.engine.outcome import Failure, Status
from reachstudy.engine.search import LANES, MERIT
from reachstudy.engine.simd import WIDTH, Kernel, Rows, Vector
from reachstudy.problems.formula import ARITHMETIC, Program
from reachstudy.problems.problem import Problem
from reachstudy.problems.usercode import describe_error

_VALUES = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)
_MULTIPLIED_POWERS = range(1, 17)  # faster than pow(), and the same on every CPU


class FormulaEvaluator:
    """Compiled formulas, for any number of runs. Evaluating a point again costs next to nothing."""

    failure: Failure | None = None
    halted = False

    def __init__(self, programs: tuple[Program, ...], equalities: int, sign: float) -> None:
        self.programs, self.equalities, self.sign = programs, equalities, sign
        self.constraints = len(programs) - 1
        self._values = Kernel(lambda x, _: self._trace(x))
        self._merits: dict[Form, Kernel] = {}

    def _trace(self, x: Rows) -> list[Vector]:
        objective, *constraints = (_run_program(program, x) for program in self.programs)
        return [objective if self.sign > 0 else -objective, *constraints]

    def merit_pointer(self, form: Form) -> Any:
        def body(x: Rows, parameters: Rows) -> list[Vector]:
            return [merit(self._trace(x), parameters, self.equalities, form, Vector.where)]

        if form not in self._merits:
            self._merits[form] = Kernel(body, LANES, masked=self._is_costly())
        return MERIT(self._merits[form].address)

    def _is_costly(self) -> bool:
        """Whether skipping idle lanes saves more than testing for them costs."""
        names = [name for program in self.programs for name, _ in program]
        return len(names) > 200 or not {*ARITHMETIC, "number", "variable", "pow"} >= set(names)

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        count = x.shape[1]
        columns = (count // WIDTH + 1) * WIDTH
        padded, out = np.zeros((len(x), columns)), np.empty((len(self.programs), columns))
        padded[:, :count] = x
        _VALUES(self._values.address)(padded.ctypes.data, None, None, out.ctypes.data, columns)
        return out[:, :count]

    recall = evaluate


@lru_cache(maxsize=64)
def compile_formulas(
    programs: tuple[Program, ...], equalities: int, sign: float
) -> FormulaEvaluator:
    return FormulaEvaluator(programs, equalities, sign)


def _run_program(program: Program, x: Rows) -> Vector:
    stack: list[Any] = []
    for name, argument in program:
        if name in ("number", "variable"):
            stack.append(argument if name == "number" else x(argument))
        else:
            stack[-argument:] = [_operate(name, x(0).like, *stack[-argument:])]
    return x(0).like(stack[0])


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


class FunctionEvaluator:
    """A Python model, for one run. It is called at counted points and nowhere else.

    The first exception, or the deadline, sets `failure`; after that the model is left alone.
    """

    def __init__(
        self, function: Callable[..., Any], problem: Problem, x0: np.ndarray, deadline: float
    ) -> None:
        self.function, self.sign, self.deadline = function, problem.sign, deadline
        self.n = len(x0)
        self.failure: Failure | None = None
        self.interrupt: BaseException | None = None
        self.equalities = self.constraints = 0
        self._seen: dict[bytes, list[float]] = {}
        self._first: list[float] | None = None
        self._shape: tuple[int, int] | None = None
        # Every run begins by evaluating its start. Doing so now shows the number of constraints.
        self._first = self._call(x0)

    @property
    def halted(self) -> bool:
        return self._first is None and bool(self.failure or self.interrupt)

    def _call(self, x: np.ndarray) -> list[float]:
        values, self._first = self._first, None
        if values is None:
            try:
                values = self._unpack(self.function(x.copy()))
            except (Exception, SystemExit) as error:
                self.failure = Failure(Status.ERROR, describe_error(error))
                return [math.nan] * (1 + self.constraints)
            if time.monotonic() > self.deadline:
                self.failure = Failure(Status.TIMEOUT)
        self._seen[x.tobytes()] = values
        return values

    def _unpack(self, result: Any) -> list[float]:
        parts = result if isinstance(result, tuple | list) else (result, (), ())
        if len(parts) != 3 or parts[0] is None:
            raise TypeError("the function must return (objective, equalities, inequalities)")
        (objective,), equalities, inequalities = map(_floats, parts)
        shape = len(equalities), len(inequalities)
        if self._shape is None:
            if sum(shape) > limits.CONSTRAINTS:
                raise ValueError(f"more constraints than the limit of {limits.CONSTRAINTS}")
            self._shape, self.equalities, self.constraints = shape, shape[0], sum(shape)
        if shape != self._shape:
            raise ValueError(f"the numbers of constraints changed from {self._shape} to {shape}")
        return [self.sign * objective, *equalities, *inequalities]

    def merit_pointer(self, form: Form) -> Any:
        rows = 1 + 3 * self.constraints - self.equalities

        @lru_cache
        def first_lane(address: int, length: int) -> np.ndarray:
            lanes = (ctypes.c_double * (length * LANES)).from_address(address)
            return np.ctypeslib.as_array(lanes)[::LANES]

        def callback(x: int, parameters: int, wanted: int, out: int) -> None:
            flag, result = first_lane(wanted, 1), first_lane(out, 1)
            result[0] = -math.inf
            if self.halted:
                flag[0] = 0
            if flag[0]:
                try:
                    values = self._call(first_lane(x, self.n))
                    parameter = first_lane(parameters, rows).item
                    result[0] = merit(values, parameter, self.equalities, form, _choose)
                except BaseException as interrupt:  # it cannot pass through compiled code
                    self.interrupt = interrupt

        return MERIT(callback)

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._call(x[:, 0]))[:, None]

    def recall(self, x: np.ndarray) -> np.ndarray:
        """The values at the point where a search ended, without calling the model again."""
        if self.interrupt:
            raise self.interrupt
        key = x.tobytes()
        self._seen = {key: self._seen.get(key, [math.nan] * (1 + self.constraints))}
        return np.array(self._seen[key])[:, None]


def _floats(part: Any) -> list[float]:
    if isinstance(part, float):
        return [float(part)]
    array = np.asarray(() if part is None else part)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"the function must return real numbers, not {repr(part)[:60]}")
    return array.astype(float).ravel().tolist()


def _choose(condition: bool, if_true: float, if_false: float) -> float:
    return if_true if condition else if_false


Evaluator = FormulaEvaluator | FunctionEvaluator
