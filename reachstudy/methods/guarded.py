"""The `guarded` scheme, which stops only at a feasible, stationary point.

docs/method.md derives it.
"""

import numpy as np

from reachstudy.engine.state import State, SteeringScheme, is_feasible, total
from reachstudy.methods.local_model import Model, Peak, find_peak, fit_model, magnitudes

_SWEEPS_PER_CYCLE = 12
_STEP_RANGE = 8  # a search ends when its step has shrunk this much
_FIRM = 100  # the most firmness to start with; more makes curved valleys slow to follow
_FAR, _NEAR = 0.3, 0.01  # distances from the feasible set
_ERROR_SHARE = 0.03  # of `tolerance`, for the objective's estimated error


class Guarded(State):
    """What this scheme remembers of each run, beside the engine's own."""

    anchor: np.ndarray  # where the next cycle starts
    anchor_values: np.ndarray
    scale: np.ndarray  # the measured magnitude of the objective
    units: np.ndarray  # and of each constraint
    firmness: np.ndarray  # alpha_v = firmness * scale / unit_v^2
    gap: np.ndarray  # max |C|, in those units
    was_feasible: np.ndarray
    setbacks: np.ndarray  # cycles that came no nearer to the feasible set
    stalls: np.ndarray  # cycles in a row that did not move
    restarts: np.ndarray
    next_multipliers: np.ndarray
    next_step: np.ndarray
    planned_length: np.ndarray


def begin(s: Guarded) -> None:
    runs = len(s.run)
    s.firmness = np.clip(5 * s.alpha0, 3, _FIRM)
    s.restarts = s.setbacks = s.stalls = np.zeros(runs, int)
    s.was_feasible = np.zeros(runs, bool)
    s.cycle_budget = np.full(runs, _SWEEPS_PER_CYCLE * (2 * len(s.x) + 1))
    s.scale = np.ones(runs)
    s.anchor, s.anchor_values = s.x, s.probe(s.x)
    model = _survey(s)
    s.gap = _distance(s, s.anchor_values)
    _plan_cycle(s, model, s.multipliers, fresh=np.ones(runs, bool))
    steer(s)


def review(s: Guarded) -> np.ndarray:
    """Model the problem where the next cycle would start, plan it, and say which runs are done."""
    ran_off, restarted, distance = _choose_anchor(s)
    model = _survey(s)
    # Multipliers found far from the feasible set say little about those on it.
    known = np.where(distance > 10 * _NEAR, 0.0, s.multipliers)
    peak = find_peak(model, known, _alpha(s), s.equalities, s.scale)
    growth = np.where(ran_off, 10, _firmness_growth(s, peak))
    s.firmness = np.where(restarted, _FIRM, np.clip(s.firmness * growth, 1, 1e12))

    peak = _plan_cycle(s, model, peak.multipliers, fresh=restarted)
    # To first order f0*(C) - f0*(0) = -lambda C; the rest of the error is the search's own.
    error = peak.gain + total(abs(s.next_multipliers * model.values[1:]))
    is_optimal = (error <= _allowed_error(s)) & ~peak.is_saddle
    return is_feasible(s) & is_optimal & ~ran_off & ~restarted


def steer(s: Guarded) -> None:
    s.x, s.alpha, s.multipliers = s.anchor, _alpha(s), s.next_multipliers
    s.step, s.step_tolerance = s.next_step, s.next_step / _STEP_RANGE


def _alpha(s: Guarded) -> np.ndarray:
    return s.firmness * s.scale / (s.units * s.units)


def _distance(s: Guarded, values: np.ndarray) -> np.ndarray:
    """Roughly how far a point is from the feasible set, in units of the variables' size."""
    excess = np.concatenate([abs(values[1 : 1 + s.equalities]), -values[1 + s.equalities :]])
    return (excess / s.units).max(axis=0, initial=0.0)


def _allowed_error(s: Guarded) -> np.ndarray:
    size = abs(s.anchor_values[0])
    wanted = _ERROR_SHARE * s.tolerance * np.minimum(np.maximum(size, 1), s.scale)
    return np.maximum(wanted, 16 * size * 2.0**-s.precision)  # no search sees below its rounding


