"""Hooke-Jeeves on many runs at once.

Each of LANES lanes holds one search. All lanes make an exploration together, with selects in
place of branches, so that the loops over lanes compile to SIMD; a finished lane takes the next
run from the queue. Flags are floats because mixing widths would stop that vectorisation.

The search calls `merit(x, parameters, wanted, out)` through a pointer, so it is compiled once for
all problems. The merit must give -inf for a value that is not finite. It may skip lanes that are
not `wanted`, and may clear a lane's flag to end that search.

Numba's cache notices edits to this file only, so it imports nothing of ours.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba import float64, njit
from numba.extending import intrinsic

LANES = 64
MERIT = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)
_SWEEPS_PER_REFILL = 3  # refilling is scalar work

# Fields of one record lie at fixed offsets, so the compiler knows that they do not overlap.
_LANE_STATE = np.dtype(
    [
        (name, np.float64, LANES)
        for name in [
            *("step", "step_tolerance", "budget", "steps", "evaluations"),
            *("running", "unevaluated", "jumped", "try_minus", "moved"),
            *("at_base", "at_x", "at_plus", "at_minus", "centre", "plus"),
        ]
    ],
    align=True,
)
_inlined = njit(inline="always", error_model="numpy")


@intrinsic
def _select(_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A choice with no branch."""
    signature = float64(condition, float64, float64)
    return signature, lambda _context, builder, _signature, operands: builder.select(*operands)


@_inlined
def _update(condition: bool, new: float, old: float) -> float:
    """A select stored over `old`. Adding 0 stops LLVM from using masked stores, slow on AMD."""
    return _select(condition, new, old + 0.0)


@_inlined
def _clip(value: float, low: float, high: float) -> float:
    value = _select(value > low, value, low)
    return _select(value < high, value, high)


@_inlined
def _evaluate_new_points(merit: Any, lanes: Any, x: Any, parameters: Any) -> None:
    """Evaluate starts and jumps. The other lanes stand at their base, whose value is known."""
    merit(x.ctypes, parameters.ctypes, lanes.unevaluated.ctypes, lanes.at_plus.ctypes)
    for i in range(LANES):
        new, value, at_base = lanes.unevaluated[i], lanes.at_plus[i], lanes.at_base[i]
        at_x = _select(new > 0, value, at_base)
        lanes.at_x[i] = at_x
        lanes.at_base[i] = _update(lanes.jumped[i] == 0, at_x, at_base)
        lanes.evaluations[i] += new
        lanes.moved[i] = 0.0


@_inlined
def _explore_axis(
    merit: Any, lanes: Any, x: Any, parameters: Any, k: int, low: float, high: float
) -> None:
    for i in range(LANES):
        centre = x[k, i]
        plus = centre + lanes.step[i]
        plus = _select(plus < high, plus, high)
        lanes.centre[i], lanes.plus[i], x[k, i] = centre, plus, plus
    merit(x.ctypes, parameters.ctypes, lanes.running.ctypes, lanes.at_plus.ctypes)
    for i in range(LANES):
        running, minus = lanes.running[i], lanes.centre[i] - lanes.step[i]
        lanes.try_minus[i] = _select(lanes.at_plus[i] > lanes.at_x[i], 0.0, running)
        x[k, i] = _select(minus > low, minus, low)
    merit(x.ctypes, parameters.ctypes, lanes.try_minus.ctypes, lanes.at_minus.ctypes)
    for i in range(LANES):
        centre, plus, minus = lanes.centre[i], lanes.plus[i], x[k, i]
        here, at_plus, at_minus = lanes.at_x[i], lanes.at_plus[i], lanes.at_minus[i]
        up, down = at_plus > here, at_minus > here
        x[k, i] = _select(up, plus, _update(~down, centre, minus))
        lanes.at_x[i] = _select(up, at_plus, _update(down, at_minus, here))
        lanes.evaluations[i] += lanes.running[i] + lanes.try_minus[i]


@_inlined
def _try_direction(
    merit: Any, lanes: Any, x: Any, parameters: Any, direction: Any, sign: float, box: Any
) -> None:
    """Move the lanes flagged `try_minus` one step along a direction, where that is better."""
    lower, upper, trial = box
    for j in range(len(x)):
        low, high = lower[j], upper[j]
        for i in range(LANES):
            trial[j, i] = _clip(x[j, i] + sign * lanes.step[i] * direction[j, i], low, high)
    merit(trial.ctypes, parameters.ctypes, lanes.try_minus.ctypes, lanes.at_plus.ctypes)
    for i in range(LANES):
        wanted, here, there = lanes.try_minus[i], lanes.at_x[i], lanes.at_plus[i]
        better = (wanted > 0) & (there > here)
        lanes.evaluations[i] += wanted
        lanes.at_x[i] = _update(better, there, here)
        lanes.plus[i] = _select(better, 1.0, 0.0)
        lanes.try_minus[i] = _update(better, 0.0, wanted)
    for j in range(len(x)):
        for i in range(LANES):
            old, new = x[j, i], trial[j, i]
            x[j, i] = _update(lanes.plus[i] > 0, new, old)


