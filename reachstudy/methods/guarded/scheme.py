"""The scheme's cycle: choose where to go on from, model it, and stop or plan the next search."""

import numpy as np

from reachstudy.engine.merit import rounded, slack_limits
from reachstudy.engine.state import SteeringScheme, total
from reachstudy.methods.guarded import planning
from reachstudy.methods.guarded.edge import plan_along_an_edge
from reachstudy.methods.guarded.model import MOST_BEND, Model, fit_model
from reachstudy.methods.guarded.rough import plan_roughly
from reachstudy.methods.guarded.sizing import (
    corrected_model,
    first_sizes,
    resize,
    revive,
    take_scales,
)
from reachstudy.methods.guarded.state import (
    AIMED,
    ENOUGH,
    EXACT,
    Guarded,
    inside,
    is_defined,
    is_feasible,
    negligible,
    rounding,
    scattered,
    shortfall,
)

_FIRMNESS = 5, 3, 100  # for each unit of alpha0; the least; the most, to start with
_MOST_FIRMNESS = 1e5  # that a lingering violation leads to
_WIDEST_RADIUS = (
    0.7  # to begin a cycle with; at 1, a variable would land on 0, which is often special
)
_MOST_FAILURES = 3  # of probes; a smooth model's error would have fallen 4^9 times
_CONFIRMATIONS, _MOST_ESCAPES = 4, 4
_FLAT = 2.0**-10
_SHRUNK = 2.0**-10, 1 / 8  # of a variable's broad size: at a strict peak, and at another
_SHORT_MOVE = 2.0**-7  # in sizes: after it, the error is far less than what its probe showed
_SWEEPS_WITHOUT_MODEL, _STEP_RANGE = 16, 2.0**-20
_SIDESTEP = 1 / 16  # of the move: the longest first step along an axis
_BEYOND = 1 / 16  # a probe that beats the model by this share makes a pattern move worth trying
_FAR, _NEARER = 2.0**-10, 0.9
_MOST_SETBACKS = 8  # cycles that come no nearer; one whose model is stuck is enough
_CYCLES_TO_RESTART, _WIDEST_RESTART = 6, 4
_LOOKS_FOR_A_START, _LOOK_RADII = 96, (2.0**-4, 1, 2.0**-10, 4, 1 / 2, 32, 2, 1024)
_RUNAWAY = 2.0**64  # times a variable's first size
_OVERFLOWING = 2.0**512  # an objective whose square is infinite


def begin(s: Guarded) -> None:
    runs = len(s.run)
    s.firmness = s.least_firmness = _first_firmness(s)
    s.confirmations = s.failures = s.escapes = s.setbacks = s.restarts = s.turn = np.zeros(
        runs, int
    )
    s.is_done = s.has_move = s.is_kinked = s.is_stuck = s.is_last_move = np.zeros(runs, bool)
    s.widening, s.radius = np.ones(runs), np.full(runs, _WIDEST_RADIUS)
    s.gain = s.mismatch = s.largest_scale = s.predicted_shortfall = np.zeros(runs)
    s.next_multipliers, s.move = s.multipliers, np.zeros(s.x.shape)
    s.inward = s.move
    s.values = s.probe(s.x)
    s.anchor, s.anchor_values, s.size = s.x, s.values, first_sizes(s, s.x)
    _find_a_defined_point(s)
    s.first_values = s.probed = s.anchor_values
    s.best, s.best_values = s.anchor, np.full(s.anchor_values.shape, np.nan)
    s.scales = s.near_scales = np.where(abs(s.anchor_values) > 0, abs(s.anchor_values), 1.0)
    model = corrected_model(s, fit_model(s, s.anchor, s.anchor_values))
    s.broad_size, s.first_size = s.size, np.minimum(s.size, first_sizes(s, s.anchor))
    s.first_size = np.where(s.anchor == 0, s.size, s.first_size)
    s.arrival, s.arrival_f0 = s.anchor, s.anchor_values[0]
    _plan(s, model, s.anchor_values)
    steer(s)


