"""The least of a convex quadratic in a box, under linear constraints that yield a little.

This is Goldfarb and Idnani's dual method (1983): from the free minimum, it takes in the most
violated constraint, and lets go of those whose multipliers would change sign. The dual value only
rises, so it cannot circle. Each constraint yields by YIELD times its multiplier, as under a stiff
quadratic penalty, so there is always a solution and no set of constraints is dependent.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from reachstudy.compiler.machine_code import loops_are_short

YIELD = 2.0**-28
_SATISFIED = 2.0**-51
_LEAST_PIVOT = 2.0**-30  # of the objective's scale: below it, differences show only rounding
_FIRM_PIVOT = 2.0**-14  # below it, a stationary point need not be a strict optimum
# None of them allocates. Inlined, since a call would copy the descriptions of all the arrays.
compiled = njit(nogil=True, error_model="numpy", _nrt=False, forceinline=True)


class Quadratic(NamedTuple):
    """Minimise d'Hd/2 - pull.d with levels + normals.d >= 0 (or = 0), and low <= d <= high."""

    hessian: np.ndarray  # its lower triangle, and then the Cholesky factor L
    pull: np.ndarray
    levels: np.ndarray
    normals: np.ndarray
    low: np.ndarray
    high: np.ndarray
    d: np.ndarray
    multipliers: np.ndarray  # of the constraints, then of each variable's bound
    # The working set. Its normals, times 1/L and with a place for each one's yield, are QR.
    members: np.ndarray
    signs: np.ndarray
    weights: np.ndarray
    q: np.ndarray
    r: np.ndarray
    shifts: np.ndarray
    z: np.ndarray  # L'd

    @classmethod
    def with_room(cls, n: int, m: int) -> "Quadratic":
        most = n + m + 1
        shapes: list[Any] = [(n, n), n, m, (m, n), n, n, n, m + n]
        working: list[Any] = [most, most, (most, n + most), (most, most), most, n]
        return cls(*map(np.zeros, shapes), np.zeros(most, np.uint64), *map(np.zeros, working))  # type: ignore[call-arg]


@compiled
def factorise(h: Any) -> bool:
    """Cholesky's, with Gill and Murray's pivots where H is not convex. True if it is firmly so.

    The diagonal holds reciprocals.
    """
    loops_are_short()
    n, largest, is_firm = len(h), _LEAST_PIVOT, True
    for i in range(n):
        for j in range(i + 1):
            largest = max(largest, abs(h[i, j]))
    for j in range(n):
        below, diagonal = 0.0, abs(h[j, j])
        for i in range(j, n):
            entry = h[i, j]
            for k in range(j):
                entry -= h[i, k] * h[j, k]
            h[i, j] = entry
            below = max(below, entry * entry * (i > j))
        is_firm &= h[j, j] > _FIRM_PIVOT
        floor = _LEAST_PIVOT * (1 + diagonal * _FIRM_PIVOT)
        h[j, j] = inverse = 1 / math.sqrt(max(abs(h[j, j]), below / largest, floor))
        for i in range(j + 1, n):
            h[i, j] *= inverse
    return is_firm


