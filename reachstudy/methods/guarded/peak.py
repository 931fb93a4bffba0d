"""Where the model's objective is highest, under the model's constraints. It costs no evaluations.

Each turn is a Newton step on the quadratics. Functions are in units of their scales.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from reachstudy.compiler import machine_code
from reachstudy.compiler.machine_code import loops_are_short
from reachstudy.methods.guarded.quadratic import YIELD, Quadratic, compiled, factorise, minimise

_MOST_TURNS = 40
_MOST_SETBACKS = 3  # turns in a row that are no better, before going back with a shorter stride
TRUSTED_MULTIPLIER = 2.0**14  # a larger one says that the constraints cannot be met in the region
_STRAIGHT = 2.0**-22  # less curvature than this is the differences' rounding
_STIFFNESS = 256  # across the binding constraints, which makes H convex and moves no solution
_ENOUGH = 2.0**-4  # of the model's own error, which goes as the cube of the move
_TINY_MOVE = 2.0**-26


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
    """One run's rows, and where its turns have got to."""

    values: np.ndarray
    gradients: np.ndarray
    hessians: np.ndarray
    is_curved: np.ndarray
    move: np.ndarray
    reached: np.ndarray
    multipliers: np.ndarray  # of the constraints, then of the bounds


def find_peak(rows: Rows, low: np.ndarray, high: np.ndarray, multipliers: np.ndarray) -> Peak:
    """Moves lie between `low` and `high`. `multipliers` are a first guess."""
    load()
    return _find_peak(rows, low, high, multipliers)


def _find_peak(rows: Rows, low: np.ndarray, high: np.ndarray, multipliers: np.ndarray) -> Peak:
    count, n, runs = rows.gradients.shape
    shapes: list[Any] = [count, (count, n), rows.hessians.shape[:3], len(rows.hessians)]
    local = _Local(*map(np.zeros, [*shapes, n, count, count - 1 + n]))
    flags = np.zeros((2, runs), bool)
    peak = Peak(np.zeros((n, runs)), np.zeros((count, runs)), multipliers.copy(), *flags)
    *arrays, low, high = (np.require(a, float, ["C", "W"]) for a in (*rows[:4], low, high))
    given = Rows._make([*arrays, rows.equalities])
    _find_all(given, low, high, peak, local, Quadratic.with_room(n, count - 1))
    return peak


@njit(nogil=True, error_model="numpy", _nrt=False)
def _find_all(rows: Any, low: Any, high: Any, peak: Any, local: Any, p: Any) -> None:
    loops_are_short()
    m, n = p.normals.shape
    for run in range(low.shape[1]):
        _gather(rows, run, local)
        for v in range(m):
            local.multipliers[v] = peak.multipliers[v, run]
        for k in range(n):
            local.move[k], local.multipliers[m + k] = (
                0.0,
                1.0 * (low[k, run] == 0) - (high[k, run] == 0),
            )
        best_excess = _linearise(local, rows.equalities, p)
        best_objective, stride, setbacks, price, first = local.reached[0], np.inf, 0, 0.0, 0.0
        stills = 0
        _keep(rows, run, local, peak)
        for turn in range(_MOST_TURNS):
            for k in range(n):
                p.low[k] = max(low[k, run] - local.move[k], -stride)
                p.high[k] = min(high[k, run] - local.move[k], stride)
            _assemble(local, rows.equalities, p)
            is_firm = factorise(p.hessian)
            minimise(p, rows.equalities)

            is_same_set, is_cut_short, squares, change, length = True, False, 0.0, 0.0, 0.0
            for v in range(m + n):
                is_same_set &= v < rows.equalities or (local.multipliers[v] == 0) == (
                    p.multipliers[v] == 0
                )
                local.multipliers[v] = p.multipliers[v]
                squares += p.multipliers[v] * p.multipliers[v] * (v < m)
            price = max(price / 4 * (price < TRUSTED_MULTIPLIER), math.sqrt(squares))
            for k in range(n):
                local.move[k] = min(max(local.move[k] + p.d[k], low[k, run]), high[k, run])
                change, length = max(change, abs(p.d[k])), max(length, abs(local.move[k]))
                if abs(p.d[k]) == stride:  # which is no bound that will last
                    local.multipliers[m + k], is_cut_short = 0.0, True
            excess = _linearise(local, rows.equalities, p)
            # At a degenerate vertex the set may change for ever while the point stands still.
            # Far from the anchor, or from feasibility, the model is not worth solving exactly.
            is_small = change * change <= _ENOUGH * min(length, 4 * _ENOUGH) * length * length
            stills = (stills + 1) * (change < _TINY_MOVE and not is_cut_short)
            is_settled = stills > 2 or (
                is_same_set and not is_cut_short and turn > 0 and (is_small or stills > 0)
            )
            # Newton's turns may wander, so they are watched by an exact penalty.
            if is_settled or local.reached[0] - best_objective > 2 * price * (excess - best_excess):
                best_objective, best_excess, stride, setbacks = (
                    local.reached[0],
                    excess,
                    2 * stride,
                    0,
                )
                peak.is_settled[run], peak.is_firm[run] = is_settled, is_firm
                _keep(rows, run, local, peak)
                if is_settled or (price > TRUSTED_MULTIPLIER and change < length / 8):
                    break
            else:
                setbacks += 1
                first = change if setbacks == 1 else first
                if setbacks == _MOST_SETBACKS:
                    stride, setbacks = first / 4, 0
                    for k in range(n):
                        local.move[k], local.multipliers[m + k] = peak.move[k, run], 0.0
                    _linearise(local, rows.equalities, p)


