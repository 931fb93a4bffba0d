"""What machine code notes for the traces, in the order in which it happens.

Cycle k ends after k² steps. So a trace is dense at first, and 40 cycles have 1,600 steps.
"""

from typing import NamedTuple

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.compiler.lanes import LANES
from reachstudy.engine.progress import SPACING
from reachstudy.methods.guarded.state import Account, State

RUN, CYCLE, SPENT, STEPS = range(4)  # the first columns; the last two count from the run's start
HELD_VALUES, CYCLE_VALUES = 3, 4  # where the values begin in each log
CYCLES, HELD = range(2)  # of `lengths`


class Logs(NamedTuple):
    cycles: np.ndarray  # those four, then the values, x, alpha and the multipliers
    held: np.ndarray  # three of them, then the values
    lengths: np.ndarray


def new_logs(s: State, values: int) -> Logs:
    (runs, n), m = s.sizes.shape, s.alpha.shape[1]
    rows = LANES + min(6 * runs, 2**18 // (values + n))
    cycles = np.empty((rows, CYCLE_VALUES + values + n + 2 * m))
    return Logs(cycles, np.empty((rows, HELD_VALUES + values)), np.zeros(2, int))


@inlined
def has_room(logs: Logs) -> bool:
    return max(logs.lengths[CYCLES], logs.lengths[HELD]) + LANES <= len(logs.held)


@inlined
def is_cycle_over(s: State, run: int) -> bool:
    return s.memory[run].steps == (s.memory[run].cycles + 1) ** 2


@inlined
def _copy(source: np.ndarray, run: int, count: int, log: np.ndarray, row: int, first: int) -> int:
    for k in range(count):
        log[row, np.uint32(first + k)] = source[run, k]
    return first + count


@inlined
def end_cycle(logs: Logs, s: State, account: Account, run: int) -> None:
    """A run that has been kicked shows the point that it was kicked from."""
    log, row, memory = logs.cycles, np.uint32(logs.lengths[CYCLES]), s.memory[run]
    point, m = s.candidate if memory.away else s.at, s.alpha.shape[1]
    log[row, RUN], log[row, CYCLE], log[row, SPENT] = run, memory.cycles, account.spent[run]
    log[row, STEPS] = memory.steps + memory.explorations
    first = _copy(point.values, run, logs.held.shape[1] - HELD_VALUES, log, row, CYCLE_VALUES)
    first = _copy(point.x, run, s.sizes.shape[1], log, row, first)
    _copy(point.multipliers, run, m, log, row, _copy(s.alpha, run, m, log, row, first))
    memory.cycles, memory.recorded = memory.cycles + 1, account.spent[run]
    logs.lengths[CYCLES] += 1


@inlined
def hold(logs: Logs, s: State, account: Account, run: int) -> None:
    """Unless the next point will come soon enough after the last one that was recorded."""
    log, row, memory = logs.held, np.uint32(logs.lengths[HELD]), s.memory[run]
    spent, seen = account.spent[run], memory.seen
    memory.seen = spent
    if 2 * spent - seen > SPACING * (memory.recorded + 1):
        log[row, RUN], log[row, CYCLE], log[row, SPENT] = run, memory.cycles, spent
        _copy(s.at.values, run, log.shape[1] - HELD_VALUES, log, row, HELD_VALUES)
        memory.recorded = spent
        logs.lengths[HELD] += 1
