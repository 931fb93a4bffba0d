"""The variables that are as good as 0, so that their values say nothing of their sizes."""

from typing import NamedTuple

import numpy as np

from reachstudy.answers.subject import Subject
from reachstudy.methods.guarded.tunables import CLEARLY, EPSILON

NOISES = 16  # a change of fewer noise levels is none
_LITTLE = 2.0**-20  # of a function's terms
_MOST_ROUNDS = 8


class Zeros(NamedTuple):
    is_zero: np.ndarray
    x: np.ndarray  # with 0 for those that are only rounding
    values: np.ndarray  # there


def zeros(subject: Subject, x: np.ndarray, values: np.ndarray, noise: np.ndarray | float) -> Zeros:
    """Those that no function holds where they are; and those that do no harm on their way to 0,
    alone or with all the others."""
    moves = x[:, None] * np.vstack([np.eye(x.shape[1]), np.ones(x.shape[1])])
    gone, half, double = (subject.changes(x, values, share * moves) for share in (-1, -1 / 2, 1))
    terms = np.nan_to_num(abs(gone[:, :-1]), posinf=0).sum(axis=1)
    floor = NOISES * np.maximum(noise, EPSILON * (abs(values) + terms))[:, None]
    terms[:, 1:] += abs(values[:, 1:])
    little = _LITTLE * terms[:, None] + floor

    def loose(most_bend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective holds a variable in which it bends. A constraint holds those that it feels,
        unless it goes to 0 with all that are still loose, as t - s does. With the changes."""
        bends = ~(abs(gone + double) <= most_bend)[:, :-1]
        is_felt = (bends | ~(abs(gone) <= little)[:, :-1])[..., 1:]
        is_loose = ~bends[..., 0]
        for _ in range(_MOST_ROUNDS):
            way = subject.changes(x, values, -(x * is_loose)[:, None] * [[1], [1 / 2]])
            changes, (end, middle) = way[:, :1], np.split(abs(values[:, None] + way), 2, axis=1)
            holds = ~((end <= floor) & (middle <= floor + abs(values[:, None])))[..., 1:]
            if not (is_held := is_loose & (is_felt & holds).any(axis=2)).any():
                break
            is_loose &= ~is_held
        is_sound = (~holds | (abs(changes) <= little)[..., 1:]).all(axis=2)
        apart = np.where(is_loose, gone[:, :-1, 0], 0).sum(axis=1, keepdims=True)
        is_sound &= abs(changes[..., 0] - apart) <= most_bend[..., 0]
        return is_loose & is_sound & ~is_held.any(axis=1, keepdims=True), changes[:, 0]

    harms, here = np.array([gone, half]), values[:, None]
    if (is_undefined := ~np.isfinite(gone).all(axis=2, keepdims=True)).any():
        nearly = subject.changes(x, values, (_LITTLE - 1) * moves * is_undefined)  # as x/x is at 0
        harms[0] = np.where(is_undefined, nearly, gone)
    harms[..., 1:] = subject.unmet(here + harms) - subject.unmet(here)
    is_harmless = (harms <= floor).all(axis=(0, 3))
    is_rounding, changes = loose(floor)
    is_zero = (x == 0) | loose(CLEARLY * floor)[0] | is_harmless[:, :-1] | is_harmless[:, -1:]
    there = np.where(is_rounding.any(axis=1, keepdims=True), values + changes, values)
    return Zeros(is_zero | is_rounding, np.where(is_rounding, 0.0, x), there)
