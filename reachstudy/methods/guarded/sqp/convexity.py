"""The Lagrangian's Hessian, made convex and factorised (Nocedal and Wright, 3.4 and algorithm B.1).

That is along the constraints that are held. If need be it is shifted: each variable in proportion
to its row, or one that hardly bends could hardly move. For a sum of squares it comes as a
triangular factor, so that no normal equations are formed (10.3).
"""

import math

from reachstudy.compiler.jit import inlined
from reachstudy.compiler.packs import PACK, pack, put, spread
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.sqp.algebra import (
    assign,
    cholesky,
    clear,
    pick,
    reflect,
    squares,
    substitute,
)
from reachstudy.methods.guarded.sqp.elimination import (
    Split,
    reduce,
    reduce_the_hessian,
    reduce_the_slope,
)
from reachstudy.methods.guarded.sqp.quadratic import VALUES
from reachstudy.methods.guarded.sqp.scaling import SLOPE, SPARE, Scaled
from reachstudy.methods.guarded.state import Model, Pattern, State
from reachstudy.methods.guarded.tunables import CANCELLED, EPSILON, LEAST_SHIFT, SUPPORT


@inlined
def convexify(s: State, pattern: Pattern, model: Model, run: int, w: Scaled, split: Split) -> float:
    """Fills the tableau, for the variables that remain and then the excess.

    Returns H's least pivot, or 0 if that is not its own.
    """
    step, memory, n, count = s.step[run], s.memory[run], s.sizes.shape[1], split.kept
    steepest, bent = _largest_entries(s, pattern, w, split.end)
    gain = memory.error / s.scales[run, 0]
    damping = tunables.DAMPING * min(gain, 1.0) / max(memory.radius, tunables.DAMPED_RADIUS) ** 2
    if step.softness > 0:
        damping = memory.elastic_damping * tunables.ELASTIC_PRICE / tunables.MOST_DAMPING
    least_pivot = SUPPORT if len(w.factor) else max(tunables.LEAST_CURVATURE * steepest, 1e-200)
    shift = least = 0.0
    is_newton, error = True, 0.0 if memory.is_exact else tunables.HESSIAN_ERROR
    lost = tunables.REDUCTION_ERROR * bent * (count < split.end)
    for i in range(split.end):
        w.pivot_errors[i] = error * abs(w.hessian[w.free[i], w.free[i]]) + lost * (i < count)
        w.shifts[i] = damping
    reduce_the_hessian(w, split, 0.0 if len(w.factor) else damping, n)
    norm = bent  # until a shift needs that of the reduced Hessian
    for _ in range(64):
        for i in range(count):
            share = max(w.vectors[SPARE, i] / norm, tunables.LEAST_SHARE) if shift else 0.0
            w.shifts[i] = damping + shift * share
        if len(w.factor):
            least = _factorise_squares(w, n, split, bent)
        if not len(w.factor) or bent > 0:
            c, u = w.quadratic.combination, w.by_cholesky
            h = w.middle if len(w.factor) else w.reduced
            least = cholesky(c, h, u, w.free, count, w.shifts, least_pivot, w.pivot_errors)
        if least >= 0:
            break
        if is_newton and is_a_plain_fit(s, w):
            straighten(w, n)
            is_newton, bent = False, 0.0
        elif shift:
            shift *= 4
        else:
            first = min(memory.shift / 4, math.sqrt(gain)) if memory.shift else 1 / 4
            norm = _norms(w, count)
            shift = max(first, tunables.FIRST_SHIFT) * norm
    memory.shift, step.is_shifted = shift / norm if shift else memory.shift, shift > 0
    _begin_the_tableau(w, n, split)
    if model.cuts.shape[1]:
        length = math.sqrt(max(steepest, EPSILON) / tunables.EPIGRAPH_CURVATURE)
        _add_the_excess(w, n, count, length)
    least = _finish_the_tableau(w, n, count, least, bent, error)
    borrowed, condition = _weigh_the_inverse(w, n, split, damping)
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
    """Of the gradient and of H, in the free variables."""
    functions, rows, steepest, bent = s.scales.shape[1], len(w.levels), 0.0, 0.0
    for i in range(count):
        k = w.free[i]
        steepest = max(steepest, abs(w.gradients[0, k]))
        for entry in range(pattern.starts[functions + k], pattern.starts[functions + k + 1]):
            j = pattern.columns[entry]
            own = abs(w.hessian[k, j]) * (w.multipliers[rows + j] == 0)
            bent = max(bent, own)
    return steepest, bent


