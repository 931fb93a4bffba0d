"""The scheme's cycle: choose where to go on from, model it, and stop or plan the next search."""

import numpy as np

from reachstudy.compiler.fusion import fused
from reachstudy.engine.state import SteeringScheme
from reachstudy.methods.guarded import planning, recovery
from reachstudy.methods.guarded.doubt import look_further
from reachstudy.methods.guarded.edge import plan_along_an_edge
from reachstudy.methods.guarded.model import Model, fit_model
from reachstudy.methods.guarded.rough import plan_roughly
from reachstudy.methods.guarded.sizing import corrected_model, first_sizes, revive
from reachstudy.methods.guarded.smooth import (
    MOST_FAILURES,
    SHORT_MOVE,
    SHRUNK,
    plan_smoothly,
)
from reachstudy.methods.guarded.state import (
    AIMED,
    NEAREST,
    WIDEST_RADIUS,
    Guarded,
    first_firmness,
    is_defined,
    is_feasible,
    negligible,
    shortfall,
)

_FIRST_RADIUS = 4 * WIDEST_RADIUS  # a start is seldom near its optimum, and a probe tests the move
_SWEEPS_WITHOUT_MODEL = 16  # enough to leave the place where it failed, for a few models' cost
_STEP_RANGE = 2.0**-20  # more halvings than those sweeps can make, so their budget ends a search
_BLIND_STEP = 1 / 4  # of the radius: the first step without a move
_SIDESTEP = 1 / 16  # of the move: the longest first step along an axis
_BEYOND = 1 / 16  # a probe that beats the model by this share makes a pattern move worth trying
_RUNAWAY = 2.0**64  # times a variable's first size: beyond every bit of its start
_OVERFLOWING = 2.0**512  # an objective whose square is infinite


def begin(s: Guarded) -> None:
    runs = len(s.run)
    s.firmness = s.least_firmness = first_firmness(s)
    none = np.zeros(runs, int)
    s.confirmations = s.failures = s.escapes = s.setbacks = s.restarts = s.turn = none
    s.is_done = s.has_move = s.is_kinked = s.is_stuck = s.is_last_move = np.zeros(runs, bool)
    s.widening, s.radius = np.ones(runs), np.full(runs, _FIRST_RADIUS)
    s.gain = s.mismatch = s.largest_scale = s.predicted_shortfall = np.zeros(runs)
    s.next_multipliers, s.move = s.multipliers, np.zeros(s.x.shape)
    s.inward = s.move
    s.values = s.probe(s.x)
    s.anchor, s.anchor_values, s.size = s.x, s.values, first_sizes(s, s.x)
    recovery.find_a_defined_point(s)
    s.first_values = s.probed = s.anchor_values
    s.best, s.best_values = s.anchor, np.full(s.anchor_values.shape, np.nan)
    s.scales = s.near_scales = np.where(abs(s.anchor_values) > 0, abs(s.anchor_values), 1.0)
    model = corrected_model(s, fit_model(s, s.anchor, s.anchor_values))
    s.broad_size, s.first_size = s.size, np.minimum(s.size, first_sizes(s, s.anchor))
    s.first_size = np.where(s.anchor == 0, s.size, s.first_size)
    s.arrival, s.arrival_f0 = s.anchor, s.anchor_values[0]
    _plan(s, model, s.anchor_values)
    steer(s)


def review(s: Guarded) -> np.ndarray:
    """Plan the next cycle, and say which runs are done."""
    ran_off, is_trapped = _move_the_anchor(s)
    if is_trapped.any():
        with s.only(is_trapped) as part:
            recovery.restart(part)
    is_elsewhere = ran_off | is_trapped
    if not s.is_done.all():
        with s.only(chosen := ~s.is_done) as part:
            unrounded = np.where(is_elsewhere[chosen], part.anchor_values, part.unrounded)
            _plan(part, fit_model(part, part.anchor, part.anchor_values), unrounded)
    s.is_done = s.is_done & ~is_elsewhere
    goes_back, ends_there = recovery.compare_with_the_best(s)
    if goes_back.any():
        with s.only(goes_back) as part:
            recovery.go_back(part)
            _plan(part, fit_model(part, part.anchor, part.anchor_values), part.best_values)
        s.is_done = s.is_done & ~goes_back
    if ends_there.any():
        recovery.end_at_the_best(s, ends_there)
    return s.is_done


