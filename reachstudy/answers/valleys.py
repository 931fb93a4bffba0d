"""Variables that run off while others follow, as b falls with a's rise in a*(1 - exp(-b*t)).

One is held further in, stride by stride, and the rest are solved again. On a ridge that costs
nothing until a limit is met. From an asymptote the cost grows out of nothing, as a power does.
"""

import numpy as np

from reachstudy.answers.point import Point
from reachstudy.answers.runaways import LEVEL
from reachstudy.engine.outcome import Status

_STRIDE = 16.0  # a factor
_INWARD, _OUTWARD = 6, 2  # strides
_SLIGHT = 2.0**-16  # of the objective's change along the axes


def has_left_along_a_valley(
    point: Point, costs: np.ndarray, is_wanted: np.ndarray, leaders: np.ndarray
) -> np.ndarray:
    """Each variable. A case is tried if its leader has room, and may cost little to move."""
    everyone, found = point.subject.everyone, np.zeros(point.x.shape, bool)
    slight = np.maximum(_SLIGHT * point.change, LEVEL * point.tie)
    is_wanted = is_wanted & ~point.is_kinked & point.holds(point.values, everyone)
    is_wanted &= ((point.outward_room > _STRIDE) & (point.x != 0))[everyone, leaders]
    cases = np.flatnonzero(is_wanted & (costs < slight[:, None]).any(axis=1))
    cases, factors = _with_a_growing_cost(point, cases, leaders, slight)
    x = point.x[cases]
    for _ in range(_OUTWARD):
        if not len(cases):
            break
        x, rises, _ = _held(point, cases, x * factors, leaders[cases])
        is_no_worse = rises <= _STRIDE * point.tie[cases]  # the rounding may grow with it
        cases, x, factors = cases[is_no_worse], x[is_no_worse], factors[is_no_worse]
    found[cases] = factors > 2
    return found


def _with_a_growing_cost(
    point: Point, cases: np.ndarray, leaders: np.ndarray, slight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those cases; and the factor of each variable in a stride outward."""
    x, rises, is_found = point.x.copy(), np.zeros(len(point.x)), np.zeros(len(point.x), bool)
    factors = np.where(np.arange(point.n) == leaders[:, None], _STRIDE, 1.0)
    for _ in range(_INWARD):
        if not len(cases):
            break
        there, rise, is_sound = _held(point, cases, x[cases] / factors[cases], leaders[cases])
        before, tie = rises[cases], point.tie[cases]
        is_growing = (4 * tie < before) & (4 * before < rise) & (rise < _STRIDE**4 * before)
        is_found[cases] = is_sound & is_growing
        factors[cases] = np.where(x[cases] * there > 0, x[cases] / there, 1)
        x[cases], rises[cases] = there, rise
        cases = cases[is_sound & ~is_growing & (-tie <= rise) & (rise < slight[cases])]
    return np.flatnonzero(is_found), factors[is_found]


def _held(
    point: Point, cases: np.ndarray, x: np.ndarray, leaders: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends and the objective's rises; and which have converged, with no other bound met."""
    subject = point.subject
    lower, upper = subject.lower[cases], subject.upper[cases]
    x = np.clip(x, lower, upper)
    ends = subject.pinned(x, cases, point.sizes[cases] * (x == 0), leaders)
    is_stopped = ((ends.x == lower) | (ends.x == upper)) & (ends.x != point.x[cases])
    has_converged = ends.status == Status.CONVERGED
    rises = ends.values[:, 0] - point.values[cases, 0]
    rises[~(has_converged | point.holds(ends.values, cases))] = np.inf
    return ends.x, rises, has_converged & ~is_stopped.any(axis=1)
