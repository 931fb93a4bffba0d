"""One Newton turn towards the peak of a quadratic under quadratic constraints, in lanes."""

import math
from typing import Any, NamedTuple

from reachstudy.compiler.lane_arrays import deal
from reachstudy.compiler.lockstep import anywhere, compiled, where
from reachstudy.compiler.machine_code import loops_are_short
from reachstudy.methods.guarded.quadratic import YIELD, factorise, minimise

TRUSTED_MULTIPLIER = 2.0**14  # a larger one says that the constraints cannot be met in the region
_STRAIGHT = 2.0**-22  # less curvature than this is the differences' rounding
_FAINT_MULTIPLIER = 2.0**-14  # the model's error after a short move: it may truly be 0
_STIFFNESS = 256  # across the binding constraints, which makes H convex and moves no solution
_SOFTEST = 2.0**-4  # the least curvature, and the shortest normal, that this stiffness goes by


class Local(NamedTuple):
    """The objective and the constraints, in units of their scales, and a point in their region."""

    values: Any
    gradients: Any
    hessians: Any
    scales: Any
    low: Any
    high: Any
    multipliers: Any  # of the constraints, then of the bounds
    curvatures: Any  # each Hessian's largest entry
    move: Any
    reached: Any  # the values there


@compiled
def local_shapes(m: int, n: int, curved: int) -> Local:
    rows, axes = (m + 1,), (n,)
    return Local(
        rows, (m + 1, n), (m + 1, curved, curved), rows, axes, axes, (m + n,), rows, axes, rows
    )


@compiled
def take_up(local: Any, given: Any, first: int, is_new: Any) -> None:
    """The runs from `first` on, one in each new lane."""
    loops_are_short()
    values, gradients, hessians, scales, low, high, guess = given
    functions, n = local.gradients.shape
    for v in range(functions):
        local.scales[v] = where(is_new, deal(scales, (v, first), is_new), local.scales[v])
        inverse, largest = 1 / local.scales[v], 0.0
        local.values[v] = where(is_new, deal(values, (v, first), is_new) * inverse, local.values[v])
        for k in range(n):
            slope = deal(gradients, (v, k, first), is_new) * inverse
            local.gradients[v, k] = where(is_new, slope, local.gradients[v, k])
        for i in range(local.hessians.shape[1]):
            for j in range(i + 1):
                entry = deal(hessians, (v, i, j, first), is_new) * inverse
                local.hessians[v, i, j] = entry = where(is_new, entry, local.hessians[v, i, j])
                local.hessians[v, j, i], largest = entry, max(largest, abs(entry))
        local.curvatures[v] = largest
    for k in range(n):
        local.low[k] = where(is_new, deal(low, (k, first), is_new), local.low[k])
        local.high[k] = where(is_new, deal(high, (k, first), is_new), local.high[k])
        local.move[k] = where(is_new, 0, local.move[k])
    for v in range(functions - 1 + n):
        k = v - (functions - 1)
        if k < 0:
            guessed = deal(guess, (v, first), is_new)
        else:
            guessed = where(local.low[k] == 0, 1, 0) - where(local.high[k] == 0, 1, 0)
        local.multipliers[v] = where(is_new, guessed, local.multipliers[v])


@compiled
def linearise(local: Any, equalities: int, p: Any) -> Any:
    """The values and gradients at the move. Returns the norm of the violations."""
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
def solve_for_a_step(local: Any, equalities: int, p: Any, stride: Any, is_wanted: Any) -> Any:
    """Fills `p.d`, once the point is linearised. True where its peak would be strict."""
    loops_are_short()
    for k in range(p.d.shape[0]):
        p.low[k] = max(local.low[k] - local.move[k], -stride)
        p.high[k] = min(local.high[k] - local.move[k], stride)
    price = where(is_wanted, 0, 0)
    for v in range(p.levels.shape[0]):
        price = max(price, abs(local.multipliers[v]))
    for v in range(p.levels.shape[0]):
        # It yields only for a change of its multiplier, so that it is met exactly in the end.
        give = where(price < TRUSTED_MULTIPLIER, YIELD * local.multipliers[v], 0)
        p.levels[v] = local.reached[v + 1] - give
    largest = _sum_the_curvatures(local, min(1.0, TRUSTED_MULTIPLIER / price), p.hessian)
    _stiffen(local, equalities, p, _STIFFNESS * largest)
    is_firm = factorise(p.hessian)
    minimise(p, equalities, is_wanted)
    # A constraint that binds at no price may hide a way up, on which the objective only curves.
    for v in range(equalities, p.multipliers.shape[0]):
        stiffened = local.multipliers[v] != 0
        is_firm &= ~stiffened | (abs(p.multipliers[v]) > _FAINT_MULTIPLIER)
    return is_firm


@compiled
def _sum_the_curvatures(local: Any, trust: Any, h: Any) -> Any:
    """Into minus the Lagrangian's Hessian. Returns the largest entry on the way."""
    loops_are_short()
    largest = _SOFTEST
    for i in range(h.shape[0]):
        for j in range(i + 1):
            h[i, j] = 0.0
    for v in range(local.values.shape[0]):
        weight = local.multipliers[v - 1] * trust if v else 1.0
        counts = (weight != 0) & (local.curvatures[v] > _STRAIGHT)
        for i in range(local.hessians.shape[1] if anywhere(counts) else 0):
            for j in range(i + 1):
                h[i, j] = entry = where(counts, h[i, j] - weight * local.hessians[v, i, j], h[i, j])
                largest = max(largest, abs(entry))
    return largest


@compiled
def _stiffen(local: Any, equalities: int, p: Any, stiffness: Any) -> None:
    """Across the constraints and the bounds that bind."""
    loops_are_short()
    (m, n), h = p.normals.shape, p.hessian
    for v in range(m):
        binds = (local.multipliers[v] != 0) | (v < equalities)
        if anywhere(binds):
            norm = _STRAIGHT
            for i in range(n):
                norm += p.normals[v, i] * p.normals[v, i]
            across = stiffness / max(norm, _SOFTEST * _SOFTEST)
            for i in range(n):
                weight = across * p.normals[v, i]
                p.pull[i] -= where(binds, weight * local.reached[v + 1], 0)
                for j in range(i + 1):
                    h[i, j] = where(binds, h[i, j] + weight * p.normals[v, j], h[i, j])
    for k in range(n):
        h[k, k] = where(local.multipliers[m + k] != 0, h[k, k] + stiffness, h[k, k])


@compiled
def take_the_step(local: Any, equalities: int, p: Any, stride: Any) -> Any:
    """Returns the step's length, the whole move's, the multipliers' norm, and two flags."""
    loops_are_short()
    m, n = p.normals.shape
    change, length, squares, is_same_set, is_cut_short = 0.0, 0.0, 0.0, True, False
    for v in range(m + n):
        if v >= equalities:
            is_same_set &= ~((local.multipliers[v] == 0) ^ (p.multipliers[v] == 0))
        if v < m:
            squares += p.multipliers[v] * p.multipliers[v]
        local.multipliers[v] = p.multipliers[v]
    for k in range(n):
        local.move[k] = min(max(local.move[k] + p.d[k], local.low[k]), local.high[k])
        change, length = max(change, abs(p.d[k])), max(length, abs(local.move[k]))
        is_at_stride = abs(p.d[k]) == stride  # which is no bound that will last
        local.multipliers[m + k] = where(is_at_stride, 0, local.multipliers[m + k])
        is_cut_short |= is_at_stride
    return change, length, math.sqrt(squares), is_same_set, is_cut_short
