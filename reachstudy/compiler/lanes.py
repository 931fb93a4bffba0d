"""The queue that keeps SIMD lanes full: when a search ends, its lane takes the next run.

The loops here call a kernel through a pointer, so Numba compiles them once for all problems.
Indices are unsigned, or Numba would test each for counting from the end.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from reachstudy.compiler import machine_code

LANES = 64
# It takes the address of a table with a column for each lane, and the number of lanes in use.
KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)

# A search's rows: these, then base, x, lower and upper, then the runs' own parameters.
_CONTROLS = ["step", "step_tolerance", "budget"]
_COUNTS = ["steps", "evaluations", "jumped"]
SCALARS = [*_CONTROLS, *_COUNTS, "unevaluated", "running", "at_base", "at_x"]
_FOUND = tuple(map(SCALARS.index, ("at_base", "step", "steps", "evaluations")))
_BUDGET, _UNEVALUATED, _RUNNING = map(SCALARS.index, ("budget", "unevaluated", "running"))
_BASE = len(SCALARS)
# Rows of 512 bytes would crowd a column into an eighth of the CPU's cache.
ROW_LENGTH = LANES + 8


def _table(rows: int) -> np.ndarray:
    """Zeros that begin on a cache line."""
    memory = np.zeros(rows * ROW_LENGTH + 8)
    first = -memory.ctypes.data // 8 % 8
    return memory[first : first + rows * ROW_LENGTH].reshape(rows, ROW_LENGTH)


def _plain(array: np.ndarray) -> np.ndarray:
    """Any other kind of array would be compiled for again."""
    return np.array(array, float, order="C", copy=None if array.flags.writeable else True)


def search_all(
    sweep: Any,
    starts: np.ndarray,
    parameters: np.ndarray,
    controls: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Search from each column of `starts`, with the rows step, step tolerance and budget.

    Returns the points, and the rows merit, last step, steps and evaluations.
    """
    n, count = starts.shape
    if parameters.shape[1] != count or controls.shape != (3, count):  # Numba checks no bounds
        raise ValueError("the search needs one column for each run")
    table = _table(_BASE + 4 * n + len(parameters))
    table[_BASE + 2 * n : _BASE + 4 * n] = np.concatenate(box)[:, None]
    return _search_all(sweep, table, *map(_plain, (starts, parameters, controls)))


@njit(nogil=True)
def _search_all(sweep: Any, table: Any, starts: Any, parameters: Any, controls: Any) -> Any:
    n, count = starts.shape
    points, found = np.empty((n, count)), np.empty((4, count))
    run_in_lane = np.full(LANES, -1)
    queued, busy = 0, min(count, LANES)  # the busy lanes are always the first ones
    while busy:
        vacant = np.uint64(0)  # a bit for each lane: a branch for each would often be mispredicted
        for each in range(LANES):
            vacant |= np.uint64((table[_RUNNING, each] == 0) & (each < busy)) << np.uint64(each)
        while vacant:
            lane = _highest_bit(vacant)
            vacant ^= np.uint64(1) << lane
            if run_in_lane[lane] >= 0:
                run = np.uint64(run_in_lane[lane])
                for k in range(n):
                    points[k, run] = table[_BASE + k, lane]
                for row in range(4):
                    found[row, run] = table[_FOUND[row], lane]
            if queued == count:  # close the gap, so that the last runs fill whole vectors
                busy -= 1
                run_in_lane[lane] = run_in_lane[busy]
                for row in range(len(table)):
                    table[row, lane] = table[row, busy]
                continue
            run_in_lane[lane], run = queued, np.uint64(queued)
            queued += 1
            for k in range(n):
                table[_BASE + k, lane] = table[_BASE + n + k, lane] = starts[k, run]
            for row in range(len(parameters)):
                table[_BASE + 4 * n + row, lane] = parameters[row, run]
            for row in range(3):
                table[row, lane], table[3 + row, lane] = controls[row, run], 0.0
            table[_UNEVALUATED, lane] = 1.0
            table[_RUNNING, lane] = table[_BUDGET, lane] > 2 * n
        sweep(table.ctypes.data, busy)
    return points, found


@intrinsic
def _highest_bit(typing_context: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = builder.ctlz(arguments[0], ir.IntType(1)(0))
        return builder.sub(zeros.type(63), zeros)

    return types.uint64(types.uint64), emit


def apply_to_all(kernel: Any, x: np.ndarray, results: int) -> np.ndarray:
    """Run a kernel, whose table has the rows of x and then its results, on each column of x."""
    return _apply_to_all(kernel, _table(len(x) + results), _plain(x))


@njit(nogil=True)
def _apply_to_all(kernel: Any, table: Any, x: Any) -> Any:
    n, count = x.shape
    results = np.empty((len(table) - n, count))
    for first in range(0, count, LANES):
        busy = min(LANES, count - first)
        for k in range(n):
            for lane in range(busy):
                table[k, lane] = x[k, np.uint64(first + lane)]
        kernel(table.ctypes.data, busy)
        for row in range(len(results)):
            for lane in range(busy):
                results[row, np.uint64(first + lane)] = table[n + row, lane]
    return results


@cache
def load() -> None:
    def on_no_runs() -> None:
        nothing = np.empty((0, 0))
        search_all(KERNEL(1), nothing, nothing, np.empty((3, 0)), (np.empty(0), np.empty(0)))
        apply_to_all(KERNEL(1), nothing, 1)

    machine_code.load("lanes", [_search_all, _apply_to_all], on_no_runs)
