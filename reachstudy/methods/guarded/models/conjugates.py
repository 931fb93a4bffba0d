"""A quadratic model by differences along conjugate directions, as in Brent's PRAXIS (1973).

Along the axes, the walls of a narrow valley drown the slope and the curvature of its floor. Each
elimination turns a direction further into the valley, where its difference can be wider.
"""

from typing import NamedTuple

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.noise import on_a_line
from reachstudy.methods.guarded.models.program import Program, row_sums
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import BEND, CLEARLY, EPSILON, FURTHER


class Conjugates(NamedTuple):
    """Each run's. Slopes and bends are first and second differences over a whole direction."""

    directions: np.ndarray  # a row for each variable; 0 for one that a bound holds
    noise: np.ndarray  # on the valley's floor, where it is often less than on its walls
    slopes: np.ndarray
    bends: np.ndarray
    least_share: np.ndarray  # of a bend, that the last elimination has left
    is_resized: np.ndarray  # a direction had to be, so the last model did not hold here

    def of(self, rows: np.ndarray) -> "Conjugates":
        return Conjugates(*(array[rows] for array in self))

    def combined(self, weights: np.ndarray) -> np.ndarray:
        return _sums(self.directions * weights[..., None])

    @property
    def spreads(self) -> np.ndarray:
        """The diagonal of the Hessian's inverse."""
        bends = np.where(self.bends > 0, self.bends, np.inf)
        return _sums(np.square(self.directions) / bends[..., None])


def along_the_axes(s: State, program: Program, runs: np.ndarray) -> Conjugates:
    """The noise is first measured from so close that no steep wall passes for it."""
    is_free = s.is_free(runs)
    axes = (tunables.NUDGE * s.sizes[runs] * is_free)[..., None] * np.eye(is_free.shape[1])
    return _measure(s, program, runs, axes, s.step["noise"][runs], is_free)


def anew(s: State, program: Program, runs: np.ndarray, last: Conjugates) -> Conjugates:
    is_open = last.bends < tunables.NARROW * BEND * last.noise[:, None]
    return _measure(s, program, runs, last.directions, last.noise, is_open)


def _measure(
    s: State,
    program: Program,
    runs: np.ndarray,
    directions: np.ndarray,
    noise: np.ndarray,
    is_open: np.ndarray,
) -> Conjugates:
    """Two directions count as conjugate already, unless one is open or must be resized."""
    directions = directions * np.minimum(_room(s, runs, directions), 1)[..., None]
    n = directions.shape[1]
    line = _sums(directions * direction(0, n)[:, None]) / (16 + n)
    found = on_a_line(program, runs, s.at.x[runs], line)
    noise = np.maximum(np.where(found > 0, found, noise), EPSILON * abs(s.at.values[runs, 0]))
    slopes, bends, is_resized = _resize(s, program, runs, directions, BEND * noise)
    hessians = _hessians(s, program, runs, directions, bends, is_open | is_resized)
    _eliminate(hessians, directions, slopes, CLEARLY * noise)
    left = hessians.diagonal(0, 1, 2).copy()
    shares = np.where(abs(bends) > CLEARLY * noise[:, None], left / bends, 1)
    return Conjugates(directions, noise, slopes, left, shares.min(axis=1), is_resized.max(axis=1))


def is_a_bowl(s: State, program: Program, runs: np.ndarray, model: Conjugates) -> np.ndarray:
    """Along each direction. From close by it is a parabola, where a level valley that bends is a
    quartic; and further off it goes on rising, where a ripple does not."""
    is_free = s.is_free(runs)
    found = (~is_free | (model.bends > CLEARLY * model.noise[:, None])).all(axis=1)
    rows, k = np.nonzero(found[:, None] & is_free)
    moves, bends = model.directions[rows, k], model.bends[rows, k]
    near = _both_ways(s, program, runs[rows], moves / 4)[1]
    found[rows[~(abs(16 * near / bends - 1) < 1 / 4)]] = False
    while len(rows):
        is_open = found[rows] & (bends < FURTHER * abs(s.at.values[runs[rows], 0]))
        is_open &= _room(s, runs[rows], moves[:, None])[:, 0] > FURTHER
        rows, moves, before = rows[is_open], FURTHER * moves[is_open], bends[is_open]
        bends = _both_ways(s, program, runs[rows], moves)[1]
        found[rows[bends < FURTHER / 2 * before]] = False
    return found


