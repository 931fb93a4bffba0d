"""The best objective's slope in each parameter: the Lagrangian's, by the envelope theorem."""

import numpy as np

from reachstudy.answers.flatness import Twins
from reachstudy.answers.partials import levels, partials, stepped
from reachstudy.answers.point import Point
from reachstudy.answers.prices import MOST_WORK, SHIFT, multiplier_ranges, solved_again

_LOOKS = 2.0 ** np.arange(-96, 45, 4)  # steps from 0, which tells nothing of a parameter's size


def parameter_slopes(
    point: Point, is_verified: np.ndarray, twins: Twins, is_drifting: np.ndarray
) -> np.ndarray:
    """Of the minimum. NaN where the two sides differ, as they do if it differs between optima
    that tie."""
    subject, count = point.subject, len(point.subject.parameters)
    found = np.full((len(point.x), count), np.nan)
    if count and (is_priced := is_verified & point.is_priced).any():
        found[is_priced] = _of_the_lagrangian(point, twins, is_drifting)[is_priced]
    cases = np.flatnonzero(is_verified & ~point.is_priced)
    for k in range(count if 0 < 2 * count * len(cases) * point.n**3 <= MOST_WORK else 0):
        steps, none = _steps(point, cases, k), np.zeros((len(cases), point.slack.shape[1]))
        moved = [stepped(subject.parameters[:, cases], k, side) for side in (-steps, steps)]
        below, above = solved_again(point, cases, steps, [none, none], moved)
        found[cases, k] = np.where(below == above, below, np.nan)
    return found


def _of_the_lagrangian(point: Point, twins: Twins, is_drifting: np.ndarray) -> np.ndarray:
    subject = point.subject
    slopes = partials(point, point.x, subject.everyone)
    direct, weights = slopes[..., 0], slopes[..., 1:]
    least, most = multiplier_ranges(point, weights)
    terms = abs(direct) + abs(weights * point.multipliers[:, None]).sum(axis=2)
    is_one = most - least <= (allowed := 1024 * subject.accuracy * terms)
    is_one &= ~(weights * is_drifting[:, None]).any(axis=2)
    if len(tied := twins.cases):
        change = partials(point, twins.x, tied) - slopes[tied]
        priced = (change[..., 1:] * point.multipliers[tied, None]).sum(axis=2)
        np.logical_and.at(is_one, tied, abs(change[..., 0] - priced) <= allowed[tied])
    slope = direct - (least + most) / 2
    return np.where(is_one, slope * ~(abs(slope) <= allowed / 1024), np.nan)


def _steps(point: Point, cases: np.ndarray, k: int) -> np.ndarray:
    """A share of the parameter; or from 0, the first that moves a function by that of its scale."""
    subject, x = point.subject, point.x
    steps = SHIFT * abs(subject.parameters[k, cases])
    changes = np.nan_to_num(abs(point.probed[..., 0]), posinf=0).max(axis=(0, 2))
    scales = np.column_stack([changes, point.scales])
    here = levels(subject, x[cases], cases, subject.parameters[:, cases])
    for step in _LOOKS:
        if not len(rows := np.flatnonzero(steps == 0)):
            break
        own = cases[rows]
        for side in (step, -step):
            there = levels(subject, x[own], own, stepped(subject.parameters[:, own], k, side))
            steps[rows[(16 * abs(there - here[rows]) > SHIFT * scales[own]).any(axis=1)]] = step
    return np.where(steps > 0, steps, SHIFT)
