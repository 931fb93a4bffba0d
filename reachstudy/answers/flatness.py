"""Whether an optimum is strict, and how much each variable's value matters.

The second-order conditions settle most points (Nocedal and Wright, theorem 12.6). Along a direction
that they leave open, one variable is moved and held, and the rest are solved again: if that costs
nothing, the optimum is not unique. So a quartic is told from a ridge, even a curved one.
"""

from typing import NamedTuple

import numpy as np

from reachstudy.answers.arrays import alike, diagonal, finite, quantile
from reachstudy.answers.point import Point
from reachstudy.answers.sizes import STIFF
from reachstudy.answers.zeros import NOISES
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.tunables import DWARFED

_FAINT = 2.0**-20  # of the largest stake: a smaller curvature is not scaled up
_FAR, _NEAR = 1 / 8, 1 / 128  # of a size; the second finds a short ridge
_STEEPEST = 2.0**18  # from near to far, a quartic would rise by a quarter of this
_NEARLY_TIED = 2.0**9  # ties: a solve among kinks may end so far above a ridge
_MOVED = 1 / 64  # of the move of the variable that was held
_CLEARLY_MOVED = 2.0**10  # ties, that a variable's move would cost alone
NOT_ZERO = 2.0**-25  # of the terms across a kink: an objective that tends to 0 ends below it
FIT_SIZE = 10  # sums of squares, or heights of a steep kink's floor: solved is then within 0.01%
_MOST_WORK = 10**9  # probes times variables cubed; beyond it, the weakest directions are tried


class Twins(NamedTuple):
    """Other optima at the same value, each with its case."""

    cases: np.ndarray
    x: np.ndarray


class Flatness(NamedTuple):
    """With a row for each case."""

    costs: np.ndarray  # of moving each variable by its size, while the others make up for it
    is_loose: np.ndarray  # each variable: it can move at no cost
    directions: list[tuple[int, np.ndarray]]  # those moves, each with its case
    twins: Twins
    better: np.ndarray  # a better point that was met, or NaN


