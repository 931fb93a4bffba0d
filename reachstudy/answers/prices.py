"""The best objective's slopes, on either side, as a limit moves.

Where the normals of what binds are dependent, there is a set of multipliers, and the two slopes are
the least and the most of a linear function over it (Gauvin, 1980). Where there are no multipliers,
as on a kink, or where they differ between optima that tie, the problem is solved again on either
side.
"""

import numpy as np

from reachstudy.answers.arrays import alike, diagonal, finite
from reachstudy.answers.flatness import Twins
from reachstudy.answers.point import Point
from reachstudy.answers.zeros import NOISES
from reachstudy.engine.outcome import Status
from reachstudy.methods.guarded.messages import INFEASIBLE
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.tunables import EPSILON

SHIFT = 2.0**-14  # of a scale: small for the curvature, large for a solver's error
_ALIKE = 2.0**-7  # slopes from such shifts that differ by less are one
_NEARER, _STEEPER = 1 / 16, 9 / 8  # of a shift, and of the slope over it
_ASIDE = 2.0**-6  # of a size
MOST_WORK = 10**8  # solves times variables cubed, for the cases that are examined together
_BLOCKS, _ENTRIES = 256, 2**15  # the most linear programs that go to HiGHS as one, and their size
_PIVOTS = 20  # for each row and column: on such degenerate programs, it might stall for ever


def multiplier_ranges(point: Point, weights: np.ndarray | None = None) -> np.ndarray:
    """The least and the most of each multiplier; or of each sum of them with a row of weights."""
    accuracy, count = point.subject.accuracy, len(point.x)
    found = np.zeros((2, count, point.slack.shape[1] if weights is None else weights.shape[1]))
    for limits, cases in alike(point.binds & point.is_regular[:, None]):
        if not (size := limits.sum()):
            continue
        scales, normals = point.scales[cases][:, limits], point.normals(cases, limits)
        unit = np.maximum(point.terms[cases].max(axis=1, keepdims=True), 1e-300)
        start = point.multipliers[cases][:, limits] * scales / unit
        own = np.eye(size) if weights is None else weights[cases][..., limits]
        own, (left, singular, _) = finite(own * (unit / scales)[:, None]), np.linalg.svd(normals)
        ranks = (singular > accuracy * singular[:, :1]).sum(axis=1)
        ends = np.array([(own @ start[..., None])[..., 0]] * 2)
        for rank in np.unique(ranks[ranks < size]):
            rows, signed = ranks == rank, ~point.is_equality[limits]
            free = np.where(abs(left[rows, :, rank:]) > 16 * accuracy, left[rows, :, rank:], 0)
            slopes = own[rows] @ free
            slopes *= abs(slopes) > 16 * accuracy * (abs(own[rows]) @ abs(free))
            for side, sign in enumerate((-1, 1)):
                most = _most(sign * slopes, free[:, signed], start[rows][:, signed], accuracy)
                ends[side, rows] += sign * most
        columns = limits if weights is None else np.arange(found.shape[2])
        found[np.ix_(np.arange(2), cases, columns)] = ends
    return found


def resolutions(point: Point, errors: np.ndarray) -> np.ndarray:
    """Of each multiplier: with less, its part in every slope of the Lagrangian is an error's."""
    found, errors = np.zeros(point.slack.shape), errors + 2 * abs(point.left_over)
    for limits, cases in alike(point.binds & point.is_regular[:, None]):
        normals = abs(point.normals(cases, limits))
        ratios = np.where(normals == 0, np.inf, errors[cases, None] / normals)
        found[np.ix_(cases, limits)] = finite(ratios.min(axis=2) / point.scales[cases][:, limits])
    return found


