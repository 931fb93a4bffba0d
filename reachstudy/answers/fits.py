"""A fit's covariance and intervals (Bates and Watts, 1988, chapters 2 and 6)."""

import numpy as np

from reachstudy.answers.flatness import Flatness
from reachstudy.answers.intervals import quantiles
from reachstudy.answers.point import Point, alike, diagonal
from reachstudy.answers.record import Answers

_NEARLY_LINEAR = 0.05  # of the t quantile: a profile that misses it by less confirms the interval
_SETTLED, _MOST_TRIES, _FASTEST = 0.002, 16, 4
_ENDLESS = 2.0**12  # times the linear interval


def add_errors(
    answers: Answers, point: Point, flat: Flatness, whole: np.ndarray, is_profiled: bool
) -> None:
    """`whole` is the residuals' Jacobian, transposed, with the residuals as its last row."""
    is_absolute, count = point.subject.problem.table.get("absolute_sigma", False), whole.shape[2]
    is_sound = answers.is_verified & np.isfinite(whole).all(axis=(1, 2))
    jacobians = np.where(is_sound[:, None, None], whole[:, :-1], 0).swapaxes(1, 2)
    flats = np.bincount([case for case, _ in flat.directions], minlength=len(whole))
    inverses, ranks = _inverses(
        point, np.asarray(np.linalg.qr(jacobians * point.sizes[:, None], mode="r")), flats
    )
    answers.freedom[is_sound] = freedom = (count - ranks)[is_sound]
    variances = np.ones(len(whole))
    if not is_absolute:
        variances[is_sound] = answers.squares[is_sound] / np.where(freedom > 0, freedom, np.nan)
    below, above = np.split(point.binds[:, point.m :], 2, axis=1)
    sizes = np.where(flat.is_loose | below | above | ~is_sound[:, None], np.nan, point.sizes)
    answers.covariance = variances[:, None, None] * inverses * sizes[:, None] * sizes[..., None]
    t = quantiles(answers.freedom, is_absolute)
    reach = t[:, None] * np.sqrt(diagonal(answers.covariance))
    answers.low, answers.high = point.x - reach, point.x + reach
    rises = variances * t * t
    cases, variables = np.nonzero((reach > 0) & is_profiled & (rises > 64 * point.tie)[:, None])
    if len(cases):
        ends, misleads = _profile(answers, point, cases, variables, reach, rises)
        places = cases[misleads], variables[misleads]
        (answers.low[places], answers.high[places]) = ends[:, misleads]
        answers.is_profiled[places] = True
    np.clip(answers.low, point.subject.lower, None, out=answers.low)
    np.clip(answers.high, None, point.subject.upper, out=answers.high)


def _inverses(
    point: Point, factors: np.ndarray, flats: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of J'J along what binds, less so many flat directions; and its rank."""
    lengths = np.sqrt(np.square(factors).sum(axis=1))
    lengths = np.where(lengths > 0, lengths, 1)
    inverses, ranks = np.zeros((len(factors), point.n, point.n)), np.zeros(len(factors), int)
    for limits, cases in alike(point.binds):
        normals = point.normals(cases, limits) / lengths[cases, None]
        normals /= np.maximum(abs(normals).max(axis=2, keepdims=True, initial=0), 1e-300)
        _, singular, along = np.linalg.svd(normals)
        held = (singular > point.subject.accuracy).sum(axis=1)
        along *= (np.arange(point.n) >= held[:, None])[..., None]
        scaled = factors[cases] / lengths[cases, None] @ along.swapaxes(1, 2)
        _, singular, right = np.linalg.svd(scaled, full_matrices=False)
        ranks[cases] = np.minimum(point.n - held - flats[cases], singular.shape[1])
        counts = np.arange(singular.shape[1]) < ranks[cases, None]
        roots = right @ along / np.where(counts, singular, np.inf)[..., None] / lengths[cases, None]
        inverses[cases] = roots.swapaxes(1, 2) @ roots
    return inverses, ranks


def _profile(
    answers: Answers,
    point: Point,
    cases: np.ndarray,
    variables: np.ndarray,
    reach: np.ndarray,
    rises: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Where the sum of squares has risen so far, with one variable held and the others fitted.

    Returns both ends, and whether the linear ones mislead. Distances are in linear half-widths.
    """
    subject, signs = point.subject, np.repeat([-1, 1], len(cases))
    cases, variables = np.tile(cases, 2), np.tile(variables, 2)
    rows = np.arange(len(cases))
    centre = point.x[cases]
    lower = subject.lower[cases]
    upper = subject.upper[cases]
    moves = answers.covariance[cases, variables]
    moves = np.nan_to_num(
        moves * (signs * reach[cases, variables] / moves[rows, variables])[:, None]
    )
    walls = ((np.where(signs[:, None] > 0, upper, lower) - centre) / moves)[rows, variables]
    inner, outer, distance = np.zeros(len(rows)), np.full(len(rows), np.inf), np.minimum(1.0, walls)
    last, misleads, going = centre.copy(), np.zeros(len(rows) // 2, bool), rows
    for attempt in range(_MOST_TRIES):
        own, here, held = cases[going], distance[going], variables[going]
        x = last[going] + moves[going] * (here * (inner[going] == 0))[:, None]
        x[np.arange(len(x)), held] = centre[going, held] + moves[going, held] * here
        solved = subject.pinned(np.clip(x, lower[going], upper[going]), own, point.sizes[own], held)
        rise = np.maximum(subject.squares(solved, own) - answers.squares[own], 0)
        ratio = np.where(point.holds(solved.values, own), np.sqrt(rise / rises[own]), np.inf)
        is_short = ratio < 1
        last[going[is_short]], inner[going[is_short]] = solved.x[is_short], here[is_short]
        outer[going[~is_short]] = here[~is_short]
        if not attempt:
            misleads = ~np.logical_and(*(abs(ratio - 1) < _NEARLY_LINEAR).reshape(2, -1))
        aim = here / np.clip(ratio, 1 / _FASTEST, _FASTEST)
        aim = np.where(is_short & (attempt > 1) & np.isinf(outer[going]), _FASTEST * here, aim)
        is_inside = (
            (inner[going] < aim) & (aim < outer[going]) & ((attempt < 3) | np.isinf(outer[going]))
        )
        aim = np.minimum(np.where(is_inside, aim, (inner + outer)[going] / 2), walls[going])
        is_over = (abs(ratio - 1) < _SETTLED) | (aim == here) | ~np.tile(misleads, 2)[going]
        distance[going] = np.where(is_over, here, np.where(aim > _ENDLESS, walls[going], aim))
        if not len(going := going[~is_over & (aim <= _ENDLESS)]):
            break
    ends = centre[rows, variables] + moves[rows, variables] * distance
    return ends.reshape(2, -1), misleads
