"""What the scheme remembers of each run."""

import numpy as np

from reachstudy.engine.outcome import violations
from reachstudy.engine.state import State

# Shares of `tolerance`. The first is aimed at, and the second is enough where moves stop paying.
AIMED, ENOUGH = 1e-4, 0.01
_FLATTEST = 2.0**-13  # of the gain since arriving: the least progress that a stop goes by
_LEAST_PROGRESS = 2.0**-26  # of the near scale, for a start at its optimum: half of a double's bits
_EPSILON = 2.0**-53  # a double's rounding
_ROUNDINGS = 16  # in a value that comes from several operations
_ABOVE_ROUNDING = 4  # a gain is the difference of two merits, each with several terms
NEAREST = 2.0**-20  # of its first size: nearer to 0 than this, a variable's value says nothing
EXACT = 1e-7  # for the constraints: Newton's last step gives it for nothing
_FIRMNESS = 5, 3, 100  # for each unit of alpha0; the least; the most, to start with
FIRMEST = 1e5  # that a lingering violation leads to
WIDEST_RADIUS = 0.7  # to begin a cycle with; at 1, a variable would land on 0, which is special


class Guarded(State):
    anchor: np.ndarray  # where the next cycle starts
    anchor_values: np.ndarray
    first_values: np.ndarray
    arrival: np.ndarray  # where the run came within each variable's own value of here
    arrival_f0: np.ndarray
    best: np.ndarray  # the best feasible point so far
    best_values: np.ndarray  # unrounded; NaN while there is none

    size: np.ndarray  # of each variable: about as far as a quadratic model holds
    first_size: np.ndarray
    broad_size: np.ndarray  # the largest that its value has borne out
    scales: np.ndarray  # how much each function changes over those sizes
    near_scales: np.ndarray  # and over no more than each variable's own value
    widening: np.ndarray  # of the differences, under noise
    radius: np.ndarray  # of the region where the model is trusted, in sizes

    firmness: np.ndarray  # alpha_v = firmness * scales_0 / scales_v^2
    least_firmness: np.ndarray
    next_multipliers: np.ndarray
    move: np.ndarray  # from the anchor to the model's peak, and so the search's first direction
    gain: np.ndarray  # in the merit, that the model predicts there
    probed: np.ndarray  # the values there
    mismatch: np.ndarray  # what a probe there found, less that gain
    has_move: np.ndarray  # otherwise the search goes on without the model

    is_done: np.ndarray
    is_last_move: np.ndarray  # its probe has shown that it ends at the optimum
    is_stuck: np.ndarray  # the model sees no way to the feasible set
    predicted_shortfall: np.ndarray  # at its peak, where that is infeasible
    largest_scale: np.ndarray  # that the objective has had
    is_kinked: np.ndarray  # the last cycle met a kink
    failures: np.ndarray  # of probes, in cycles in a row
    inward: np.ndarray  # from the edge of the domain
    confirmations: np.ndarray  # cycles in a row that were near enough to stationary
    escapes: np.ndarray  # from points that only looked optimal
    setbacks: np.ndarray  # cycles that came no nearer to the feasible set
    restarts: np.ndarray
    turn: np.ndarray  # in a run's own sequence of scattered points


def first_firmness(s: Guarded) -> np.ndarray:
    each, least, most = _FIRMNESS
    return np.clip(each * s.alpha0, least, most)


def shortfall(s: Guarded, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The worst violation, as a share of its constraint's scale."""
    return (violations(values, s.equalities) / scales[1:]).max(axis=0, initial=0.0)


def last_bits(s: Guarded) -> float:
    """The share of a computed value that is rounding."""
    return _ROUNDINGS * 2.0**-s.precision


def rounding(s: Guarded) -> np.ndarray:
    """Of the objective: no search sees below it."""
    size = np.maximum(abs(s.anchor_values[0]), _EPSILON * s.largest_scale)  # for an optimum of 0
    return last_bits(s) / 2 * size


def negligible(s: Guarded, least: float = _LEAST_PROGRESS) -> np.ndarray:
    """A gain in the objective that is not worth a cycle, once moves have stopped paying.

    It is a share of the run's progress, but of no more than the objective's near scale, and of no
    less than `least` of that.
    """
    near, f0 = s.near_scales[0], s.anchor_values[0]
    scale = np.clip(abs(f0 - s.first_values[0]), least * near, near)
    scale = np.maximum(scale, _FLATTEST * abs(f0 - s.arrival_f0))  # near a quartic's optimum, say
    return np.maximum(ENOUGH * s.tolerance * scale, _ABOVE_ROUNDING * rounding(s))


def is_feasible(s: Guarded, share: float = ENOUGH, values: np.ndarray | None = None) -> np.ndarray:
    """Whether the anchor is, within a share of `tolerance` or the constraints' own rounding."""
    floor = last_bits(s) * np.maximum((abs(s.anchor) / s.size).max(axis=0), 1)
    allowed = np.maximum(share * s.tolerance * s.near_scales, floor * s.scales)
    return shortfall(s, s.anchor_values if values is None else values, allowed) <= 1


def scattered(s: Guarded, wanted: np.ndarray | bool = True) -> np.ndarray:
    """The next point of a Kronecker sequence in the cube from -1 to 1."""
    s.turn = s.turn + wanted
    strides = np.sqrt(4.0 * np.arange(len(s.x)) + 2)[:, None]  # 4k + 2 is never a square
    return 2 * (s.turn * s.turn * strides % 1) - 1


def inside(s: Guarded, centre: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The point at an offset, which is turned round where it would leave the box."""
    fits = (s.lower < centre + offset) & (centre + offset < s.upper)
    return np.clip(np.where(fits, centre + offset, centre - offset), s.lower, s.upper)


def is_defined(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values).all(axis=0)