def _first_firmness(s: Guarded) -> np.ndarray:
    each, least, most = _FIRMNESS
    return np.clip(each * s.alpha0, least, most)


def review(s: Guarded) -> np.ndarray:
    """Plan the next cycle, and say which runs are done."""
    s.is_done = s.is_last_move & (planning.rise(s, s.values) > 0) & is_feasible(s, AIMED, s.values)
    before = shortfall(s, s.anchor_values, s.scales)
    # A search that ran off from the feasible set is cut back to its first move.
    ran_off = ~planning.keeps_near(s, s.values) & s.has_move
    x, values = np.where(ran_off, planning.trial(s), s.x), np.where(ran_off, s.probed, s.values)
    s.size = np.maximum(s.size, np.minimum(2 * abs(x - s.anchor), s.size * s.radius))
    s.anchor, s.anchor_values, s.radius = x, values, np.minimum(2 * s.radius, _WIDEST_RADIUS)
    is_new = (
        abs(x - s.arrival) > np.maximum(abs(x), np.minimum(s.size, s.first_size / 2**20))
    ).any(axis=0)
    s.arrival, s.arrival_f0 = (
        np.where(is_new, x, s.arrival),
        np.where(is_new, values[0], s.arrival_f0),
    )
    is_elsewhere = _leave_a_trap(s, before) | ran_off
    if not s.is_done.all():
        with s.only(chosen := ~s.is_done) as part:
            unrounded = np.where(is_elsewhere[chosen], part.anchor_values, part.unrounded)
            _plan(part, fit_model(part, part.anchor, part.anchor_values), unrounded)
    s.is_done = s.is_done & ~is_elsewhere
    _keep_the_best(s)
    return s.is_done


def steer(s: Guarded) -> None:
    """The search tries the move first, and then the axes, as far as the model was wrong."""
    n, runs = s.anchor.shape
    s.x, s.alpha, s.multipliers = s.anchor, planning.alpha(s), s.next_multipliers
    length = planning.length(s)
    error = np.sqrt(abs(s.mismatch) / (s.scales[0] * s.firmness))
    sidestep = np.where(s.has_move, np.fmin(error, _SIDESTEP * np.minimum(length, 1)), s.radius / 4)
    # Shorter ones would trade the last move's exact feasibility for the merit's rounding.
    sidestep = np.where(s.is_last_move, _SIDESTEP * _SHORT_MOVE, sidestep)
    axes, lengths = np.arange(n), sidestep * s.size
    s.directions = np.zeros((n, n, runs))
    s.directions[axes, axes] = lengths
    longest = abs(s.move / s.size).argmax(axis=0) * s.has_move  # the move takes its place
    s.directions[longest, longest, np.arange(runs)] = 0
    s.directions[longest, 0, np.arange(runs)] = lengths[0]
    s.directions[0] = np.where(s.has_move, s.move, s.directions[0])
    sweeps = np.where(
        s.has_move,
        1 + ((s.mismatch > _BEYOND * s.gain) & ~s.is_last_move & (length < _WIDEST_RADIUS / 2)),
        _SWEEPS_WITHOUT_MODEL,
    )
    s.cycle_budget = np.where(s.is_done, 1, sweeps * (2 * n + 1))
    s.step, s.step_tolerance = np.ones(runs), np.full(runs, _STEP_RANGE)


def _plan(s: Guarded, model: Model, unrounded: np.ndarray) -> None:
    """By the first of three ways that gives a move."""
    s.is_done = s.has_move = s.is_last_move = np.zeros(len(s.run), bool)
    is_smooth = ~model.is_unresolved.any(axis=0) & ~s.is_kinked & (s.failures < _MOST_FAILURES)
    if is_smooth.any():
        with s.only(is_smooth) as part:
            _plan_smoothly(part, model.of(is_smooth))
    is_able = is_defined(s.anchor_values) & ~s.exhausted
    if (is_at_edge := is_able & model.is_cut_off).any():
        with s.only(is_at_edge) as part:
            plan_along_an_edge(part)
    if (
        is_rough := is_able & ~s.has_move & ~s.is_done & ~(is_smooth & s.is_stuck & ~is_feasible(s))
    ).any():
        with s.only(is_rough) as part:
            part.failures = 0 * part.failures
            plan_roughly(part, model.of(is_rough))
            _look_further(part, _SHRUNK[0], negligible(part))
    if model.is_unfelt.any():
        revive(s, model)
    is_best = is_feasible(s) & ~(unrounded[0] <= s.best_values[0])
    s.best, s.best_values = (
        np.where(is_best, s.anchor, s.best),
        np.where(is_best, unrounded, s.best_values),
    )


