"""Where on a line a function jumps, or ceases to be defined."""

from typing import NamedTuple

import numpy as np

from reachstudy.methods.guarded.models.cliffs import heights
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.state import State

_BISECTIONS = 52
_UNRESOLVED = 2.0 ** (4 - _BISECTIONS)
_BITS_AT_ONCE = 3  # of a formula, for which a call costs more than its points


class Lines(NamedTuple):
    runs: np.ndarray
    x: np.ndarray
    directions: np.ndarray
    functions: np.ndarray  # the one that may jump
    jumps: np.ndarray  # by about how much; 0 to look only for the edge of the domain

    def of(self, rows: np.ndarray) -> "Lines":
        return Lines(*(array[rows] for array in self))

    def points(self, s: State, distances: np.ndarray) -> np.ndarray:
        """Several on each, in the box."""
        x = self.x[:, None] + distances[..., None] * self.directions[:, None]
        return np.minimum(np.maximum(x, s.lower[self.runs, None]), s.upper[self.runs, None])


def bisect(
    s: State, program: Program, lines: Lines, ends: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From each near and far end and their values, to the points on either side of the jump and
    theirs; NaN if there is none. The part that rises most is kept, so no slope misleads it."""
    ends, sides = ends.copy(), np.full(values.shape, np.nan)
    rows, own, bits = np.arange(len(ends)), lines, _BITS_AT_ONCE if program.is_exact else 1
    shares, each, bracket = np.arange(2**bits + 1) / 2**bits, rows[:, None], ends
    for _ in range(0, _BISECTIONS, bits):
        if not len(rows):
            break
        tried = bracket[:, :1] + (bracket[:, 1:] - bracket[:, :1]) * shares
        found = program.raw_values(own.points(s, tried[:, 1:-1]), own.runs)
        values = np.concatenate([values[:, :1], found, values[:, 1:]], axis=1)
        levels = heights(s, values, own.functions, own.jumps)
        rises = np.fmin(levels[:, 1:] - levels[:, :-1], np.inf)
        part = each, rises.argmax(axis=1)[:, None] + (0, 1)
        bracket, values = tried[part], values[part]
        if (is_even := rises.max(axis=1) - rises.min(axis=1) < 1 / 4).any():
            rows, bracket, values = rows[~is_even], bracket[~is_even], values[~is_even]
            own, each = lines.of(rows), each[: len(rows)]
    ends[rows], sides[rows] = bracket, values
    x = lines.points(s, ends)
    _round_to_zero(s, program, lines, x[:, 0], sides[:, 0])
    return x, sides


def _round_to_zero(
    s: State, program: Program, lines: Lines, x: np.ndarray, values: np.ndarray
) -> None:
    """In place. No bisection comes near enough to 0 for a small power to be at its limit."""
    is_zero = abs(x) < _UNRESOLVED * abs(lines.directions)
    if len(rows := np.flatnonzero((is_zero & (x != 0)).any(axis=1) & s.is_defined(values))):
        own = lines.of(rows)
        points = np.where(is_zero, 0, x)[rows].clip(s.lower[own.runs], s.upper[own.runs])
        both = np.stack([values[rows], program.raw_values(points, own.runs)], axis=1)
        is_in = np.diff(heights(s, both, own.functions, own.jumps))[:, 0] < 1 / 2
        x[rows[is_in]], values[rows[is_in]] = points[is_in], both[is_in, 1]
