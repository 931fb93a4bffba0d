"""The step: minimise g.d + d'Hd/2 with c + Jd >= 0 (or = 0), in the box and the trust region.

H is the Lagrangian's Hessian, made convex (Nocedal and Wright, sections 18.1, 18.4 and 3.4). For a
sum of squares it comes as a triangular factor, so that no normal equations are formed (10.3).
Variables are in their sizes here, and functions in their scales.
"""

import math
from typing import NamedTuple

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.algebra import add, cholesky, dot, fold, solve_lower, solve_upper
from reachstudy.methods.guarded.merit import noise
from reachstudy.methods.guarded.quadratic import (
    HIGH,
    LOW,
    PULL,
    D,
    Quadratic,
    minimise,
    new_quadratic,
)
from reachstudy.methods.guarded.state import Model, Pattern, State, Trial
from reachstudy.methods.guarded.tunables import EPSILON, STIFFNESS, YIELD

MOVE, TURN, SPARE = range(3)  # the rows of `vectors`; the second is H times the first
_DOUBTFUL = 2.0**-22  # of its diagonal entry, in a Hessian by differences
_LEAST_SHIFT = 2.0**-84  # a little above the rounding of a triangular factor, squared
_SUPPORT = 2.0**-26  # of the rest of H: lent to that factor, so that it can be inverted
_FLAT = 2.0**-10  # a curvature
_CUT_WEIGHTS = 2.0**-20  # the curvature that lets the objective's cuts have an epigraph


class Scaled(NamedTuple):
    """One run's subproblem. Its rows are the objective, the constraints, and then the cuts."""

    levels: np.ndarray
    reached: np.ndarray  # the levels after the move
    gradients: np.ndarray
    multipliers: np.ndarray  # of the rows, then of the bounds
    hessian: np.ndarray  # the lower triangle
    vectors: np.ndarray
    free: np.ndarray  # the variables that are not held at a bound
    doubts: np.ndarray  # of their pivots
    middle: np.ndarray
    quadratic: Quadratic


def new_scaled(n: int, rows: int) -> Scaled:
    given = (
        np.zeros(rows),
        np.zeros(rows),
        np.zeros((rows, n)),
        np.zeros(rows + n),
        np.zeros((n, n)),
    )
    work = np.zeros((3, n + 1)), np.zeros(n, np.uint32), np.zeros(n + 1), np.zeros((n + 1, n + 1))
    return Scaled(*given, *work, new_quadratic(n + 1, rows - 1))


