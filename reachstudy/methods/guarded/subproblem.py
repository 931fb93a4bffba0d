"""The step: minimise g.d + d'Hd/2 with c + Jd >= 0 (or = 0), in the box and the trust region.

H is the Lagrangian's Hessian, made convex (Nocedal and Wright, sections 18.1 and 18.4).
"""

import math

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.convexity import convexify, is_a_plain_fit, straighten
from reachstudy.methods.guarded.elimination import eliminate, restore
from reachstudy.methods.guarded.quadratic import HIGH, LOW, MULTIPLIERS, minimise
from reachstudy.methods.guarded.scaling import SLOPE, Scaled, holding_side
from reachstudy.methods.guarded.state import Model, Pattern, State, Trial
from reachstudy.methods.guarded.tunables import FLAT, YIELD


@inlined
def solve(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> float:
    """Fills the move, the multipliers and `step.softness`. Returns the least curvature along what
    binds. It begins with what bound the last step, and lets go of what would have to pull."""
    n, rows = s.sizes.shape[1], len(w.levels)
    found, step, memory = w.quadratic.vectors, s.step[run], s.memory[run]
    for k in range(n):
        w.multipliers[rows + k] = holding_side(s, run, k)
    if memory.is_gauss_newton and is_a_plain_fit(s, w):
        straighten(w, n)
    _limit_the_variables(s, pattern, run, w)
    if memory.trial != Trial.CORRECTED:
        is_far = step.is_elastic and step.is_at_radius and step.restored < tunables.RESTORED
        is_far = is_far or _is_out_of_reach(s, pattern, model, run, w)
        step.softness = _softness(s, run) if is_far else 0.0
    while True:
        count = np.uint32(0)
        for k in range(n):
            w.free[count] = k
            count = np.uint32(count + (w.multipliers[rows + k] == 0))
        _limit_the_rows(s, pattern, model, run, w)
        split = eliminate(w, n, np.intp(count))
        curvature = convexify(s, pattern, model, run, w, split)
        directions, give = split.count + (model.cuts.shape[1] > 0), max(step.softness, YIELD)
        is_flat = curvature < FLAT or _has_cuts(model, run)  # as the excess over the cuts is
        minimise(w.quadratic, w.normals, n + 1, directions, give, is_flat)
        restore(w, split, n)
        if _release(s, pattern, run, w):
            continue
        is_elastic = False
        for v in range(1, rows):
            change = found[MULTIPLIERS, n + 1 + v] - w.multipliers[v]
            is_elastic |= not abs(change) < tunables.TRUSTED_MULTIPLIER
        if step.softness > 0 or not is_elastic or memory.trial == Trial.CORRECTED:
            break
        step.softness = _softness(s, run)
    for v in range(1, rows):
        w.multipliers[v] = found[MULTIPLIERS, n + 1 + v]
    for i in range(count):
        w.multipliers[rows + w.free[i]] = found[MULTIPLIERS, w.free[i]]
    return curvature


@inlined
def _has_cuts(model: Model, run: int) -> bool:
    """There is room for them as soon as any run of the batch has one."""
    found = False
    for cut in range(model.cuts.shape[1]):
        found |= model.cuts[run, cut, 1] != 0
    return found


@inlined
def _is_out_of_reach(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> bool:
    """Whether one constraint alone shows that the plain program has no solution."""
    if _has_cuts(model, run) or s.step[run].infeasibility < tunables.SETTLED:
        return False
    limits, found = w.quadratic.vectors, False
    for v in range(1, s.scales.shape[1]):
        least = most = w.levels[v]
        for entry in range(pattern.starts[v], pattern.starts[v + 1]):
            k = pattern.columns[entry]
            low, high = w.gradients[v, k] * limits[LOW, k], w.gradients[v, k] * limits[HIGH, k]
            least, most = least + min(low, high), most + max(low, high)
        found |= most < -tunables.SETTLED or (least > tunables.SETTLED and v <= pattern.equalities)
    return found


@inlined
def _softness(s: State, run: int) -> float:
    """Constraints that cannot be met in the region become a penalty, c²/2 over this."""
    return max(s.step[run].infeasibility / tunables.ELASTIC_PRICE, YIELD)


@inlined
def _limit_the_variables(s: State, pattern: Pattern, run: int, w: Scaled) -> None:
    limits, n = w.quadratic.vectors, s.sizes.shape[1]
    for k in range(n):
        inverse, radius = 1 / s.sizes[run, k], s.memory[run].radius * pattern.reaches[k]
        limits[LOW, k] = max((s.lower[run, k] - s.at.x[run, k]) * inverse, -radius)
        limits[HIGH, k] = min((s.upper[run, k] - s.at.x[run, k]) * inverse, radius)
    limits[LOW, n], limits[HIGH, n] = 0.0, math.inf
    limits[LOW, n + 1], limits[HIGH, n + 1] = -math.inf, math.inf


@inlined
def _limit_the_rows(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> None:
    """And chooses those to hold: the equalities and what bound the last step, unless it is elastic."""
    limits, first = w.quadratic.vectors, s.sizes.shape[1] + 1
    for v in range(1, len(w.levels)):
        # It yields only for a change of its multiplier, so that it is met exactly in the end.
        limits[LOW, first + v] = limit = YIELD * w.multipliers[v] - w.levels[v]
        limits[HIGH, first + v] = math.inf if v > pattern.equalities else limit
        w.is_held[v] = ((v <= pattern.equalities) | (w.multipliers[v] != 0)) & (
            s.step[run].softness == 0
        )
    for cut in range(model.cuts.shape[1]):
        owner, side = int(model.cuts[run, cut, 0]), model.cuts[run, cut, 1]
        w.is_held[owner] &= owner <= pattern.equalities
        if owner and side and side * s.at.multipliers[run, owner - 1] >= 0:
            # An equality that presses there may pass to this piece.
            limit, w.is_held[owner] = YIELD * w.multipliers[owner] - w.levels[owner], False
            limits[LOW, first + owner] = limit if side > 0 else -math.inf
            limits[HIGH, first + owner] = math.inf if side > 0 else limit


@inlined
def _release(s: State, pattern: Pattern, run: int, w: Scaled) -> bool:
    """Lets go of the constraints and bounds that would pull, and says whether there were any.

    It never takes one back, so that must end, even on numbers that overflow.
    """
    n, rows, found, is_any = s.sizes.shape[1], len(w.levels), w.quadratic.vectors, False
    for v in range(1 + pattern.equalities, s.scales.shape[1]):
        if w.is_held[v] and found[MULTIPLIERS, n + 1 + v] < 0:
            w.multipliers[v], is_any = 0.0, True
    for k in range(n):
        if w.multipliers[rows + k] != 0 and s.lower[run, k] < s.upper[run, k]:
            is_pulling = w.multipliers[rows + k] * w.vectors[SLOPE, k] <= 0
            w.multipliers[rows + k] = 0.0 if is_pulling else w.vectors[SLOPE, k]
            is_any |= is_pulling
    return is_any
