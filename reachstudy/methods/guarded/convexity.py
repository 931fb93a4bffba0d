"""The Lagrangian's Hessian, made convex and factorised (Nocedal and Wright, 3.4 and algorithm B.1).

It is stiffened across what binds, which moves no solution, and shifted if that is not enough: each
variable in proportion to its row, or one that hardly bends could hardly move. For a sum of squares
it comes as a triangular factor, so that no normal equations are formed (10.3).
"""

import math

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.compiler.packs import PACK, pack, put, spread
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.algebra import (
    add,
    assign,
    cholesky,
    clear,
    combined,
    pick,
    reflect,
    squares,
    substitute,
)
from reachstudy.methods.guarded.quadratic import HIGH, LOW
from reachstudy.methods.guarded.scaling import DESCENT, SPARE, Scaled
from reachstudy.methods.guarded.state import Model, Pattern, State
from reachstudy.methods.guarded.tunables import EPSILON, FLAT, LEAST_SHIFT, SUPPORT


@inlined
def convexify(s: State, pattern: Pattern, model: Model, run: int, w: Scaled, count: int) -> float:
    """Fills the tableau, for so many free variables and then the excess.

    Returns H's least pivot, or 0 if that is not its own.
    """
    step, memory, n = s.step[run], s.memory[run], s.sizes.shape[1]
    steepest, bent = _largest_entries(s, pattern, w, count)
    stiffness = tunables.STIFFNESS * max(bent, steepest * FLAT, EPSILON) * (step.softness == 0)
    _stiffen(s, model, run, w, stiffness)
    _begin_the_tableau(w, n, count)
    if model.cuts.shape[1]:
        length = math.sqrt(max(steepest, EPSILON) / tunables.EPIGRAPH_CURVATURE)
        _add_the_excess(w, n, count, length)

    gain = memory.error / s.scales[run, 0]
    damping = tunables.DAMPING * min(gain, 1.0) / max(memory.radius, tunables.DAMPED_RADIUS) ** 2
    if step.softness > 0:
        damping = memory.elastic_damping * tunables.ELASTIC_PRICE / tunables.MOST_DAMPING
    least_pivot = SUPPORT if len(w.factor) else max(tunables.LEAST_CURVATURE * steepest, 1e-200)
    shift = least = 0.0
    is_newton, error = True, 0.0 if memory.is_exact else tunables.HESSIAN_ERROR
    if not len(w.factor):
        _sum_the_parts(w, n, count, error)
    for _ in range(64):
        for i in range(count):
            share = max(w.row_norms[w.free[i]] / bent, tunables.LEAST_SHARE) if shift else 0.0
            w.shifts[i] = damping + shift * share
        if len(w.factor):
            least = _factorise_squares(w, n, count, bent)
        if not len(w.factor) or bent > 0:
            c, u = w.quadratic.combination, w.by_cholesky
            least = cholesky(c, w.middle, u, w.free, count, w.shifts, least_pivot, w.pivot_errors)
        if least >= 0:
            break
        if is_newton and is_a_plain_fit(s, w):
            straighten(w, n)
            is_newton, bent = False, 0.0
        elif shift:
            shift *= 4
        else:
            first = min(memory.shift / 4, math.sqrt(gain)) if memory.shift else 1 / 4
            shift = max(first, tunables.FIRST_SHIFT) * bent
    memory.shift, step.is_shifted = shift / bent if shift else memory.shift, shift > 0
    least = _finish_the_tableau(w, n, count, least, bent, error)
    borrowed, condition = _weigh_the_inverse(w, n, count, damping)
    step.condition = condition if least > 0 and shift == 0 else math.inf
    return least if least > 0 and shift == 0 and is_newton and not borrowed > 1 / 4 else 0.0


@inlined
def is_a_plain_fit(s: State, w: Scaled) -> bool:
    return len(w.factor) > 0 and s.scales.shape[1] == 1


@inlined
def straighten(w: Scaled, n: int) -> None:
    """Leave Gauss and Newton's part alone."""
    for i in range(n):
        clear(w.hessian, i, n)


@inlined
def _largest_entries(s: State, pattern: Pattern, w: Scaled, count: int) -> tuple[float, float]:
    """Of the gradient and of H, in the free variables. It fills the norms of H's rows."""
    functions, rows, steepest, bent = s.scales.shape[1], len(w.levels), 0.0, 0.0
    for i in range(count):
        k = w.free[i]
        w.row_norms[k] = 0.0
        steepest = max(steepest, abs(w.gradients[0, k]))
        for entry in range(pattern.starts[functions + k], pattern.starts[functions + k + 1]):
            j = pattern.columns[entry]
            own = abs(w.hessian[k, j]) * (w.multipliers[rows + j] == 0)
            w.row_norms[k], w.row_norms[j] = max(w.row_norms[k], own), max(w.row_norms[j], own)
            bent = max(bent, own)
    return steepest, bent


@inlined
def _stiffen(s: State, model: Model, run: int, w: Scaled, stiffness: float) -> None:
    """Chooses the rows, and gives the negative gradient that goes with them."""
    limits, n = w.quadratic.vectors, s.sizes.shape[1]
    assign(w.vectors, DESCENT, -1.0, w.gradients, 0, n)
    for v in range(1, s.scales.shape[1]):
        binds = w.multipliers[v] != 0
        for cut in range(model.cuts.shape[1]):
            binds &= model.cuts[run, cut, 0] != v
        binds |= limits[LOW, n + 1 + v] == limits[HIGH, n + 1 + v]
        w.stiffness[v] = stiffness * binds
        if w.stiffness[v]:
            add(w.vectors, DESCENT, -stiffness * w.levels[v], w.gradients, v, n)


