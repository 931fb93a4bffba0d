"""A graph as a list of instructions, carried out on a block of runs that stays in the CPU's cache.

Unlike a kernel, it takes no time to compile.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from reachstudy.compiler import machine_code
from reachstudy.compiler.lane_arrays import lay_out, prefetch, room_for
from reachstudy.compiler.lockstep import compiled, where
from reachstudy.problems.graph import Graph, operands

_BLOCK = 256  # runs: enough to pay for choosing each instruction
_LANES = (0,) * 8
_NAMES = ["+", "-", "*", "/", "min", "max", "<", "<=", "==", "where", "abs", "negate", "sqrt"]
_ADD, _SUB, _MUL, _DIV, _MIN, _MAX, _LT, _LE, _EQ, _WHERE, _ABS, _NEG, _SQRT = range(len(_NAMES))
_LOAD, _STORE = len(_NAMES), len(_NAMES) + 1
_DATA = object.__basicsize__  # where NumPy's C interface has an array's address; `ctypes` is slow
KINDS = [np.dtype(float), np.dtype(np.int64), np.dtype(bool)]
Place = tuple[int, int, int]  # which array, which of its rows, and which of KINDS


class Tape:
    def __init__(self, graph: Graph, sources: Sequence[Place], targets: Sequence[Place]) -> None:
        """Variable k is read from `sources[k]`, and output k is written to `targets[k]`."""
        numbers = [index for index, node in enumerate(graph.nodes) if node[0] == "number"]
        self.numbers = np.array([graph.nodes[index][1] for index in numbers], float)
        registers = {index: register for register, index in enumerate(numbers)}
        last_use = {k: index for index, node in enumerate(graph.nodes) for k in operands(node)}
        stores: dict[int, list[Place]] = {}
        for output, target in zip(graph.outputs, targets, strict=True):
            stores.setdefault(output, []).append(target)
        steps, free, self.registers = [], list[int](), len(numbers)
        for index, node in enumerate(graph.nodes):
            if node[0] != "number":
                ended = {registers[k] for k in operands(node) if last_use[k] == index}
                free += [register for register in ended if register >= len(numbers)]
                registers[index] = free.pop() if free else self.registers
                self.registers = max(self.registers, registers[index] + 1)
                if node[0] == "variable":
                    steps.append([_LOAD, registers[index], *sources[node[1]]])
                else:
                    given = [*(registers[k] for k in node[1:]), 0, 0][:3]
                    steps.append([_NAMES.index(node[0]), registers[index], *given])
            steps += [[_STORE, registers[index], *place] for place in stores.get(index, [])]
            if index not in last_use and node[0] != "number":
                free.append(registers[index])
        self.steps = np.array(steps, np.int32).reshape(-1, 5)

    def run(self, arrays: Sequence[np.ndarray], runs: int) -> None:
        """They must be contiguous. An input's last axis may have one value for all runs."""
        load()
        lengths = [array.shape[-1] for array in arrays]
        if not {1, runs}.issuperset(lengths):  # Numba checks no bounds
            raise ValueError("each array needs a column for each run")
        table = np.array([[*map(id, arrays)], lengths])
        _run(self.steps, self.numbers, self.registers, table, runs)