def _most(slopes: np.ndarray, rows: np.ndarray, levels: np.ndarray, accuracy: float) -> np.ndarray:
    """Of each slopes.t, where levels + rows.t >= 0. The first axis of each is the case."""
    is_felt = slopes.any(axis=2)
    if not rows.shape[1]:
        return np.where(is_felt, np.inf, 0.0)
    if rows.shape[2] == 1:
        walls = (-levels / rows[..., 0])[:, None] * np.sign(slopes)
        walls = np.where(rows.swapaxes(1, 2) * slopes < 0, walls, np.inf)
        return np.where(is_felt, abs(slopes[..., 0]) * walls.min(axis=2), 0.0)
    found, (cases, which) = np.zeros(is_felt.shape), np.nonzero(is_felt)
    blocks = min(_BLOCKS, _ENTRIES // rows[0].size + 1)
    for some in np.array_split(np.arange(len(cases)), len(cases) // blocks + 1)[: len(cases)]:
        own, aims = cases[some], slopes[cases[some], which[some]]
        lengths = abs(aims).max(axis=1)
        aims = aims / lengths[:, None]
        is_endless = _programs(aims, rows[own], 0 * levels[own], (-1, 1)) > 1024 * accuracy
        most = _programs(aims * ~is_endless[:, None], rows[own], levels[own], (None, None))
        found[own, which[some]] = np.where(is_endless, np.inf, lengths * most)
    return found


def _programs(
    aims: np.ndarray, rows: np.ndarray, levels: np.ndarray, bounds: tuple[float | None, ...]
) -> np.ndarray:
    from scipy.optimize import linprog
    from scipy.sparse import block_diag

    matrix, options = -block_diag(list(rows)), {"maxiter": _PIVOTS * (aims.size + levels.size)}
    found = linprog(-aims.ravel(), matrix, levels.ravel(), bounds=bounds, options=options)
    if found.success:
        return (aims * found.x.reshape(aims.shape)).sum(axis=1)
    if len(aims) == 1:
        return np.full(1, np.nan)
    halves = zip(*(np.array_split(array, 2) for array in (aims, rows, levels)), strict=True)
    return np.concatenate([_programs(a, r, s, bounds) for a, r, s in halves])


def drifts(point: Point, twins: Twins) -> np.ndarray:
    """Whether each limit's multiplier is another at a twin: the price of a flow that is shut off
    may depend on a temperature that nothing else does."""
    found, cases = np.zeros(point.slack.shape, bool), twins.cases
    if not len(cases):
        return found
    subject, here, shares = point.subject, point.x[cases], SHIFT * _inward(point, cases)
    steps, weights = shares * point.sizes[cases], point.weights[cases]

    def pull(x: np.ndarray) -> np.ndarray:
        points = np.concatenate([x[:, None], x[:, None] + steps[..., None] * np.eye(point.n)], 1)
        points = np.clip(points, subject.lower[cases, None], subject.upper[cases, None])
        values = subject.values(points.reshape(-1, point.n), cases.repeat(point.n + 1))
        lagrangians = (values.reshape(*points.shape[:2], -1) * weights[:, None]).sum(axis=2)
        return (lagrangians[:, 1:] - lagrangians[:, :1]) / shares

    changes = finite(pull(twins.x) - pull(here))
    errors = point.slope_errors[cases] + 4 * NOISES * point.level[cases, None] / abs(shares)
    errors += abs(shares) * (point.terms + abs(diagonal(point.curvature)))[cases]
    for limits, rows in alike(point.binds[cases]):
        inverse = np.linalg.pinv(point.normals(cases[rows], limits), rcond=subject.accuracy)
        change, error = changes[rows, None] @ inverse, errors[rows, None] @ abs(inverse)
        np.logical_or.at(found, np.ix_(cases[rows], limits), (abs(change) > error)[:, 0])
    return found


def _inward(point: Point, cases: np.ndarray) -> np.ndarray:
    """Each variable's room, in sizes, with the sign that leads away from its nearer bound."""
    is_high = point.subject.upper - point.x < point.x - point.subject.lower
    return np.where(is_high, -point.room, point.room)[cases]


def limit_slopes(
    point: Point,
    ranges: np.ndarray,
    is_verified: np.ndarray,
    is_drifting: np.ndarray,
    size: np.ndarray,
) -> np.ndarray:
    """Of the minimum, below and above, for a unit added to each limit; or NaN if not known.
    `size` is the objective's."""
    least = resolutions(point, point.likely_errors)
    ranges = ranges * ~(abs(ranges) <= least)
    is_hidden = ~ranges.any(axis=0) & (least * point.scales > _ALIKE * size[:, None])
    is_known = ((is_verified & point.is_priced)[:, None] & ~is_drifting & ~is_hidden) | ~point.binds
    found = np.where(is_known, 0.0 - ranges[::-1], np.nan)
    cases, limits = np.nonzero(~is_known & is_verified[:, None])
    if 0 < 2 * len(cases) * point.n**3 <= MOST_WORK:
        room = np.hstack([np.ones((len(point.x), point.m)), point.room, point.room])
        steps = SHIFT * (point.scales * room)[cases, limits]
        shifts = steps[:, None] * (np.arange(point.slack.shape[1]) == limits[:, None])
        is_edge = _ends_the_domain(point, cases, limits, steps)
        own, sides = point.subject.parameters[:, cases], [-shifts, shifts * ~is_edge[:, None]]
        found[:, cases, limits] = solved_again(point, cases, steps, sides, [own, own])
        is_disputed = is_hidden & (abs(point.multipliers) * point.scales > _ALIKE * size[:, None])
        found[(found == 0) & is_disputed] = np.nan
        found[1, cases[is_edge], limits[is_edge]] = 0
    return found


def _ends_the_domain(
    point: Point, cases: np.ndarray, limits: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Each limit: it is a bound, and a step past it is undefined, even if the others move.

    To relax such a one gains nothing, which a solver would take long to learn.
    """
    found, subject = limits >= point.m, point.subject
    own, (is_upper, k) = cases[found], np.divmod(limits[found] - point.m, point.n)
    past = point.x[own, k] + np.where(is_upper, 1, -1) * steps[found]
    is_undefined = np.ones(len(own), bool)
    for share in (0, _ASIDE, -_ASIDE) if len(own) else ():
        x = point.x[own] + share * point.sizes[own] * direction(0, point.n)
        x = np.clip(x, subject.lower[own], subject.upper[own])
        x[np.arange(len(own)), k] = past
        is_undefined &= np.isnan(subject.values(x, own)).any(axis=1)
    found[found] = is_undefined
    return found


def solved_again(
    point: Point,
    cases: np.ndarray,
    steps: np.ndarray,
    shifts: list[np.ndarray],
    parameters: list[np.ndarray],
) -> np.ndarray:
    """The slopes below and above. As the step shrinks, one that steepens is infinite, and one that
    fades is 0. So is one within a tie, unless the other side or the nearer step bears it out; but
    that is unknown if a tie would hide a typical slope too."""
    twice, lengths = np.tile(cases, 2), np.append(-steps, steps)
    shifted, moved = np.vstack(shifts), np.hstack(parameters)
    rises, change = _rises(point, twice, shifted, moved), point.change[twice]
    noise = NOISES * (point.level[twice] + EPSILON * change)
    tie = np.maximum(point.tie[twice], noise)
    less = np.full(len(rises), np.nan)
    if len(rows := np.flatnonzero(np.isfinite(rises) & (abs(rises) > noise))):
        here = point.subject.parameters[:, twice]
        nearer = (here + _NEARER * (moved - here))[:, rows]
        less[rows] = _rises(point, twice[rows], _NEARER * shifted[rows], nearer)
    is_sure = np.tile(_are_alike(*(rises / lengths).reshape(2, -1)), 2)
    is_sure = (is_sure | _are_alike(rises, less / _NEARER)) & (abs(rises) > noise)
    growth, is_coarse = less / rises / _NEARER, (tie > _ALIKE * SHIFT * change) & (change > 0)
    is_steep = np.isfinite(less) & (_NEARER * abs(less) > tie) & (growth > _STEEPER)
    is_fading = (_NEARER * abs(rises) > tie) & ((abs(growth) < 2 * _NEARER) | (abs(less) <= tie))
    is_hidden = ~is_sure & is_coarse & (_ALIKE * abs(rises) < tie)
    is_none = is_fading | (~is_sure & (abs(rises) <= tie))
    rises = np.select([is_hidden, is_none, is_steep], [np.nan, 0, np.inf * rises], rises)
    sides = (rises / lengths + 0.0).reshape(2, -1)
    return np.where(_are_alike(*sides), sides.mean(axis=0), sides)


def _are_alike(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isfinite(mean := (one + other) / 2) & (abs(other - one) <= _ALIKE * abs(mean))


def _rises(
    point: Point, cases: np.ndarray, shifts: np.ndarray, parameters: np.ndarray
) -> np.ndarray:
    """Of the minimum: infinite if no point is then feasible, and NaN if it is not known."""
    subject, x, sizes = point.subject, point.x[cases], point.sizes[cases]
    solved = subject.shifted(x, cases, sizes, shifts, parameters)
    # Where the objective or a constraint is flat, the point itself may be a trap.
    if len(rows := np.flatnonzero(solved.status != Status.CONVERGED)):
        aside = (x + _ASIDE * _inward(point, cases) * sizes * abs(direction(0, point.n)))[rows]
        again = subject.shifted(aside, cases[rows], sizes[rows], shifts[rows], parameters[:, rows])
        has_converged = again.status == Status.CONVERGED
        for whole, part in zip(solved, again, strict=True):
            whole[rows[has_converged]] = part[has_converged]
    is_sure = (solved.status == Status.CONVERGED) & point.holds(solved.values, cases)
    is_impossible = (solved.messages == INFEASIBLE) | np.isnan(solved.values[:, 0])
    rises = np.where(is_sure, solved.values[:, 0] - point.values[cases, 0], np.nan)
    return np.where(is_impossible, np.inf, rises)