def _plan_smoothly(s: Guarded, model: Model) -> None:
    take_scales(s, model)
    resize(s, model)
    peak = planning.aim(s, model)
    # To first order f0*(C) - f0*(0) = -lambda C; the rest of the error is the way to the peak.
    error = abs(peak.values[0] - s.anchor_values[0]) + total(
        abs(s.next_multipliers * s.anchor_values[1:])
    )
    error = np.where(planning.is_held_back(s), error / np.minimum(s.radius, 1), error)
    is_sure = peak.is_settled & (model.bends.max(axis=0) <= MOST_BEND) & is_defined(s.anchor_values)
    progress = np.minimum(abs(s.anchor_values[0] - s.first_values[0]), s.near_scales[0])
    floor = np.maximum(rounding(s), 2.0 ** (-3 * s.precision // 2) * s.near_scales[0])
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
    s.confirmations, failures = (s.confirmations + 1) * is_near, s.failures
    if not s.is_done.all():
        with s.only(chosen := ~s.is_done) as part:
            planning.try_move(part, model.of(chosen), _MOST_FAILURES * ~is_near[chosen])
        s.is_last_move = (
            is_strict & s.has_move & (s.failures == failures) & ~planning.is_held_back(s)
        )
        s.is_last_move &= (planning.length(s) < _SHORT_MOVE) & (
            abs(s.probed[0] - peak.values[0]) <= aimed
        )
        s.is_last_move &= is_feasible(s, EXACT, s.probed) & (
            total(abs(s.next_multipliers * s.probed[1:])) <= aimed
        )
        # A soft merit may have a saddle at the optimum, which the search would slide off.
        s.firmness = np.maximum(s.firmness, _MOST_FIRMNESS * s.is_last_move)
        s.failures = s.failures * (s.failures > failures)
        s.is_done = s.is_done | (is_near & ~s.has_move) | (s.confirmations >= _CONFIRMATIONS)
    allowed = np.where(model.scales[0] > 0, negligible(s), rounding(s))
    if (is_weak := s.is_done & ~is_strict & (s.escapes < _MOST_ESCAPES)).any():
        with s.only(is_weak) as part:
            planning.look_around(part, model.of(is_weak), allowed[is_weak])
    _look_further(s, np.where(is_strict, *_SHRUNK), allowed)


def _look_further(s: Guarded, share: np.ndarray | float, allowed: np.ndarray) -> None:
    """Near an inflection or in a ripple of noise, sizes shrink until no look reaches out."""
    broad = np.minimum(np.maximum(s.broad_size, abs(s.anchor)), s.upper - s.lower) / 2
    if (has_shrunk := s.is_done & (s.size < share * broad).any(axis=0)).any():
        with s.only(has_shrunk) as part:
            near = {name: getattr(part, name) for name in ("size", "scales", "near_scales")}
            part.size = np.maximum(part.size, broad[:, has_shrunk])
            take_scales(part, model := fit_model(part, part.anchor, part.anchor_values))
            planning.look_around(part, model, allowed[has_shrunk])
            planning.restore(part, near, part.is_done)


def _find_a_defined_point(s: Guarded) -> None:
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


def _leave_a_trap(s: Guarded, before: np.ndarray) -> np.ndarray:
    """A run that cannot come nearer to the feasible set starts afresh, around its start."""
    after = shortfall(s, s.anchor_values, s.scales)
    is_far = (after > _FAR) & (after > before / 4)
    setback = np.maximum(
        is_far & (after > _NEARER * before),
        _MOST_SETBACKS * (s.is_stuck & (after > ENOUGH * s.tolerance)),
    )
    s.setbacks = np.where(is_far | s.is_stuck, s.setbacks + setback, 0)
    has_time = s.cycle + _CYCLES_TO_RESTART <= s.max_cycles
    is_trapped = (s.setbacks >= _MOST_SETBACKS) & has_time & np.isnan(s.best_values[0])
    lingers = (
        (after > before / 2)
        & (after > ENOUGH * np.sqrt(s.tolerance))
        & s.next_multipliers.any(axis=0)
    )
    s.least_firmness = np.clip(
        s.least_firmness * np.where(lingers, 4, 0.5), _first_firmness(s), _MOST_FIRMNESS
    )
    if is_trapped.any():
        with s.only(is_trapped) as part:
            reach = np.maximum(
                np.maximum(abs(part.x0), abs(part.x)), np.maximum(part.size, part.first_size)
            )
            part.restarts = part.restarts + 1
            reach = reach * np.minimum(1 + part.restarts, _WIDEST_RESTART)
            low, high = (
                np.maximum(part.x0 - reach, part.lower),
                np.minimum(part.x0 + reach, part.upper),
            )
            x = np.clip(low + (high - low) * (1 + scattered(part)) / 2, low, high)
            values = part.probe(x)
            _go_to(part, x, values, is_defined(values))
            part.size, part.radius = (
                np.maximum(part.size, part.first_size),
                np.full(len(part.run), _WIDEST_RADIUS),
            )
    return is_trapped


def _go_to(s: Guarded, x: np.ndarray, values: np.ndarray, chosen: np.ndarray) -> None:
    s.anchor, s.anchor_values = (
        np.where(chosen, x, s.anchor),
        np.where(chosen, values, s.anchor_values),
    )
    s.next_multipliers, s.setbacks = s.next_multipliers * ~chosen, s.setbacks * ~chosen


def _keep_the_best(s: Guarded) -> None:
    """Go back to the best feasible point rather than end on a worse or an infeasible one."""
    is_last = (
        (s.cycle >= s.max_cycles)
        | s.exhausted
        | (s.max_evaluations - s.evaluations <= 2 * len(s.x))
    )
    lead = (
        s.best_values[0]
        - s.anchor_values[0]
        - 2
        * total(
            abs(
                s.next_multipliers
                * np.minimum(abs(s.best_values[1:]), ENOUGH * s.tolerance * s.scales[1:])
            )
        )
    )
    is_worse = s.is_done & (lead > negligible(s))
    is_lost = (s.setbacks >= _MOST_SETBACKS) & np.isfinite(s.best_values[0])
    s.is_done = s.is_done & ~is_worse
    s.exhausted = s.exhausted | (is_last & ~s.is_done & (s.cycle < s.max_cycles))
    if (goes_back := (is_worse | is_lost) & ~is_last).any():
        with s.only(goes_back) as part:
            _go_to(part, part.best, rounded(part.best_values, s.precision), goes_back[goes_back])
            part.restarts = part.restarts + 1
            part.radius, part.least_firmness = (
                1 / 16.0 ** np.minimum(part.restarts, 4),
                16 * part.least_firmness,
            )
            _plan(part, fit_model(part, part.anchor, part.anchor_values), part.best_values)
            part.is_done = ~goes_back[goes_back]
    if (ends_there := is_last & ~s.is_done & np.isfinite(s.best_values[0])).any():
        s.x, s.unrounded = (
            np.where(ends_there, s.best, s.x),
            np.where(ends_there, s.best_values, s.unrounded),
        )
        s.values, limits = rounded(s.unrounded, s.precision), slack_limits(s.multipliers, s.alpha)
        limits[: s.equalities] = np.inf
        s.C = np.minimum(s.values[1:], limits)


def has_run_away(s: Guarded) -> np.ndarray:
    is_far = abs(s.x - s.x0) > _RUNAWAY * np.maximum(s.first_size, s.initial_step)
    return (is_far.any(axis=0) & ~s.is_done) | (s.f0 > _OVERFLOWING)


GUARDED = SteeringScheme(steer, begin=begin, stop=review, runaway=has_run_away)
