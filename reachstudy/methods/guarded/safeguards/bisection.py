"""Where on a line a function jumps, or ceases to be defined."""

from typing import NamedTuple

import numpy as np

from reachstudy.methods.guarded.models.cliffs import heights
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.state import State

BISECTIONS = 52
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
    """From each near and far end and their values, to the last point before the jump and the first
    after it; NaN if there is none. The part that rises most is kept, so a slope misleads nothing."""
    found, sides = np.full(len(ends), np.nan), np.full(values.shape, np.nan)
    near, width, rows = ends[:, 0], ends[:, 1] - ends[:, 0], np.arange(len(ends))
    bits = _BITS_AT_ONCE if program.is_exact else 1
    shares, each = np.arange(1, 2**bits), rows[:, None]
    for _ in range(0, BISECTIONS, bits):
        width = width / 2**bits
        x = lines.points(s, near[:, None] + width[:, None] * shares)
        values = np.hstack([values[:, :1], program.raw_values(x, lines.runs), values[:, 1:]])
        levels = heights(s, values, lines.functions, lines.jumps)
        rises = levels[:, 1:] - levels[:, :-1]
        parts = np.fmin(rises, np.inf).argmax(axis=1)
        near, values = near + parts * width, values[each, parts[:, None] + [0, 1]]
        if not (is_open := ~(rises.max(axis=1) - rises.min(axis=1) < 1 / 4)).all():
            rows, near, width, values = (own[is_open] for own in (rows, near, width, values))
            lines, each = lines.of(is_open), each[: len(rows)]
            if not len(rows):
                break
    found[rows], sides[rows] = near, values
    return found, sides
