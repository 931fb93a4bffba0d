"""One run's model, with its variables in their sizes and its functions in their scales."""

from typing import NamedTuple

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.compiler.packs import new_matrix
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.sqp.algebra import Triangle, assign, clear, dot
from reachstudy.methods.guarded.sqp.merit import noise
from reachstudy.methods.guarded.sqp.quadratic import Quadratic, new_quadratic
from reachstudy.methods.guarded.state import Model, Pattern, State, Trial
from reachstudy.methods.guarded.tunables import EPSILON

# The rows of `vectors`, which have an entry for each variable.
MOVE, H_MOVE, SLOPE, SPARE = range(4)  # the third is the model's, at the end of the move
KEPT, FIXED = 4, 5  # 0 where a held constraint has taken the column, and that constraint's change
FREE_SIZES, SHARES = 6, 7  # 0 if its bounds meet, and how much it counts in a constraint's scale


class Scaled(NamedTuple):
    """Its rows are the objective, the constraints, and then the cuts. After the variables comes
    the objective's excess over its first piece. What the pattern leaves out stays 0."""

    levels: np.ndarray
    reached: np.ndarray  # the levels after the move
    is_held: np.ndarray  # each row, at its limit
    multipliers: np.ndarray  # of the rows, then of the bounds
    gradients: np.ndarray
    normals: np.ndarray  # the same, once the held rows are eliminated
    halves: np.ndarray  # of the product Z'HZ, for those rows
    hessian: np.ndarray
    factor: np.ndarray  # of a sum of squares
    vectors: np.ndarray
    free: np.ndarray  # the variables that are not held at a bound
    pivot_rows: np.ndarray  # that they were exchanged for, if they are basic
    pivot_errors: np.ndarray  # that a Hessian by differences, or rounding, may have left
    shifts: np.ndarray  # of their diagonal entries
    reduced: np.ndarray  # Z'HZ, with a row for each variable that remains
    middle: np.ndarray
    by_qr: Triangle
    by_cholesky: Triangle
    quadratic: Quadratic


def new_scaled(n: int, rows: int, has_factor: bool) -> Scaled:
    return Scaled(
        levels=np.zeros(rows),
        reached=np.zeros(rows),
        is_held=np.zeros(rows, bool),
        multipliers=np.zeros(rows + n),
        gradients=new_matrix(rows, n + 1),
        normals=new_matrix(rows, n + 1),
        halves=new_matrix(rows, n),
        hessian=new_matrix(n, n),
        factor=new_matrix(n * has_factor, n),
        vectors=new_matrix(8, n + 1),
        free=np.zeros(n, np.uint32),
        pivot_rows=np.zeros(n, np.uint32),
        pivot_errors=np.zeros(n),
        shifts=np.zeros(n),
        reduced=new_matrix(n, n),
        middle=new_matrix(n, n),
        by_qr=Triangle(new_matrix(rows + 2 * n, n), np.zeros(n)),
        by_cholesky=Triangle(new_matrix(n, n), np.zeros(n)),
        quadratic=new_quadratic(n + 1, rows - 1),
    )


