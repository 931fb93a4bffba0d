"""The lengths of a function's features, from its changes over a ladder of distances.

From afar, a function is a pure power of the distance from a point, or bounded, or too steep to
tell. A length is where that ceases. Distances and lengths are shares of a variable's value.
"""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.tunables import LEAST_LENGTH, NEAR, RUNG, RUNGS, SIGNAL

LADDER = np.cumprod([1 / 2] + [1 / RUNG] * (RUNGS - 1))
_LEVEL, _STEEPEST = 0.4, 4  # powers: those beyond count as a bounded function, or an exponential
_SUDDEN = 2.5  # a power, over one rung alone


def _powers(changes: np.ndarray) -> np.ndarray:
    """Of the distance, from each rung to the next: 0 for a bounded function, and NaN in noise."""
    is_beyond = np.logical_and.accumulate(~np.isfinite(changes), axis=-1)  # its domain's edge
    is_known = np.isfinite(changes) | (is_beyond & np.isinf(changes))
    most = np.maximum.accumulate(np.where(is_known, changes, 0)[..., ::-1], axis=-1)[..., ::-1]
    most[~is_known] = np.nan
    powers = np.minimum(np.log(most[..., :-1] / most[..., 1:]) / np.log(RUNG), _STEEPEST)
    powers[np.isinf(most[..., :-1])] = _STEEPEST
    is_level = powers < _LEVEL
    # A wave rises by chance over one rung, but seldom over three.
    is_level[..., :-2] |= powers[..., :-2] + powers[..., 1:-1] + powers[..., 2:] < 3 * _LEVEL
    is_level[..., 0] = is_level[..., :3].any(axis=-1)
    powers[is_level] = 0
    is_ripple = is_level & np.logical_or.accumulate(powers > 0, axis=-1)
    noise = np.where(is_ripple[..., :-1] & is_ripple[..., 1:], most[..., 1:-1], 0).max(axis=-1)
    noise = np.maximum(noise, np.where(most > 0, most, np.inf).min(axis=-1))
    return np.where(most[..., 1:] >= SIGNAL * noise[..., None], powers, np.nan)


def longest_lengths(changes: np.ndarray, slacks: np.ndarray) -> np.ndarray:
    """Of each ladder of changes, if it is well clear of their noise; or 0. A slack may be NaN."""
    powers = _powers(changes)
    top = np.isnan(powers).argmin(axis=-1)
    outer = np.take_along_axis(powers, np.minimum(top[..., None] + np.arange(3), RUNGS - 2), -1)
    gaps = abs(powers - outer[..., :1])  # far off, about a length over the distance
    found = np.where(gaps > 2 / SIGNAL, LADDER[1:] * np.minimum(2 * gaps, 1), 0).max(axis=-1)
    # A drift that grows outward comes from a length beyond the ladder.
    drift, next_drift = np.moveaxis(abs(np.diff(outer)), -1, 0)
    is_long = (drift > np.fmax(2 * next_drift, tunables.UNFELT)) & (outer[..., 0] > 0)
    is_long &= ~(outer[..., 2] < 2 * _LEVEL)  # a wave may rise a little, by chance
    found = np.maximum(found, np.where(is_long, LADDER[top] / drift / RUNG, 0))
    # A constraint has another, if it meets its limit on the ladder.
    meets = (powers > 0) & (changes[..., :-1] >= slacks[..., None])
    ways = np.where(meets, LADDER[:-1], np.inf).min(axis=-1)
    found = np.maximum(found, np.where(np.isfinite(ways), ways / 2, 0))
    finest = np.where(np.isnan(powers), 1, LADDER[1:]).min(axis=-1)
    # The way to a cliff or an edge is no length. A steep function would rise on more rungs.
    has_ended = (powers == 0) | np.isinf(changes[..., 1:])
    is_sudden = (powers[..., 1:-1] > _SUDDEN) & ~(powers[..., 2:] > _SUDDEN) & has_ended[..., :-2]
    found *= ~(is_sudden & ~np.isinf(changes[..., 2:-1])).any(axis=-1)
    return found * (found > np.clip(RUNG * finest, LEAST_LENGTH, NEAR))
