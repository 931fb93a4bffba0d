"""The least of a convex quadratic in a box, under linear constraints that yield a little.

This is Goldfarb and Idnani's dual method (1983): from the free minimum, it takes in the most
violated constraint, and lets go of those whose multipliers would change sign. The dual value only
rises, so it cannot circle. Each constraint yields by YIELD times its multiplier, as under a stiff
quadratic penalty, so there is always a solution and no set of constraints is dependent.

Each number here is one for each lane, and so are the working set and its size.
"""

import math
from typing import Any, NamedTuple

from reachstudy.compiler.lockstep import anywhere, compiled, where
from reachstudy.compiler.machine_code import loops_are_short

YIELD = 2.0**-28  # about half of a double's bits: as stiff as the factors can bear
_SATISFIED = 2.0**-51  # of a constraint's scale: a smaller violation is rounding
_LEAST_PIVOT = 2.0**-30  # of the objective's scale: below it, differences show only rounding
_FIRM_PIVOT = 2.0**-14  # below it, a stationary point need not be a strict optimum


class Quadratic(NamedTuple):
    """Minimise d'Hd/2 - pull.d with levels + normals.d >= 0 (or = 0), and low <= d <= high."""

    hessian: Any  # its lower triangle, and then the Cholesky factor L
    pull: Any
    levels: Any
    normals: Any
    low: Any
    high: Any
    d: Any
    multipliers: Any  # of the constraints, then of each variable's bound
    # The working set. Its normals, times 1/L and with a place for each one's yield, are QR.
    members: Any
    signs: Any
    weights: Any
    q: Any
    r: Any
    shifts: Any
    z: Any  # L'd


@compiled
def quadratic_shapes(n: int, m: int) -> Quadratic:
    most = n + m + 1
    given = (n, n), (n,), (m,), (m, n), (n,), (n,), (n,), (m + n,)
    working = (most,), (most,), (most,), (most, n + most), (most, most), (most,), (n,)
    return Quadratic(*(given + working))


@compiled
def factorise(h: Any) -> Any:
    """Cholesky's, with Gill and Murray's pivots where H is not convex. True if it is firmly so.

    The diagonal holds reciprocals.
    """
    loops_are_short()
    n, largest, is_firm = h.shape[0], _LEAST_PIVOT, True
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
            if i > j:
                below = max(below, entry * entry)
        is_firm &= h[j, j] > _FIRM_PIVOT
        floor = _LEAST_PIVOT * (1 + diagonal * _FIRM_PIVOT)
        h[j, j] = inverse = 1 / math.sqrt(max(max(abs(h[j, j]), below / largest), floor))
        for i in range(j + 1, n):
            h[i, j] *= inverse
    return is_firm


@compiled
def minimise(p: Any, equalities: int, is_open: Any) -> None:
    """Fills `d` and `multipliers` in the open lanes, once the Hessian is factorised."""
    loops_are_short()
    m, n = p.normals.shape
    h, z, d, multipliers = p.hessian, p.z, p.d, p.multipliers
    for i in range(n):
        entry = p.pull[i]
        for k in range(i):
            entry -= h[i, k] * z[k]
        z[i] = entry * h[i, i]
    for v in range(m + n):
        multipliers[v] = 0.0
    count = where(is_open, 0.0, 0.0)
    for _ in range(4 * (n + m) + 8):  # rounding might otherwise let it go on
        for i in range(n - 1, -1, -1):
            entry = z[i]
            for k in range(i + 1, n):
                entry -= h[k, i] * d[k]
            d[i] = entry * h[i, i]
        chosen, sign, excess = _most_violated(p, equalities)
        is_open &= chosen >= 0
        if not anywhere(is_open):
            break
        count = _take_in(p, count, chosen, sign, excess, equalities, is_open)
    place = 0
    while anywhere(place < count):
        member, weight = where(place < count, p.members[place], -1), p.weights[place]
        for v in range(m + n):
            multipliers[v] = where(member == v, p.signs[place] * weight, multipliers[v])
        place += 1
    for k in range(n):
        d[k] = min(max(d[k], p.low[k]), p.high[k])
        d[k] = where(multipliers[m + k] > 0, p.low[k], d[k])
        d[k] = where(multipliers[m + k] < 0, p.high[k], d[k])


@compiled
def _most_violated(p: Any, equalities: int) -> Any:
    """Its number, or -1; the sign of its normal; and by how much."""
    loops_are_short()
    m, n = p.normals.shape
    chosen, lack, worst = -1.0, 0.0, _SATISFIED
    for v in range(m + n):
        if v < m:
            shortage = p.levels[v]
            for k in range(n):
                shortage += p.normals[v, k] * p.d[k]
            shortage = -shortage
            excess = abs(shortage) if v < equalities else shortage
        else:
            shortage = p.low[v - m] - p.d[v - m]
            excess = max(shortage, p.d[v - m] - p.high[v - m])
        is_worst = (excess > worst) & (p.multipliers[v] == 0)
        chosen, lack = where(is_worst, v, chosen), where(is_worst, shortage, lack)
        worst = where(is_worst, excess, worst)
    return chosen, where(lack > 0, 1.0, -1.0), worst