@inlined
def _norms(w: Scaled, count: int) -> float:
    """The largest entry of each row of Z'HZ, into the spare vector. Returns the largest of all."""
    largest = 0.0
    for i in range(count):
        own = 0.0
        for j in range(count):
            own = max(own, abs(w.reduced[i, w.free[j]]))
        w.vectors[SPARE, i], largest = own, max(largest, own)
    return largest


@inlined
def _begin_the_tableau(w: Scaled, n: int, split: Split) -> None:
    tableau = w.quadratic.tableau
    if split.kept:
        reduce_the_slope(w, split, split.kept, n)
    for i in range(split.kept):
        k = w.free[i]
        clear(tableau, i, n + 1 + len(w.levels))
        tableau[i, k], tableau[i, n + 1] = 1.0, -w.vectors[SLOPE, k]
        for v in range(1, len(w.levels)):
            tableau[i, n + 1 + v] = w.normals[v, k]


@inlined
def _add_the_excess(w: Scaled, n: int, row: int, length: float) -> None:
    tableau = w.quadratic.tableau
    clear(tableau, row, n + 1 + len(w.levels))
    for v in range(1, len(w.levels)):
        if w.gradients[v, n]:
            tableau[row, n] = tableau[row, n + 1 + v] = length
            tableau[row, n + 1] = -length


@inlined
def _least_shift(w: Scaled, n: int, k: int, error: float) -> float:
    """Of a variable in a sum of squares, with what that error of its column may feign. Under any
    less, the rounding of J'r would drive a step far along a direction that the data leave open."""
    c = w.quadratic.combination
    column = squares(c, pick(c, w.factor, 0, n, k))
    return LEAST_SHIFT + CANCELLED * math.sqrt(column * abs(w.levels[0])) + error * error * column


@inlined
def _factorise_squares(w: Scaled, n: int, split: Split, bent: float) -> float:
    """Gauss and Newton's part as U'U, by QR. With the rest S, H is U'(I + U'^-1 S U^-1)U, and the
    middle matrix is that product."""
    c, u, support = w.quadratic.combination, w.by_qr, bent * SUPPORT
    count, height = split.kept, split.end - split.kept
    for row in range(height):
        root = math.sqrt(w.shifts[count + row])
        assign(u.rows, row, root, w.normals, w.pivot_rows[count + row], n)
    for row in range(n):
        reduce(w, split, w.factor, row, u.rows, height + row, n)
    for i in range(count):
        clear(u.rows, height + n + i, n)
        shift = max(w.shifts[i] + support, _least_shift(w, n, w.free[i], 0.0))
        u.rows[height + n + i, w.free[i]] = math.sqrt(shift)
        w.shifts[i] = 1.0  # of the middle matrix
    for i in range(count):
        picked = pick(c, u.rows, i, height + n + i + 1, w.free[i])
        u.inverses[i] = reflect(c, picked, u.rows, i, n)
    if bent > 0:
        half = w.by_cholesky.rows
        for i in range(count):
            assign(half, i, 1.0, w.reduced, i, n)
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
            least = min(least, 1 / (inverse * inverse))
            w.pivot_errors[i] = _least_shift(w, n, w.free[i], error)
    return least


@inlined
def _weigh_the_inverse(w: Scaled, n: int, split: Split, damping: float) -> tuple[float, float]:
    """The share of the weakest curvature that the damping and H's errors lend, and H's condition.

    Each is bounded by the trace of a product with H's inverse.
    """
    tableau, diagonal = w.quadratic.tableau, w.quadratic.vectors
    for k in range(0, n + 1 + len(w.levels) if split.kept < split.end else n, PACK):
        sums = spread(0.0)
        for i in range(split.kept):
            sums += pack(tableau, i, k) * pack(tableau, i, k)
        put(diagonal, VALUES, k, sums)
    borrowed = condition = 0.0
    for i in range(split.end):
        k = w.free[i]
        own = diagonal[VALUES, k if i < split.kept else n + 1 + w.pivot_rows[i]]
        borrowed += (damping + w.pivot_errors[i]) * own
        condition += abs(w.hessian[k, k]) * own
    return borrowed, condition
