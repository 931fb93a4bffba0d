"""The queue that keeps SIMD lanes full: when a search ends, its lane takes the next run.

The loops here call a kernel through a pointer, so Numba compiles them once for all problems.
Its cache notices edits to this file only, so the file imports nothing of ours.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding
from numba import njit

# Two registers' worth: one would wait on its own results, and more would spill to memory.
WIDTH = 16 if binding.get_host_cpu_features().get("avx512f") else 8
KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_int64)  # takes the address of a block
_BLOCKS = 2  # their sweeps are independent, so the CPU can overlap them

# A block's rows: these, then base, x, lower and upper, then the runs' own parameters.
_CONTROLS = ["step", "step_tolerance", "budget"]
_COUNTS = ["steps", "evaluations", "jumped"]
SCALARS = [*_CONTROLS, *_COUNTS, "unevaluated", "running", "at_base", "at_x"]
_FOUND = tuple(map(SCALARS.index, ("at_base", "step", "steps", "evaluations")))
_BUDGET, _UNEVALUATED, _RUNNING = map(SCALARS.index, ("budget", "unevaluated", "running"))
_BASE = len(SCALARS)


def _blocks(count: int, rows: int) -> np.ndarray:
    """Zeros that begin on a cache line."""
    memory = np.zeros(count * rows * WIDTH + 8)
    first = -memory.ctypes.data // 8 % 8
    return memory[first : first + count * rows * WIDTH].reshape(count, rows, WIDTH)


def _plain(array: np.ndarray) -> np.ndarray:
    return np.require(array, float, ["C", "W"])  # any other kind would be compiled for again


def search_all(
    sweep: int,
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
    blocks = _blocks(_BLOCKS, _BASE + 4 * n + len(parameters))
    blocks[:, _BASE + 2 * n : _BASE + 4 * n] = np.concatenate(box)[:, None]
    return _search_all(KERNEL(sweep), blocks, *map(_plain, (starts, parameters, controls)))


@njit(nogil=True, cache=True)
def _search_all(sweep: Any, blocks: Any, starts: Any, parameters: Any, controls: Any) -> Any:
    n, count = starts.shape
    points, found = np.empty((n, count)), np.empty((4, count))
    run_in_lane = np.full((_BLOCKS, WIDTH), -1)
    queued, unfinished = 0, count
    while unfinished:
        for b in range(_BLOCKS):
            is_busy = False
            for i in range(WIDTH):
                if blocks[b, _RUNNING, i] > 0:
                    is_busy = True
                    continue
                run = run_in_lane[b, i]
                if run >= 0:
                    for k in range(n):
                        points[k, run] = blocks[b, _BASE + k, i]
                    for row in range(4):
                        found[row, run] = blocks[b, _FOUND[row], i]
                    run_in_lane[b, i] = -1
                    unfinished -= 1
                if queued < count:
                    run = run_in_lane[b, i] = queued
                    queued += 1
                    is_busy = True
                    for k in range(n):
                        blocks[b, _BASE + k, i] = blocks[b, _BASE + n + k, i] = starts[k, run]
                    for row in range(len(parameters)):
                        blocks[b, _BASE + 4 * n + row, i] = parameters[row, run]
                    for row in range(3):
                        blocks[b, row, i], blocks[b, 3 + row, i] = controls[row, run], 0.0
                    blocks[b, _UNEVALUATED, i] = 1.0
                    blocks[b, _RUNNING, i] = blocks[b, _BUDGET, i] > 2 * n
            if is_busy:
                sweep(blocks.ctypes.data + b * blocks.strides[0])
    return points, found


def apply_to_all(kernel: int, x: np.ndarray, results: int) -> np.ndarray:
    """Run a kernel, whose block has the rows of x and then its results, on each column of x."""
    return _apply_to_all(KERNEL(kernel), _blocks(1, len(x) + results)[0], _plain(x))


@njit(nogil=True, cache=True)
def _apply_to_all(kernel: Any, block: Any, x: Any) -> Any:
    n, count = x.shape
    results = np.empty((len(block) - n, count))
    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        for k in range(n):
            for i in range(lanes):
                block[k, i] = x[k, first + i]
        kernel(block.ctypes.data)
        for row in range(len(results)):
            for i in range(lanes):
                results[row, first + i] = block[n + row, i]
    return results


@cache
def load() -> None:
    """Compile the loops, or read them from Numba's cache, by running them on no runs."""
    nothing = np.empty((0, 0))
    search_all(1, nothing, nothing, np.empty((3, 0)), (np.empty(0), np.empty(0)))
    apply_to_all(1, nothing, 1)