@compiled
def _take_in(
    p: Any, count: Any, chosen: Any, sign: Any, excess: Any, equalities: int, is_open: Any
) -> Any:
    """Raise one multiplier until its constraint is met. Returns the size of the working set."""
    loops_are_short()
    members, signs, weights = p.members, p.signs, p.weights
    first, last = _span(count, count, is_open)
    for place in range(first, last + 1):
        is_new = is_open & (count == place)
        members[place] = where(is_new, chosen, members[place])
        signs[place] = where(is_new, sign, signs[place])
        weights[place] = where(is_new, 0.0, weights[place])
    _mark(p, where(is_open, chosen, -1), 1.0)
    goes_on = is_open  # with these rows, even once its constraint is met
    while True:
        for place in range(first, last + 1):
            _orthogonalise(p, place, goes_on & (place <= count))
        length, stride, leaving = _longest_stride(p, count, last, excess, equalities)
        for place in range(last + 1):
            weights[place] -= where(is_open, stride * p.shifts[place], 0.0)
        for place in range(first, last + 1):
            is_new = is_open & (count == place)
            for k in range(p.z.shape[0]):
                p.z[k] = where(is_new, p.z[k] + stride * length * p.q[place, k], p.z[k])
        count += where(is_open, where(leaving < 0, 1, -1), 0)
        is_open &= leaving >= 0
        if not anywhere(is_open):
            return count
        excess -= stride * length * length
        first, last = _span(leaving, count, is_open)
        left = -1.0
        for place in range(first, last + 1):
            left = where(is_open & (leaving == place), members[place], left)
            moves = is_open & (leaving <= place)
            members[place] = where(moves, members[place + 1], members[place])
            signs[place] = where(moves, signs[place + 1], signs[place])
            weights[place] = where(moves, weights[place + 1], weights[place])
        _mark(p, left, 0.0)


@compiled
def _span(low: Any, high: Any, is_open: Any) -> tuple[int, int]:
    """The least `low` and the greatest `high` of the open lanes."""
    first = 0
    while not anywhere(is_open & (low <= first)):
        first += 1
    last = first
    while anywhere(is_open & (high > last)):
        last += 1
    return first, last


@compiled
def _mark(p: Any, member: Any, mark: float) -> None:
    """Until the end, a multiplier says only whether its constraint is in the working set."""
    loops_are_short()
    for v in range(p.multipliers.shape[0]):
        p.multipliers[v] = where(member == v, mark, p.multipliers[v])


@compiled
def _longest_stride(p: Any, count: Any, last: int, excess: Any, equalities: int) -> Any:
    """For the newest multiplier: until it meets its constraint, or another one falls to 0.

    Fills `shifts`, the fall of each for a unit of it. Returns the newest normal's own length,
    the stride, and the place of the one that must leave, or -1.
    """
    loops_are_short()
    shifts, r, length = p.shifts, p.r, 1.0
    for place in range(last + 1):
        length, shifts[place] = where(count == place, r[place, place], length), 0.0
    stride, leaving = excess / (length * length), -1.0
    for place in range(last, -1, -1):
        shift = where(place < count, shifts[place] / r[place, place], where(count == place, -1, 0))
        shifts[place] = shift
        for earlier in range(place):
            shifts[earlier] -= where(place <= count, r[place, earlier] * shift, 0.0)
        leaves = (p.members[place] >= equalities) & (shift > 0)
        leaves &= p.weights[place] < stride * shift
        if anywhere(leaves):
            stride = where(leaves, p.weights[place] / shift, stride)
            leaving = where(leaves, place, leaving)
    return length, stride, leaving


@compiled
def _orthogonalise(p: Any, place: int, is_wanted: Any) -> None:
    """A row of Q and of R, by Gram and Schmidt; twice where the first time cancelled much.

    A row that was right comes out the same.
    """
    loops_are_short()
    m, n = p.normals.shape
    h, q, r, member, before = p.hessian, p.q, p.r, p.members[place], 0.0
    for i in range(n):
        entry = where(member == m + i, 1.0, 0.0)
        for v in range(m):
            entry = where(member == v, p.normals[v, i], entry)
        entry *= p.signs[place]
        for k in range(i):
            entry -= h[i, k] * q[place, k]
        q[place, i] = entry = entry * h[i, i]
        before += entry * entry
    for earlier in range(place):
        q[place, n + earlier] = r[place, earlier] = 0.0
    q[place, n + place] = where(member < m, math.sqrt(YIELD), 0.0)
    is_due: Any = True
    for _ in range(2):
        for earlier in range(place):
            along = 0.0
            for k in range(n + earlier + 1):
                along += q[earlier, k] * q[place, k]
            for k in range(n + earlier + 1):
                q[place, k] -= where(is_due, along * q[earlier, k], 0.0)
            r[place, earlier] += where(is_due, along, 0.0)
        after = 0.0
        for k in range(n + place + 1):
            after += q[place, k] * q[place, k]
        is_due = ~(after > _FIRM_PIVOT * before)
        if not anywhere(is_due & is_wanted):
            break
    r[place, place] = math.sqrt(after)
    inverse = 1 / r[place, place]
    for k in range(n + place + 1):
        q[place, k] *= inverse
