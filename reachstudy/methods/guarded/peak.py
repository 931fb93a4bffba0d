"""Where the model's objective is highest, under the model's constraints. It costs no evaluations.

Each turn is a Newton step on the quadratics. Functions are in units of their scales. Several runs
take their turns in lanes, and one that settles gives its lane to the next.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from reachstudy.compiler import machine_code
from reachstudy.compiler.lockstep import anywhere, bits, compiled, in_lanes, where, zeros
from reachstudy.compiler.machine_code import loops_are_short
from reachstudy.methods.guarded.quadratic import YIELD, Quadratic, factorise, minimise

_MOST_TURNS = 40
_MOST_SETBACKS = 3  # turns in a row that are no better, before going back with a shorter stride
TRUSTED_MULTIPLIER = 2.0**14  # a larger one says that the constraints cannot be met in the region
_STRAIGHT = 2.0**-22  # less curvature than this is the differences' rounding
_STIFFNESS = 256  # across the binding constraints, which makes H convex and moves no solution
_ENOUGH = 2.0**-4  # of the model's own error, which goes as the cube of the move
_TINY_MOVE = 2.0**-26
_LANES = 8


class Rows(NamedTuple):
    """The objective and the constraints. The last axis of each array is the run."""

    values: np.ndarray
    gradients: np.ndarray  # they may have more variables than the Hessians
    hessians: np.ndarray
    scales: np.ndarray
    equalities: int


class Peak(NamedTuple):
    move: np.ndarray
    values: np.ndarray
    multipliers: np.ndarray
    is_settled: np.ndarray
    is_firm: np.ndarray  # a strict maximum


class _Local(NamedTuple):
    """The rows of the runs that are in the lanes, and where their turns have got to."""

    values: Any
    gradients: Any
    hessians: Any
    curvatures: Any  # the largest entry of each
    low: Any
    high: Any
    move: Any
    reached: Any
    multipliers: Any  # of the constraints, then of the bounds
    best_move: Any
    best_reached: Any
    best_multipliers: Any


def find_peak(rows: Rows, low: np.ndarray, high: np.ndarray, multipliers: np.ndarray) -> Peak:
    """Moves lie between `low` and `high`. `multipliers` are a first guess."""
    load()
    return _find_peak(rows, low, high, multipliers, _LANES)


def _find_peak(rows: Rows, low: Any, high: Any, multipliers: np.ndarray, width: int) -> Peak:
    count, n, runs = rows.gradients.shape
    shapes = [(count,), (count, n), rows.hessians.shape[:3], (count,), (n,), (n,)]
    local = _Local(*zeros([*shapes, *[(n,), (count,), (count - 1 + n,)] * 2], width))
    flags = np.zeros((2, runs), bool)
    peak = Peak(np.empty((n, runs)), np.empty((count, runs)), multipliers.copy(), *flags)
    *arrays, low, high = (np.require(a, float, ["C", "W"]) for a in (*rows[:4], low, high))
    given, room = Rows._make([*arrays, rows.equalities]), Quadratic.with_room(n, count - 1, width)
    _find_all(given, low, high, peak, local, room, np.full(width, -1), (0,) * width)
    return peak


@njit(nogil=True, error_model="numpy", _nrt=False)
def _find_all(
    rows: Any, low: Any, high: Any, peak: Any, cells: Any, room: Any, runs: Any, lanes: Any
) -> None:
    loops_are_short()
    local, p = in_lanes(cells, lanes), in_lanes(room, lanes)
    (m, n), queued = p.normals.shape, 0
    turn = stills = setbacks = price = first = stride = best_excess = local.values[0]
    is_over = is_settled = is_firm = is_busy = turn == turn
    while True:
        for lane in range(len(lanes)):
            if bits(is_over) >> lane & 1:
                if runs[lane] >= 0:
                    _hand_in(cells, lane, rows, np.uint64(runs[lane]), peak)
                    peak.is_settled[runs[lane]] = bits(is_settled) >> lane & 1
                    peak.is_firm[runs[lane]] = bits(is_firm) >> lane & 1
                runs[lane], queued = (queued if queued < low.shape[1] else -1), queued + 1
                if runs[lane] >= 0:
                    _take_up(rows, low, high, peak, np.uint64(runs[lane]), cells, lane)
                else:
                    cells.low[0, lane] = np.inf
        is_busy = ~(local.low[0] == np.inf)
        if not anywhere(is_busy):
            return
        best_excess = where(is_over, _linearise(local, rows.equalities, p), best_excess)
        _keep(local, is_over)
        turn, stills, setbacks = (
            where(is_over, 0, turn),
            where(is_over, 0, stills),
            where(is_over, 0, setbacks),
        )
        price, stride = where(is_over, 0, price), where(is_over, np.inf, stride)
        is_firm &= ~is_over

        for k in range(n):
            p.low[k] = max(local.low[k] - local.move[k], -stride)
            p.high[k] = min(local.high[k] - local.move[k], stride)
        _assemble(local, rows.equalities, p)
        is_convex = factorise(p.hessian)
        minimise(p, rows.equalities, is_busy)

        is_same_set, is_cut_short, squares, change, length = True, False, 0.0, 0.0, 0.0
        for v in range(m + n):
            if v >= rows.equalities:
                is_same_set &= ~((local.multipliers[v] == 0) ^ (p.multipliers[v] == 0))
            local.multipliers[v] = p.multipliers[v]
            if v < m:
                squares += p.multipliers[v] * p.multipliers[v]
        price = max(where(price < TRUSTED_MULTIPLIER, price / 4, 0), math.sqrt(squares))
        for k in range(n):
            local.move[k] = min(max(local.move[k] + p.d[k], local.low[k]), local.high[k])
            change, length = max(change, abs(p.d[k])), max(length, abs(local.move[k]))
            is_at_stride = abs(p.d[k]) == stride  # which is no bound that will last
            local.multipliers[m + k] = where(is_at_stride, 0, local.multipliers[m + k])
            is_cut_short |= is_at_stride
        excess = _linearise(local, rows.equalities, p)
        # At a degenerate vertex the set may change for ever while the point stands still.
        # Far from the anchor, or from feasibility, the model is not worth solving exactly.
        is_small = change * change <= _ENOUGH * min(length, 4 * _ENOUGH) * length * length
        stills = where((change < _TINY_MOVE) & ~is_cut_short, stills + 1, 0)
        is_steady = is_same_set & ~is_cut_short & (turn > 0)
        is_settled = (stills > 2) | (is_steady & (is_small | (stills > 0)))
        # Newton's turns may wander, so they are watched by an exact penalty.
        gain = local.reached[0] - local.best_reached[0]
        is_better = is_settled | (gain > 2 * price * (excess - best_excess))
        _keep(local, is_better)
        best_excess = where(is_better, excess, best_excess)
        is_firm = where(is_better, is_convex, is_firm)
        setbacks, turn = where(is_better, 0, setbacks + 1), turn + 1
        first, goes_back = where(setbacks == 1, change, first), setbacks == _MOST_SETBACKS
        stride = where(is_better, 2 * stride, where(goes_back, first / 4, stride))
        setbacks = where(goes_back, 0, setbacks)
        for k in range(n):
            local.move[k] = where(goes_back, local.best_move[k], local.move[k])
            local.multipliers[m + k] = where(goes_back, 0, local.multipliers[m + k])
        is_hopeless = is_better & (price > TRUSTED_MULTIPLIER) & (change < length / 8)
        is_over = is_busy & (is_settled | is_hopeless | (turn == _MOST_TURNS))


@compiled
def _keep(local: Any, chosen: Any) -> None:
    loops_are_short()
    for k in range(local.move.shape[0]):
        local.best_move[k] = where(chosen, local.move[k], local.best_move[k])
    for v in range(local.reached.shape[0]):
        local.best_reached[v] = where(chosen, local.reached[v], local.best_reached[v])
    for v in range(local.reached.shape[0] - 1):
        local.best_multipliers[v] = where(chosen, local.multipliers[v], local.best_multipliers[v])


@compiled
def _hand_in(cells: Any, lane: int, rows: Any, run: Any, peak: Any) -> None:
    loops_are_short()
    for k in range(len(cells.move)):
        peak.move[k, run] = cells.best_move[k, lane]
    for v in range(len(cells.reached)):
        peak.values[v, run] = cells.best_reached[v, lane] * rows.scales[v, run]
    for v in range(len(cells.reached) - 1):
        peak.multipliers[v, run] = cells.best_multipliers[v, lane]


@compiled
def _take_up(rows: Any, low: Any, high: Any, peak: Any, run: Any, cells: Any, lane: int) -> None:
    loops_are_short()
    m = len(peak.multipliers)
    for v in range(m + 1):
        inverse, largest = 1 / rows.scales[v, run], 0.0
        cells.values[v, lane] = rows.values[v, run] * inverse
        for k in range(len(low)):
            cells.gradients[v, k, lane] = rows.gradients[v, k, run] * inverse
        for i in range(cells.hessians.shape[1]):
            for j in range(i + 1):
                entry = rows.hessians[v, i, j, run] * inverse
                cells.hessians[v, i, j, lane] = cells.hessians[v, j, i, lane] = entry
                largest = max(largest, abs(entry))
        cells.curvatures[v, lane] = largest
    for v in range(m):
        cells.multipliers[v, lane] = peak.multipliers[v, run]
    for k in range(len(low)):
        cells.low[k, lane], cells.high[k, lane], cells.move[k, lane] = low[k, run], high[k, run], 0
        cells.multipliers[m + k, lane] = 1.0 * (low[k, run] == 0) - (high[k, run] == 0)


@compiled
def _linearise(local: Any, equalities: int, p: Any) -> Any:
    """The rows' values and gradients at the move. Returns the norm of their violations."""
    loops_are_short()
    (functions, n), excess = local.gradients.shape, 0.0
    for v in range(functions):
        value, is_curved = local.values[v], local.curvatures[v] > _STRAIGHT
        curved = local.hessians.shape[1] if anywhere(is_curved) else 0
        for i in range(n):
            turn = 0.0
            for j in range(curved if i < curved else 0):
                turn += local.hessians[v, i, j] * local.move[j]
            turn = where(is_curved, turn, 0)
            value += (local.gradients[v, i] + turn / 2) * local.move[i]
            if v:
                p.normals[v - 1, i] = local.gradients[v, i] + turn
            else:
                p.pull[i] = local.gradients[v, i] + turn
        local.reached[v] = value
        if v:
            excess += where((value < 0) | (v <= equalities), value * value, 0)
    return math.sqrt(excess)


