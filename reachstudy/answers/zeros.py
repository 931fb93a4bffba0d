"""The variables that are as good as 0, so that their values say nothing of their sizes."""

from typing import NamedTuple

import numpy as np

from reachstudy.answers.subject import Subject
from reachstudy.methods.guarded.tunables import CLEARLY, EPSILON

NOISES = 16  # a change of fewer noise levels is none
_LITTLE = 2.0**-20  # of a function's terms
_NEAR = 2.0**-6  # of the way to 0
_MOST_ROUNDS = 8


class Zeros(NamedTuple):
    is_zero: np.ndarray
    x: np.ndarray  # with 0 for those that are only rounding
    values: np.ndarray  # there
    changes: np.ndarray  # beyond noise, of each function as each variable is halved, and doubled


def zeros(subject: Subject, x: np.ndarray, values: np.ndarray, noise: np.ndarray | float) -> Zeros:
    """Those that no function holds where they are; and those that do no harm on their way to 0,
    alone or with all the others."""
    way = _WayToZero(subject, x, values, noise)
    is_harmless = way.is_harmless(way.half)
    is_undefined = (is_harmless & ~np.isfinite(way.gone).all(axis=2))[..., None]
    nearly = way.changes((_LITTLE - 1) * way.moves * is_undefined)  # as x/x is at 0
    is_harmless &= way.is_harmless(np.where(is_undefined, nearly, way.gone))
    is_rounding, changes = way.loose(way.floor)
    is_zero = (x == 0) | way.loose(CLEARLY * way.floor)[0] | is_harmless[:, :-1]
    there = np.where(is_rounding.any(axis=1, keepdims=True), values + changes, values)
    is_zero |= is_harmless[:, -1:] | is_rounding
    is_zero &= (is_near := np.isinf(subject.spans))
    is_rounding &= is_near
    both = abs(np.array([way.half, way.double]))
    both = np.where(both <= way.floor, 0, both)[:, :, :-1].swapaxes(2, 3)
    return Zeros(is_zero, np.where(is_rounding, 0.0, x), there, both)


class _WayToZero:
    """The functions' changes as each variable, and then all of them, are halved, doubled or gone.

    One that is held halfway goes no further: a simulator that divides by it might never end.
    """

    def __init__(
        self, subject: Subject, x: np.ndarray, values: np.ndarray, noise: np.ndarray | float
    ) -> None:
        self.subject, self.x, self.values, self.noise = subject, x, values, noise
        self.own = subject.from_nearby(x)
        self.moves = self.own[:, None] * np.vstack([np.eye(x.shape[1]), np.ones(x.shape[1])])
        self.half, self.double = self.changes(-self.moves / 2), self.changes(self.moves)
        # An exponential or a high power would be far larger on the way than it is here.
        self.most_terms = abs(self.changes(-self.moves[:, :-1] * _NEAR)) / _NEAR**2
        self._set_margins(straight := 2 * self.half)
        is_tried = self.is_harmless(self.half)
        is_tried[:, :-1] |= self._unheld(straight, CLEARLY * self.floor, [1 / 2])[0]
        self.gone = self.changes(-self.moves * is_tried[..., None])
        self._set_margins(np.where(is_tried[..., None], self.gone, straight))

    def changes(self, moves: np.ndarray) -> np.ndarray:
        return self.subject.changes(self.x, self.values, moves)

    def _set_margins(self, gone: np.ndarray) -> None:
        """The changes of each function that are none, and that are little."""
        terms = np.nan_to_num(abs(gone[:, :-1]), posinf=0)
        terms = np.fmin(terms, self.most_terms).sum(axis=1)
        self.floor = NOISES * np.maximum(self.noise, EPSILON * (abs(self.values) + terms))[:, None]
        terms[:, 1:] += abs(self.values[:, 1:])
        self.little = _LITTLE * terms[:, None] + self.floor

    def is_harmless(self, changes: np.ndarray) -> np.ndarray:
        harms, here = changes.copy(), self.values[:, None]
        harms[..., 1:] = self.subject.unmet(here + changes) - self.subject.unmet(here)
        return np.asarray((harms <= self.floor).all(axis=2))

    def _unheld(
        self, gone: np.ndarray, most_bend: np.ndarray, shares: list[float]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The objective holds a variable in which it bends. A constraint holds those that it feels,
        unless it goes to 0 with all that are still loose, as t - s does.

        Also gives the constraints that do not, and the changes at the first share of the way.
        """
        here, parts = self.values[:, None], np.array(shares)[:, None]
        bends = ~(abs(gone + self.double) <= most_bend)[:, :-1]
        is_felt = (bends | ~(abs(gone) <= self.little)[:, :-1])[..., 1:]
        is_loose, most = ~bends[..., 0], self.floor + abs(here) * (parts < 1)
        for _ in range(_MOST_ROUNDS):
            way = self.changes(-(self.own * is_loose)[:, None] * parts)
            holds = ~(abs(here + way) <= most).all(axis=1, keepdims=True)[..., 1:]
            if not (is_held := is_loose & (is_felt & holds).any(axis=2)).any():
                break
            is_loose &= ~is_held
        return is_loose & ~is_held.any(axis=1, keepdims=True), holds, way[:, :1]

    def loose(self, most_bend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those that can go to 0 together with no more effect than apart; with the changes."""
        is_loose, holds, changes = self._unheld(self.gone, most_bend, [1, 1 / 2])
        is_sound = (~holds | (abs(changes) <= self.little)[..., 1:]).all(axis=2)
        apart = np.where(is_loose, self.gone[:, :-1, 0], 0).sum(axis=1, keepdims=True)
        is_sound &= abs(changes[..., 0] - apart) <= most_bend[..., 0]
        return is_loose & is_sound, changes[:, 0]
