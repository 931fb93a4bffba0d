"""Where the model's objective is highest, under the model's constraints. It costs no evaluations.

Several runs take Newton's turns in lanes, and one that settles gives its lane to the next.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from reachstudy.compiler import machine_code
from reachstudy.compiler.lane_arrays import deal, hand_in, lay_out, room_for
from reachstudy.compiler.lockstep import anywhere, bits, compiled, ones_in, where
from reachstudy.compiler.machine_code import loops_are_short
from reachstudy.methods.guarded import newton
from reachstudy.methods.guarded.newton import TRUSTED_MULTIPLIER
from reachstudy.methods.guarded.quadratic import quadratic_shapes

_MOST_TURNS = 40  # most peaks take fewer than 8
_MOST_SETBACKS = 3  # turns in a row that are no better, before going back with a shorter stride
_ENOUGH = 2.0**-4  # of the model's own error, which goes as the cube of the move
_FAR = 1 / 4  # of a size: beyond it, that error grows only as the square
_TINY_MOVE, _MOST_STILLS = 2.0**-26, 2  # its square is rounding; and such turns in a row
_STRIDE = 1 / 4  # of the first turn that was no better
_CREEPING = 1 / 8  # of the move: an infeasible peak that changes less will stay infeasible
_MEMORY = 1 / 4  # of the last price of violations, so that it cannot swing from turn to turn
_WIDTH = 8  # with AVX2 too, where 4 are no faster
# With more variables, idle lanes cost much time, and so many Hessians' entries much memory.
_FEW_VARIABLES, _FEWEST_RUNS, _MOST_ENTRIES = 24, 4, 2**18


class Rows(NamedTuple):
    """The objective and the constraints. The last axis of each array is the run."""

    values: np.ndarray
    gradients: np.ndarray  # they may have more variables than the Hessians
    hessians: np.ndarray
    scales: np.ndarray
    equalities: int


class Peak(NamedTuple):
    move: Any
    values: Any
    multipliers: Any
    is_settled: Any
    is_firm: Any  # a strict maximum


def find_peak(rows: Rows, low: np.ndarray, high: np.ndarray, guess: np.ndarray) -> Peak:
    """Moves lie between `low` and `high`. `guess` is of the multipliers, in units of the scales."""
    functions, n, runs = rows.gradients.shape
    is_alone = n > _FEW_VARIABLES and (runs < _FEWEST_RUNS or functions * n * n > _MOST_ENTRIES)
    _load(width := 1 if is_alone else _WIDTH)
    given = tuple(np.ascontiguousarray(array, float) for array in (*rows[:4], low, high, guess))
    found = _find_all(given, rows.equalities, (0,) * width)
    return Peak(found[:n], found[n : n + functions], found[n + functions : -2], *(found[-2:] > 0))


@njit(nogil=True, error_model="numpy")
def _find_all(given: Any, equalities: int, lanes: Any) -> Any:
    """Returns the rows of a Peak, one after another."""
    functions, n, runs = given[1].shape
    m = functions - 1
    own, best = (
        newton.local_shapes(m, n, given[2].shape[1]),
        Peak((n,), (functions,), (m,), (1,), (1,)),
    )
    shapes = own, best, quadratic_shapes(n, m)
    rooms = room_for(own, lanes), room_for(best, lanes), room_for(shapes[2], lanes)
    found, numbers = np.empty((len(rooms[1]), runs)), np.arange(float(runs + len(lanes)))
    _take_turns(given, equalities, shapes, rooms, numbers, found, lanes)
    return found


@compiled
def _take_turns(
    given: Any,
    equalities: int,
    shapes: Any,
    rooms: Any,
    numbers: Any,
    found: Any,
    lanes: Any,
) -> None:
    loops_are_short()
    local, best = lay_out(shapes[0], rooms[0], lanes), lay_out(shapes[1], rooms[1], lanes)
    p = lay_out(shapes[2], rooms[2], lanes)
    run = turn = stills = setbacks = price = first = stride = best_objective = best_excess = p.d[0]
    is_over, queued = turn == 0, 0
    while True:
        run = where(is_over, deal(numbers, (queued,), is_over), run)
        is_busy = run < found.shape[1]
        if not anywhere(is_busy):
            return
        is_new = is_over & is_busy
        if anywhere(is_new):
            newton.take_up(local, given, queued, is_new)
        queued += ones_in(bits(is_over))
        best_excess = where(is_new, newton.linearise(local, equalities, p), best_excess)
        best_objective = where(is_new, local.reached[0], best_objective)
        _keep(local, best, is_new, ~is_new)
        turn, stills = where(is_new, 0, turn), where(is_new, 0, stills)
        setbacks, price = where(is_new, 0, setbacks), where(is_new, 0, price)
        stride = where(is_new, np.inf, stride)

        is_firm = newton.solve_for_a_step(local, equalities, p, stride, is_busy)
        change, length, norm, is_same_set, is_cut_short = newton.take_the_step(
            local, equalities, p, stride
        )
        excess = newton.linearise(local, equalities, p)
        price = max(where(price < TRUSTED_MULTIPLIER, _MEMORY * price, 0), norm)

        # At a degenerate vertex the set may change for ever while the point stands still.
        stills = where((change < _TINY_MOVE) & ~is_cut_short, stills + 1, 0)
        # Far from the anchor, or from feasibility, the model is not worth solving exactly.
        is_small = change * change <= _ENOUGH * min(length, _FAR) * length * length
        is_steady = is_same_set & ~is_cut_short & (turn > 0)
        is_settled = (stills > _MOST_STILLS) | (is_steady & (is_small | (stills > 0)))
        best.is_settled[0] = where(is_settled, 1, 0)

        # Newton's turns may wander, so they are watched by an exact penalty.
        gain = local.reached[0] - best_objective
        is_better = is_settled | (gain > 2 * price * (excess - best_excess))
        _keep(local, best, is_better, is_firm)
        best_objective = where(is_better, local.reached[0], best_objective)
        best_excess = where(is_better, excess, best_excess)
        setbacks, turn = where(is_better, 0, setbacks + 1), turn + 1
        first, goes_back = where(setbacks == 1, change, first), setbacks == _MOST_SETBACKS
        stride = where(is_better, 2 * stride, where(goes_back, _STRIDE * first, stride))
        setbacks = where(goes_back, 0, setbacks)
        _go_back(local, best, goes_back)
        is_hopeless = is_better & (price > TRUSTED_MULTIPLIER) & (change < _CREEPING * length)
        is_over = is_busy & (is_settled | is_hopeless | (turn == _MOST_TURNS))
        hand_in(rooms[1], is_over, run, found)


@compiled
def _keep(local: Any, best: Any, chosen: Any, is_firm: Any) -> None:
    loops_are_short()
    for k in range(best.move.shape[0]):
        best.move[k] = where(chosen, local.move[k], best.move[k])
    for v in range(best.values.shape[0]):
        best.values[v] = where(chosen, local.reached[v] * local.scales[v], best.values[v])
    for v in range(best.multipliers.shape[0]):
        best.multipliers[v] = where(chosen, local.multipliers[v], best.multipliers[v])
    best.is_firm[0] = where(chosen, where(is_firm, 1, 0), best.is_firm[0])


@compiled
def _go_back(local: Any, best: Any, chosen: Any) -> None:
    loops_are_short()
    m = best.multipliers.shape[0]
    for k in range(best.move.shape[0]):
        local.move[k] = where(chosen, best.move[k], local.move[k])
        local.multipliers[m + k] = where(chosen, 0, local.multipliers[m + k])


@cache
def _load(width: int) -> None:
    def on_no_runs() -> None:
        given = tuple(np.empty((1,) * axes + (0,)) for axes in (1, 2, 3, 1, 1, 1, 1))
        _find_all(given, 0, (0,) * width)

    machine_code.load(f"guarded-{width}", [_find_all], on_no_runs)


def load(variables: int = 0) -> None:
    """All the machine code that the scheme may need, so that no run waits for it."""
    for width in [_WIDTH] + [1] * (variables >= _FEW_VARIABLES):  # a kink adds a variable
        _load(width)