@inlined
def scale(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> None:
    """Fills the rows and the Hessian, and the run's scales and influences."""
    functions, n = s.scales.shape[1], s.sizes.shape[1]
    starts, columns, entries = pattern.starts, pattern.columns, model.entries
    steepest = floor = 0.0
    for i in range(n):
        for j in range(i + 1):
            w.hessian[i, j] = 0.0
        for entry in range(starts[functions + i], starts[functions + i + 1]):
            j = columns[entry]
            w.hessian[i, j] = entries[run, entry] * s.sizes[run, i] * s.sizes[run, j]
        curvature = abs(w.hessian[i, i])
        for row in range(min(i + 1, model.factor.shape[1])):
            curvature += (model.factor[run, row, i] * s.sizes[run, i]) ** 2
        w.vectors[SPARE, i] = curvature = curvature * (s.lower[run, i] < s.upper[run, i])
        steepest = max(steepest, curvature)
        floor = max(floor, curvature * (s.at.x[run, i] / s.sizes[run, i]) ** 2)
    s.step[run].floor = tunables.FINEST * floor

    if s.step[run].is_elastic:  # far from feasible, curvature must not raise the scale
        steepest = min(steepest, s.scales[run, 0])

    for v in range(functions):
        largest, felt = 0.0 if v else steepest, 0
        for k in range(n):
            w.gradients[v, k] = 0.0
        for entry in range(starts[v], starts[v + 1]):
            k = columns[entry]
            if s.lower[run, k] < s.upper[run, k] and entries[run, entry] != 0:
                w.gradients[v, k] = entries[run, entry] * s.sizes[run, k]
                largest, felt = max(largest, abs(w.gradients[v, k])), felt + 1
        is_nothing = largest == 0 and abs(s.at.values[run, v]) <= tunables.NOISES * noise(
            pattern, entries, run, v
        )
        largest = max(largest, EPSILON * abs(s.at.values[run, v]) if v and not is_nothing else 0.0)
        if v and s.memory[run].error > 0:
            decay = tunables.SCALE_DECAY if s.memory[run].trial == Trial.NEWTON else 1.0
            largest = max(largest, min(decay * s.scales[run, v], 1e3 * largest))
        if not (v or felt) and s.memory[run].error > 0:  # or it would fade with the multipliers
            largest = max(largest, s.scales[run, 0])
        if v and s.memory[run].is_unweighted:
            largest = s.scales[run, v]
        if largest > 1e-290:  # otherwise its last scale stands
            s.scales[run, v] = largest
        inverse = 1 / s.scales[run, v]
        w.levels[v] = 0.0 if is_nothing else s.at.values[run, v] * inverse
        w.multipliers[v] = (
            s.at.multipliers[run, v - 1] * s.scales[run, v] / s.scales[run, 0] if v else 1.0
        )
        for k in range(n):
            w.gradients[v, k] *= inverse
            share = abs(w.gradients[v, k]) * (felt > 1 or (v == 0 and pattern.reaches[k] == 1))
            s.influences[run, k] = max(
                share, s.influences[run, k] if v else w.vectors[SPARE, k] * inverse
            )
    inverse = 1 / s.scales[run, 0]
    for i in range(n):
        for j in range(i + 1):
            w.hessian[i, j] *= inverse

    for cut in range(model.cuts.shape[1]):
        row, owner, side = functions + cut, int(model.cuts[run, cut, 0]), model.cuts[run, cut, 1]
        inverse = side / s.scales[run, owner]
        w.levels[row], w.multipliers[row] = inverse * model.cuts[run, cut, 2], 0.0
        for k in range(n):  # the objective's bound its excess over the first piece
            w.gradients[row, k] = inverse * model.cuts[run, cut, 3 + k] * s.sizes[run, k]
            w.gradients[row, k] -= side * w.gradients[0, k] * (owner == 0)
    if s.memory[run].trial == Trial.CORRECTED:  # c(x + d) - Jd in place of c (section 15.6)
        for k in range(n):
            w.vectors[MOVE, k] = (s.trial.x[run, k] - s.at.x[run, k]) / s.sizes[run, k]
        for row in range(model.factor.shape[1]):  # and r(x + d) - Jd in place of r
            for k in range(n):
                w.vectors[SPARE, k] = model.factor[run, row, k] * s.sizes[run, k]
                if row == 0:
                    w.gradients[0, k] = model.pull[run, k] * s.sizes[run, k] / s.scales[run, 0]
            add(
                w.gradients,
                0,
                -dot(w.vectors, SPARE, w.vectors, MOVE, n) / s.scales[run, 0],
                w.vectors,
                SPARE,
                n,
            )
        for v in range(1, functions):
            w.levels[v] = s.trial.values[run, v] / s.scales[run, v] - dot(
                w.gradients, v, w.vectors, MOVE, n
            )


@inlined
def solve(s: State, pattern: Pattern, model: Model, run: int, w: Scaled, doubt: float) -> float:
    """Fills the move, the multipliers and `step.softness`. Returns the least curvature along what
    binds. It begins with what bound the last step, and lets go of what would have to pull."""
    functions, n = s.scales.shape[1], s.sizes.shape[1]
    rows, p, step, memory = len(w.levels), w.quadratic, s.step[run], s.memory[run]
    for k in range(n):
        held, x = s.at.multipliers[run, functions - 1 + k], s.at.x[run, k]
        low, high = x <= s.lower[run, k], x >= s.upper[run, k]
        w.multipliers[rows + k] = (
            1.0 if low and (high or held > 0) else -1.0 if high and held < 0 else 0.0
        )
    if memory.is_gauss_newton and _is_a_plain_fit(s, model):
        _straighten(w, n)
    if memory.trial != Trial.CORRECTED:
        is_far = step.is_elastic and step.is_held_back and step.mended < tunables.MENDED
        step.softness = _softness(s, run) if is_far else 0.0
    while True:
        count = np.intp(0)
        for k in range(n):
            w.vectors[MOVE, k] = 0.0
            if w.multipliers[rows + k] == 0:
                w.free[count] = k
                count += 1
        width = _pose(s, pattern, model, run, w, count)
        curvature = _convexify(s, model, run, w, count, width, doubt)
        minimise(p, width, rows - 1, max(step.softness, YIELD), curvature < _FLAT)
        for i in range(count):
            w.vectors[MOVE, w.free[i]] = p.vectors[D, i]
        if _release(s, model, run, w, count):
            continue
        is_elastic = False
        for v in range(1, rows):
            is_elastic |= (
                not abs(p.multipliers[v - 1] - w.multipliers[v]) < tunables.TRUSTED_MULTIPLIER
            )
        if step.softness > 0 or not is_elastic or memory.trial == Trial.CORRECTED:
            break
        step.softness = _softness(s, run)
    for v in range(1, rows):
        w.multipliers[v] = p.multipliers[v - 1]
    for i in range(count):
        w.multipliers[rows + w.free[i]] = p.multipliers[rows - 1 + i]
    w.vectors[MOVE, n] = p.vectors[D, count] if width > count else 0.0
    return curvature


@inlined
def _softness(s: State, run: int) -> float:
    """Constraints that cannot be met in the region become a penalty, c²/2 over this."""
    return max(s.step[run].infeasibility / tunables.ELASTIC_PRICE, YIELD)


@inlined
def _pose(s: State, pattern: Pattern, model: Model, run: int, w: Scaled, count: int) -> int:
    """The program in the free variables, and the excess over the objective's first piece if it has
    cuts. Returns their number."""
    functions, p = s.scales.shape[1], w.quadratic
    for i in range(count):
        k = w.free[i]
        inverse, radius = 1 / s.sizes[run, k], s.memory[run].radius * pattern.reaches[k]
        p.vectors[PULL, i] = -w.gradients[0, k]
        p.vectors[LOW, i] = max((s.lower[run, k] - s.at.x[run, k]) * inverse, -radius)
        p.vectors[HIGH, i] = min((s.upper[run, k] - s.at.x[run, k]) * inverse, radius)
    p.vectors[PULL, count], p.vectors[LOW, count], p.vectors[HIGH, count] = -1.0, 0.0, math.inf
    width = count
    for v in range(1, len(w.levels)):
        # It yields only for a change of its multiplier, so that it is met exactly in the end.
        p.levels[v - 1] = w.levels[v] - YIELD * w.multipliers[v]
        p.sides[v - 1], p.normals[v - 1, count] = v > pattern.equalities, 0.0
        for i in range(count):
            p.normals[v - 1, i] = w.gradients[v, w.free[i]]
        if v >= functions and model.cuts[run, v - functions, 1] != 0:
            owner, side = int(model.cuts[run, v - functions, 0]), model.cuts[run, v - functions, 1]
            if owner == 0:
                p.normals[v - 1, count], width = 1.0, count + 1
            elif side * s.at.multipliers[run, owner - 1] >= 0:
                p.sides[owner - 1] = side  # an equality that presses there may pass to this piece
    return width


@inlined
def _convexify(
    s: State, model: Model, run: int, w: Scaled, count: int, width: int, doubt: float
) -> float:
    """Factorise H, stiffened across what binds and shifted until it is convex (algorithm B.1).

    Returns its least pivot, or 0 if that is not H's own.
    """
    p, memory, steepest, bent = w.quadratic, s.memory[run], 0.0, 0.0
    for i in range(count):
        steepest = max(steepest, abs(p.vectors[PULL, i]))
        for j in range(i + 1):
            bent = max(bent, abs(w.hessian[w.free[i], w.free[j]]))
    stiffness = STIFFNESS * max(bent, steepest * _FLAT, EPSILON) * (s.step[run].softness == 0)
    for v in range(s.scales.shape[1] - 1):
        binds = p.sides[v] == 0 or (w.multipliers[v + 1] != 0 and not _has_cuts(model, run, v + 1))
        w.reached[v + 1] = stiffness * binds
        add(p.vectors, PULL, -w.reached[v + 1] * w.levels[v + 1], p.normals, v, count)
    damping = (
        tunables.DAMPING * min(memory.error / s.scales[run, 0], 1.0) / max(memory.radius, 1e-3) ** 2
    )
    if s.step[run].softness > 0:  # Levenberg and Marquardt's, on the violations
        damping = memory.caution * tunables.ELASTIC_PRICE / 16
    floor, shift, least = max(tunables.LEAST_CURVATURE * steepest, 1e-200), 0.0, 0.0
    first = (
        min(memory.shift / 4, math.sqrt(memory.error / s.scales[run, 0])) if memory.shift else 1 / 4
    )
    is_newton = True
    for _ in range(64):
        if model.factor.shape[1]:
            least = _factorise_squares(s, model, run, w, count, damping + shift, bent, doubt)
        else:
            least = _factorise(w, s.scales.shape[1] - 1, count, damping + shift, floor, doubt)
        if least >= 0:
            break
        if is_newton and _is_a_plain_fit(s, model):
            _straighten(w, s.sizes.shape[1])
            is_newton, bent = False, 0.0
        else:
            shift = 4 * shift if shift else max(first, 2.0**-40) * bent
    memory.shift, s.step[run].is_shifted = shift / bent if shift else memory.shift, shift > 0
    if width > count:
        for i in range(count):
            p.lower[count, i] = 0.0
        p.lower[count, count] = math.sqrt(_CUT_WEIGHTS / max(steepest, EPSILON))
    is_its_own = shift == 0 and is_newton and not _is_borrowed(w, count, damping)
    return least if is_its_own else 0.0


@inlined
def _is_borrowed(w: Scaled, n: int, damping: float) -> bool:
    """Whether the weakest curvature is no more than the damping and the doubts.

    It is found by a step of inverse iteration, from signs that are chosen as LINPACK does.
    """
    lower, vectors, own, borrowed = w.quadratic.lower, w.vectors, 0.0, 0.0
    for i in range(n):
        before = dot(lower, i, vectors, SPARE, i)
        entry = math.copysign(math.sqrt(damping + w.doubts[i]), -before)
        vectors[SPARE, i] = (entry - before) / lower[i, i]
        own += vectors[SPARE, i] * vectors[SPARE, i]
    solve_upper(lower, vectors, SPARE, n)
    for i in range(n):
        borrowed += (damping + w.doubts[i]) * vectors[SPARE, i] * vectors[SPARE, i]
    return borrowed > own / 4


@inlined
def _is_a_plain_fit(s: State, model: Model) -> bool:
    return model.factor.shape[1] > 0 and s.scales.shape[1] == 1


@inlined
def _straighten(w: Scaled, n: int) -> None:
    """Leave Gauss and Newton's part alone."""
    for i in range(n):
        for j in range(i + 1):
            w.hessian[i, j] = 0.0


@inlined
def _factorise(w: Scaled, m: int, n: int, shift: float, floor: float, doubt: float) -> float:
    p = w.quadratic
    for i in range(n):
        for j in range(i + 1):
            p.lower[i, j] = w.hessian[w.free[i], w.free[j]]
        w.doubts[i] = doubt * _DOUBTFUL * abs(p.lower[i, i])
        p.lower[i, i] += shift
    for v in range(m):
        for i in range(n if w.reached[v + 1] else 0):
            if p.normals[v, i] != 0:
                add(p.lower, i, w.reached[v + 1] * p.normals[v, i], p.normals, v, i + 1)
    return cholesky(p.lower, n, floor, w.doubts)


@inlined
def _factorise_squares(
    s: State, model: Model, run: int, w: Scaled, n: int, shift: float, bent: float, doubt: float
) -> float:
    """Gauss and Newton's part by rotations; then the rest S of H, as L(I + L^-1 S L'^-1)L'."""
    p, lower, middle, support = w.quadratic, w.quadratic.lower, w.middle, bent * _SUPPORT
    for i in range(n):
        for j in range(i):
            lower[i, j] = 0.0
        lower[i, i] = math.sqrt(max(shift + support, _LEAST_SHIFT))
    weight = 1 / math.sqrt(s.scales[run, 0])
    for row in range(model.factor.shape[1]):
        for i in range(n):
            w.vectors[SPARE, i] = (
                model.factor[run, row, w.free[i]] * s.sizes[run, w.free[i]] * weight
            )
        fold(lower, w.vectors, SPARE, n)
    for v in range(s.scales.shape[1] - 1):
        for i in range(n):
            w.vectors[SPARE, i] = math.sqrt(w.reached[v + 1]) * p.normals[v, i]
        fold(lower, w.vectors, SPARE, n)
    least = math.inf
    if bent > 0:
        for i in range(n):
            for j in range(i + 1):
                middle[i, j] = middle[j, i] = w.hessian[w.free[i], w.free[j]] - support * (i == j)
        for _ in range(2):
            for i in range(n):
                solve_lower(lower, middle, i, n)
            for i in range(n):
                for j in range(i):
                    middle[i, j], middle[j, i] = middle[j, i], middle[i, j]
        for i in range(n):
            middle[i, i], w.doubts[i] = middle[i, i] + 1, _SUPPORT * abs(middle[i, i] + 1)
        pivot = cholesky(middle, n, _SUPPORT, w.doubts)
        least = pivot if pivot <= 0 else least
        for i in range(n if pivot >= 0 else 0):
            for k in range(i + 1):
                entry, lower[i, k] = lower[i, k], 0.0
                add(lower, i, entry, middle, k, k + 1)
    for i in range(n):
        least = min(least, lower[i, i] * lower[i, i])
        squares = 0.0
        for row in range(model.factor.shape[1]):
            squares += (model.factor[run, row, w.free[i]] * s.sizes[run, w.free[i]] * weight) ** 2
        w.doubts[i] = _LEAST_SHIFT + doubt * _DOUBTFUL**2 * squares
    return least


@inlined
def _has_cuts(model: Model, run: int, function: int) -> bool:
    for cut in range(model.cuts.shape[1]):  # noqa: SIM110
        if model.cuts[run, cut, 0] == function:
            return True
    return False


@inlined
def _release(s: State, model: Model, run: int, w: Scaled, count: int) -> bool:
    """Fills H times the move, and lets go of the constraints and bounds that would pull."""
    n, rows, vectors, is_any = s.sizes.shape[1], len(w.levels), w.vectors, False
    for i in range(n):
        vectors[TURN, i] = dot(w.hessian, i, vectors, MOVE, i + 1)
        add(vectors, TURN, vectors[MOVE, i], w.hessian, i, i)
    for row in range(model.factor.shape[1]):
        for k in range(n):
            vectors[SPARE, k] = model.factor[run, row, k] * s.sizes[run, k]
        add(
            vectors,
            TURN,
            dot(vectors, SPARE, vectors, MOVE, n) / s.scales[run, 0],
            vectors,
            SPARE,
            n,
        )
    for v in range(1, s.scales.shape[1]):
        if (
            w.reached[v] != 0
            and w.quadratic.sides[v - 1] != 0
            and w.quadratic.multipliers[v - 1] == 0
        ):
            w.multipliers[v], is_any = 0.0, True
    if count == n:
        return is_any
    for k in range(n):
        vectors[SPARE, k] = w.gradients[0, k] + vectors[TURN, k]
    for v in range(1, rows):
        if w.quadratic.multipliers[v - 1] != 0:
            add(vectors, SPARE, -w.quadratic.multipliers[v - 1], w.gradients, v, n)
    for k in range(n):
        if w.multipliers[rows + k] != 0 and s.lower[run, k] < s.upper[run, k]:
            is_pulling = w.multipliers[rows + k] * vectors[SPARE, k] <= 0
            w.multipliers[rows + k] = 0.0 if is_pulling else vectors[SPARE, k]
            is_any |= is_pulling
    return is_any
