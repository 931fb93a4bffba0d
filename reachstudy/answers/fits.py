"""A fit's covariance and intervals (Bates and Watts, 1988, chapters 2 and 6)."""

import numpy as np

from reachstudy.answers import remarks
from reachstudy.answers.arrays import alike, diagonal
from reachstudy.answers.flatness import Flatness
from reachstudy.answers.intervals import quantiles
from reachstudy.answers.point import Point
from reachstudy.answers.profiles import trace
from reachstudy.answers.record import Answers

_BETTER = 1e-3  # of the rise at an interval's end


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
    sizes = np.where(flat.is_loose | point.is_on_a_bound | ~is_sound[:, None], np.nan, point.sizes)
    answers.covariance = variances[:, None, None] * inverses * sizes[:, None] * sizes[..., None]
    t = quantiles(answers.freedom, is_absolute)
    reach = t[:, None] * np.sqrt(diagonal(answers.covariance))
    answers.low, answers.high = point.x - reach, point.x + reach
    rises = variances * t * t
    cases, variables = np.nonzero((reach > 0) & is_profiled & (rises > 64 * point.tie)[:, None])
    if len(cases):
        _add_profiles(answers, point, cases, variables, reach[cases, variables], rises)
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


def _add_profiles(
    answers: Answers,
    point: Point,
    cases: np.ndarray,
    variables: np.ndarray,
    reaches: np.ndarray,
    rises: np.ndarray,
) -> None:
    """In place of the linear intervals that mislead."""
    moves, seconds = answers.covariance[cases, variables], point.subject.seconds.copy()
    moves = np.nan_to_num(moves * (reaches / moves[np.arange(len(cases)), variables])[:, None])
    found = trace(point, cases, variables, moves, answers.squares, rises)
    point.subject.seconds = seconds  # if time has run out for an interval, the answer still stands
    places = cases[found.misleads], variables[found.misleads]
    answers.low[places], answers.high[places] = found.ends[:, found.misleads]
    answers.is_profiled[places], whose = True, np.tile(cases, 2)
    to_beat = answers.squares - _BETTER * rises - point.tie
    for case in np.unique(whose[found.least < to_beat[whose]]):
        best = np.where(whose == case, found.least, np.inf).argmin()
        answers.remark(case, remarks.better_fit(point, found.where[best], found.least[best]))
