"""Small dense linear algebra, on the leading rows and columns of arrays that are made once."""

import math

import numpy as np

from reachstudy.compiler.jit import compiled, inlined
from reachstudy.methods.guarded.tunables import EPSILON

_LOST = 16 * EPSILON  # of a diagonal entry: a smaller pivot is rounding


@inlined
def dot(a: np.ndarray, i: int, b: np.ndarray, j: int, count: int) -> float:
    """Of rows i and j. Four sums at once are as fast as a vector's, and the same on every CPU."""
    first = second = third = fourth = 0.0
    for block in range(count >> 2):
        k = 4 * block
        first += a[i, k] * b[j, k]
        second += a[i, k + 1] * b[j, k + 1]
        third += a[i, k + 2] * b[j, k + 2]
        fourth += a[i, k + 3] * b[j, k + 3]
    for k in range(count & ~3, count):
        first += a[i, k] * b[j, k]
    return (first + second) + (third + fourth)


@inlined
def add(a: np.ndarray, i: int, factor: float, b: np.ndarray, j: int, count: int) -> None:
    """To row i of a, a multiple of row j of b."""
    for k in range(count):
        a[i, k] += factor * b[j, k]


@inlined
def cholesky(h: np.ndarray, n: int, floor: float, doubts: np.ndarray) -> float:
    """H = LL' in its lower triangle. Returns the least pivot, or -1 if H is not convex.

    One within its doubt of 0, or within rounding, counts as 0, and is raised to the floor.
    """
    least = math.inf
    for j in range(n):
        rounding = _LOST * abs(h[j, j])
        lost = max(doubts[j], rounding)
        pivot = h[j, j] - dot(h, j, h, j, j)
        if not pivot >= -lost:
            return -1.0
        least = min(least, pivot if pivot > lost else 0.0)
        h[j, j] = math.sqrt(pivot if pivot > lost else max(rounding, floor))
        inverse = 1 / h[j, j]
        for i in range(j + 1, n):
            h[i, j] = (h[i, j] - dot(h, i, h, j, j)) * inverse
    return least


@inlined
def fold(lower: np.ndarray, rows: np.ndarray, row: int, n: int) -> None:
    """LL' gains a row's outer product, by Givens's rotations. The row is spent."""
    for j in range(n):
        if rows[row, j] != 0:
            length = math.sqrt(lower[j, j] * lower[j, j] + rows[row, j] * rows[row, j])
            if length > 0:
                cosine, sine = lower[j, j] / length, rows[row, j] / length
                for i in range(j, n):
                    entry, other = lower[i, j], rows[row, i]
                    lower[i, j] = cosine * entry + sine * other
                    rows[row, i] = cosine * other - sine * entry


@inlined
def solve_lower(lower: np.ndarray, rows: np.ndarray, row: int, n: int) -> None:
    """A row becomes L^-1 times itself."""
    for i in range(n):
        rows[row, i] = (rows[row, i] - dot(lower, i, rows, row, i)) / lower[i, i]


@inlined
def solve_upper(lower: np.ndarray, rows: np.ndarray, row: int, n: int) -> None:
    """A row becomes L'^-1 times itself."""
    for back in range(n):
        i = n - 1 - back
        rows[row, i] /= lower[i, i]
        add(rows, row, -rows[row, i], lower, i, i)


@inlined
def _triangularise(columns: np.ndarray, factor: np.ndarray) -> None:
    """R of a QR, by Householder's reflections. The matrix comes transposed, and is spent."""
    n, count = columns.shape
    for j in range(n):
        for k in range(n):
            factor[j, k] = 0.0
        squares = dot(columns, j, columns, j, count)
        if j < count and squares > 0:
            factor[j, j] = -math.copysign(math.sqrt(squares), columns[j, j])
            columns[j, j] -= factor[j, j]
            for k in range(j + 1, n):
                along = dot(columns, j, columns, k, count) / factor[j, j] / columns[j, j]
                add(columns, k, along, columns, j, count)
        for k in range(j + 1, n if j < count else 0):
            factor[j, k], columns[k, j] = columns[k, j], 0.0


@compiled
def factorise(jacobians: np.ndarray, factors: np.ndarray, runs: np.ndarray) -> None:
    for k, run in enumerate(runs):
        _triangularise(jacobians[k], factors[run])
