"""Minimise d'Hd/2 - pull.d with levels + normals.d >= 0 (or = 0), and low <= d <= high.

This is Goldfarb and Idnani's dual method (1983): from the free minimum, it takes in the most
violated constraint, and lets go of those whose multipliers would change sign. The dual value only
rises, so it cannot circle. Each constraint yields in proportion to its multiplier, as in stabilised
SQP (Wright, 1998), so there is always a solution and no set of constraints is dependent.
"""

import math
from typing import NamedTuple

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.methods.guarded.algebra import add, dot, solve_lower, solve_upper
from reachstudy.methods.guarded.tunables import EPSILON

PULL, D, Z, LOW, HIGH = range(5)  # the rows of `vectors`; z is L'd
_CANCELLED = 2.0**-14  # of a squared length: where less is left, Gram and Schmidt go again


class Quadratic(NamedTuple):
    lower: np.ndarray  # L, of H = LL'
    vectors: np.ndarray
    levels: np.ndarray
    normals: np.ndarray
    sides: np.ndarray  # 1 for >= 0, -1 for <= 0, and 0 for = 0
    multipliers: np.ndarray  # of the m constraints, then of each variable's bound
    # The working set. Its normals, times 1/L and with a place for each one's yield, are QR.
    members: np.ndarray
    signs: np.ndarray
    weights: np.ndarray
    shifts: np.ndarray
    q: np.ndarray
    r: np.ndarray


def new_quadratic(n: int, m: int) -> Quadratic:
    most = n + m + 1
    return Quadratic(
        lower=np.zeros((n, n)),
        vectors=np.zeros((5, n)),
        levels=np.zeros(m),
        normals=np.zeros((m, n)),
        sides=np.zeros(m),
        multipliers=np.zeros(m + n),
        members=np.zeros(most, np.uint32),
        signs=np.zeros(most),
        weights=np.zeros(most),
        shifts=np.zeros(most),
        q=np.zeros((most, n + most)),
        r=np.zeros((most, most)),
    )


@inlined
def minimise(p: Quadratic, n: int, m: int, give: float, is_flat: bool) -> None:
    """Fills d and the multipliers. `give` is the yield for a unit of a multiplier.

    If H is nearly flat, the way back from the free minimum is long, and needs refining.
    """
    vectors, count = p.vectors, np.intp(0)
    for i in range(n):
        vectors[Z, i] = vectors[PULL, i]
    solve_lower(p.lower, vectors, Z, n)
    for v in range(m + n):
        p.multipliers[v] = 0.0  # until the end, 1 marks a member of the working set
    for _ in range(4 * (n + m) + 8):  # rounding might otherwise let it go on
        for i in range(n):
            vectors[D, i] = vectors[Z, i]
        solve_upper(p.lower, vectors, D, n)
        chosen, shortage = _most_violated(p, n, m)
        if chosen < 0:
            break
        count = _take_in(p, n, m, give, count, chosen, shortage)
    if is_flat:
        _refine(p, n, m, give, count)
    for place in range(count):
        p.multipliers[p.members[place]] = p.signs[place] * p.weights[place]
    for k in range(n):
        bound, low, high = p.multipliers[m + k], vectors[LOW, k], vectors[HIGH, k]
        vectors[D, k] = (
            low if bound > 0 else high if bound < 0 else min(max(vectors[D, k], low), high)
        )


@inlined
def _refine(p: Quadratic, n: int, m: int, give: float, count: int) -> None:
    """The shortest move that meets the working set again."""
    vectors = p.vectors
    for i in range(n):
        vectors[Z, i] = 0.0
    for place in range(count):
        v, sign = p.members[place], p.signs[place]
        if v < m:
            lack = (
                -sign * (p.levels[v] + dot(p.normals, v, vectors, D, n)) - give * p.weights[place]
            )
        else:
            lack = sign * (vectors[LOW if sign > 0 else HIGH, v - m] - vectors[D, v - m])
        for earlier in range(place):
            lack -= p.r[place, earlier] * p.shifts[earlier]
        p.shifts[place] = lack / p.r[place, place]
        add(vectors, Z, p.shifts[place], p.q, place, n)
    solve_upper(p.lower, vectors, Z, n)
    add(vectors, D, 1.0, vectors, Z, n)


