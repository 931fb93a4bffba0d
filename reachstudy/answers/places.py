"""Which runs end at the same place, by each case's own sizes."""

import numpy as np

from reachstudy.answers.rule import OTHER_PLACE, Judge

# Runs that tie, as on a flat optimum, or that are trapped, count as one over a wider reach.
WIDE = 5
_CELLS = 8  # across a place: points in one cell are looked at once


def _in_places(
    judge: Judge, case: np.ndarray, x: np.ndarray, objective: np.ndarray | None = None
) -> np.ndarray:
    """A row for each point, in widths of a place. Cases are set far apart."""
    widths = OTHER_PLACE * judge.sizes.variables[:, case]
    with np.errstate(all="ignore"):
        scaled = np.nan_to_num((x - judge.answers.x[case].T) / widths, posinf=0, neginf=0)
    if objective is not None:  # the points of a ridge are one optimum
        is_best = abs(objective - judge.found[case]) <= judge.allowed[case]
        scaled *= ~(is_best & judge.answers.is_loose[case].any(axis=-1))
    return np.vstack([scaled, 2.0 * WIDE * case]).T


def is_near(judge: Judge, case: np.ndarray, x: np.ndarray, others: np.ndarray) -> np.ndarray:
    return abs(_in_places(judge, case, x) - _in_places(judge, case, others)).max(axis=1) <= WIDE


def is_outdone(judge: Judge, case: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Whether an earlier point is near. Give the best first."""
    from scipy.spatial import KDTree

    tree = KDTree(_in_places(judge, case, x))
    return np.isin(
        np.arange(len(case)), tree.query_pairs(WIDE, np.inf, output_type="ndarray")[:, 1]
    )


def leaders(
    judge: Judge, case: np.ndarray, x: np.ndarray, objective: np.ndarray | None
) -> np.ndarray:
    """For each point, the first of its place. Give the best first, if there is an objective."""
    if not len(case):
        return case
    points = _in_places(judge, case, x, objective)
    _, firsts, which = np.unique(case, return_index=True, return_inverse=True)
    if objective is not None and (abs(points - points[firsts[which]]) <= 1).all():
        return firsts[which]  # the usual case, without the half second that SciPy takes to load
    from scipy.spatial import KDTree

    _, first, cell, counts = np.unique(
        np.round(_CELLS * points) + 0.0,
        axis=0,
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    tree, leader = KDTree(points[first]), np.full(len(first), -1)
    for index in np.argsort(-counts if objective is None else first, kind="stable"):
        if leader[index] < 0:
            near = np.array(tree.query_ball_point(tree.data[index], WIDE, p=np.inf))
            if objective is not None:
                is_tied = (
                    abs(objective[first[near]] - objective[first[index]])
                    <= judge.allowed[case[first[index]]]
                )
                near = near[is_tied | (abs(tree.data[near] - tree.data[index]).max(axis=1) <= 1)]
            leader[near[leader[near] < 0]] = first[index]
    return leader[cell.ravel()]
