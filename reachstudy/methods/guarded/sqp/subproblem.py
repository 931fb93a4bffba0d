"""The step: minimise g.d + d'Hd/2 with c + Jd >= 0 (or = 0), in the box and the trust region.

H is the Lagrangian's Hessian, made convex (Nocedal and Wright, sections 18.1 and 18.4).
"""

import math

from reachstudy.compiler.jit import inlined
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.sqp.algebra import assign
from reachstudy.methods.guarded.sqp.convexity import convexify, is_a_plain_fit, straighten
from reachstudy.methods.guarded.sqp.elimination import eliminate, restore
from reachstudy.methods.guarded.sqp.quadratic import HIGH, LOW, MULTIPLIERS, minimise
from reachstudy.methods.guarded.sqp.scaling import H_MOVE, MOVE, SLOPE, Scaled
from reachstudy.methods.guarded.state import Model, Pattern, State, Trial
from reachstudy.methods.guarded.tunables import FLAT, WIDENINGS, YIELD

_ELASTIC = len(WIDENINGS)  # the program that is tried last


@inlined
def solve(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> float:
    """Fills the move, the multipliers, `step.share` and `step.softness`. Returns the least
    curvature along what binds.

    If the constraints cannot be met in the region, the step is a share of one in a wider region, as
    in a line search. If not even there, they become a penalty.
    """
    n, step, memory = s.sizes.shape[1], s.step[run], s.memory[run]
    if memory.is_gauss_newton and is_a_plain_fit(s, w):
        straighten(w, n)
    is_corrected, has_cuts = memory.trial == Trial.CORRECTED, _has_cuts(model, run)
    is_far = is_corrected or (step.is_at_radius and step.restored < tunables.RESTORED)
    # From far enough off, slopes that are only noise would meet any constraint.
    widest = 1.0 if memory.resolution > tunables.RESOLUTION else math.inf
    if has_cuts or memory.radius <= tunables.BACKTRACKING:
        widest = 0.0
    for program in range(_ELASTIC * (step.is_elastic and is_far), _ELASTIC + 1):
        widening = WIDENINGS[program % _ELASTIC]
        if widening > 1 and not widening * memory.radius < widest:
            continue
        _limit_the_variables(s, pattern, run, w, widening * memory.radius)
        is_last = program == _ELASTIC or is_corrected
        if not (is_last or has_cuts) and _is_out_of_reach(s, pattern, run, w):
            continue
        if not is_corrected:  # the penalty is c²/2 over this
            softness = max(step.infeasibility / tunables.ELASTIC_PRICE, YIELD)
            step.softness = softness * (program == _ELASTIC)
        curvature = _solve_in_the_box(s, pattern, model, run, w, has_cuts)
        if is_last or _is_met(w, n):
            break
    step.share = 1.0 if is_last else _shorten(s, pattern, run, w, widening > 1)
    found = w.quadratic.vectors
    for v in range(1, len(w.levels)):
        w.multipliers[v] = found[MULTIPLIERS, n + 1 + v]
    for k in range(n):
        w.multipliers[len(w.levels) + k] += found[MULTIPLIERS, k]
    return curvature


@inlined
def _solve_in_the_box(
    s: State, pattern: Pattern, model: Model, run: int, w: Scaled, has_cuts: bool
) -> float:
    """It begins by holding what bound the last step, and lets go of what would have to pull."""
    n, give = s.sizes.shape[1], max(s.step[run].softness, YIELD)
    penalised = pattern.equalities * (s.step[run].softness > 0 and not (has_cuts or len(w.factor)))
    while True:
        _limit_the_rows(s, pattern, model, run, w)
        split = eliminate(w, n, penalised, 1 / give)
        curvature = convexify(s, pattern, model, run, w, split)
        directions = split.kept + (model.cuts.shape[1] > 0)
        refinements = 2 if has_cuts else int(curvature < FLAT)  # cuts may be all but alike
        minimise(w.quadratic, w.normals, n + 1, directions, give, refinements)
        restore(w, split, n)
        if not _release(s, pattern, run, w):
            return curvature


@inlined
def _is_met(w: Scaled, n: int) -> bool:
    """Whether no constraint has had to yield, as its multiplier would show."""
    found = True
    for v in range(1, len(w.levels)):
        change = w.quadratic.vectors[MULTIPLIERS, n + 1 + v] - w.multipliers[v]
        found &= abs(change) < tunables.TRUSTED_MULTIPLIER
    return found


@inlined
def _shorten(s: State, pattern: Pattern, run: int, w: Scaled, is_wide: bool) -> float:
    """The move, to fit the region. Returns the share that is left.

    Far from feasible it stops short of the bounds too (19.9): the model says little there, and a
    flow that is once 0 tends to stay so.
    """
    n, share, is_astray = s.sizes.shape[1], 1.0, s.step[run].infeasibility > tunables.ASTRAY
    if not (is_wide or is_astray):
        return share
    for k in range(n):
        move, x, inverse = w.vectors[MOVE, k], s.at.x[run, k], 1 / s.sizes[run, k]
        if is_wide:
            share = min(share, s.memory[run].radius * pattern.reaches[k] / abs(move))
        is_inside = (s.lower[run, k] - x) * inverse < move < (s.upper[run, k] - x) * inverse
        if is_astray and move != 0 and not is_inside:
            share = min(share, tunables.TO_A_BOUND)
    for row in (MOVE, H_MOVE):
        assign(w.vectors, row, share, w.vectors, row, n)
    return share


@inlined
def _has_cuts(model: Model, run: int) -> bool:
    """There is room for them as soon as any run of the batch has one."""
    found = False
    for cut in range(model.cuts.shape[1]):
        found |= model.cuts[run, cut, 1] != 0
    return found


@inlined
def _is_out_of_reach(s: State, pattern: Pattern, run: int, w: Scaled) -> bool:
    """Whether one constraint alone shows that the plain program has no solution."""
    if s.step[run].infeasibility < tunables.SETTLED:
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
def _limit_the_variables(s: State, pattern: Pattern, run: int, w: Scaled, radius: float) -> None:
    limits, n = w.quadratic.vectors, s.sizes.shape[1]
    for k in range(n):
        inverse, reach = 1 / s.sizes[run, k], radius * pattern.reaches[k]
        limits[LOW, k] = max((s.lower[run, k] - s.at.x[run, k]) * inverse, -reach)
        limits[HIGH, k] = min((s.upper[run, k] - s.at.x[run, k]) * inverse, reach)
    limits[LOW, n], limits[HIGH, n] = 0.0, math.inf
    limits[LOW, n + 1], limits[HIGH, n + 1] = -math.inf, math.inf


@inlined
def _limit_the_rows(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> None:
    """Unless the step is elastic, it holds the equalities and what bound the last step."""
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
        if w.is_held[v] and found[MULTIPLIERS, n + 1 + v] <= 0:
            w.multipliers[v], is_any = 0.0, True
    for k in range(n):
        if w.multipliers[rows + k] != 0 and s.lower[run, k] < s.upper[run, k]:
            is_pulling = w.multipliers[rows + k] * w.vectors[SLOPE, k] <= 0
            w.multipliers[rows + k] = 0.0 if is_pulling else w.vectors[SLOPE, k]
            is_any |= is_pulling
    return is_any
