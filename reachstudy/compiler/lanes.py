"""The queue that keeps SIMD lanes full: when a search ends, its lane takes the next run.

The loops here call a kernel through a pointer, so Numba compiles them once for all problems.
Indices are unsigned, or Numba would test each for counting from the end.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from reachstudy.compiler import machine_code
from reachstudy.compiler.jit import inlined
from reachstudy.engine.progress import is_due

LANES = 64
KERNEL, CALLS = range(2)  # the first words of a tape: the address of what runs it, and how often

# A search's rows: these, then base, x, lower and upper, then the runs' own parameters.
_CONTROLS = ["step", "step_tolerance", "budget", "before"]
_COUNTS = ["steps", "evaluations", "jumped"]
SCALARS = [*_CONTROLS, *_COUNTS, "unevaluated", "running", "at_base", "at_x", "recorded"]
_FOUND = tuple(map(SCALARS.index, ("at_base", "step", "steps", "evaluations")))
_BUDGET, _BEFORE, _STEPS, _EVALUATIONS, _UNEVALUATED, _RUNNING, _RECORDED = map(
    SCALARS.index,
    ("budget", "before", "steps", "evaluations", "unevaluated", "running", "recorded"),
)
_BASE = len(SCALARS)
_is_due = njit(is_due)
# Rows of 512 bytes would crowd a column into an eighth of the CPU's cache.
ROW_LENGTH = LANES + 8


def aligned_zeros(rows: int, length: int) -> np.ndarray:
    """They begin on a cache line."""
    memory = np.zeros(rows * length + 8)
    first = -memory.__array_interface__["data"][0] // 8 % 8
    return memory[first : first + rows * length].reshape(rows, length)


def new_table(rows: int) -> np.ndarray:
    return aligned_zeros(rows, ROW_LENGTH)


@intrinsic
def _call(typing_context: Any, kernel: Any, table: Any, lanes: Any, tape: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 3)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.void(*[types.int64] * 4), emit


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.IntType(64).as_pointer())

    return types.CPointer(types.int64)(types.int64), emit


@inlined
def run(tape: int, table: np.ndarray, lanes: int) -> None:
    """The function whose tape is at this address, in the table's first lanes."""
    words = _pointer(tape)
    words[CALLS] += 1
    _call(words[KERNEL], table.ctypes.data, lanes, tape)


def plain(array: np.ndarray) -> np.ndarray:
    """Any other kind of array would be compiled for again."""
    return np.array(array, float, order="C", copy=None if array.flags.writeable else True)


def search_all(
    sweep: int,
    starts: np.ndarray,
    parameters: np.ndarray,
    controls: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, ...]:
    """Search from each column of `starts`.

    Returns the points; the rows merit, last step, steps and evaluations; how many points each run
    recorded on its way; and for all of those, the evaluations made and the points.
    """
    n, count = starts.shape
    if parameters.shape[1] != count or controls.shape != (4, count):  # Numba checks no bounds
        raise ValueError("the search needs one column for each run")
    table, bounds = new_table(_BASE + 4 * n + len(parameters)), np.concatenate(box)
    if bounds.shape[1] == 1:
        table[_BASE + 2 * n : _BASE + 4 * n] = bounds
    else:
        parameters = np.concatenate([bounds, parameters])
    *found, records = _search_all(sweep, table, *map(plain, (starts, parameters, controls)))
    return *found, records[0], records[1:]