def _curvatures(
    point: Point, is_held: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
    """The diagonal of the inverse of the reduced Hessian, in sizes; and each case's weak space."""
    own = abs(diagonal(point.curvature))
    floors = _FAINT * point.stakes.max(axis=1, keepdims=True)
    stretch = 1 / np.sqrt(np.where(own + floors > 0, own + floors, 1))
    scaled = point.curvature * stretch[:, None] * stretch[..., None]
    errors = point.curvature_errors * np.square(point.sizes * stretch)
    inverse, spaces = np.zeros(point.x.shape), []
    for limits, alike_cases in alike(is_held):
        normals = point.normals(alike_cases, limits) * stretch[alike_cases, None]
        normals /= np.maximum(abs(normals).max(axis=2, keepdims=True, initial=0), 1e-300)
        _, singular, right = np.linalg.svd(normals)
        ranks = (singular > point.subject.accuracy).sum(axis=1)
        for rank in np.unique(ranks[ranks < point.n]):
            cases, along = alike_cases[ranks == rank], right[ranks == rank, rank:]
            values, vectors = np.linalg.eigh(along @ scaled[cases] @ along.swapaxes(1, 2))
            vectors = vectors.swapaxes(1, 2) @ along
            vectors *= abs(vectors) > point.subject.accuracy
            least = 1024 * point.subject.accuracy + (np.square(vectors) * errors[cases, None]).sum(
                axis=2
            )
            vectors, is_weak = vectors * stretch[cases, None], ~(values > least)
            inverse[cases] = (
                np.square(vectors) / np.where(is_weak, np.inf, values)[..., None]
            ).sum(axis=1)
            spaces += [
                (cases[k], vectors[k, is_weak[k]]) for k in np.flatnonzero(is_weak.any(axis=1))
            ]
    return inverse, spaces


def echelon(rows: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The same space, with a variable of its own at 1 in each row."""
    rows, pivots = rows.copy(), []
    for k in range(len(rows)):
        pivots.append(pivot := int(abs(rows[k]).argmax()))
        rows[k] /= rows[k, pivot]
        rows -= np.outer(rows[:, pivot] * (np.arange(len(rows)) != k), rows[k])
    return pivots, rows


def flatness(point: Point, ranges: np.ndarray, is_wanted: np.ndarray) -> Flatness:
    """`ranges` are the multipliers'. Only the cases that are wanted are probed."""
    fixed = np.tile(point.subject.lower == point.subject.upper, 2)
    is_held = point.is_equality | (point.binds & (ranges[1] > 0))
    is_held[:, point.m :] |= fixed
    inverse, spaces = _curvatures(point, is_held)
    is_known = point.is_in_a_valley
    inverse[is_known] = (point.subject.spreads / np.square(point.sizes))[is_known]
    spaces = [(case, space) for case, space in spaces if not is_known[case]]
    # The quadratic model is corrected by what the Lagrangian really does along each axis.
    real = np.fmin(*abs((point.probed * point.weights[:, None]).sum(axis=3)))
    ratios = real / (abs(diagonal(point.hessian)) * np.square(point.strides) / 2)
    ratios[is_known] = 1
    ratios[(ratios > 1) & np.isfinite(point.subject.spans)] = 1  # it may be an exponential's
    costs = np.where((real > NOISES * point.level[:, None]) & np.isfinite(ratios), ratios, 1) / (
        2 * inverse
    )
    none, nothing = Twins(np.zeros(0, int), point.x[:0]), np.full(point.x.shape, np.nan)
    found = Flatness(costs, np.zeros(point.x.shape, bool), [], none, nothing)
    most = max(2, _MOST_WORK // (4 * max(len(spaces), 1) * point.n**3))
    probes = [
        (case, pivot, row)
        for case, space in spaces
        if is_wanted[case]
        for pivot, row in list(zip(*echelon(space), strict=True))[:most]
    ]
    probes += _ways_along_kinks(point, np.flatnonzero(is_wanted & point.is_kinked))
    if not probes:
        return found
    return found._replace(twins=_probe(point, found, *map(np.array, zip(*probes, strict=True))))


def _ways_along_kinks(point: Point, cases: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
    """There, one piece's curvature says nothing. A solve from nearby may end beside the point."""
    if not len(cases):
        return []
    subject, kicks = point.subject, _FAR * np.repeat([1, -1], len(cases))[:, None]
    cases = np.tile(cases, 2)
    here, sizes, room = point.x[cases], point.sizes[cases], point.room[cases]
    x = here + kicks * direction(0, point.n) * room * sizes
    x = np.clip(x, subject.lower[cases], subject.upper[cases])
    solved = subject.pinned(x, cases, sizes, np.full(len(x), -1))
    moves, rises = (solved.x - here) / sizes, solved.values[:, 0] - point.values[cases, 0]
    is_beside = (abs(moves) > _NEAR / 16 * room).any(axis=1) & point.holds(solved.values, cases)
    is_beside &= rises < _NEARLY_TIED * point.tie[cases]
    ways = dict(zip(cases[is_beside].tolist(), moves[is_beside], strict=True))
    return [(case, k := int(abs(way).argmax()), way / way[k]) for case, way in ways.items()]


def _probe(
    point: Point, found: Flatness, cases: np.ndarray, pivots: np.ndarray, rows: np.ndarray
) -> Twins:
    subject, count = point.subject, len(cases)
    lengths = np.repeat([_FAR, -_FAR, _NEAR, -_NEAR], count)
    cases, pivots, moves = np.tile(cases, 4), np.tile(pivots, 4), np.tile(rows, (4, 1))
    here, sizes, room = point.x[cases], point.sizes[cases], point.room[cases, pivots]
    lengths *= room
    x = np.clip(here + lengths[:, None] * moves * sizes, subject.lower[cases], subject.upper[cases])
    lengths = abs((x - here) / sizes)[np.arange(len(x)), pivots]
    rises, tie = np.full(len(x), np.inf), point.tie[cases]
    for stage in np.arange(len(x)).reshape(2, -1):  # far, and then near if that may still tell
        is_open = np.tile(rises[: 2 * count] > _STEEPEST * tie[: 2 * count], 2)[stage]
        is_open &= ~np.tile((abs(rises) <= tie).reshape(4, -1).any(axis=0), 2)
        if len(own := stage[is_open & (lengths > room * _NEAR / 16)[stage]]):
            solved = subject.pinned(x[own], cases[own], sizes[own], pivots[own])
            rise = solved.values[:, 0] - point.values[cases[own], 0]
            x[own], rises[own] = (
                solved.x,
                np.where(point.holds(solved.values, cases[own]), rise, np.inf),
            )
    is_tied, has_moved = abs(rises) <= tie, abs(x - here) > _MOVED * lengths[:, None] * sizes
    # A variable's size says nothing of its part if its 0 is arbitrary, as an energy's is.
    curvatures = abs(diagonal(point.hessian)) * ~point.is_kinked[:, None]
    parts = curvatures[cases] * np.square(x - here)
    least = np.maximum(_MOVED**2 * parts[np.arange(len(x)), pivots], _CLEARLY_MOVED * tie)
    has_moved |= parts > least[:, None]
    np.logical_or.at(found.is_loose, cases[is_tied], has_moved[is_tied])
    found.better[cases[rises < -tie]] = x[rises < -tie]
    is_flat = is_tied.reshape(4, -1).any(axis=0)
    found.directions.extend(zip(cases[:count][is_flat].tolist(), rows[is_flat], strict=True))
    # Along a direction that is weak but not flat, each variable's cost is what was measured.
    cost = np.where(rises > tie, rises / np.square(lengths), np.inf).reshape(4, -1)[:2].min(axis=0)
    shares = np.square(rows) * (abs(rows) > _MOVED)
    np.fmin.at(found.costs, cases[:count][~is_flat], (cost[:, None] / shares)[~is_flat])
    return Twins(cases[is_tied], x[is_tied])


def objective_size(point: Point, found: Flatness) -> np.ndarray:
    """The cost of doubling one of the variables that matter least, and the largest linear term."""
    is_free = ~point.is_on_a_bound
    terms = finite(abs(point.gradients[:, 0]) * point.sizes)
    errors = point.subject.accuracy * point.stakes * ~point.is_in_a_valley[:, None]  # of the slopes
    terms *= terms > errors
    # What a variable costs that the limits determine. At 0, its size is only borrowed.
    prices = point.terms * (point.terms > 1024 * errors)
    prices *= ~point.is_zero
    size = np.zeros(len(point.x))
    for counts in (~point.is_zero, ~point.is_guessed, True):
        costs = np.where(counts & ~found.is_loose, found.costs, 0)
        most = STIFF * quantile(np.where(np.isinf(costs), prices, costs), 1 / 4)
        own = np.minimum(finite(quantile(costs, 1 / 4)), most)
        is_pressed = point.binds[:, : point.m].any(axis=1) | ~point.is_regular
        own += (terms * counts * is_free).max(axis=1) * is_pressed
        at_bounds = np.minimum((terms * counts * ~is_free).max(axis=1), most)
        size = np.where(size > 0, size, np.where(own > 0, own, at_bounds))
    # On a ridge, the cost of leaving it.
    across = np.where(found.is_loose & (found.costs > 0), found.costs, np.inf).min(axis=1)
    size = np.where(size > 0, size, finite(across))
    size = np.where(size > 0, size, 4 * finite(np.fmin(*abs(point.probed[..., 0]))).max(axis=1))
    # A penalty's slope says nothing of what matters, and the objective's own height then does.
    share = point.share_of_the_kink
    is_dwarfed = (share > NOT_ZERO) & (share < max(DWARFED))
    return np.where(is_dwarfed, np.minimum(size, FIT_SIZE * abs(point.values[:, 0])), size)
