"""From the model's peak to the next cycle's merit, and to a move that is known to raise it."""

import numpy as np

from reachstudy.compiler.fusion import fused
from reachstudy.engine.merit import slack_limits
from reachstudy.engine.state import total
from reachstudy.methods.guarded.model import Model
from reachstudy.methods.guarded.newton import TRUSTED_MULTIPLIER
from reachstudy.methods.guarded.peak import Peak, Rows, find_peak
from reachstudy.methods.guarded.state import Guarded, is_defined, rounding, shortfall

RADIUS_FACTOR = 4  # after a probe, either way: it changes the model's error 64 times
POOR, GOOD = 0.1, 0.9  # shares of the predicted gain that a probe finds
_SHORT_OF_AN_EDGE = 7 / 8  # of a move: longer ones reach the edge, of the region or of the domain
_LOCAL = 1 / 8  # of a size: beyond it even a smooth function may fail its model
_MOST_WIDENINGS = 4  # on one model: 256 radii away, it is time for another
_NEAR = 1 / 32  # of a constraint's scale: a violation that the next move can mend
_NO_NEARER = 0.99  # of the sum of squared violations: to keep this much is to be stuck
_MOST_FIRMNESS = 1e30  # so that no merit overflows
_CLEARLY = 16  # times the objective's own rounding, since its terms may cancel


def alpha(s: Guarded) -> np.ndarray:
    return s.firmness * s.scales[0] / s.scales[1:] / s.scales[1:]


@fused
def rise(s: Guarded, values: np.ndarray) -> np.ndarray:
    """In the next cycle's merit, from the anchor to a point with these values."""
    weights, multipliers = alpha(s), s.next_multipliers
    limits = slack_limits(multipliers, weights)
    limits[: s.equalities] = np.inf
    before, after = np.minimum(s.anchor_values[1:], limits), np.minimum(values[1:], limits)
    return (
        values[0]
        - s.anchor_values[0]
        + total((after - before) * (multipliers - weights * (after + before)))
    )


