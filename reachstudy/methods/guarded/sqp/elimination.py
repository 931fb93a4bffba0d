"""Each constraint that is held at its limit takes a variable's place (Nocedal and Wright, 15.3).

That is one exchange of Gauss and Jordan's. The variable's column then stands for the constraint,
which is fixed, and the constraint's row for the variable, whose limits remain. So the program has
fewer variables, and H need only be convex in those. One that depends on the others stays a row.

In an elastic step nothing is held, and the equalities' squares join H instead (17.1).
"""

import math
from typing import NamedTuple

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.compiler.packs import PACK, pack, put
from reachstudy.methods.guarded.sqp.algebra import add, assign, clear, combined, dot, pick
from reachstudy.methods.guarded.sqp.quadratic import HIGH, LOW, MULTIPLIERS, VALUES
from reachstudy.methods.guarded.sqp.scaling import FIXED, H_MOVE, KEPT, MOVE, SLOPE, Scaled
from reachstudy.methods.guarded.tunables import LEAST_PIVOT


class Split(NamedTuple):
    """Of the list of free variables."""

    kept: int  # so many remain
    end: int  # and those up to here are basic: they follow from the others
    penalised: int  # so many of the first rows are squares in the objective, with this weight
    weight: float


@inlined
def eliminate(w: Scaled, n: int, penalised: int, weight: float) -> Split:
    """Fills the normals, their limits, and the move that meets the held constraints."""
    rows, limits, free = len(w.levels), w.quadratic.vectors, np.uint32(0)
    for v in range(1, rows):
        assign(w.normals, v, 1.0, w.gradients, v, n + 1)
    for k in range(n):
        w.vectors[KEPT, k], w.vectors[FIXED, k], w.vectors[MOVE, k] = 1.0, 0.0, 0.0
        w.free[free] = k
        free = np.uint32(free + (w.multipliers[rows + k] == 0))
    count = end = np.intp(free)
    for v in range(1, rows):
        place, largest = -1, LEAST_PIVOT
        for i in range(count * w.is_held[v]):
            own = abs(w.normals[v, w.free[i]])
            place, largest = i if own > largest else place, max(largest, own)
        w.is_held[v] = place >= 0
        if place >= 0:
            k, count = w.free[place], count - 1
            for i in range(np.uint32(place), np.uint32(count)):
                w.free[i] = w.free[i + 1]
            w.free[count], w.pivot_rows[count] = k, v
            w.vectors[KEPT, k], w.vectors[FIXED, k] = 0.0, -w.levels[v]
            limits[LOW, n + 1 + v], limits[HIGH, n + 1 + v] = limits[LOW, k], limits[HIGH, k]
            _exchange(w.normals, v, k, n)
    split = Split(int(count), int(end), penalised, weight)
    _move_the_limits(w, split, n)
    return split


@inlined
def _move_the_limits(w: Scaled, split: Split, n: int) -> None:
    """By what the held constraints' values add to each row. A penalised row has none."""
    limits = w.quadratic.vectors
    for v in range(1, len(w.levels) if split.kept < split.end else 0):
        w.reached[v] = offset = dot(w.normals, v, w.vectors, FIXED, n)
        limits[LOW, n + 1 + v] -= offset
        limits[HIGH, n + 1 + v] -= offset
    for i in range(split.kept, split.end):
        w.vectors[MOVE, w.free[i]] = w.reached[w.pivot_rows[i]]
    for v in range(1, 1 + split.penalised):
        limits[LOW, n + 1 + v], limits[HIGH, n + 1 + v] = -math.inf, math.inf


@inlined
def _exchange(normals: np.ndarray, v: int, k: int, n: int) -> None:
    inverse, normals[v, k] = 1 / normals[v, k], -1.0
    assign(normals, v, -inverse, normals, v, n)
    for other in range(1, len(normals)):
        weight = normals[other, k]
        if weight != 0 and other != v:
            normals[other, k] = 0.0
            add(normals, other, weight, normals, v, n)


