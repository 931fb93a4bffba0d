"""The noise of a function, from a table of differences along a line (Moré and Wild's ECNoise)."""

import math

import numpy as np

from reachstudy.methods.guarded.program import Program, row_sums
from reachstudy.methods.guarded.scatter import direction, inside
from reachstudy.methods.guarded.state import State

_POINTS = 8
_ORDERS = 2, 3, 4, 5
_AGREEMENT = 10  # between three orders in a row, where noise outweighs the smooth part


def _level(values: np.ndarray) -> np.ndarray:
    """Of each function, along axis 1; 0 where none shows."""
    levels = []
    for k in _ORDERS:
        differences = np.moveaxis(np.diff(values, k, axis=1), 1, -1)
        levels.append(
            np.sqrt(row_sums(differences * differences) / (_POINTS - k) / math.comb(2 * k, k))
        )
    found = np.zeros(levels[0].shape)
    for three in (levels[1:], levels[:3]):
        found = np.where(
            np.max(three, axis=0) <= _AGREEMENT * np.min(three, axis=0), three[0], found
        )
    return found


def measure_noise(
    s: State, program: Program, runs: np.ndarray, spacing: float, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each function's, beside the iterates; and whether the points were too close to tell.

    A kink passes for noise on a line that crosses it, so there are two lines, on either side.
    """
    x, steps = s.at.x[runs], spacing * widths * direction(3, s.sizes.shape[1])
    levels, is_flat = [], np.zeros((len(runs), program.functions), bool)
    powers = np.frexp(s.at.values[runs, : program.functions])[1]  # or squares might overflow
    for sign in (1, -1):
        end = inside(s, runs, x, sign * 2 * _POINTS * steps)
        shares = np.arange(_POINTS, 2 * _POINTS)[:, None] / (2 * _POINTS)
        line = x[:, None] + shares * (end - x)[:, None]
        values = program.values(line, runs)[..., : program.functions]
        level = _level(np.ldexp(values, -powers[:, None]))
        levels.append(np.where(np.isfinite(values).all(axis=1), level, np.nan))
        is_flat |= (np.diff(values, axis=1) == 0).sum(axis=1) >= _POINTS // 2
    low, high = np.fmin(*levels), np.fmax(*levels)
    level = np.minimum(np.sqrt((low * low + high * high) / 2), 3 * low)
    return np.nan_to_num(np.ldexp(level, powers), posinf=0), is_flat
