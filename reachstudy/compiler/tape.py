"""A graph as a list of instructions, carried out on a block of runs that stays in the CPU's cache.

It is nearly as quick as a kernel of its own, and takes no time to compile.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from reachstudy.compiler import machine_code
from reachstudy.compiler.lockstep import compiled, lay_out, prefetch, room_for, where
from reachstudy.problems.graph import Graph, operands

_BLOCK, _WIDTH = 256, 8
_LANES = (0,) * _WIDTH
KINDS = [np.dtype(float), np.dtype(np.int64), np.dtype(bool)]
_NAMES = ["+", "-", "*", "/", "min", "max", "<", "<=", "==", "where", "abs", "negate", "sqrt"]
_ADD, _SUB, _MUL, _DIV, _MIN, _MAX, _LT, _LE, _EQ, _WHERE, _ABS, _NEG, _SQRT = range(len(_NAMES))
_LOAD, _STORE = len(_NAMES), len(_NAMES) + 1
Place = tuple[int, int, int]  # which array, which of its rows, and which of KINDS
_DATA = object.__basicsize__  # where an array holds its address: `ctypes.data` takes microseconds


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
                    given = [*map(registers.get, node[1:]), 0, 0][:3]
                    steps.append([_NAMES.index(node[0]), registers[index], *given])
            steps += [[_STORE, registers[index], *place] for place in stores.get(index, [])]
            if index not in last_use and node[0] != "number":
                free.append(registers[index])
        self.steps = np.array(steps, np.int32).reshape(-1, 5)

    def run(self, arrays: Sequence[np.ndarray], runs: int) -> None:
        """They are contiguous and of KINDS. The last axis has each run, or one value for all."""
        load()
        lengths = [array.shape[-1] for array in arrays]
        if not {1, runs}.issuperset(lengths):  # a tape checks no bounds
            raise ValueError("each array needs a column for each run")
        _run(
            self.steps, self.numbers, self.registers, np.array([[*map(id, arrays)], lengths]), runs
        )


@intrinsic
def _pointer(typing_context: Any, address: Any, kind: Any) -> Any:
    result = types.CPointer(kind.dtype)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.inttoptr(given[0], context.get_value_type(result))

    return result(address, kind), emit


@njit(nogil=True, error_model="numpy")
def _run(steps: Any, numbers: Any, registers: int, arrays: Any, runs: int) -> None:
    shapes = ((registers, (min(runs, _BLOCK) + _WIDTH - 1) // _WIDTH),)
    _play(steps, numbers, shapes, room_for(shapes, _LANES), arrays, runs)


@njit(nogil=True, error_model="numpy", _nrt=False)
def _play(steps: Any, numbers: Any, shapes: Any, room: Any, arrays: Any, runs: int) -> None:
    machine_code.loops_are_short()
    (r,) = lay_out(shapes, room, _LANES)
    for register in range(len(numbers)):
        for i in range(r.shape[1]):
            r[register, i] = numbers[register]
    for first in range(0, runs, _BLOCK):
        count = min(_BLOCK, runs - first)
        vectors = (count + _WIDTH - 1) // _WIDTH
        for step in range(len(steps)):
            code, to = steps[step, 0], steps[step, 1]
            a, b, c = steps[step, 2], steps[step, 3], steps[step, 4]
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
            else:
                own = _pointer(
                    np.int64(room.ctypes.data) + 8 * _WIDTH * r.shape[1] * to, np.float64
                )
                array = _pointer(arrays[0, a] + _DATA, np.int64)[0]
                _move(code, own, array, arrays[1, a], c, b, first, count)


@njit(nogil=True, _nrt=False)
def _move(
    code: int, own: Any, array: int, length: int, kind: int, row: int, first: int, count: int
) -> None:
    """Between a register and a stretch of an array's row."""
    start = row * length + first * (length > 1)
    if kind == 0:
        for ahead in range(_BLOCK, _BLOCK + count, 8):  # the CPU cannot follow so many rows itself
            prefetch(array + 8 * (start + ahead))
        _copy(code, own, _pointer(array + 8 * start, np.float64), length, count)
    elif kind == 1:
        _copy(code, own, _pointer(array + 8 * start, np.int64), length, count)
    else:
        _copy(code, own, _pointer(array + start, np.uint8), length, count)


@compiled
def _copy(code: int, own: Any, other: Any, length: int, count: int) -> None:
    if code == _STORE:
        for i in range(count):
            other[i] = own[i]
    elif length == 1:
        for i in range(count):
            own[i] = other[0]
    else:
        for i in range(count):
            own[i] = other[i]


@cache
def load() -> None:
    def on_no_runs() -> None:
        _run(np.empty((0, 5), np.int32), np.empty(0), 0, np.empty((2, 0), int), 0)

    machine_code.load("tape", [_run], on_no_runs)