@inlined
def reduce(
    w: Scaled, split: Split, source: np.ndarray, i: int, target: np.ndarray, j: int, n: int
) -> None:
    """A row of slopes, as it is after the exchanges."""
    c, picked = w.quadratic.combination, np.uint32(0)
    for place in range(np.uint32(split.kept), np.uint32(split.end)):
        c.rows[picked], c.weights[picked] = w.pivot_rows[place], (own := source[i, w.free[place]])
        picked = np.uint32(picked + (own != 0))
    for k in range(0, n, PACK):
        kept = pack(source, i, k) * pack(w.vectors, KEPT, k)
        put(target, j, k, kept + combined(c, picked, w.normals, k))


@inlined
def reduce_the_hessian(w: Scaled, split: Split, damping: float, n: int) -> None:
    """With the damping of the basic variables."""
    c, halves, target = w.quadratic.combination, w.halves, w.reduced
    for place in range(split.kept, split.end if split.kept else 0):
        v = w.pivot_rows[place]
        reduce(w, split, w.hessian, w.free[place], halves, v, n)
        add(halves, v, damping, w.normals, v, n)
    for v in range(1, 1 + split.penalised):
        assign(halves, v, split.weight, w.normals, v, n)
    for i in range(split.kept):
        reduce(w, split, w.hessian, w.free[i], target, i, n)
        picked = np.uint32(pick(c, w.normals, 1, 1 + split.penalised, w.free[i]))
        for place in range(np.uint32(split.kept), np.uint32(split.end)):
            c.rows[picked] = v = w.pivot_rows[place]
            c.weights[picked] = own = w.normals[v, w.free[i]]
            picked = np.uint32(picked + (own != 0))
        for k in range(0, n if picked else 0, PACK):
            put(target, i, k, pack(target, i, k) + combined(c, picked, halves, k))


@inlined
def reduce_the_slope(w: Scaled, split: Split, first: int, n: int) -> None:
    """The model's at the end of the move, in which the places before `first` are still 0."""
    vectors = w.vectors
    clear(vectors, H_MOVE, n + 1)
    for i in range(first, split.end):
        add(vectors, H_MOVE, vectors[MOVE, w.free[i]], w.hessian, w.free[i], n)
    for row in range(len(w.factor) if first < split.end else 0):
        add(vectors, H_MOVE, dot(w.factor, row, vectors, MOVE, n), w.factor, row, n)
    for k in range(0, n, PACK):
        put(vectors, SLOPE, k, pack(w.gradients, 0, k) + pack(vectors, H_MOVE, k))
    reduce(w, split, vectors, SLOPE, vectors, SLOPE, n)
    for i in range(split.kept, split.end):
        add(vectors, SLOPE, w.shifts[i] * vectors[MOVE, w.free[i]], w.normals, w.pivot_rows[i], n)
    for v in range(1, 1 + split.penalised):
        w.reached[v] = w.levels[v] + dot(w.normals, v, vectors, MOVE, n)
        add(vectors, SLOPE, split.weight * w.reached[v], w.normals, v, n)


@inlined
def restore(w: Scaled, split: Split, n: int) -> None:
    """From the smaller program's solution: the whole move, and all the multipliers.

    Those of the held bounds are left in the slope.
    """
    vectors, found = w.vectors, w.quadratic.vectors
    for k in range(n + 1):
        vectors[MOVE, k] = found[VALUES, k]
    for i in range(split.kept, split.end):
        k, v = w.free[i], w.pivot_rows[i]
        move, side = (
            w.reached[v] + dot(w.normals, v, found, VALUES, n),
            found[MULTIPLIERS, n + 1 + v],
        )
        move = min(max(move, found[LOW, k]), found[HIGH, k])
        vectors[MOVE, k] = found[LOW, k] if side > 0 else found[HIGH, k] if side < 0 else move
    reduce_the_slope(w, split, 0, n)
    for v in range(1, len(w.levels) if split.kept < n else 0):
        if found[MULTIPLIERS, n + 1 + v] != 0:
            add(vectors, SLOPE, -found[MULTIPLIERS, n + 1 + v], w.normals, v, n)
    for i in range(split.kept, split.end):
        k, row = w.free[i], n + 1 + w.pivot_rows[i]
        found[MULTIPLIERS, k], found[MULTIPLIERS, row] = found[MULTIPLIERS, row], vectors[SLOPE, k]
    for v in range(1, 1 + split.penalised):
        found[MULTIPLIERS, n + 1 + v] = -split.weight * w.reached[v]