@compiled
def _keep(rows: Any, run: int, local: Any, peak: Any) -> None:
    loops_are_short()
    for k in range(len(local.move)):
        peak.move[k, run] = local.move[k]
    for v in range(len(local.reached)):
        peak.values[v, run] = local.reached[v] * rows.scales[v, run]
    for v in range(len(local.reached) - 1):
        peak.multipliers[v, run] = local.multipliers[v]


@compiled
def _gather(rows: Any, run: int, local: Any) -> None:
    loops_are_short()
    for v in range(len(local.values)):
        inverse = 1 / rows.scales[v, run]
        local.values[v] = rows.values[v, run] * inverse
        for k in range(len(local.move)):
            local.gradients[v, k] = rows.gradients[v, k, run] * inverse
        largest = 0.0
        for i in range(local.hessians.shape[1]):
            for j in range(i + 1):
                entry = rows.hessians[v, i, j, run] * inverse
                local.hessians[v, i, j] = local.hessians[v, j, i] = entry
                largest = max(largest, abs(entry))
        local.is_curved[v] = largest > _STRAIGHT


@compiled
def _linearise(local: Any, equalities: int, p: Any) -> float:
    """The rows' values and gradients at the move. Returns the norm of their violations."""
    loops_are_short()
    excess, curved = 0.0, local.hessians.shape[1]
    for v in range(len(local.values)):
        value = local.values[v]
        for i in range(len(local.move)):
            turn = 0.0
            for j in range(curved if local.is_curved[v] and i < curved else 0):
                turn += local.hessians[v, i, j] * local.move[j]
            value += (local.gradients[v, i] + turn / 2) * local.move[i]
            if v:
                p.normals[np.uint64(v - 1), i] = local.gradients[v, i] + turn
            else:
                p.pull[i] = local.gradients[v, i] + turn
        local.reached[v] = value
        if v > 0 and (v <= equalities or value < 0):
            excess += value * value
    return math.sqrt(excess)


@compiled
def _assemble(local: Any, equalities: int, p: Any) -> None:
    """Minus the Lagrangian's Hessian, stiffened across the constraints and bounds that bind."""
    loops_are_short()
    (m, n), h, multipliers = p.normals.shape, p.hessian, local.multipliers
    price, largest = 0.0, _ENOUGH
    for v in range(m):
        price = max(price, abs(multipliers[v]))
    is_trusted = price < TRUSTED_MULTIPLIER
    for i in range(n):
        for j in range(i + 1):
            h[i, j] = 0.0
    for v in range(m + 1):
        weight = 1.0
        if v > 0:
            weight = multipliers[np.uint64(v - 1)] * min(1.0, TRUSTED_MULTIPLIER / price)
        if weight != 0 and local.is_curved[v]:
            for i in range(local.hessians.shape[1]):
                for j in range(i + 1):
                    h[i, j] -= weight * local.hessians[v, i, j]
                    largest = max(largest, abs(h[i, j]))
    for v in range(m):
        # It yields only for a change of its multiplier, so that it is met exactly in the end.
        p.levels[v] = local.reached[v + 1] - YIELD * multipliers[v] * is_trusted
        if v < equalities or multipliers[v] != 0:
            norm = _STRAIGHT
            for i in range(n):
                norm += p.normals[v, i] * p.normals[v, i]
            for i in range(n):
                weight = _STIFFNESS * largest / max(norm, _ENOUGH * _ENOUGH) * p.normals[v, i]
                p.pull[i] -= weight * local.reached[v + 1]
                for j in range(i + 1):
                    h[i, j] += weight * p.normals[v, j]
    for k in range(n):
        if multipliers[m + k] != 0:
            h[k, k] += _STIFFNESS * largest


@cache
def load() -> None:
    def on_no_runs() -> None:
        none = np.empty((1, 0))
        rows = Rows(none, none[None], none[None, None], none, 0)
        _find_peak(rows, none, none, none[:0])

    machine_code.load("guarded", [_find_all], on_no_runs)
