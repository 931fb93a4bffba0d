"""Minimise d'Hd/2 - b.d, with d and the constraints Ad between their limits.

This is Goldfarb and Idnani's dual method (1983): from the free minimum, it takes in the most
violated limit, and lets go of those whose multipliers would change sign. The dual value only
rises, so it cannot circle. Each constraint yields in proportion to its multiplier, as in stabilised
SQP (Wright, 1998), so there is always a solution and no set of constraints is dependent.

A row of the tableau is a direction, with what it does to each variable, to b.d and to each
constraint. The directions are conjugate in H. Direction i keeps the first i members of the working
set where they are, so the members' columns are the method's R.
"""

import math
from typing import NamedTuple

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.compiler.packs import PACK, new_matrix, pack, put, spread
from reachstudy.methods.guarded.sqp.algebra import (
    Combination,
    add,
    clear,
    combined,
    dot,
    pick,
    reflect,
    squares,
)
from reachstudy.methods.guarded.tunables import EPSILON

# The rows of `vectors`. A member has 1 as its multiplier until the end.
VALUES, LOW, HIGH, MULTIPLIERS, _HAS_YIELDED, _CORRECTION = range(6)


class Quadratic(NamedTuple):
    tableau: np.ndarray  # at first U'^-1 [I, b, A'], for H = U'U
    vectors: np.ndarray  # with the tableau's columns
    members: np.ndarray  # the working set, with the equalities first
    signs: np.ndarray  # 1 at the low limit, and -1 at the high
    weights: np.ndarray  # their multipliers
    shifts: np.ndarray
    combination: Combination


def new_quadratic(n: int, m: int) -> Quadratic:
    size = n + 1 + m
    combination = Combination(np.zeros(size + n, np.uint32), np.zeros(size + n))
    members, (signs, weights, shifts) = np.zeros(size, np.uint32), np.zeros((3, size))
    tableau, vectors = new_matrix(size, size), new_matrix(6, size)
    return Quadratic(tableau, vectors, members, signs, weights, shifts, combination)


@inlined
def minimise(
    p: Quadratic, normals: np.ndarray, n: int, directions: int, give: float, refinements: int
) -> None:
    """Fills the values and the multipliers. `give` is the yield for a unit of a multiplier.

    A is `normals` less its first row. If H is nearly flat, the way back from the free minimum is
    long, and needs refining. Before each further time, limits that its rounding hid are taken in.
    """
    vectors, size = p.vectors, len(p.members)
    picked = pick(p.combination, p.tableau, 0, directions, n)
    for k in range(0, size, PACK):
        put(vectors, VALUES, k, combined(p.combination, picked, p.tableau, k))
        put(vectors, MULTIPLIERS, k, spread(0.0))
        put(vectors, _HAS_YIELDED, k, spread(0.0))
    count = equalities = np.intp(0)
    equality, root = n + 1, math.sqrt(give)
    for left in range(4 * size + 8, -1, -1):  # rounding might otherwise let it go on
        while equality < size and vectors[LOW, equality] != vectors[HIGH, equality]:
            equality += 1
        chosen = equality if equality < size else _most_violated(vectors, size)
        if chosen < 0 or not left:
            _complete_the_weights(p, equalities, count)
            if refinements:
                _refine(p, normals, n, give, count)
            if (refinements := refinements - 1) < 1:
                break
            for v in range(n + 1, size):
                vectors[VALUES, v] = dot(normals, v - n, vectors, VALUES, n)
            for row in range(count):
                vectors[VALUES, p.members[row]] += give * p.shifts[row] * (p.members[row] > n)
            continue
        if chosen > n and not vectors[_HAS_YIELDED, chosen]:  # that is one more direction
            clear(p.tableau, directions, size)
            p.tableau[directions, chosen] = vectors[_HAS_YIELDED, chosen] = root
            directions += 1
        count = _take_in(p, directions, equalities, count, chosen)
        if equality < size:
            equality, equalities = equality + 1, count
    for k in range(n):
        vectors[VALUES, k] = min(max(vectors[VALUES, k], vectors[LOW, k]), vectors[HIGH, k])
    for place in range(count):
        member = p.members[place]
        vectors[MULTIPLIERS, member] = p.shifts[place]
        if p.shifts[place]:
            vectors[VALUES, member] = vectors[LOW if p.signs[place] > 0 else HIGH, member]


