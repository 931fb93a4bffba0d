"""Dense linear algebra by operations on rows, in matrices that are made once.

A row is taken in whole packs, so what lies beyond its `length` must be 0. Rows whose weight would
be 0 are left out, which spares most of a sparse problem's work.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from reachstudy.compiler.jit import compiled, inlined
from reachstudy.compiler.packs import PACK, pack, put, spread, total
from reachstudy.methods.guarded.tunables import EPSILON

_LOST = 16 * EPSILON  # of a diagonal entry: a smaller pivot is rounding


class Combination(NamedTuple):
    rows: np.ndarray
    weights: np.ndarray


class Triangle(NamedTuple):
    """An upper one. Its row i has its diagonal entry in the column of free variable i."""

    rows: np.ndarray
    inverses: np.ndarray  # of the diagonal


@inlined
def dot(a: np.ndarray, i: int, b: np.ndarray, j: int, length: int) -> float:
    """Of rows i and j."""
    sums = spread(0.0)
    for k in range(0, length, PACK):
        sums += pack(a, i, k) * pack(b, j, k)
    return total(sums)


@inlined
def add(a: np.ndarray, i: int, factor: float, b: np.ndarray, j: int, length: int) -> None:
    """To row i of a, a multiple of row j of b."""
    for k in range(0, length, PACK):
        put(a, i, k, pack(a, i, k) + spread(factor) * pack(b, j, k))


@inlined
def assign(a: np.ndarray, i: int, factor: float, b: np.ndarray, j: int, length: int) -> None:
    for k in range(0, length, PACK):
        put(a, i, k, spread(factor) * pack(b, j, k))


@inlined
def clear(a: np.ndarray, i: int, length: int) -> None:
    for k in range(0, length, PACK):
        put(a, i, k, spread(0.0))


@inlined
def pick(c: Combination, matrix: np.ndarray, first: int, end: int, column: int) -> int:
    """These rows, each weighted by its entry in the column. Returns how many are not 0."""
    count = np.uint32(0)
    for row in range(np.uint32(first), np.uint32(end)):
        c.rows[count], c.weights[count] = row, (weight := matrix[row, np.uint32(column)])
        count = np.uint32(count + (weight != 0))
    return int(count)


@inlined
def combined(c: Combination, count: int, matrix: np.ndarray, k: int) -> Any:
    """The pack at column k of that weighted sum."""
    found = spread(0.0)
    for each in range(count):
        found += spread(c.weights[each]) * pack(matrix, c.rows[each], k)
    return found


@inlined
def squares(c: Combination, count: int) -> float:
    found = 0.0
    for each in range(count):
        found += c.weights[each] * c.weights[each]
    return found


@inlined
def reflect(c: Combination, count: int, matrix: np.ndarray, top: int, length: int) -> float:
    """Householder's reflection gathers the picked column in the top row. Returns 1 over its entry.

    It pivots on the largest row, so that rows may differ in size (Powell and Reid, 1969).
    """
    pivot, largest = c.rows[0], c.weights[0]
    for each in range(1, count):
        if abs(c.weights[each]) > abs(largest):
            pivot, largest = c.rows[each], c.weights[each]
    norm = math.copysign(math.sqrt(squares(c, count)), largest)
    inverse, factor = 1 / abs(norm), 1 / (norm * (norm + largest))
    for k in range(0, length, PACK):
        sums = combined(c, count, matrix, k)
        normal = (sums + spread(norm) * pack(matrix, pivot, k)) * spread(factor)
        for each in range(count):
            row = c.rows[each]
            put(matrix, row, k, pack(matrix, row, k) - spread(c.weights[each]) * normal)
        put(matrix, pivot, k, pack(matrix, top, k))
        put(matrix, top, k, sums * spread(inverse))
    return inverse


@inlined
def cholesky(
    c: Combination,
    h: np.ndarray,
    u: Triangle,
    free: np.ndarray,
    count: int,
    shifts: np.ndarray,
    floor: float,
    pivot_errors: np.ndarray,
) -> float:
    """H + diag(shifts) = U'U. Returns the least pivot, or -1 if that is not convex.

    One within its error of 0, or within rounding, counts as 0, and is raised to the floor if less.
    """
    least = math.inf
    for i in range(count):
        picked, diagonal = pick(c, u.rows, 0, i, free[i]), h[i, free[i]] + shifts[i]
        pivot, rounding = diagonal - squares(c, picked), _LOST * abs(diagonal)
        lost = max(pivot_errors[i], rounding)
        if not pivot >= -lost:
            return -1.0
        least = min(least, pivot if pivot > lost else 0.0)
        u.inverses[i] = inverse = 1 / math.sqrt(
            pivot if pivot > lost else max(pivot, rounding, floor)
        )
        for k in range(free[i] & -PACK, free[count - 1] + 1, PACK):
            put(u.rows, i, k, (pack(h, i, k) - combined(c, picked, u.rows, k)) * spread(inverse))
    return least


@inlined
def substitute(
    c: Combination, u: Triangle, free: np.ndarray, count: int, matrix: np.ndarray, length: int
) -> None:
    """The matrix becomes U'^-1 times itself."""
    for i in range(count):
        picked = pick(c, u.rows, 0, i, free[i])
        for k in range(0, length, PACK):
            rest = pack(matrix, i, k) - combined(c, picked, matrix, k)
            put(matrix, i, k, rest * spread(u.inverses[i]))


@inlined
def triangularise(columns: np.ndarray, count: int, factors: np.ndarray, run: int) -> None:
    """R with R'R = 2 J'J, by Householder's reflections. J comes transposed, and is spent.

    A banded J is cheap: each reflection keeps within the rows that the columns so far have reached.
    """
    n, end = factors.shape[1], 0
    for k in range(n):  # until its turn, its diagonal entry holds its first row
        first = 0
        while first < count and columns[k, first] == 0:
            first += 1
        factors[run, k, k] = first
    for j in range(n):
        for k in range(n):
            factors[run, j, k] = 0.0
        last = count
        while last > max(end, j + 1) and columns[j, last - 1] == 0:
            last -= 1
        end = last
        norm = math.sqrt(dot(columns, j, columns, j, end))
        if j < count and norm > 0:
            norm = -math.copysign(norm, columns[j, j])
            factors[run, j, j], columns[j, j] = math.sqrt(2) * norm, columns[j, j] - norm
            for k in range(j + 1, n):
                along = dot(columns, j, columns, k, end * (factors[run, k, k] < end))
                if along != 0:
                    add(columns, k, along / norm / columns[j, j], columns, j, end)
        for k in range(j + 1, n if j < count else 0):
            factors[run, j, k], columns[k, j] = math.sqrt(2) * columns[k, j], 0.0


@compiled
def factorise(
    jacobians: np.ndarray, columns: np.ndarray, factors: np.ndarray, runs: np.ndarray
) -> None:
    """Each of those transposes in turn, by way of `columns`."""
    for place, run in enumerate(runs):
        for j in range(jacobians.shape[1]):
            clear(columns, j, jacobians.shape[2])
            for row in range(jacobians.shape[2]):
                columns[j, row] = jacobians[place, j, row]
        triangularise(columns, jacobians.shape[2], factors, run)