@inlined
def _most_violated(p: Quadratic, n: int, m: int) -> tuple[int, float]:
    """Its number, or -1; and what it lacks, with the sign of its normal. Equalities come first."""
    vectors, chosen, lack, worst = p.vectors, -1, 0.0, 0.0
    for v in range(m):
        if p.multipliers[v] == 0:
            shortage = -p.levels[v] - dot(p.normals, v, vectors, D, n)
            if p.sides[v] == 0:
                return v, shortage
            if p.sides[v] * shortage > max(worst, EPSILON):
                chosen, lack, worst = v, shortage, abs(shortage)
    for k in range(n):
        below, above = vectors[LOW, k] - vectors[D, k], vectors[D, k] - vectors[HIGH, k]
        if max(below, above) > max(worst, EPSILON) and p.multipliers[m + k] == 0:
            chosen, lack, worst = m + k, below if below > 0 else -above, max(below, above)
    return chosen, lack


@inlined
def _take_in(
    p: Quadratic, n: int, m: int, give: float, count: int, chosen: int, shortage: float
) -> int:
    """Raise one multiplier until its constraint is met. Returns the size of the working set."""
    sign, excess, weight = -1.0 if shortage < 0 else 1.0, abs(shortage), 0.0
    p.multipliers[chosen] = 1.0
    while True:
        length = _orthogonalise(p, n, m, give, count, chosen, sign)
        stride, leaving = excess / (length * length), np.intp(-1)
        for place in range(count):
            p.shifts[place] = p.r[count, place]
        for back in range(count):  # each multiplier's fall for a unit of the new one
            place = count - 1 - back
            p.shifts[place] = shift = p.shifts[place] / p.r[place, place]
            for earlier in range(place):
                p.shifts[earlier] -= p.r[place, earlier] * shift
            member = p.members[place]
            if (
                p.weights[place] < stride * shift
                and shift > 0
                and (member >= m or p.sides[member] != 0)
            ):
                stride, leaving = max(p.weights[place], 0.0) / shift, np.intp(place)
        for place in range(count):
            p.weights[place] -= stride * p.shifts[place]
        add(p.vectors, Z, stride * length, p.q, count, n)
        weight, excess = weight + stride, excess - stride * length * length
        if leaving < 0:
            p.members[count], p.signs[count], p.weights[count] = chosen, sign, weight
            return count + 1
        count -= 1
        _let_go(p, n, count, leaving)


@inlined
def _orthogonalise(
    p: Quadratic, n: int, m: int, give: float, place: int, member: int, sign: float
) -> float:
    """A row of Q and of R, by Gram and Schmidt. Returns the length that is its own."""
    q, r = p.q, p.r
    for i in range(n):
        q[place, i] = sign * (p.normals[member, i] if member < m else member == m + i)
    solve_lower(p.lower, q, place, n)
    for earlier in range(place):
        q[place, n + earlier] = r[place, earlier] = 0.0
    q[place, n + place] = math.sqrt(give) if member < m else 0.0
    squares = dot(q, place, q, place, n + place + 1)
    for _ in range(2 if place else 0):
        for earlier in range(place):
            along = dot(q, earlier, q, place, n + earlier + 1)
            add(q, place, -along, q, earlier, n + earlier + 1)
            r[place, earlier] += along
        before, squares = squares, dot(q, place, q, place, n + place + 1)
        if squares > _CANCELLED * before:
            break
    r[place, place] = length = math.sqrt(squares)
    inverse = 1 / length
    for k in range(n + place + 1):
        q[place, k] *= inverse
    return length


@inlined
def _let_go(p: Quadratic, n: int, left: int, leaving: int) -> None:
    """Take a member out of QR by Givens's rotations, so that so many are left."""
    q, r = p.q, p.r
    p.multipliers[p.members[leaving]] = 0.0
    for place in range(leaving, left):
        after = place + 1
        p.members[place], p.signs[place] = p.members[after], p.signs[after]
        p.weights[place] = p.weights[after]
        length = math.sqrt(r[after, place] * r[after, place] + r[after, after] * r[after, after])
        cosine, sine = r[after, place] / length, r[after, after] / length
        for later in range(after, left + 1):
            one, other = r[later, place], r[later, after]
            r[later, place] = cosine * one + sine * other
            r[later, after] = cosine * other - sine * one
        for k in range(after):
            r[place, k] = r[after, k]
        q[place, n + after] = 0.0
        for k in range(n + after + 1):
            one, other = q[place, k], q[after, k]
            q[place, k], q[after, k] = cosine * one + sine * other, cosine * other - sine * one
        for k in range(n + leaving, n + after):  # its yield goes with it
            q[place, k] = q[place, k + 1]