@inlined
def _complete_the_weights(p: Quadratic, equalities: int, count: int) -> None:
    """Into the shifts. The equalities never leave, so their multipliers could wait."""
    for back in range(count):
        row = count - 1 - back
        p.shifts[row] = p.weights[row]
        if row < equalities:
            p.shifts[row] -= _share_of_the_later(p, p.shifts, row, count)


@inlined
def _most_violated(vectors: np.ndarray, size: int) -> int:
    """Or -1."""
    chosen, worst = -1, EPSILON
    for v in range(size):
        excess = max(vectors[LOW, v] - vectors[VALUES, v], vectors[VALUES, v] - vectors[HIGH, v])
        excess *= 1 - vectors[MULTIPLIERS, v]
        chosen, worst = v if excess > worst else chosen, max(worst, excess)
    return chosen


@inlined
def _share_of_the_later(p: Quadratic, unknowns: np.ndarray, row: int, count: int) -> float:
    """In a row of a back substitution with R."""
    found = 0.0
    for later in range(np.uint32(row + 1), np.uint32(count)):
        found += p.tableau[row, p.members[later]] * unknowns[later]
    return found / p.tableau[row, p.members[row]]


@inlined
def _take_in(p: Quadratic, directions: int, equalities: int, count: int, chosen: int) -> int:
    """Raise one multiplier until its limit is met. Returns the size of the working set."""
    tableau, vectors, c, size = p.tableau, p.vectors, p.combination, len(p.members)
    sign = 1.0 if vectors[VALUES, chosen] < vectors[LOW, chosen] else -1.0
    excess = abs(vectors[LOW if sign > 0 else HIGH, chosen] - vectors[VALUES, chosen])
    vectors[MULTIPLIERS, chosen], weight = 1.0, 0.0
    while True:
        picked = pick(c, tableau, count, directions, chosen)
        rate = squares(c, picked)
        stride, leaving = excess / rate, (-1)
        for back in range(count - equalities):  # each multiplier's fall for a unit of the new one
            row = count - 1 - back
            own = sign * tableau[row, chosen] / tableau[row, p.members[row]]
            p.shifts[row] = shift = own - _share_of_the_later(p, p.shifts, row, count)
            if p.signs[row] * shift > 0 and p.signs[row] * (p.weights[row] - stride * shift) < 0:
                stride, leaving = max(p.weights[row] / shift, 0.0), row
        for row in range(equalities, count):
            p.weights[row] -= stride * p.shifts[row]
        weight += sign * stride
        if leaving < 0:
            break
        for k in range(0, size, PACK):
            move = spread(sign * stride) * combined(c, picked, tableau, k)
            put(vectors, VALUES, k, pack(vectors, VALUES, k) + move)
        excess, count = excess - stride * rate, count - 1
        _let_go(p, count, leaving)
    inverse = reflect(c, picked, tableau, count, size)
    add(vectors, VALUES, sign * excess * inverse, tableau, count, size)
    p.members[count], p.signs[count], p.weights[count] = chosen, sign, weight
    return count + 1


@inlined
def _let_go(p: Quadratic, left: int, leaving: int) -> None:
    """Take a member out of R by Givens's rotations, so that so many are left."""
    tableau = p.tableau
    p.vectors[MULTIPLIERS, p.members[leaving]] = 0.0
    for row in range(leaving, left):
        p.members[row], p.signs[row] = p.members[row + 1], p.signs[row + 1]
        p.weights[row] = p.weights[row + 1]
        above, below = tableau[row, p.members[row]], tableau[row + 1, p.members[row]]
        inverse = 1 / math.sqrt(above * above + below * below)
        cosine, sine = spread(above * inverse), spread(below * inverse)
        for k in range(0, len(p.members), PACK):
            one, other = pack(tableau, row, k), pack(tableau, row + 1, k)
            put(tableau, row, k, cosine * one + sine * other)
            put(tableau, row + 1, k, cosine * other - sine * one)


@inlined
def _refine(p: Quadratic, normals: np.ndarray, n: int, give: float, count: int) -> None:
    """The shortest move that meets the working set again."""
    vectors, size = p.vectors, len(p.members)
    clear(vectors, _CORRECTION, size)
    for row in range(count):
        member = p.members[row]
        value = vectors[VALUES, member]
        if member > n:
            value = dot(normals, member - n, vectors, VALUES, n) + give * p.shifts[row]
        lack = vectors[LOW if p.signs[row] > 0 else HIGH, member] - value
        share = (lack - vectors[_CORRECTION, member]) / p.tableau[row, member]
        add(vectors, _CORRECTION, share, p.tableau, row, size)
    add(vectors, VALUES, 1.0, vectors, _CORRECTION, size)