@njit(nogil=True, error_model="numpy")
def _run(steps: Any, numbers: Any, registers: int, table: Any, runs: int) -> None:
    shapes = ((registers, (min(runs, _BLOCK) - 1) // len(_LANES) + 1),)
    _run_blocks(steps, numbers, shapes, room_for(shapes, _LANES), table, runs)


@njit(nogil=True, error_model="numpy", _nrt=False)
def _run_blocks(steps: Any, numbers: Any, shapes: Any, room: Any, table: Any, runs: int) -> None:
    machine_code.loops_are_short()
    (r,) = lay_out(shapes, room, _LANES)
    for register in range(len(numbers)):
        for i in range(r.shape[1]):
            r[register, i] = numbers[register]
    for first in range(0, runs, _BLOCK):
        count = min(_BLOCK, runs - first)
        for step in range(len(steps)):
            code, to = steps[step, 0], steps[step, 1]
            a, b, c = steps[step, 2], steps[step, 3], steps[step, 4]
            if code < _LOAD:
                _operate(code, r, to, a, b, c, (count - 1) // len(_LANES) + 1)
            else:
                offset = to * r.shape[1] * room.strides[0]
                register = _pointer(np.int64(room.ctypes.data) + offset, np.float64)
                array, length = _pointer(table[0, a] + _DATA, np.int64)[0], table[1, a]
                _move(code, register, array, c, b * length + first * (length > 1), length, count)


@compiled
def _operate(code: int, r: Any, to: int, a: int, b: int, c: int, vectors: int) -> None:
    machine_code.loops_are_short()
    if code == _ADD:
        for i in range(vectors):
            r[to, i] = r[a, i] + r[b, i]
    elif code == _SUB:
        for i in range(vectors):
            r[to, i] = r[a, i] - r[b, i]
    elif code == _MUL:
        for i in range(vectors):
            r[to, i] = r[a, i] * r[b, i]
    elif code == _DIV:
        for i in range(vectors):
            r[to, i] = r[a, i] / r[b, i]
    elif code == _MIN:
        for i in range(vectors):
            r[to, i] = where(r[b, i] != r[b, i], r[b, i], min(r[a, i], r[b, i]))
    elif code == _MAX:
        for i in range(vectors):
            r[to, i] = where(r[b, i] != r[b, i], r[b, i], max(r[a, i], r[b, i]))
    elif code == _LT:
        for i in range(vectors):
            r[to, i] = where(r[a, i] < r[b, i], 1, 0)
    elif code == _LE:
        for i in range(vectors):
            r[to, i] = where(r[a, i] <= r[b, i], 1, 0)
    elif code == _EQ:
        for i in range(vectors):
            r[to, i] = where(r[a, i] == r[b, i], 1, 0)
    elif code == _WHERE:
        for i in range(vectors):
            r[to, i] = where(r[a, i] != 0, r[b, i], r[c, i])
    elif code == _ABS:
        for i in range(vectors):
            r[to, i] = abs(r[a, i])
    elif code == _NEG:
        for i in range(vectors):
            r[to, i] = -r[a, i]
    elif code == _SQRT:
        for i in range(vectors):
            r[to, i] = math.sqrt(r[a, i])


@njit(nogil=True, _nrt=False)
def _move(
    code: int, register: Any, array: int, kind: int, start: int, length: int, count: int
) -> None:
    """Between a register and a stretch of an array's row."""
    if kind == 0:
        for ahead in range(_BLOCK, _BLOCK + count, 8):
            prefetch(array + 8 * (start + ahead))
        _copy(code, register, _pointer(array + 8 * start, np.float64), length, count)
    elif kind == 1:
        _copy(code, register, _pointer(array + 8 * start, np.int64), length, count)
    else:
        _copy(code, register, _pointer(array + start, np.uint8), length, count)


@compiled
def _copy(code: int, register: Any, row: Any, length: int, count: int) -> None:
    if code == _STORE:
        for i in range(count):
            row[i] = register[i]
    elif length == 1:
        for i in range(count):
            register[i] = row[0]
    else:
        for i in range(count):
            register[i] = row[i]


@intrinsic
def _pointer(typing_context: Any, address: Any, kind: Any) -> Any:
    result = types.CPointer(kind.dtype)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.inttoptr(given[0], context.get_value_type(result))

    return result(address, kind), emit


@cache
def load() -> None:
    def on_no_runs() -> None:
        _run(np.empty((0, 5), np.int32), np.empty(0), 0, np.empty((2, 0), int), 0)

    machine_code.load("tape", [_run], on_no_runs)