@compiled
def minimise(p: Any, equalities: int) -> None:
    """Fills `d` and `multipliers`, once the Hessian is factorised."""
    loops_are_short()
    m, n = p.normals.shape
    h, z, d, members, weights = p.hessian, p.z, p.d, p.members, p.weights
    for i in range(n):
        entry = p.pull[i]
        for k in range(i):
            entry -= h[i, k] * z[k]
        z[i] = entry * h[i, i]
    for v in range(m + n):
        p.multipliers[v] = 0.0
    count = 0
    for _ in range(4 * (n + m) + 8):  # rounding might otherwise let it go on
        for i in range(n - 1, -1, -1):
            entry = z[np.uint64(i)]
            for k in range(i + 1, n):
                entry -= h[np.uint64(k), np.uint64(i)] * d[np.uint64(k)]
            d[np.uint64(i)] = entry * h[np.uint64(i), np.uint64(i)]
        worst, sign, chosen = _SATISFIED, 1.0, -1
        for v in range(m):
            if p.multipliers[v] == 0:
                level = p.levels[v]
                for k in range(n):
                    level += p.normals[v, k] * d[k]
                excess = abs(level) if v < equalities else -level
                if excess > worst:
                    worst, sign, chosen = excess, (1.0 if level < 0 else -1.0), v
        for k in range(n):
            excess = max(p.low[k] - d[k], d[k] - p.high[k])
            if excess > worst and p.multipliers[m + k] == 0:
                worst, sign, chosen = excess, (1.0 if d[k] < p.low[k] else -1.0), m + k
        if chosen < 0:
            break
        count = _take_in(p, count, chosen, sign, worst, equalities)
    for place in range(count):
        p.multipliers[members[place]] = p.signs[place] * weights[place]
    for k in range(n):
        d[k] = min(max(d[k], p.low[k]), p.high[k])
        if p.multipliers[m + k] > 0:
            d[k] = p.low[k]
        elif p.multipliers[m + k] < 0:
            d[k] = p.high[k]


@compiled
def _take_in(p: Any, count: int, chosen: int, sign: float, excess: float, equalities: int) -> int:
    """Raise one multiplier until its constraint is met. Returns the size of the working set."""
    loops_are_short()
    members, signs, weights, shifts, r = p.members, p.signs, p.weights, p.shifts, p.r
    members[count], signs[count], weights[count] = chosen, sign, 0.0
    p.multipliers[chosen], first = 1.0, count  # a mark, until the end
    while True:
        for place in range(first, count + 1):
            _orthogonalise(p, place)
        length = r[count, count]
        stride, leaving = excess / (length * length), -1
        for place in range(count - 1, -1, -1):
            i = np.uint64(place)
            shift = r[count, i]
            for later in range(place + 1, count):
                shift -= r[np.uint64(later), i] * shifts[np.uint64(later)]
            shifts[i] = shift = shift / r[i, i]
            if members[i] >= equalities and shift > 0 and weights[i] < stride * shift:
                stride, leaving = weights[i] / shift, place
        for place in range(count):
            weights[place] -= stride * shifts[place]
        weights[count] += stride
        for k in range(len(p.z)):
            p.z[k] += stride * length * p.q[count, k]
        if leaving < 0:
            return count + 1
        excess -= stride * length * length
        p.multipliers[members[leaving]], first, count = 0.0, leaving, count - 1
        for place in range(leaving, count + 1):
            members[place], signs[place] = members[place + 1], signs[place + 1]
            weights[place] = weights[place + 1]


@compiled
def _orthogonalise(p: Any, place: Any) -> None:
    """A row of Q and of R, by Gram and Schmidt; twice where the first time cancelled much."""
    loops_are_short()
    m, n = p.normals.shape
    h, q, r, member, row = p.hessian, p.q, p.r, p.members[place], np.uint64(place)
    before = 0.0
    for i in range(n):
        entry = p.signs[row] * (member == m + i)
        if member < m:
            entry = p.signs[row] * p.normals[member, i]
        for k in range(i):
            entry -= h[i, k] * q[row, k]
        q[row, i] = entry = entry * h[i, i]
        before += entry * entry
    for earlier in range(place):
        q[row, n + earlier] = r[row, earlier] = 0.0
    q[row, n + place] = math.sqrt(YIELD) * (member < m)
    for _ in range(2):
        for earlier in range(place):
            along = 0.0
            for k in range(n + earlier + 1):
                along += q[earlier, k] * q[row, k]
            for k in range(n + earlier + 1):
                q[row, k] -= along * q[earlier, k]
            r[row, earlier] += along
        after = 0.0
        for k in range(n + place + 1):
            after += q[row, k] * q[row, k]
        if after > _FIRM_PIVOT * before:
            break
    r[row, row] = math.sqrt(after)
    inverse = 1 / r[row, row]
    for k in range(n + place + 1):
        q[row, k] *= inverse