@inlined
def scale(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> None:
    """Fills the rows and the Hessian, and the run's scales and influences."""
    functions, n = s.scales.shape[1], s.sizes.shape[1]
    steepest = _curvatures(s, pattern, model, run, w)
    if s.step[run].is_elastic:  # far from feasible, curvature must not raise the scale
        steepest = min(steepest, s.scales[run, 0])
    clear(w.gradients, 0, n)
    for v in range(functions):
        _scale_a_function(s, pattern, model, run, w, v, 0.0 if v else steepest)
    inverse, slope, in_play = 1 / s.scales[run, 0], abs(w.levels[0]), 0.0
    for i in range(n):
        slope = max(slope, abs(w.gradients[0, i]))
        share = w.vectors[SPARE, i] * inverse
        s.influences[run, i] = max(s.influences[run, i], share)
        s.priced_influences[run, i] = max(s.priced_influences[run, i], share)
        in_play = max(in_play, s.priced_influences[run, i] * (w.vectors[SHARES, i] == 1))
        for entry in range(pattern.starts[functions + i], pattern.starts[functions + i + 1]):
            j = pattern.columns[entry]
            curvature = model.entries[run, entry] * s.sizes[run, i] * s.sizes[run, j]
            w.hessian[i, j] = w.hessian[j, i] = curvature * inverse
    # Across a kink or beside a pole, a curvature may be of any size, and the scale with it.
    resolution = s.memory[run].resolution
    finer = max(resolution * tunables.STALE * slope, tunables.RESOLUTION)
    s.step[run].resolution = min(resolution, finer)
    # A steep term that a bound holds must not excuse an error in the others.
    whole = s.scales[run, 0] * (min(tunables.CLEARLY * in_play, 1.0) if in_play else 1.0)
    s.step[run].scale = whole
    if len(w.factor) and functions == 1:  # it errs by 2r times the residuals' error
        s.step[run].scale = min(whole, np.sqrt(whole) * np.sqrt(s.at.values[run, 0]))
    for row in range(len(w.factor)):
        assign(w.factor, row, np.sqrt(inverse), w.factor, row, n)
    _scale_the_cuts(s, model, run, w)
    if s.memory[run].trial == Trial.CORRECTED:
        _correct(s, model, run, w)


@inlined
def _holding_side(s: State, run: int, k: int) -> int:
    """1 if its lower bound holds it, and -1 if its upper. There its derivatives may have no limit,
    as a root's have none at 0."""
    x, multiplier = s.at.x[run, k], s.at.multipliers[run, s.scales.shape[1] - 1 + k]
    is_low, is_high = x <= s.lower[run, k], x >= s.upper[run, k]
    return int(is_low & (is_high | (multiplier > 0))) - int(is_high & ~is_low & (multiplier < 0))


@inlined
def _curvatures(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> float:
    """Along each variable, into the spare vector; and which bounds hold. Returns the largest."""
    functions, steepest, floor = s.scales.shape[1], 0.0, 0.0
    for i in range(s.sizes.shape[1]):
        w.multipliers[len(w.levels) + i] = side = _holding_side(s, run, i)
        is_free = s.lower[run, i] < s.upper[run, i]
        w.vectors[FREE_SIZES, i] = s.sizes[run, i] * is_free
        w.vectors[SHARES, i] = tunables.HELD if side else 1.0
        size, curvature, end = s.sizes[run, i], 0.0, pattern.starts[functions + i + 1]
        if end > pattern.starts[functions + i] and pattern.columns[end - 1] == i:
            curvature = abs(model.entries[run, end - 1] * size * size)
        for row in range(len(w.factor)):
            w.factor[row, i] = entry = model.factor[run, row, i] * size
            curvature += entry * entry
        w.vectors[SPARE, i] = curvature = curvature * (not side)
        steepest = max(steepest, curvature)
        s.influences[run, i] = s.priced_influences[run, i] = 0.0
        floor = max(floor, curvature * (s.at.x[run, i] / size) ** 2)
    s.step[run].floor = tunables.FINEST * floor
    return steepest


@inlined
def _scale_a_function(
    s: State, pattern: Pattern, model: Model, run: int, w: Scaled, v: int, largest: float
) -> None:
    memory, value, felt = s.memory[run], s.at.values[run, v], 0
    for entry in range(pattern.starts[v], pattern.starts[v + 1]):
        k = pattern.columns[entry]
        size, share = w.vectors[FREE_SIZES, k], w.vectors[SHARES, k] if v else 1.0
        w.gradients[v, k] = slope = model.entries[run, entry] * size if size else 0.0
        largest, felt = max(largest, abs(slope) * share), felt + (slope != 0)
    rounding = tunables.NOISES * noise(pattern, model.entries, run, v)
    is_nothing = largest == 0 and abs(value) <= rounding
    largest = max(largest, EPSILON * abs(value) if v and not is_nothing else 0.0)
    if v and memory.error > 0:
        decay = tunables.SCALE_DECAY if memory.trial == Trial.NEWTON else 1.0
        largest = max(largest, min(decay * s.scales[run, v], tunables.MOST_LAG * largest))
    if not (v or felt) and memory.error > 0:  # or it would fade with the multipliers
        largest = max(largest, s.scales[run, 0])
    if largest > 1e-290 and not (v and memory.is_unweighted):  # otherwise its last scale stands
        s.scales[run, v] = largest
    inverse = 1 / s.scales[run, v]
    w.levels[v] = 0.0 if is_nothing else value * inverse
    w.multipliers[v] = 1.0
    if v:  # without a slope, nothing would change its last one
        w.multipliers[v] = s.at.multipliers[run, v - 1] * s.scales[run, v] / s.scales[run, 0]
        w.multipliers[v] *= not is_nothing
    for entry in range(pattern.starts[v], pattern.starts[v + 1]):
        k = pattern.columns[entry]
        w.gradients[v, k] = slope = w.gradients[v, k] * inverse
        counts = (felt > 1) | ((v == 0) & (pattern.reaches[k] == 1))
        s.influences[run, k] = max(s.influences[run, k], abs(slope) * counts)
        priced = abs(slope * w.multipliers[v])
        s.priced_influences[run, k] = max(s.priced_influences[run, k], priced)


@inlined
def _scale_the_cuts(s: State, model: Model, run: int, w: Scaled) -> None:
    """The objective's bound its excess over the first piece."""
    functions, n = s.scales.shape[1], s.sizes.shape[1]
    for cut in range(model.cuts.shape[1]):
        row, owner, side = functions + cut, int(model.cuts[run, cut, 0]), model.cuts[run, cut, 1]
        inverse = side / s.scales[run, owner]
        w.levels[row], w.multipliers[row] = inverse * model.cuts[run, cut, 2], 0.0
        w.gradients[row, n] = owner == 0 and side != 0
        for k in range(n):
            w.gradients[row, k] = inverse * model.cuts[run, cut, 3 + k] * s.sizes[run, k]
            w.gradients[row, k] -= side * w.gradients[0, k] * (owner == 0)


@inlined
def _correct(s: State, model: Model, run: int, w: Scaled) -> None:
    """c(x + d) - Jd in place of c (section 15.6), and r(x + d) - Jd in place of r."""
    n = s.sizes.shape[1]
    clear(w.vectors, MOVE, n + 1)
    for k in range(n):
        w.vectors[MOVE, k] = (s.trial.x[run, k] - s.at.x[run, k]) / s.sizes[run, k]
    for k in range(len(w.factor)):
        w.gradients[0, k] = model.trial_gradients[run, k] * s.sizes[run, k] / s.scales[run, 0]
    for row in range(len(w.factor)):
        along = dot(w.factor, row, w.vectors, MOVE, n)
        for k in range(n):
            w.gradients[0, k] -= along * w.factor[row, k]
    for v in range(1, s.scales.shape[1]):
        reached = s.trial.values[run, v] / s.scales[run, v]
        w.levels[v] = reached - dot(w.gradients, v, w.vectors, MOVE, n)
