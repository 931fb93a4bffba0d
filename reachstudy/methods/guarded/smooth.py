"""Where the model holds: go to its peak, or stop if nothing is left to gain."""

import math
from typing import NamedTuple

import numpy as np

from reachstudy.compiler.fusion import fused
from reachstudy.engine.state import total
from reachstudy.methods.guarded import planning
from reachstudy.methods.guarded.doubt import look_around, look_further
from reachstudy.methods.guarded.model import MOST_BEND, Model
from reachstudy.methods.guarded.peak import Peak
from reachstudy.methods.guarded.sizing import resize, take_scales
from reachstudy.methods.guarded.state import (
    AIMED,
    EXACT,
    FIRMEST,
    Guarded,
    is_defined,
    is_feasible,
    negligible,
    rounding,
)

MOST_FAILURES = 3  # of probes; a smooth model's error would have fallen 4^9 times
SHORT_MOVE = 2.0**-7  # in sizes: after it, the error is far less than what its probe showed
SHRUNK = 2.0**-10, 1 / 8  # of a variable's broad size: at a strict peak, and at another
_CONFIRMATIONS = 4  # cycles in a row with nothing worth gaining, where moves still gain a little
_MOST_ESCAPES = 4  # so that noise cannot keep a run going for ever
_FLAT = 2.0**-10  # of its largest scale: an objective that changes less may be on a plain
_FINEST_BITS = 3 / 2  # times `precision`: how far below its scale an optimum of 0 is followed


class _Standing(NamedTuple):
    """What the model says of the anchor."""

    aimed: np.ndarray  # the error in the objective that is small enough
    is_near: np.ndarray  # enough to stationary, if moves stop paying
    is_strict: np.ndarray  # its peak is a strict optimum
    retries: np.ndarray  # that a poor move is worth


def plan_smoothly(s: Guarded, model: Model) -> None:
    _measure(s, model)
    peak = planning.aim(s, model)
    standing, failures = _judge_the_anchor(s, model, peak), s.failures
    planning.try_move(s, model, standing.retries)
    is_weak, allowed, least_share = _judge_the_move(s, model.scales, peak, standing, failures)
    if is_weak.any():
        with s.only(is_weak) as part:
            look_around(part, model.of(is_weak), allowed[is_weak])
    look_further(s, least_share, allowed)


@fused
def _measure(s: Guarded, model: Model) -> None:
    take_scales(s, model)
    resize(s, model)


@fused
def _judge_the_anchor(s: Guarded, model: Model, peak: Peak) -> _Standing:
    # To first order f0*(C) - f0*(0) = -lambda C; the rest of the error is the way to the peak.
    error = abs(peak.values[0] - s.anchor_values[0]) + total(
        abs(s.next_multipliers * s.anchor_values[1:])
    )
    error = np.where(planning.is_held_back(s), error / np.minimum(s.radius, 1), error)
    is_sure = peak.is_settled & (model.bends.max(axis=0) <= MOST_BEND) & is_defined(s.anchor_values)
    progress = np.minimum(abs(s.anchor_values[0] - s.first_values[0]), s.near_scales[0])
    floor = np.maximum(
        rounding(s), 2.0 ** -math.ceil(_FINEST_BITS * s.precision) * s.near_scales[0]
    )
    aimed = np.maximum(AIMED * s.tolerance * progress, floor)
    s.is_done = is_sure & (error <= aimed) & is_feasible(s, EXACT)
    is_near = is_sure & (error <= negligible(s)) & is_feasible(s)
    # Where the objective has gone flat, what little is left of it says nothing of the region.
    is_strict = (
        is_sure
        & peak.is_firm
        & ~model.is_inflected
        & (s.scales[0] > np.maximum(_FLAT * s.largest_scale, rounding(s) / _FLAT**2))
    )
    s.confirmations = (s.confirmations + 1) * is_near
    return _Standing(aimed, is_near, is_strict, MOST_FAILURES * ~(is_near | s.is_done))


@fused
def _judge_the_move(
    s: Guarded, scales: np.ndarray, peak: Peak, standing: _Standing, failures: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Returns where a stop is in doubt, the gain that would refute it, and a share of SHRUNK."""
    aimed, is_near, is_strict, _ = standing
    s.is_last_move = is_strict & s.has_move & (s.failures == failures) & ~planning.is_held_back(s)
    s.is_last_move &= (planning.length(s) < SHORT_MOVE) & (
        abs(s.probed[0] - peak.values[0]) <= aimed
    )
    s.is_last_move &= is_feasible(s, EXACT, s.probed) & (
        total(abs(s.next_multipliers * s.probed[1:])) <= aimed
    )
    # A soft merit may have a saddle at the optimum, which the search would slide off.
    s.firmness = np.maximum(s.firmness, FIRMEST * s.is_last_move)
    s.failures = s.failures * (s.failures > failures)
    s.is_done = s.is_done | (is_near & ~s.has_move) | (s.confirmations >= _CONFIRMATIONS)
    return (
        s.is_done & ~is_strict & (s.escapes < _MOST_ESCAPES),
        np.where(scales[0] > 0, negligible(s), rounding(s)),
        np.where(is_strict, *SHRUNK),
    )