@fused
def _move_the_anchor(s: Guarded) -> tuple[np.ndarray, np.ndarray]:
    """To where the search ended. Says which runs ran off, and which are trapped."""
    s.is_done = s.is_last_move & (planning.rise(s, s.values) > 0) & is_feasible(s, AIMED, s.values)
    before = shortfall(s, s.anchor_values, s.scales)
    # A search that ran off from the feasible set is cut back to its first move.
    ran_off = ~planning.keeps_near(s, s.values) & s.has_move
    x, values = np.where(ran_off, planning.trial(s), s.x), np.where(ran_off, s.probed, s.values)
    s.size = np.maximum(s.size, np.minimum(2 * abs(x - s.anchor), s.size * s.radius))
    s.anchor, s.anchor_values, s.radius = x, values, np.minimum(2 * s.radius, WIDEST_RADIUS)
    own_values = np.maximum(abs(x), np.minimum(s.size, NEAREST * s.first_size))
    is_new = (abs(x - s.arrival) > own_values).any(axis=0)
    s.arrival = np.where(is_new, x, s.arrival)
    s.arrival_f0 = np.where(is_new, values[0], s.arrival_f0)
    return ran_off, recovery.count_setbacks(s, before)


@fused
def steer(s: Guarded) -> None:
    """The search tries the move first, and then the axes, as far as the model was wrong."""
    n, runs = s.anchor.shape
    s.x, s.alpha, s.multipliers = s.anchor, planning.alpha(s), s.next_multipliers
    length = planning.length(s)
    error = np.sqrt(abs(s.mismatch) / (s.scales[0] * s.firmness))
    sidestep = np.where(
        s.has_move, np.fmin(error, _SIDESTEP * np.minimum(length, 1)), _BLIND_STEP * s.radius
    )
    # Shorter ones would trade the last move's exact feasibility for the merit's rounding.
    sidestep = np.where(s.is_last_move, _SIDESTEP * SHORT_MOVE, sidestep)
    axes = np.arange(n)[:, None]
    along_axes = np.where(axes[:, None] == axes, sidestep * s.size, 0.0)
    # The move takes the place of the axis that it follows most.
    longest = np.where(abs(s.move / s.size) == length, axes, n).min(axis=0) * s.has_move
    s.directions = np.where((axes == longest)[:, None], along_axes[0], along_axes)
    s.directions[0] = np.where(s.has_move, s.move, s.directions[0])
    sweeps = np.where(
        s.has_move,
        1 + ((s.mismatch > _BEYOND * s.gain) & ~s.is_last_move & (length < WIDEST_RADIUS / 2)),
        _SWEEPS_WITHOUT_MODEL,
    )
    s.cycle_budget = np.where(s.is_done, 1, sweeps * (2 * n + 1))
    s.step, s.step_tolerance = np.ones(runs), np.full(runs, _STEP_RANGE)


def _plan(s: Guarded, model: Model, unrounded: np.ndarray) -> None:
    """By the first of three ways that gives a move."""
    s.is_done = s.has_move = s.is_last_move = np.zeros(len(s.run), bool)
    is_smooth = ~model.is_unresolved.any(axis=0) & ~s.is_kinked & (s.failures < MOST_FAILURES)
    if is_smooth.any():
        with s.only(is_smooth) as part:
            plan_smoothly(part, model.of(is_smooth))
    is_able = is_defined(s.anchor_values) & ~s.exhausted
    if (is_at_edge := is_able & model.is_cut_off).any():
        with s.only(is_at_edge) as part:
            plan_along_an_edge(part)
    if (is_rough := is_able & ~s.has_move & ~s.is_done).any():
        is_rough &= ~(is_smooth & s.is_stuck & ~is_feasible(s))
    if is_rough.any():
        with s.only(is_rough) as part:
            part.failures = 0 * part.failures
            plan_roughly(part, model.of(is_rough))
            look_further(part, SHRUNK[0], negligible(part))
    if model.is_unfelt.any():
        revive(s, model)
    recovery.note_the_best(s, unrounded)


def has_run_away(s: Guarded) -> np.ndarray:
    is_far = abs(s.x - s.x0) > _RUNAWAY * np.maximum(s.first_size, s.initial_step)
    return (is_far.any(axis=0) & ~s.is_done) | (s.f0 > _OVERFLOWING)


GUARDED = SteeringScheme(steer, begin=begin, stop=review, runaway=has_run_away)
