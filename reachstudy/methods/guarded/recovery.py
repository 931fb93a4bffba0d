"""Going elsewhere: from an undefined start, from an infeasible trap, or back to a better point."""

import numpy as np

from reachstudy.compiler.fusion import fused
from reachstudy.engine.merit import rounded, slack_limits
from reachstudy.engine.state import total
from reachstudy.methods.guarded.state import (
    ENOUGH,
    FIRMEST,
    WIDEST_RADIUS,
    Guarded,
    first_firmness,
    inside,
    is_defined,
    is_feasible,
    negligible,
    scattered,
    shortfall,
)

_FAR = 2.0**-10  # of a constraint's scale: nearer than this, no run is trapped
_NEARER, _MUCH_NEARER = 0.9, 1 / 4  # of the last shortfall: no setback, and none to remember
_FIRMER, _SOFTER = 4, 1 / 2  # where a violation lingers, and so slowly back that it does not swing
_MOST_SETBACKS = 8  # cycles that come no nearer; one whose model is stuck is enough
_CYCLES_TO_RESTART = 6  # that a usual run takes: with fewer left, it would not finish
_WIDEST_RESTART = 4  # times the start's own distance from 0, or its size
_WARIER, _MOST_WARINESS = 16, 4  # on going back: a factor, and how often the radius takes it
_LOOK_RADII = 2.0**-4, 1, 2.0**-10, 4, 1 / 2, 32, 2, 1024  # in sizes, the likeliest first
_LOOKS_FOR_A_START = 12 * len(_LOOK_RADII)  # about as many evaluations as a small run takes


def find_a_defined_point(s: Guarded) -> None:
    """Around an undefined anchor: above it in every variable, below it, and then anywhere."""
    for look in range(_LOOKS_FOR_A_START):
        if not (wanted := ~is_defined(s.anchor_values) & ~s.exhausted).any() or s.evaluator.halted:
            return
        turn, radius = divmod(look, len(_LOOK_RADII))
        direction = scattered(s, wanted)
        direction = direction if turn > 1 else (1 - 2 * turn) * (1 + direction / 2)
        reach = np.minimum(_LOOK_RADII[radius] * s.size, (s.upper - s.lower) / 3)
        x = inside(s, s.anchor, reach * direction)
        is_found = is_defined(values := s.probe(x, wanted))
        s.anchor, s.anchor_values = (
            np.where(is_found, x, s.anchor),
            np.where(is_found, values, s.anchor_values),
        )


def count_setbacks(s: Guarded, before: np.ndarray) -> np.ndarray:
    """From the shortfall before the cycle. Says which runs cannot come nearer to feasibility."""
    after = shortfall(s, s.anchor_values, s.scales)
    is_far = (after > _FAR) & (after > _MUCH_NEARER * before)
    setback = np.maximum(
        is_far & (after > _NEARER * before),
        _MOST_SETBACKS * (s.is_stuck & (after > ENOUGH * s.tolerance)),
    )
    s.setbacks = np.where(is_far | s.is_stuck, s.setbacks + setback, 0)
    has_time = s.cycle + _CYCLES_TO_RESTART <= s.max_cycles
    lingers = (
        (after > before / 2)
        & (after > ENOUGH * np.sqrt(s.tolerance))
        & (s.next_multipliers != 0).any(axis=0)
    )
    s.least_firmness = np.clip(
        s.least_firmness * np.where(lingers, _FIRMER, _SOFTER), first_firmness(s), FIRMEST
    )
    return (s.setbacks >= _MOST_SETBACKS) & has_time & np.isnan(s.best_values[0])


def restart(s: Guarded) -> None:
    """Afresh, around the start."""
    reach = np.maximum(np.maximum(abs(s.x0), abs(s.x)), np.maximum(s.size, s.first_size))
    s.restarts = s.restarts + 1
    reach = reach * np.minimum(1 + s.restarts, _WIDEST_RESTART)
    low, high = np.maximum(s.x0 - reach, s.lower), np.minimum(s.x0 + reach, s.upper)
    x = np.clip(low + (high - low) * (1 + scattered(s)) / 2, low, high)
    values = s.probe(x)
    _go_to(s, x, values, is_defined(values))
    s.size, s.radius = np.maximum(s.size, s.first_size), np.full(len(s.run), WIDEST_RADIUS)


def _go_to(s: Guarded, x: np.ndarray, values: np.ndarray, chosen: np.ndarray) -> None:
    s.anchor, s.anchor_values = (
        np.where(chosen, x, s.anchor),
        np.where(chosen, values, s.anchor_values),
    )
    s.next_multipliers, s.setbacks = s.next_multipliers * ~chosen, s.setbacks * ~chosen


@fused
def note_the_best(s: Guarded, unrounded: np.ndarray) -> None:
    is_best = is_feasible(s) & ~(unrounded[0] <= s.best_values[0])
    s.best, s.best_values = (
        np.where(is_best, s.anchor, s.best),
        np.where(is_best, unrounded, s.best_values),
    )


@fused
def compare_with_the_best(s: Guarded) -> tuple[np.ndarray, np.ndarray]:
    """No run may end on a worse point or an infeasible one.

    Returns which must go back to their best, and which must end there for lack of budget.
    """
    is_last = (
        (s.cycle >= s.max_cycles)
        | s.exhausted
        | (s.max_evaluations - s.evaluations <= 2 * len(s.lower))
    )
    unmet = np.minimum(abs(s.best_values[1:]), ENOUGH * s.tolerance * s.scales[1:])
    lead = s.best_values[0] - s.anchor_values[0] - 2 * total(abs(s.next_multipliers * unmet))
    is_worse, has_best = s.is_done & (lead > negligible(s)), np.isfinite(s.best_values[0])
    is_lost = (s.setbacks >= _MOST_SETBACKS) & has_best
    s.is_done = s.is_done & ~is_worse
    s.exhausted = s.exhausted | (is_last & ~s.is_done & (s.cycle < s.max_cycles))
    return (is_worse | is_lost) & ~is_last, is_last & ~s.is_done & has_best


def go_back(s: Guarded) -> None:
    """To the best point, and more warily each time."""
    _go_to(s, s.best, rounded(s.best_values, s.precision), np.ones(len(s.run), bool))
    s.restarts = s.restarts + 1
    s.radius = 1 / _WARIER ** np.minimum(s.restarts, _MOST_WARINESS)
    s.least_firmness = _WARIER * s.least_firmness


def end_at_the_best(s: Guarded, chosen: np.ndarray) -> None:
    s.x, s.unrounded = np.where(chosen, s.best, s.x), np.where(chosen, s.best_values, s.unrounded)
    s.values, limits = rounded(s.unrounded, s.precision), slack_limits(s.multipliers, s.alpha)
    limits[: s.equalities] = np.inf
    s.C = np.minimum(s.values[1:], limits)
