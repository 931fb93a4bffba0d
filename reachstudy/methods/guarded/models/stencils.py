"""Finite differences along the axes, with every point in the box."""

from typing import NamedTuple

import numpy as np

from reachstudy.methods.guarded.models.program import Program, row_sums
from reachstudy.methods.guarded.scatter import direction, inside
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import CLEARLY, ODD, ROUNDING


class Parabolas(NamedTuple):
    """Through three points on each axis. The axes are the run, the variable and the value."""

    slopes: np.ndarray
    curvatures: np.ndarray
    steps: np.ndarray  # to the first of the two other points
    rises: np.ndarray  # and the change there

    def of(self, rows: np.ndarray) -> "Parabolas":
        return Parabolas(*(array[rows] for array in self))


def _rises(
    program: Program, runs: np.ndarray, x: np.ndarray, values: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Over a step along each axis. One of 0 costs nothing."""
    rises, (whose, axes) = np.zeros((*x.shape, values.shape[1])), np.nonzero(steps)
    points = x[whose]
    points[np.arange(len(whose)), axes] += steps[whose, axes]
    rises[whose, axes] = program.values(points, runs[whose]) - values[whose]
    return rises


def _exact(s: State, runs: np.ndarray, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return np.clip(x + steps, s.lower[runs], s.upper[runs]) - x


def _defined_rises(
    s: State,
    program: Program,
    runs: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
    choices: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """For each axis, the first choice of step that ends at a defined point, or 0; and the rises."""
    steps = _exact(s, runs, x, choices[0])
    rises = _rises(program, runs, x, values, steps)
    for choice in [*choices[1:], 0 * steps]:
        if not (is_undefined := ~np.isfinite(rises[..., : program.functions]).all(axis=2)).any():
            break
        other = _exact(s, runs, x, choice * is_undefined)
        steps = np.where(is_undefined, other, steps)
        rises[is_undefined] = _rises(program, runs, x, values, other)[is_undefined]
    return steps, rises


def _over(rises: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return rises * np.where(steps == 0, 0.0, 1 / steps)[..., None]


def forward(
    s: State,
    program: Program,
    runs: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
    widths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes, and the steps that were taken."""
    widths = np.where(s.upper[runs] - x >= np.minimum(widths, x - s.lower[runs]), widths, -widths)
    steps, rises = _defined_rises(s, program, runs, x, values, [widths, -widths])
    return _over(rises, steps), steps


def parabolas(s: State, program: Program, runs: np.ndarray, widths: np.ndarray) -> Parabolas:
    """Central, or to one side where the other has no room."""
    x, values, lower, upper = s.at.x[runs], s.at.values[runs], s.lower[runs], s.upper[runs]
    widths = np.minimum(widths, (upper - lower) / 4)
    widths = np.where(x + 2 * widths <= upper, widths, -widths)
    one, first = _defined_rises(s, program, runs, x, values, [widths, -widths, widths / 1024])
    has_room = (lower <= x - one) & (x - one <= upper)
    other, second = _defined_rises(
        s, program, runs, x, values, [np.where(has_room, -one, 2 * one), one / 2]
    )
    chords = _over(first, one)
    curvatures = 2 * _over(chords - _over(second, other), (one - other) * (other != 0))
    return Parabolas(chords - curvatures * one[..., None] / 2, curvatures, one, first)


def bear_out(
    s: State, program: Program, runs: np.ndarray, axes: Parabolas, shares: np.ndarray
) -> np.ndarray:
    """Whether their slopes foretell one short step along all axes at once, of that share of theirs.

    That is a cheap sign that there is neither noise nor a kink.
    """
    x, own, steps = s.at.x[runs], slice(program.functions), abs(axes.steps)
    moves = inside(s, runs, x, shares * steps * direction(0, x.shape[1])) - x
    rises = (program.values(x + moves, runs) - s.at.values[runs])[:, own]
    terms = (axes.slopes[..., own] * moves[..., None]).swapaxes(1, 2)
    return (abs(rises - row_sums(terms)) <= ODD * abs(terms).max(axis=2)).all(axis=1)


def hessians(
    s: State,
    program: Program,
    runs: np.ndarray,
    axes: Parabolas,
    weights: np.ndarray,
    is_symmetric: bool,
) -> np.ndarray:
    """Of the weighted sum of the values, from one more point for each pair of axes, or two."""
    count, n = axes.steps.shape
    found = np.zeros((count, n, n))
    found[:, np.arange(n), np.arange(n)] = program.weighted(axes.curvatures, weights)
    for i in range(1, n):
        whose, others = np.nonzero(axes.steps[:, :i] * axes.steps[:, i, None])
        own, rows, estimates = runs[whose], np.arange(len(whose)), []
        pair = axes.steps[whose, i], axes.steps[whose, others]
        for sign in (1, -1)[: 1 + is_symmetric]:
            points = s.at.x[own]
            points[:, i] += sign * pair[0]
            points[rows, others] += sign * pair[1]
            fits = ((s.lower[own] <= points) & (points <= s.upper[own])).all(axis=1)
            rises = np.full((len(own), s.at.values.shape[1]), np.nan)
            rises[fits] = program.values(points[fits], own[fits]) - s.at.values[own[fits]]
            for k, step in zip((np.full_like(others, i), others), pair, strict=True):
                rises -= axes.rises[whose, k] - (1 - sign) * step[:, None] * axes.slopes[whose, k]
            estimates.append(
                program.weighted(rises[:, None], weights[whose])[:, 0] / (pair[0] * pair[1])
            )
        mean = np.where(
            np.isfinite(estimates[-1]), (estimates[0] + estimates[-1]) / 2, estimates[0]
        )
        found[whose, i, others] = found[whose, others, i] = np.where(np.isfinite(mean), mean, 0.0)
    return found


def is_bent_sharply(s: State, program: Program, runs: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Along each run's step. Across a kink, a function bends in one place alone."""
    x, shares = s.at.x[runs, None], np.array([[1], [2], [3]]) / 4
    between = program.values(x + shares * (s.trial.x[runs, None] - x), runs)
    values = np.concatenate([s.at.values[runs, None], between, s.trial.values[runs, None]], axis=1)
    bends = abs(np.diff(values[..., : program.functions], 2, axis=1))
    if program.has_factor:  # across a valley, their squares would do so too
        residuals = np.diff(values[..., program.residuals], 2, axis=1)
        bends[..., 0] = 2 * np.sqrt(row_sums(residuals * residuals) * values[:, :1, 0])
    is_sharp = bends.max(axis=1) > CLEARLY * np.maximum(bends.min(axis=1) / 16, noise)
    middle = np.sqrt(np.maximum(bends[:, 0], noise) * np.maximum(bends[:, 2], noise))
    is_exponential = (middle / 8 <= bends[:, 1]) & (bends[:, 1] <= 8 * middle)
    is_exponential |= ROUNDING * bends.max(axis=1) > s.scales[runs]
    return (is_sharp & ~is_exponential).any(axis=1)


def is_on_a_kink(
    s: State, program: Program, runs: np.ndarray, moves: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Both ways along each short move, at three lengths. A second difference then grows with the
    length; where a function is smooth, with its square; and from noise or a jump, not at all."""
    bends = both_ways(s, program, runs, moves, np.array([4, 16, 64]))[1]
    is_linear = (abs(bends[:, 1:] / bends[:, :-1] - 4.5) < 1).all(axis=1)
    return (is_linear & (abs(bends[:, 0]) > CLEARLY * noise)).any(axis=1)


def both_ways(
    s: State, program: Program, runs: np.ndarray, moves: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """First and second differences over these multiples, in the variables that have room."""
    x, own = s.at.x[runs], slice(program.functions)
    moves = moves * (lengths[-1] * abs(moves) < np.minimum(x - s.lower[runs], s.upper[runs] - x))
    offsets = lengths[:, None] * moves[:, None]
    ahead, behind = (program.values(x[:, None] + sign * offsets, runs) for sign in (1, -1))
    return (ahead - behind)[..., own], (ahead + behind - 2 * s.at.values[runs, None])[..., own]