@compiled
def _assemble(local: Any, equalities: int, p: Any) -> None:
    """Minus the Lagrangian's Hessian, stiffened across the constraints and bounds that bind."""
    loops_are_short()
    (m, n), h, multipliers = p.normals.shape, p.hessian, local.multipliers
    price, largest = where(local.move[0] == 0, 0.0, 0.0), _ENOUGH
    for v in range(m):
        price = max(price, abs(multipliers[v]))
    for i in range(n):
        for j in range(i + 1):
            h[i, j] = 0.0
    trust = min(1.0, TRUSTED_MULTIPLIER / price)
    for v in range(m + 1):
        weight = multipliers[v - 1] * trust if v else 1.0
        counts = (weight != 0) & (local.curvatures[v] > _STRAIGHT)
        if anywhere(counts):
            for i in range(local.hessians.shape[1]):
                for j in range(i + 1):
                    h[i, j] = where(counts, h[i, j] - weight * local.hessians[v, i, j], h[i, j])
                    largest = max(largest, abs(h[i, j]))
    for v in range(m):
        # It yields only for a change of its multiplier, so that it is met exactly in the end.
        p.levels[v] = local.reached[v + 1] - where(
            price < TRUSTED_MULTIPLIER, YIELD * multipliers[v], 0
        )
        binds = (multipliers[v] != 0) | (v < equalities)
        if anywhere(binds):
            norm = _STRAIGHT
            for i in range(n):
                norm += p.normals[v, i] * p.normals[v, i]
            stiffness = _STIFFNESS * largest / max(norm, _ENOUGH * _ENOUGH)
            for i in range(n):
                weight = stiffness * p.normals[v, i]
                p.pull[i] = where(binds, p.pull[i] - weight * local.reached[v + 1], p.pull[i])
                for j in range(i + 1):
                    h[i, j] = where(binds, h[i, j] + weight * p.normals[v, j], h[i, j])
    for k in range(n):
        h[k, k] = where(multipliers[m + k] != 0, h[k, k] + _STIFFNESS * largest, h[k, k])


@cache
def load() -> None:
    def on_no_runs() -> None:
        none = np.empty((1, 0))
        rows = Rows(none, none[None], none[None, None], none, 0)
        _find_peak(rows, none, none, none[:0], _LANES)

    machine_code.load("guarded", [_find_all], on_no_runs)