def _choose_anchor(s: Guarded) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Go on from the search's end, go back if it ran off, or start afresh if it is trapped."""
    before, after = _distance(s, s.anchor_values), _distance(s, s.values)
    ran_off = after > np.maximum(2 * before, _FAR)
    s.was_feasible = s.was_feasible | (after <= _NEAR / 10)
    s.setbacks = np.where(after > before / 4, s.setbacks + (after > 0.8 * before), 0)
    has_time = s.cycle + 8 <= s.max_cycles
    trapped = (s.setbacks >= 3) & (s.firmness >= _FIRM) & ~s.was_feasible & has_time
    s.stalls = np.where((s.x == s.anchor).all(axis=0), s.stalls + 1, 0)
    s.anchor = np.where(ran_off, s.anchor, s.x)
    s.anchor_values = np.where(ran_off, s.anchor_values, s.values)
    if trapped.any():
        s.restarts, s.setbacks = s.restarts + trapped, np.where(trapped, 0, s.setbacks)
        s.anchor = np.where(trapped, _restart_point(s), s.anchor)
        s.anchor_values = np.where(trapped, s.probe(s.anchor, trapped), s.anchor_values)
    return ran_off, trapped, after


def _restart_point(s: Guarded) -> np.ndarray:
    """The next point of a Kronecker sequence around the start, reaching as far as the trap."""
    lower, upper = (bound[:, None] for bound in s.box)
    reach = np.maximum(np.maximum(abs(s.x0), abs(s.x)).max(axis=0), 5 * s.initial_step)
    low, high = np.maximum(s.x0 - reach, lower), np.minimum(s.x0 + reach, upper)
    strides = np.sqrt(4.0 * np.arange(len(s.x)) + 2)[:, None]  # 4k + 2 is never a square
    return np.clip(low + (high - low) * (s.restarts * strides % 1), lower, upper)


def _survey(s: Guarded) -> Model:
    model = fit_model(s, s.anchor, s.anchor_values)
    measured, level = magnitudes(model), abs(model.values[1:])
    s.scale = np.where(measured[0] > 0, measured[0], s.scale)
    s.units = np.where(measured[1:] > 0, measured[1:], np.where(level > 0, level, 1.0))
    return model


def _firmness_growth(s: Guarded, peak: Peak) -> np.ndarray:
    """Soften when travel along the constraints stalls; stiffen when the approach to them does."""
    last_gap, s.gap = s.gap, (abs(s.C) / s.units).max(axis=0, initial=0.0)
    travelling = (peak.length > 30 * s.gap) & (s.gap < _NEAR) & (peak.gain > _allowed_error(s))
    slow = np.where(travelling, peak.length > s.planned_length / 2, s.gap > last_gap / 4)
    return np.where(slow, np.where(travelling, 0.1, 10), 2)


def _plan_cycle(s: Guarded, model: Model, multipliers: np.ndarray, fresh: np.ndarray) -> Peak:
    """Set the next cycle's multipliers, directions and step. A fresh start has lambda = 0."""
    for _ in range(2):  # Powell's update on the model, where it costs no evaluations
        s.next_multipliers = np.where(fresh, 0.0, multipliers)
        peak = find_peak(model, s.next_multipliers, _alpha(s), s.equalities, s.scale)
        multipliers = peak.multipliers
    unit = np.sqrt(s.scale)
    step = abs(peak.distances).max(axis=0) / unit
    step = np.where(fresh | peak.is_saddle, np.maximum(step, s.initial_step), step)
    step = np.clip(step, 1e-12, 1.0)
    # Where the model is flat its directions are very long: a step must stay where it is trusted.
    trusted = np.maximum(peak.length, s.initial_step)
    stretch = np.minimum(unit, trusted / (step * abs(peak.directions).max(axis=1)))
    uphill = np.where(peak.distances < 0, -stretch, stretch)  # the search tries + first
    s.directions = uphill[:, None] * peak.directions * model.size
    s.next_step = step / _STEP_RANGE ** (s.stalls % 6)
    s.planned_length = peak.length
    return peak


GUARDED = SteeringScheme(steer, begin=begin, stop=review)