def _sums(directions: np.ndarray) -> np.ndarray:
    return row_sums(directions.swapaxes(1, 2))


def _room(s: State, runs: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The multiple of each that is short enough; and that fits the box, with another added."""
    gaps = np.minimum(s.at.x - s.lower, s.upper - s.at.x)[runs]
    most = np.minimum(tunables.WIDE_WIDTH * s.sizes[runs], gaps / 2)[:, None]
    return np.where(directions == 0, np.inf, most / abs(directions)).min(axis=2)


def _both_ways(s: State, program: Program, runs: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The first and the second difference over each."""
    points = s.at.x[runs, None] + np.stack([moves, -moves], axis=1)
    values = program.values(points.clip(s.lower[runs, None], s.upper[runs, None]), runs)[..., 0]
    ahead, behind = values.T - s.at.values[runs, 0]
    return np.array([(ahead - behind) / 2, ahead + behind])


def _resize(
    s: State, program: Program, runs: np.ndarray, directions: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each direction, in place, until it bends about so much. Says which it has changed."""
    (slopes, bends), is_due = np.zeros((2, *directions.shape[:2])), directions.any(axis=2)
    is_resized = np.zeros(is_due.shape, bool)
    for turn in range(tunables.MOST_WIDTHS):
        rows = np.nonzero(is_due)[0]
        slopes[is_due], bends[is_due] = _both_ways(s, program, runs[rows], directions[is_due])
        factors = np.nan_to_num(np.sqrt(wanted[:, None] / abs(bends)), nan=0, posinf=np.inf)
        factors = np.minimum(factors.clip(1 / CLEARLY, CLEARLY), _room(s, runs, directions))
        is_due &= ~((factors > 1 / 4) & (factors < 4))
        if not is_due.any() or turn == tunables.MOST_WIDTHS - 1:
            break
        if turn:  # it may be a quartic, which would be overshot for ever
            factors = np.where(abs(bends) > wanted[:, None], np.sqrt(factors), factors)
        directions[is_due] *= factors[is_due, None]
        is_resized |= is_due
    return slopes, bends, is_resized


def _hessians(
    s: State,
    program: Program,
    runs: np.ndarray,
    directions: np.ndarray,
    bends: np.ndarray,
    is_open: np.ndarray,
) -> np.ndarray:
    """The mixed terms of pairs that have an open direction are measured."""
    found, is_free = bends[..., None] * np.eye(bends.shape[1]), s.is_free(runs)
    for i in range(1, bends.shape[1]):
        is_wanted = (is_open[:, :i] | is_open[:, i, None]) & is_free[:, :i] & is_free[:, i, None]
        rows, k = np.nonzero(is_wanted)
        both = _both_ways(s, program, runs[rows], directions[rows, i] + directions[rows, k])[1]
        found[rows, i, k] = found[rows, k, i] = (both - bends[rows, i] - bends[rows, k]) / 2
    return found


def _eliminate(
    hessians: np.ndarray, directions: np.ndarray, slopes: np.ndarray, least: np.ndarray
) -> None:
    """In place, by Cholesky's method, with the largest pivot first (Nocedal and Wright, 3.4)."""
    each, is_left = np.arange(len(slopes)), np.ones(slopes.shape, bool)
    for _ in range(slopes.shape[1]):
        k = np.where(is_left, hessians.diagonal(0, 1, 2), -np.inf).argmax(axis=1)
        is_left[each, k], pivots, row = False, hessians[each, k, k, None], hessians[each, k]
        shares = np.where(is_left & (pivots > least[:, None]), row / pivots, 0)
        hessians -= shares[..., None] * (row * is_left)[:, None]
        directions -= shares[..., None] * directions[each, k, None]
        slopes -= shares * slopes[each, k, None]
