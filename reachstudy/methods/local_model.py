"""A quadratic model of the problem around each run's point, from counted evaluations.

All of it is elementwise arithmetic in a fixed order, without BLAS, so that a run's bits depend on
neither its neighbours nor the CPU. Variables are measured in units of `size`.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from reachstudy.engine.merit import slack_limits
from reachstudy.engine.state import State, total

MOST_VARIABLES_COUPLED = 50  # beyond this, mixed derivatives would eat the budget
_MOST_TRIES = 8


class Model(NamedTuple):
    size: np.ndarray  # (variables, runs)
    values: np.ndarray  # (functions, runs): f0, then the constraints
    gradients: np.ndarray  # (variables, functions, runs)
    hessians: np.ndarray  # (functions, variables, variables, runs)
    room_below: np.ndarray  # to the box, (variables, runs)
    room_above: np.ndarray


class Peak(NamedTuple):
    """Where the model puts the merit's maximum."""

    directions: np.ndarray  # conjugate, each with unit curvature
    distances: np.ndarray  # to the maximum, along each direction
    length: np.ndarray  # of the whole move
    gain: np.ndarray  # an upper estimate of the rise to it
    multipliers: np.ndarray  # minus the slope of the reachability function there
    is_saddle: np.ndarray


def fit_model(s: State, x: np.ndarray, values: np.ndarray) -> Model:
    """Differences from two points on each axis and one for each pair of axes, all in the box."""
    n = len(x)
    lower, upper = (bound[:, None] for bound in s.box)
    free = np.flatnonzero(lower < upper).tolist()
    # A variable that the box keeps away from 0 is taken to be of about its own size.
    least = np.where((lower > 0) | (upper < 0), 0.1, 5) * s.initial_step
    size = np.minimum(np.maximum(abs(x), least), upper - lower)
    size = np.where(size > 0, size, 1.0)
    below, above = (x - lower) / size, (upper - x) / size
    # Near eps^(1/3), between the best widths for first and for second differences.
    width = 2.0 ** -max(3, round(0.3 * s.precision))
    near = np.where(above >= width, width, -width)
    far = np.where((above >= width) & (below >= width), -width, 2 * near)

    def rise(*moves: tuple[int, np.ndarray]) -> np.ndarray:
        point = x.copy()
        for k, offset in moves:
            point[k] += offset[k] * size[k]
        return s.probe(np.clip(point, lower, upper)) - values

    gradients, hessians = np.zeros((n, *values.shape)), np.zeros((len(values), n, *x.shape))
    rises = {}
    for k in free:
        rises[k] = rise((k, near))
        near_slope, far_slope = rises[k] / near[k], rise((k, far)) / far[k]
        hessians[:, k, k] = _finite(2 * (near_slope - far_slope) / (near[k] - far[k]))
        one_sided = np.where(np.isfinite(near_slope), near_slope, far_slope)
        gradients[k] = _finite(one_sided - hessians[:, k, k] * near[k] / 2)
    for j, k in combinations(free if len(free) <= MOST_VARIABLES_COUPLED else (), 2):
        mixed = (rise((j, near), (k, near)) - rises[j] - rises[k]) / (near[j] * near[k])
        hessians[:, j, k] = hessians[:, k, j] = _finite(mixed)
    return Model(size, _finite(values), gradients, hessians, below, above)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def magnitudes(model: Model) -> np.ndarray:
    """How much each function changes over a unit step: the scale that it is measured by."""
    slope = np.sqrt(total(model.gradients * model.gradients))
    return np.maximum(slope, abs(model.hessians).max(axis=(1, 2)) / 4)


def find_peak(
    model: Model, multipliers: np.ndarray, alpha: np.ndarray, equalities: int, scale: np.ndarray
) -> Peak:
    """Maximise the model of the merit. `scale` is the objective's magnitude.

    Which inequalities and bounds bind at the maximum is found by trying again with those that the
    last try ran into. A run that has settled repeats itself exactly while others go on.
    """
    values, jacobian = model.values[1:], model.gradients[:, 1:]
    limits = slack_limits(multipliers, alpha)
    limits[:equalities] = np.inf
    active = values < limits
    at_wall = np.minimum(model.room_below, model.room_above) < 1e-9
    lagrangian = -model.hessians[0] - total(multipliers[:, None, None] * model.hessians[1:])
    for _ in range(_MOST_TRIES):
        weights = np.where(active, 2 * alpha, 0.0)
        pull = np.where(active, multipliers - 2 * alpha * values, 0.0)
        gradient, stiffness = model.gradients[:, 0].copy(), lagrangian.copy()
        for v, row in enumerate(jacobian.swapaxes(0, 1)):
            gradient += pull[v] * row
            stiffness += weights[v] * row[:, None] * row
        directions, distances, gain, is_saddle = _conjugate(
            stiffness, gradient, at_wall, model, scale
        )
        move = total(distances[:, None] * directions)
        reached = values + total(jacobian * move[:, None])
        binding = reached < limits
        # Let go of a constraint only once no new one is in the way, or the tries may circle.
        binding |= active & (binding & ~active).any(axis=0)
        walled = at_wall | (move < -model.room_below) | (move > model.room_above)
        if (binding == active).all() and (walled == at_wall).all():
            break
        active, at_wall = binding, walled
    slopes = 2 * alpha * np.minimum(reached, limits) - multipliers
    return Peak(directions, distances, abs(move).max(axis=0), gain, -slopes, is_saddle)


def _conjugate(
    stiffness: np.ndarray,
    gradient: np.ndarray,
    at_wall: np.ndarray,
    model: Model,
    scale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Make the axes conjugate, by Cholesky elimination with Gill and Murray's modified pivots.

    The stiffest variable goes first, so the first directions cross the constraints and the rest
    run along them. Variables at a wall of the box go last, so that no other direction moves them.
    """
    n, runs = gradient.shape
    run, axes = np.arange(runs), np.arange(n)
    directions = np.eye(n)[:, :, None] + np.zeros(runs)
    distances, waiting = np.zeros((n, runs)), np.ones((n, runs), bool)
    gain, is_saddle = np.zeros(runs), np.zeros(runs, bool)
    largest = np.maximum(abs(stiffness).max(axis=(0, 1)), scale)
    for _ in range(n):
        # Of the variables at a wall, those pulled away from it go before those pressed to it.
        pull = np.where(model.room_below < model.room_above, gradient, -gradient)
        rank = np.where(at_wall, np.where(pull > 0, -1.0, -2.0), abs(stiffness[axes, axes]))
        k = np.where(waiting, rank, -3.0).argmax(axis=0)
        waiting[k, run] = False
        slope, curvature = gradient[k, run], stiffness[k, k, run]
        row = np.where(waiting, stiffness[k, :, run].T, 0.0)
        # No pivot is so small that the model would move more than one unit.
        floors = [abs(curvature), (row * row).max(axis=0) / largest, abs(slope), 1e-8 * scale]
        pivot = np.max(floors, axis=0)
        free_move = slope / pivot
        move = np.clip(free_move, -model.room_below[k, run], model.room_above[k, run])
        held = at_wall[k, run] & (move != free_move)
        move = np.where(held, move, free_move)
        is_saddle |= ~held & (curvature < -1e-3 * scale)
        direction, share = directions[k, :, run].T, np.where(held, 0.0, row / pivot)
        stiffness -= share[:, None] * row
        gradient -= row * move
        directions -= share[:, None] * direction
        directions[k, :, run] = (direction / np.sqrt(pivot)).T
        distances[k, run] = move * np.sqrt(pivot)
        gain += move * slope
    return directions, distances, gain, is_saddle