def region(
    s: Guarded, size: np.ndarray, radius: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The moves that are trusted and in the box, in units of a model's `size`."""
    reach = radius * s.size
    return np.maximum(s.lower - s.anchor, -reach) / size, np.minimum(
        s.upper - s.anchor, reach
    ) / size


def length(s: Guarded) -> np.ndarray:
    return abs(s.move / s.size).max(axis=0)


def is_held_back(s: Guarded) -> np.ndarray:
    return length(s) > _SHORT_OF_AN_EDGE * s.radius


def peak_of(s: Guarded, model: Model, radius: np.ndarray | float) -> Peak:
    rows = Rows(*model[1:4], s.scales, s.equalities)
    return find_peak(rows, *_region_and_guess(s, model.size, radius))


@fused
def _region_and_guess(
    s: Guarded, size: np.ndarray, radius: np.ndarray | float
) -> tuple[np.ndarray, ...]:
    return *region(s, size, radius), s.next_multipliers * s.scales[1:] / s.scales[0]


@fused
def adopt(s: Guarded, move: np.ndarray, values: np.ndarray, multipliers: np.ndarray) -> None:
    """Aim at a peak: take its multipliers, and be firm enough that it is better than the anchor."""
    is_trusted = abs(multipliers).max(axis=0, initial=0.0) < TRUSTED_MULTIPLIER
    s.next_multipliers = np.where(is_trusted, multipliers * s.scales[0] / s.scales[1:], 0.0)
    s.move, s.firmness = move, s.least_firmness
    limits = slack_limits(s.next_multipliers, alpha(s))
    limits[: s.equalities] = np.inf
    before, after = (np.minimum(v[1:], limits) / s.scales[1:] for v in (s.anchor_values, values))
    mended = s.scales[0] * total(before * before - after * after)
    # Half of what the penalty gains must be left over, and must show above rounding.
    lack = s.firmness * mended / 2 + _CLEARLY * rounding(s) - rise(s, values)
    needed = np.where((lack > 0) & (mended > 0), 2 * lack / mended, 0.0)
    s.firmness = np.minimum(s.firmness + needed, _MOST_FIRMNESS)
    s.gain = rise(s, values)
    s.predicted_shortfall = np.where(is_trusted, 0.0, shortfall(s, values, s.scales))
    s.is_stuck = ~is_trusted & (total(after * after) > _NO_NEARER * total(before * before))
    s.is_stuck &= ~is_held_back(s)


def aim(s: Guarded, model: Model) -> Peak:
    peak = peak_of(s, model, s.radius)
    adopt(s, peak.move * model.size, peak.values, peak.multipliers)
    return peak


@fused
def trial(s: Guarded) -> np.ndarray:
    """The same bits as the search's first trial."""
    return np.clip(s.anchor + s.move, s.lower, s.upper)


def keeps_near(s: Guarded, values: np.ndarray) -> np.ndarray:
    """To the feasible set. Far from it, an objective may outgrow any penalty."""
    return shortfall(s, values, s.scales) <= np.maximum(
        shortfall(s, s.anchor_values, s.scales), _NEAR
    )


def try_move(s: Guarded, model: Model, retries: np.ndarray, widenings: int = 0) -> None:
    """Probe the peak. Aim again in a smaller region if it is poor, or in a larger if it is good."""
    s.probed = s.probe(trial(s), wanted := (s.gain > 0) & ~s.is_done)
    if (is_undefined := wanted & ~is_defined(s.probed)).any():
        s.move = np.where(is_undefined, _SHORT_OF_AN_EDGE * s.move, s.move)
        s.probed = np.where(is_undefined, s.probe(trial(s), is_undefined), s.probed)
    again, is_good = _judge_the_probe(s, retries)
    if again.any():
        with s.only(again) as part:
            part.failures = part.failures + (length(part) < _LOCAL)
            aim(part, own := model.of(again))
            try_move(part, own, retries[again] - 1, _MOST_WIDENINGS)
    if is_good.any() and widenings < _MOST_WIDENINGS:
        with s.only(is_good) as part:
            plan = {name: getattr(part, name) for name in PLAN}
            aim(part, own := model.of(is_good))
            try_move(part, own, 0 * retries[is_good], widenings + 1)
            restore(part, plan, ~part.has_move)


@fused
def _judge_the_probe(s: Guarded, retries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns where to aim again in the new region: as it is smaller, and as it is larger."""
    found = rise(s, s.probed)
    s.mismatch, s.has_move = found - s.gain, (found > POOR * s.gain) & keeps_near(s, s.probed)
    # A peak that is infeasible, for no lack of room and exactly as predicted, is a trap.
    surprise = abs(shortfall(s, s.probed, s.scales) - s.predicted_shortfall)
    is_trap = (surprise < (1 - _NO_NEARER) * s.predicted_shortfall) & (
        s.predicted_shortfall > _NEAR
    )
    s.is_stuck = s.is_stuck | (is_trap & ~is_held_back(s))
    is_good = s.has_move & is_held_back(s) & (found > GOOD * s.gain)
    shorter = np.where(retries > 0, np.fmin(length(s), s.radius), s.radius) / RADIUS_FACTOR
    s.radius = np.where(
        s.has_move | s.is_done, s.radius * np.where(is_good, RADIUS_FACTOR, 1), shorter
    )
    return ~s.has_move & ~s.is_stuck & (retries > 0) & (s.radius > 0), is_good


PLAN = (
    "move",
    "probed",
    "is_stuck",
    "gain",
    "mismatch",
    "has_move",
    "firmness",
    "next_multipliers",
)


def restore(s: Guarded, plan: dict[str, np.ndarray], chosen: np.ndarray) -> None:
    for name, values in plan.items():
        setattr(s, name, np.where(chosen, values, getattr(s, name)))
