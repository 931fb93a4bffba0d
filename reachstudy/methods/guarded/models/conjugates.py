"""The Lagrangian's quadratic model along conjugate directions, as in Brent's PRAXIS (1973).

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
from reachstudy.methods.guarded.tunables import BEND, CLEARLY, EPSILON, FURTHER, NARROW


class Conjugates(NamedTuple):
    """Each run's. Slopes and bends are first and second differences over a whole direction."""

    x: np.ndarray
    directions: np.ndarray  # a row for each variable
    noise: np.ndarray  # on the valley's floor, where it is often less than on its walls
    slopes: np.ndarray  # with a column for the Lagrangian, and one for each constraint
    bends: np.ndarray
    least_share: np.ndarray  # of a bend, that the last elimination has left
    steepness: np.ndarray  # the walls' curvature over the floor's; 0 where there is no valley

    def of(self, rows: np.ndarray) -> "Conjugates":
        return Conjugates(*(array[rows] for array in self))

    def combined(self, weights: np.ndarray) -> np.ndarray:
        return _sums(self.directions * weights[..., None])

    @property
    def firm_bends(self) -> np.ndarray:
        return np.maximum(abs(self.bends), CLEARLY * self.noise[:, None])

    def gains(self, is_free: np.ndarray) -> np.ndarray:
        """Of Newton's step, in noise levels."""
        slopes = np.where(is_free, self.slopes[..., 0], np.minimum(self.slopes[..., 0], 0))
        return row_sums(np.square(slopes) / self.firm_bends) / 2 / self.noise

    def spreads(self, is_free: np.ndarray) -> np.ndarray:
        """The diagonal of the inverse of these variables' Hessian."""
        return _sums(np.square(self.directions) * (is_free / self.firm_bends)[..., None])


def measure(s: State, program: Program, runs: np.ndarray) -> Conjugates:
    """From the axes, until eliminations leave most of each bend."""
    x, lower, upper, sizes = s.at.x[runs], s.lower[runs], s.upper[runs], s.sizes[runs]
    inward = np.where(upper - x < x - lower, -1, 1) * (lower < upper)
    # The noise is first measured from so close that no steep wall passes for it.
    axes = (tunables.NUDGE * sizes * inward)[..., None] * np.eye(x.shape[1])
    noise = np.minimum(s.step["noise"][runs], tunables.ROUGH * abs(s.at.values[runs, 0]))
    last = _measure(s, program, runs, axes, noise, lower < upper)
    walls = last.bends / np.square(last.directions / sizes[:, None]).max(axis=2)
    is_narrow = last.least_share < NARROW
    for _ in range(tunables.MOST_ELIMINATIONS):
        if not len(rows := np.flatnonzero(is_narrow & (last.least_share < tunables.CONJUGATE))):
            break
        is_open = last.bends[rows] < NARROW * BEND * last.noise[rows, None]
        model = _measure(s, program, runs[rows], last.directions[rows], last.noise[rows], is_open)
        for whole, part in zip(last, model, strict=True):
            whole[rows] = part
    floors = (last.spreads(lower < upper) / sizes**2).max(axis=1)
    return last._replace(steepness=np.fmax.reduce(walls, axis=1) * floors * is_narrow)


def along_what_binds(s: State, runs: np.ndarray, model: Conjugates) -> Conjugates:
    """Projected onto the constraints in its reach, by Gram and Schmidt in the Hessian's metric."""
    found, weights = model, s.is_free(runs) / model.firm_bends
    for j in range(1, model.slopes.shape[2]):
        first, normals = model.slopes[..., j], found.slopes[..., j]
        norms = row_sums(weights * normals * normals)
        is_new = BEND * norms > row_sums(weights * first * first)
        is_new &= s.at.values[runs, j] < row_sums(abs(first))
        shares = np.where(is_new[:, None], normals / norms[:, None], 0)[..., None]
        directions, slopes = (
            each - shares * _sums(each * (weights * normals)[..., None])[:, None]
            for each in (found.directions, found.slopes)
        )
        found = found._replace(directions=directions, slopes=slopes)
    return found


def is_at_a_bound(s: State, runs: np.ndarray) -> np.ndarray:
    """Or close. Only its own direction moves such a variable, and only inward."""
    return _gaps(s, runs) < tunables.BESIDE_A_BOUND * s.sizes[runs]


def _gaps(s: State, runs: np.ndarray) -> np.ndarray:
    """To each variable's nearer bound."""
    return np.minimum(s.at.x[runs] - s.lower[runs], s.upper[runs] - s.at.x[runs])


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
    weights, is_boxed = direction(0, n := directions.shape[1]), is_at_a_bound(s, runs)
    line = _sums(directions * np.where(is_boxed, abs(weights), weights)[..., None]) / (16 + n)
    found = on_a_line(s, program, runs, line)
    noise = np.maximum(np.where(found > 0, found, noise), EPSILON * abs(s.at.values[runs, 0]))
    slopes, bends, is_resized = _resize(s, program, runs, directions, BEND * noise)
    hessians = _hessians(s, program, runs, directions, bends, is_open | is_resized)
    _eliminate(hessians, directions, slopes, CLEARLY * noise, is_boxed)
    left = hessians.diagonal(0, 1, 2).copy()
    shares = np.where(abs(bends) > CLEARLY * noise[:, None], left / bends, 1)
    return Conjugates(s.at.x[runs], directions, noise, slopes, left, shares.min(axis=1), 0 * noise)