@_inlined
def _jump_or_return(lanes: Any, x: Any, base: Any, lower: Any, upper: Any) -> None:
    """Steps 2 and 3 of the search in docs/method.md."""
    sweep_cost = 2 * len(x) + 1
    for i in range(LANES):
        step, here, at_base = lanes.step[i], lanes.at_x[i], lanes.at_base[i]
        running = lanes.running[i] > 0
        better = running & (here > at_base) & (lanes.moved[i] > 0.5 * step)
        step = _update(running & ~better & (lanes.jumped[i] == 0), 0.5 * step, step)
        lanes.steps[i] += lanes.running[i]
        running &= step >= lanes.step_tolerance[i]
        running &= lanes.evaluations[i] + sweep_cost <= lanes.budget[i]
        lanes.step[i] = step
        lanes.at_base[i] = _update(better, here, at_base)
        lanes.jumped[i] = _select(better, 1.0, 0.0)
        lanes.running[i] = _select(running, 1.0, 0.0)
        lanes.unevaluated[i] = _select(running & better, 1.0, 0.0)
    for k in range(len(x)):
        low, high = lower[k], upper[k]
        for i in range(LANES):
            old, new, better = base[k, i], x[k, i], lanes.jumped[i] > 0
            base[k, i] = _update(better, new, old)
            x[k, i] = _select(better, _clip(2 * new - old, low, high), old)


def hooke_jeeves(
    merit: Any,
    starts: np.ndarray,
    parameters: np.ndarray,
    directions: np.ndarray,
    controls: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise the merit from each column of `starts`.

    `controls` has the rows step, step tolerance and budget. `directions[k]` replaces axis k; it is
    empty for the plain search. Returns the points, and the rows merit, last step, steps and
    evaluations.
    """
    per_run = starts, parameters, directions, controls
    # Compiled code checks no bounds, and would be compiled again for any other layout.
    if {array.shape[-1] for array in per_run} != {starts.shape[1]} or len(box[0]) != len(starts):
        raise ValueError("the search needs one column for each run and one row for each variable")
    arrays = [np.require(array, float, ["C", "W"]) for array in (*per_run, *box)]
    # Made here because a record inside Numba does not keep its array alive.
    return _search(merit, _aligned_lanes(), *arrays)


@cache
def load() -> None:
    """Compile the search, or read it from Numba's cache, by searching from no starts."""
    nothing = np.empty((0, 0))
    box = np.empty(0), np.empty(0)
    hooke_jeeves(MERIT(lambda *_: None), nothing, nothing, np.empty((0, 0, 0)), nothing, box)


def _aligned_lanes() -> np.ndarray:
    memory = np.zeros(_LANE_STATE.itemsize + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][: _LANE_STATE.itemsize].view(_LANE_STATE)


@njit(nogil=True, cache=True, error_model="numpy")
def _search(
    merit: Any,
    lane_state: Any,
    starts: Any,
    parameters: Any,
    directions: Any,
    controls: Any,
    lower: Any,
    upper: Any,
) -> tuple[Any, Any]:
    n, count = starts.shape
    points, counts = np.empty((n, count)), np.empty((4, count))
    lanes = lane_state[0]
    x, base, trial = np.zeros((n, LANES)), np.zeros((n, LANES)), np.zeros((n, LANES))
    lane_parameters = np.zeros((len(parameters), LANES))
    lane_directions = np.zeros((len(directions), n, LANES))
    run_in_lane = np.full(LANES, -1)
    queued, unfinished = 0, count
    while True:
        for i in range(LANES):
            if lanes.running[i] > 0:
                continue
            run = run_in_lane[i]
            if run >= 0:
                for k in range(n):
                    points[k, run] = base[k, i]
                counts[0, run], counts[1, run] = lanes.at_base[i], lanes.step[i]
                counts[2, run], counts[3, run] = lanes.steps[i], lanes.evaluations[i]
                run_in_lane[i] = -1
                unfinished -= 1
            if queued < count:
                run = run_in_lane[i] = queued
                queued += 1
                for k in range(n):
                    base[k, i] = x[k, i] = starts[k, run]
                for row in range(len(parameters)):
                    lane_parameters[row, i] = parameters[row, run]
                for k in range(len(directions)):
                    for j in range(n):
                        lane_directions[k, j, i] = directions[k, j, run]
                lanes.step[i], lanes.step_tolerance[i] = controls[0, run], controls[1, run]
                lanes.budget[i] = controls[2, run]
                lanes.steps[i] = lanes.evaluations[i] = lanes.jumped[i] = 0.0
                lanes.unevaluated[i] = 1.0
                lanes.running[i] = _select(lanes.budget[i] > 2 * n, 1.0, 0.0)
        if not unfinished:
            return points, counts

        for _ in range(_SWEEPS_PER_REFILL):
            _evaluate_new_points(merit, lanes, x, lane_parameters)
            if len(directions):
                for k in range(n):
                    for i in range(LANES):
                        lanes.try_minus[i] = lanes.running[i]
                    for sign in (1.0, -1.0):
                        along, box = lane_directions[k], (lower, upper, trial)
                        _try_direction(merit, lanes, x, lane_parameters, along, sign, box)
                for k in range(n):
                    for i in range(LANES):
                        moved = abs((x[k, i] - base[k, i]) / lane_directions[k, k, i])
                        lanes.moved[i] = _update(moved > lanes.moved[i], moved, lanes.moved[i])
            else:
                for k in range(n):
                    _explore_axis(merit, lanes, x, lane_parameters, k, lower[k], upper[k])
                    for i in range(LANES):
                        moved, most = abs(x[k, i] - base[k, i]), lanes.moved[i]
                        lanes.moved[i] = _update(moved > most, moved, most)
            _jump_or_return(lanes, x, base, lower, upper)
