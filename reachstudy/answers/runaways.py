"""Variables that have run off until the objective's last gains were lost in its rounding."""

from collections.abc import Callable

import numpy as np

from reachstudy.answers.point import Point

_NEARBY, _FAR = 9 / 8, 2.0**10  # multiples of their values
_INWARD = 2.0 ** np.array([-3, -6, -12, -24])
LEVEL = 2**10  # ties: a change that the objective's stated digits would not show
_BISECTIONS = 48


def has_run_off(point: Point, is_loose: np.ndarray) -> np.ndarray:
    """Each variable: ever further out it changes nothing, but nearer to 0 it does harm.

    That is alone; or else with all the others, as in a logistic fit to data that it can separate.
    """
    subject, x = point.subject, point.x
    is_open = (point.outward_room > _NEARBY) & ~point.is_zero
    outward = np.where(x[..., None] < 0, point.probed[1], point.probed[0])
    is_level = is_loose & (np.fmax(*abs(point.probed[..., 0])) <= LEVEL * point.tie[:, None])
    is_tried = is_level | (is_open & _is_the_same(point, outward))
    alone = _along(point, (x * is_tried)[:, :, None] * np.eye(point.n), is_level)

    rays = (x * is_open * ~alone.any(axis=1, keepdims=True))[:, None]
    rays *= _is_the_same(point, subject.changes(x, point.values, (_NEARBY - 1) * rays))[..., None]
    return alone | (is_open & _along(point, rays, np.zeros((len(x), 1), bool)))


def _is_the_same(point: Point, changes: np.ndarray) -> np.ndarray:
    """The objective, after each of each case's moves; and the constraints still hold."""
    count, moves = changes.shape[:2]
    values = (point.values[:, None] + changes).reshape(count * moves, -1)
    holds = point.holds(values, np.arange(count).repeat(moves)).reshape(count, moves)
    rises, tie = changes[..., 0], point.tie[:, None]
    return holds & (rises <= tie) & (rises >= -LEVEL * tie)


def _along(point: Point, rays: np.ndarray, is_level: np.ndarray) -> np.ndarray:
    """Each ray. One that is known to be level need not be defined, or feasible, far out."""
    subject, x, tie = point.subject, point.x[:, None], point.tie[:, None]

    def changes_at(multiple: float | np.ndarray) -> np.ndarray:
        moves, is_single = (multiple - 1) * rays, np.count_nonzero(rays, axis=2, keepdims=True) == 1
        there = np.clip(x + moves, subject.lower[:, None], subject.upper[:, None])
        # Bounds would bend a ray of several variables, and take it off a ridge.
        is_cut = is_single | (multiple > 1)
        return subject.changes(point.x, point.values, np.where(is_cut, there - x, moves))

    found = np.asarray(rays.any(axis=2))
    if not found.any():
        return found
    rooms = np.where(rays != 0, point.outward_room[:, None], np.inf)
    far = changes_at(rooms.min(axis=2, keepdims=True, initial=_FAR))
    found &= _is_the_same(point, far) | ((is_level | np.isnan(far[..., 0])) & ~(far[..., 0] > tie))
    harms = np.fmax.reduce([changes_at(multiple)[..., 0] for multiple in _INWARD])
    found &= harms > tie
    if found.any():
        rays = rays * found[..., None]
        found &= ~_is_a_hinge(lambda multiple: changes_at(multiple)[..., 0], harms, tie)
    return found


def _is_a_hinge(
    rises_at: Callable[[np.ndarray], np.ndarray], harms: np.ndarray, tie: np.ndarray
) -> np.ndarray:
    """Where the harm sets in. To multiply it, a power past its foot needs ever longer stretches,
    an exponential's tail needs equal ones, and a reciprocal's shorter ones."""
    least = np.maximum(2 * tie, 2.0**-50 * harms)
    factor, places = np.minimum(np.sqrt(harms / least / 2), LEVEL), []
    for level in (least, least * factor, least * factor**2):
        inner, outer = np.zeros(harms.shape), np.ones(harms.shape)
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            is_out = rises_at(middle[..., None]) < level
            inner, outer = np.where(is_out, inner, middle), np.where(is_out, middle, outer)
        places.append(outer)
    first, second = -np.diff(places, axis=0)
    return (second >= 2 * first) & (factor > 4)
