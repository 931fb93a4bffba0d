"""How far a problem's features reach around a variable that is far from 0, as a map coordinate is.

Its span is a few times the longest length that any function has in it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reachstudy.methods.guarded.models.ladder import LADDER, longest_lengths
from reachstudy.methods.guarded.tunables import CLEARLY, LEAST_LENGTH, NEAR, RUNG, RUNGS

_TURNS = np.r_[:4, -1], np.r_[4 : RUNGS - 1]  # the first shows that most variables are near 0
_MOST_VALUES = 2**16  # on one rung, of the runs that are measured together


class Around(NamedTuple):
    """A point for each run, and the way to the values at others."""

    x: np.ndarray
    values: np.ndarray  # the objective and the constraints
    lower: np.ndarray
    upper: np.ndarray
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray]  # points, and their runs

    def changes(self, runs: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Of each function, over each move and its reverse. NaN where that leaves the box, and
        infinite where it is undefined."""
        x, functions = self.x[runs, None] * (1 + np.stack([moves, -moves], 1)), self.values.shape[1]
        fits = ((self.lower[runs, None] <= x) & (x <= self.upper[runs, None])).all(axis=2)
        whose, found = runs[np.nonzero(fits)[0]], np.full((*fits.shape, functions), np.nan)
        if len(whose):
            changes = self.evaluate(x[fits], whose)[:, :functions] - self.values[whose]
            found[fits] = np.where(np.isnan(changes), np.inf, abs(changes))
        return found


def measure_spans(
    around: Around, runs: np.ndarray, is_tried: np.ndarray | bool, most: float = NEAR
) -> np.ndarray:
    """Each variable's; infinite where its value will do for its size. A run has none unless one
    length is less than `most`, or is an exponential's."""
    x, lengths = around.x[runs], np.zeros(around.x[runs].shape)
    is_tried = is_tried & (x != 0) & (around.lower[runs] < around.upper[runs])
    step = max(1, _MOST_VALUES // (x.shape[1] * (x.shape[1] + around.values.shape[1])))
    for first in range(0, len(runs), step):
        found, changes = _climb(around, runs[first : first + step], is_tried[first : first + step])
        if len(rows := np.flatnonzero(_is_far(found).any(axis=1))):
            changes = np.fmin.reduce(changes[rows], axis=2)
            found = _reconciled(around, runs[first + rows], found[rows], changes)
            is_sure = (found < most) | (changes[..., 0] > CLEARLY**2 * changes[..., 1]).any(axis=2)
            lengths[first + rows] = found * (is_sure & _is_far(found)).any(axis=1, keepdims=True)
    powers = np.frexp(RUNG * np.maximum(lengths, LEAST_LENGTH))[1]  # the same on every machine
    return np.where(_is_far(lengths), np.ldexp(abs(x) / 2, powers), np.inf)


def is_negligible(changes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """In the objective, or in all its constraints. So little is the error of a stop."""
    is_felt, is_slight = changes > 0, (changes > 0) & (CLEARLY**2 * changes < others)
    in_constraints = is_slight[..., 1:].any(axis=-1) & (is_slight == is_felt)[..., 1:].all(axis=-1)
    return np.asarray(is_slight[..., 0] | in_constraints)


def _is_far(lengths: np.ndarray) -> np.ndarray:
    return (lengths > 0) & (lengths < NEAR)


def _climb(around: Around, runs: np.ndarray, is_tried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's longest length, or 0; and the changes by side, function and rung."""
    axes, slacks = np.eye(is_tried.shape[1]), abs(around.values[runs])
    changes = np.full((*is_tried.shape, 2, slacks.shape[1], RUNGS), np.nan)
    lengths, slacks[:, 0] = np.where(is_tried, 0, np.inf), np.nan
    for rungs in _TURNS:
        rows, k = np.nonzero(lengths < NEAR)
        if not len(rows):
            break
        moves = (LADDER[rungs, None] * axes[k, None]).reshape(-1, len(axes))
        new = around.changes(runs[rows].repeat(len(rungs)), moves)
        new = new.reshape(len(k), len(rungs), 2, -1)
        changes[rows[:, None], k[:, None], ..., rungs], lengths[rows, k] = new, 0
        terms = np.fmax.reduce(changes[..., -1], axis=(1, 2), initial=0) / LADDER[-1]
        slacks[~(slacks > LEAST_LENGTH * terms)] = np.nan  # such a constraint is at its limit
        felt, functions = np.nonzero((new > 0).any(axis=(1, 2)))
        rows, k = rows[felt], k[felt]
        found = longest_lengths(changes[rows, k, :, functions], slacks[rows, functions, None])
        np.maximum.at(lengths, (rows, k), found.max(axis=1))
    return lengths, changes


def _reconciled(
    around: Around, runs: np.ndarray, lengths: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """With each other, by what each variable does over its own length."""
    is_within = (np.minimum(lengths, LADDER[1])[..., None] >= LADDER)[:, :, None]
    parts = np.fmax.reduce(np.where(is_within, changes, 0), axis=3)
    largest = np.fmax.reduce(parts, axis=1)
    lengths = np.where(is_negligible(parts, largest[:, None]) & (lengths < NEAR), 0, lengths)
    is_far = _is_far(lengths)
    is_lacking = (lengths == 0) & is_far.any(axis=1, keepdims=True)
    levels = np.fmax.reduce(np.where(is_far[..., None], parts, 0), axis=1)
    lengths = np.where(is_lacking, _borrowed(changes, largest), lengths)
    return _along_valleys(around, runs, lengths, levels)


def _borrowed(changes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For a variable that has no length: over which it does about as much as the others."""
    is_more = (changes > RUNG * np.where(levels > 0, levels, np.inf)[:, None, :, None]).any(axis=2)
    return np.where(is_more, LADDER / RUNG, np.inf).min(axis=2)


def _along_valleys(
    around: Around, runs: np.ndarray, lengths: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The far variables, or all but one, may make up for each other as they grow in proportion, as
    the coefficients of a fit to raw years do. Their lengths then reach as far as that holds."""
    is_far, n = _is_far(lengths), lengths.shape[1]
    groups = is_far[:, None] & ~np.eye(n + 1, n, dtype=bool)
    groups[:, :n] &= is_far[..., None]
    rows, k = np.nonzero(groups.sum(axis=2) > 1)
    groups, lengths = groups[rows, k], lengths.copy()
    shares = np.where(groups, lengths[rows], np.inf).min(axis=1, initial=np.inf)
    while len(rows):
        shares = RUNG * shares
        changes = np.fmin.reduce(around.changes(runs[rows], shares[:, None] * groups), axis=1)
        is_level = (changes <= levels[rows]).all(axis=1)
        np.maximum.at(lengths, rows, (shares * is_level)[:, None] * groups)
        rows, groups, shares = (each[is_level & (shares < NEAR)] for each in (rows, groups, shares))
    return lengths