@inlined
def _begin_the_tableau(w: Scaled, n: int, count: int) -> None:
    tableau = w.quadratic.tableau
    for i in range(count):
        k = w.free[i]
        clear(tableau, i, n + 1 + len(w.levels))
        tableau[i, k], tableau[i, n + 1] = 1.0, w.vectors[DESCENT, k]
        for v in range(1, len(w.levels)):
            tableau[i, n + 1 + v] = w.gradients[v, k]


@inlined
def _add_the_excess(w: Scaled, n: int, row: int, length: float) -> None:
    tableau = w.quadratic.tableau
    clear(tableau, row, n + 1 + len(w.levels))
    for v in range(1, len(w.levels)):
        if w.gradients[v, n]:
            tableau[row, n] = tableau[row, n + 1 + v] = length
            tableau[row, n + 1] = -length


@inlined
def _stack_what_binds(w: Scaled, n: int) -> int:
    height = np.intp(0)
    for v in range(1, len(w.levels)):
        if w.stiffness[v]:
            assign(w.by_qr.rows, height, math.sqrt(w.stiffness[v]), w.gradients, v, n)
            height += 1
    return int(height)


@inlined
def _sum_the_parts(w: Scaled, n: int, count: int, error: float) -> None:
    """H and its stiffening, in the middle matrix."""
    c, stack, height = w.quadratic.combination, w.by_qr.rows, _stack_what_binds(w, n)
    for i in range(count):
        j = w.free[i]
        picked, w.pivot_errors[i] = pick(c, stack, 0, height, j), error * abs(w.hessian[j, j])
        for k in range(j & -PACK, n, PACK):
            put(w.middle, i, k, pack(w.hessian, j, k) + combined(c, picked, stack, k))


@inlined
def _factorise_squares(w: Scaled, n: int, count: int, bent: float) -> float:
    """Gauss and Newton's part as U'U, by QR. With the rest S, H is U'(I + U'^-1 S U^-1)U, and the
    middle matrix is that product."""
    c, u, support = w.quadratic.combination, w.by_qr, bent * SUPPORT
    height = _stack_what_binds(w, n)
    for row in range(n):
        assign(u.rows, height + row, 1.0, w.factor, row, n)
    for i in range(count):
        clear(u.rows, height + n + i, n)
        u.rows[height + n + i, w.free[i]] = math.sqrt(max(w.shifts[i] + support, LEAST_SHIFT))
        w.shifts[i] = 1.0  # of the middle matrix
    for i in range(count):
        picked = pick(c, u.rows, i, height + n + i + 1, w.free[i])
        u.inverses[i] = reflect(c, picked, u.rows, i, n)
    if bent > 0:
        half = w.by_cholesky.rows
        for i in range(count):
            assign(half, i, 1.0, w.hessian, w.free[i], n)
            half[i, w.free[i]] -= support
        substitute(c, u, w.free, count, half, n)
        for i in range(count):
            clear(w.middle, i, n)
            for j in range(count):
                w.middle[i, w.free[j]] = half[j, w.free[i]]
        substitute(c, u, w.free, count, w.middle, n)
        for i in range(count):
            w.pivot_errors[i] = SUPPORT * abs(w.middle[i, w.free[i]] + 1)
    return math.inf


@inlined
def _finish_the_tableau(
    w: Scaled, n: int, count: int, least: float, bent: float, error: float
) -> float:
    """Returns the least pivot of the whole factor."""
    p, size, has_middle = w.quadratic, n + 1 + len(w.levels), bent > 0 or not len(w.factor)
    for i in range(count if least < 0 else 0):  # H is not finite
        w.by_cholesky.inverses[i] = math.nan
    for part in range(not len(w.factor), 1 + has_middle):
        u = w.by_cholesky if part else w.by_qr
        substitute(p.combination, u, w.free, count, p.tableau, size)
    if len(w.factor) and least > 0:
        least = math.inf
        for i in range(count):
            inverse = w.by_qr.inverses[i] * (w.by_cholesky.inverses[i] if has_middle else 1.0)
            least, w.pivot_errors[i] = min(least, 1 / (inverse * inverse)), LEAST_SHIFT
            if error:
                picked = pick(p.combination, w.factor, 0, n, w.free[i])
                w.pivot_errors[i] += error * error * squares(p.combination, picked)
    return least


@inlined
def _weigh_the_inverse(w: Scaled, n: int, count: int, damping: float) -> tuple[float, float]:
    """The share of the weakest curvature that the damping and H's errors lend, and H's condition.

    Each is bounded by the trace of a product with H's inverse.
    """
    for k in range(0, n, PACK):
        sums = spread(0.0)
        for i in range(count):
            sums += pack(w.quadratic.tableau, i, k) * pack(w.quadratic.tableau, i, k)
        put(w.vectors, SPARE, k, sums)
    borrowed = condition = 0.0
    for i in range(count):
        k = w.free[i]
        borrowed += (damping + w.pivot_errors[i]) * w.vectors[SPARE, k]
        condition += abs(w.hessian[k, k]) * w.vectors[SPARE, k]
    return borrowed, condition