@njit(nogil=True)
def _search_all(
    sweep: int, table: np.ndarray, starts: np.ndarray, parameters: np.ndarray, controls: np.ndarray
) -> Any:
    n, count = starts.shape
    points, found = np.empty((n, count)), np.empty((4, count))
    counts = np.zeros(count, np.int64)
    records = np.empty((16 * count + 2 * LANES, n + 2))
    recorded = 0
    run_in_lane, first = np.full(LANES, -1), len(table) - len(parameters)
    queued, busy = 0, min(count, LANES)  # the busy lanes are always the first ones
    while busy:
        if recorded + 2 * LANES > len(records):
            records = _doubled(records)
        # A bit for each lane: a branch for each would often be mispredicted.
        vacant, due = np.uint64(0), np.uint64(0)
        for each in range(LANES):
            is_running = table[_RUNNING, each] > 0
            made = table[_BEFORE, each] + table[_EVALUATIONS, each]
            is_late = _is_due(made, table[_RECORDED, each], n)
            vacant |= np.uint64(~is_running & (each < busy)) << np.uint64(each)
            due |= np.uint64(is_running & is_late & (each < busy)) << np.uint64(each)
        while due:
            lane = _highest_bit(due)
            due ^= np.uint64(1) << lane
            table[_RECORDED, lane] = table[_BEFORE, lane] + table[_EVALUATIONS, lane]
            _record(records, recorded, run_in_lane[lane], table[_RECORDED, lane], table, lane)
            recorded += 1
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
                table[first + row, lane] = parameters[row, run]
            for row in range(4):
                table[row, lane], table[_STEPS + row, lane] = controls[row, run], 0.0
            table[_UNEVALUATED, lane], table[_RECORDED, lane] = 1.0, table[_BEFORE, lane]
            table[_RUNNING, lane] = table[_BUDGET, lane] > 2 * n
            if table[_BEFORE, lane] == 0:
                _record(records, recorded, run_in_lane[lane], 1.0, table, lane)
                recorded += 1
        _call(sweep, table.ctypes.data, busy, 0)
    return points, found, counts, _by_run(records[:recorded], counts)


@njit(inline="always")
def _record(
    records: np.ndarray, place: int, run: int, made: int, table: np.ndarray, lane: int
) -> None:
    row = np.uint64(place)
    records[row, 0], records[row, 1] = run, made
    for k in range(records.shape[1] - 2):
        records[row, 2 + k] = table[_BASE + k, lane]


@njit
def _doubled(records: np.ndarray) -> np.ndarray:
    longer = np.empty((2 * len(records), records.shape[1]))
    for row in range(len(records)):
        for k in range(records.shape[1]):
            longer[row, k] = records[row, k]
    return longer


@njit
def _by_run(records: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A counting sort, which fills `counts` and leaves the runs' numbers out."""
    for row in range(len(records)):
        counts[np.uint64(records[row, 0])] += 1
    places, total = np.empty(len(counts), np.uint64), 0
    for run in range(len(counts)):
        places[run], total = total, total + counts[run]
    ordered = np.empty((records.shape[1] - 1, len(records)))
    for row in range(len(records)):
        whose = np.uint64(records[row, 0])
        for k in range(len(ordered)):
            ordered[k, places[whose]] = records[row, 1 + k]
        places[whose] += np.uint64(1)
    return ordered


@intrinsic
def _highest_bit(typing_context: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = builder.ctlz(arguments[0], ir.IntType(1)(0))
        return builder.sub(zeros.type(63), zeros)

    return types.uint64(types.uint64), emit


def apply_to_all(
    tape: int, table: np.ndarray, x: np.ndarray, parameters: np.ndarray, runs: np.ndarray, rows: int
) -> np.ndarray:
    """A function of each column of x. Its table has x, that run's parameters, and then its rows."""
    if len(parameters) and len(runs) != x.shape[1]:
        raise ValueError("each point needs the number of its run")
    runs = np.require(runs, int, ["C", "W"])
    return _apply_to_all(tape, table, plain(x), plain(parameters), runs, rows)


@njit(nogil=True)
def _apply_to_all(
    tape: int, table: np.ndarray, x: np.ndarray, parameters: np.ndarray, runs: np.ndarray, rows: int
) -> Any:
    (n, count), inputs = x.shape, len(x) + len(parameters)
    results = np.empty((rows, count))
    for first in range(0, count, LANES):
        busy = min(LANES, count - first)
        for k in range(n):
            for lane in range(busy):
                table[k, lane] = x[k, np.uint64(first + lane)]
        for k in range(len(parameters)):
            for lane in range(busy):
                table[n + k, lane] = parameters[k, np.uint64(runs[np.uint64(first + lane)])]
        run(tape, table, busy)
        for row in range(len(results)):
            for lane in range(busy):
                results[row, np.uint64(first + lane)] = table[inputs + row, lane]
    return results


@cache
def load() -> None:
    def on_no_runs() -> None:
        nothing = np.empty((0, 0))
        search_all(0, nothing, nothing, np.empty((4, 0)), (nothing, nothing))
        apply_to_all(0, nothing, nothing, nothing, np.empty(0, int), 1)

    machine_code.load("lanes", [_search_all, _apply_to_all], on_no_runs)