def is_smooth(s: State, program: Program, runs: np.ndarray, model: Conjugates) -> np.ndarray:
    """Each free direction is a parabola from close by. A kink is not, nor is a level valley that
    bends, which is a quartic."""
    is_free = s.is_free(runs)
    found = (~is_free | (abs(model.bends) > CLEARLY * model.noise[:, None])).all(axis=1)
    rows, k = np.nonzero(found[:, None] & is_free)
    near = _differences(s, program, runs[rows], model.directions[rows, k] / 4)[1]
    found[rows[~(abs(16 * near / model.bends[rows, k] - 1) < 1 / 4)]] = False
    return found


def is_a_bowl(s: State, program: Program, runs: np.ndarray, model: Conjugates) -> np.ndarray:
    """It is smooth, and further off each direction goes on rising, where a ripple does not."""
    is_free, least = s.is_free(runs), CLEARLY * model.noise[:, None]
    is_pressed = ~is_free & ((model.slopes[..., 0] > least) | (s.lower == s.upper)[runs])
    found = is_smooth(s, program, runs, model) & (is_pressed | (model.bends > least)).all(axis=1)
    found &= (is_free & is_at_a_bound(s, runs)).sum(axis=1) < 2  # two such are not conjugate
    rows, k = np.nonzero(found[:, None] & is_free)
    moves, bends = model.directions[rows, k], model.bends[rows, k]
    while len(rows):
        is_open = found[rows] & (bends < FURTHER * abs(s.at.values[runs[rows], 0]))
        is_open &= _room(s, runs[rows], moves[:, None])[:, 0] > FURTHER
        rows, moves, before = rows[is_open], FURTHER * moves[is_open], bends[is_open]
        bends = _differences(s, program, runs[rows], moves)[1]
        found[rows[bends < FURTHER / 2 * before]] = False
    return found


def _sums(directions: np.ndarray) -> np.ndarray:
    return row_sums(directions.swapaxes(1, 2))


def _room(s: State, runs: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The multiple of each that is short enough; and that fits the box, with another added."""
    gaps = np.where(is_at_a_bound(s, runs), (s.upper[runs] - s.lower[runs]) / 2, _gaps(s, runs))
    most = np.minimum(tunables.WIDE_WIDTH * s.sizes[runs], gaps / 4)[:, None]
    return np.where(directions == 0, np.inf, most / abs(directions)).min(axis=2)


def _differences(
    s: State, program: Program, runs: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and the bend over each."""
    is_one_sided = ((moves != 0) & is_at_a_bound(s, runs)).any(axis=1, keepdims=True)
    others = np.where(is_one_sided, 2, -1) * moves
    points = s.at.x[runs, None] + np.stack([moves, others], axis=1)
    values = program.values(points.clip(s.lower[runs, None], s.upper[runs, None]), runs)
    rises = (values - s.at.values[runs, None])[..., : program.functions]
    rises[..., 0] = program.lagrangians(s, runs, rises)
    ahead, other = rises.swapaxes(0, 1)
    bends = other + np.where(is_one_sided, -2, 1) * ahead
    return ahead - bends / 2, bends[:, 0]


def _resize(
    s: State, program: Program, runs: np.ndarray, directions: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each direction, in place, until it bends about so much. Says which it has changed."""
    is_due = directions.any(axis=2)
    slopes, bends = np.zeros((*is_due.shape, program.functions)), np.zeros(is_due.shape)
    is_resized = np.zeros(is_due.shape, bool)
    for turn in range(tunables.MOST_WIDTHS):
        rows = np.nonzero(is_due)[0]
        slopes[is_due], bends[is_due] = _differences(s, program, runs[rows], directions[is_due])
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
    found, is_pivot = bends[..., None] * np.eye(bends.shape[1]), ~is_at_a_bound(s, runs)
    moves = (s.lower < s.upper)[runs]
    for i in range(1, bends.shape[1]):
        is_wanted = (is_open[:, :i] | is_open[:, i, None]) & moves[:, :i] & moves[:, i, None]
        rows, k = np.nonzero(is_wanted & (is_pivot[:, :i] | is_pivot[:, i, None]))
        both = _differences(s, program, runs[rows], directions[rows, i] + directions[rows, k])[1]
        found[rows, i, k] = found[rows, k, i] = (both - bends[rows, i] - bends[rows, k]) / 2
    return found


def _eliminate(
    hessians: np.ndarray,
    directions: np.ndarray,
    slopes: np.ndarray,
    least: np.ndarray,
    is_boxed: np.ndarray,
) -> None:
    """In place, by Cholesky's method, with the largest pivot first (Nocedal and Wright, 3.4)."""
    each, is_left = np.arange(len(slopes)), np.ones(is_boxed.shape, bool)
    for _ in range(slopes.shape[1]):
        k = np.where(is_left & ~is_boxed, hessians.diagonal(0, 1, 2), -np.inf).argmax(axis=1)
        pivots = np.where((is_left & ~is_boxed)[each, k], hessians[each, k, k], 0)[:, None]
        is_left[each, k], row = is_boxed[each, k], hessians[each, k]
        shares = np.where(is_left & (pivots > least[:, None]), row / pivots, 0)
        hessians -= shares[..., None] * (row * is_left)[:, None]
        directions -= shares[..., None] * directions[each, k, None]
        slopes -= shares[..., None] * slopes[each, k, None]
