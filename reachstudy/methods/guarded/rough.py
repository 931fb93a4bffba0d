"""Where one quadratic cannot follow a function: on a kink.

The model is fitted a little way off, where the function is smooth. Wherever its peak turns out
worse than it said, the smooth piece that holds there is added, as in a bundle method.
"""

import numpy as np

from reachstudy.engine.state import total
from reachstudy.methods.guarded import planning
from reachstudy.methods.guarded.bundle import Bundle
from reachstudy.methods.guarded.model import Model, fit_model, grain
from reachstudy.methods.guarded.sizing import resize, take_scales, widen
from reachstudy.methods.guarded.state import (
    Guarded,
    inside,
    is_feasible,
    negligible,
    rounding,
    scattered,
)

_OFFSETS = (2.0**-8, 2.0**-7, 2.0**-5, 2.0**-3)  # in sizes; each is tried both ways
_SLOPE_OFFSET = 64  # in widths of a slope's differences, so that they seldom straddle the kink
_STRAIGHT = 2.0**-10  # of a function's scale: how far those may disagree with one more
_MOST_DOUBTS = 3  # slopes in a row that disagree, which is noise
_KINK = 16  # times the square of the distance: more than a smooth slope departs from its model
_MOST_VARIABLES_CURVED = 20  # with more, a piece takes the first model's curvature
_ROUNDS_EACH, _FEWEST_ROUNDS = 6, 12  # for each variable: a vertex needs a piece for each
_LEAST_RADIUS, _WIDEST_RADIUS = 1 / 16, 4
_SAME = 2.0**-10  # of a move: a piece that changed it less did not help, so the region must shrink
_REALISED = 0.9  # of the predicted gain
_FINEST = 2.0**-13  # of a scale: slopes from fine differences allow no smaller near scale
_CONFIRMATIONS = 3  # each from another side of the kink


def plan_roughly(s: Guarded, failed: Model) -> None:
    model, point, is_found = _model_nearby(s, failed)
    # Rough on every side: that is noise.
    widen(s, ~is_found & ~failed.is_cut_off)
    s.radius, s.is_kinked = np.maximum(s.radius, _LEAST_RADIUS), np.zeros(len(s.run), bool)
    s.confirmations = s.confirmations * is_found
    if is_found.any():
        with s.only(is_found) as part:
            _add_pieces(part, model.of(is_found), point[:, is_found])
    s.is_done = s.is_done & ~failed.is_cut_off


def _model_at(s: Guarded, x: np.ndarray, wanted: np.ndarray, others: Model) -> Model:
    with s.only(wanted) as part:
        return others.updated(wanted, fit_model(part, x[:, wanted], part.probe(x[:, wanted])))


def _model_nearby(s: Guarded, model: Model) -> tuple[Model, np.ndarray, np.ndarray]:
    point, is_found = s.anchor, np.zeros(len(s.run), bool)
    for distance in _OFFSETS:
        offset = distance * s.size * scattered(s, ~is_found)
        for sign in (1, -1):
            point = np.where(is_found, point, inside(s, s.anchor, sign * offset))
            model = _model_at(s, point, ~is_found, model)
            # On a spike, a model from beside it says nothing.
            gap = s.anchor_values[0] - model.values[0] - rounding(s)
            is_found = is_found | (
                ~model.is_unresolved.any(axis=0) & (gap <= 4 * distance * model.scales[0])
            )
            if is_found.all():
                return model, point, is_found
    return model, point, is_found


def _add_pieces(s: Guarded, model: Model, point: np.ndarray) -> None:
    take_scales(s, model)
    s.near_scales = np.maximum(s.near_scales, _FINEST * s.scales)
    bundle, is_open = Bundle(s, model, point), np.ones(len(s.run), bool)
    allowed, is_met, is_stationary = negligible(s, least=1 / 16), is_feasible(s), ~is_open
    doubts, last_move = np.zeros(len(s.run), int), np.full(s.x.shape, np.inf)
    for turn in range(_FEWEST_ROUNDS + _ROUNDS_EACH * len(s.x)):
        plan, radius = {name: getattr(s, name) for name in planning.PLAN}, s.radius
        predicted, is_settled = bundle.aim(s)
        is_held_back = planning.is_held_back(s)
        is_new = abs((s.move - last_move) / s.size).max(axis=0) > _SAME * planning.length(s)
        last_move, is_new = s.move, is_new | (abs(s.gain) < _FINEST * s.scales[0])
        is_small = abs(s.gain) / np.where(is_held_back, np.minimum(radius, 1), 1) <= allowed
        if not turn:  # beside a peak as flat as a quartic's, all that it promises is its own error
            is_small |= (abs(s.gain) <= bundle.lift) & ~is_held_back
        s.probed = values = s.probe(tried := planning.trial(s), is_open)
        found, shorter = planning.rise(s, values), np.fmin(planning.length(s), radius) / 2
        s.mismatch, s.has_move = found - s.gain, (found > 0) & planning.keeps_near(s, values)
        is_sure = is_open & is_settled & (radius > _LEAST_RADIUS**2) & ~(found > allowed)
        is_stationary = is_stationary | (is_sure & is_small & is_met)
        is_realised = s.has_move & (found > _REALISED * s.gain)
        grows, is_failing = (
            is_open & is_realised & is_held_back,
            is_open & ~is_stationary & ~is_realised,
        )
        planning.restore(s, plan, ~is_open | (plan["has_move"] & ~s.has_move))
        s.radius = np.where(grows, 4 * radius, radius)
        is_open = (is_failing | (grows & (radius < _WIDEST_RADIUS))) & ~s.exhausted
        if not (is_open := is_open & (radius > _LEAST_RADIUS**5) & (doubts < _MOST_DOUBTS)).any():
            break
        # A piece is worth its cost where a function falls short by a part of the worst shortage.
        shortages = bundle.both_ways(predicted - values) / bundle.scales
        wanted = (
            is_open & is_failing & is_new & (shortages > np.fmax.reduce(shortages, initial=0) / 64)
        )
        wanted[1:] &= bundle.both_ways(values)[1:] < 0
        is_added, is_doubtful = _add_piece(s, bundle, tried, wanted)
        doubts = np.where(is_added, 0, doubts + is_doubtful)
        s.radius = np.where(is_open & is_failing & ~is_added, shorter, s.radius)
    size = s.size
    resize(s, model)
    # Or a quartic, which looks the same at every size, would be followed down for ever.
    s.size = np.where(is_stationary & ~s.is_kinked, np.maximum(size, s.size), s.size)
    widen(s, doubts >= _MOST_DOUBTS)
    s.confirmations = (s.confirmations + 1) * is_stationary
    s.is_done, s.is_kinked = s.confirmations >= _CONFIRMATIONS, s.is_kinked | is_stationary
    s.has_move = s.has_move | is_stationary


def _add_piece(
    s: Guarded, bundle: Bundle, near: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns where one was added, and where the slopes were in doubt."""
    point, values, slopes, is_sound = _slopes(s, near, wanted.sum(axis=0) > 0)
    is_doubtful, wanted = (
        wanted.any(axis=0) & ~is_sound & np.isfinite(total(values)),
        wanted & is_sound,
    )
    turns = np.nan_to_num((slopes - bundle.lowest_slopes(s, point)) / s.scales[:, None])
    turns = bundle.both_ways(turns) * wanted[:, None]
    distance = abs((point - bundle.centre) / s.size).max(axis=0)
    sharpness = abs(turns).max(axis=(0, 1))
    s.is_kinked = s.is_kinked | (sharpness > _KINK * distance * distance)
    curved = bundle.model
    if (sharpness > 0).any() and len(point) <= _MOST_VARIABLES_CURVED:
        # Its curvature, from further into the new piece.
        offset = -_OFFSETS[1] * s.size * total(turns) / np.where(sharpness > 0, sharpness, 1)
        curved = _model_at(s, np.clip(point + offset, s.lower, s.upper), sharpness > 0, curved)
    hessians = np.where(curved.is_unresolved.any(axis=0), bundle.model.hessians, curved.hessians)
    bundle.add(s, point, (values, slopes, hessians), wanted)
    return wanted.any(axis=0), is_doubtful


def _slopes(s: Guarded, near: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
    """A point just off another; its values and forward differences; and whether one more agrees."""
    width = s.widening * s.widening * np.sqrt(grain(s, near, s.anchor_values))
    width = np.minimum(width, _OFFSETS[0] / _SLOPE_OFFSET) * s.size
    x = inside(s, near, _SLOPE_OFFSET * width * scattered(s, wanted))
    points, axes = np.repeat(x[:, None], len(x) + 2, axis=1), np.arange(len(x))
    points[axes, axes] = points[:, -2] = stepped = inside(s, x, width)
    found = s.probe(points, wanted)
    rises = found[:, :-1] - found[:, -1:]
    error = abs(rises[:, -1] - total(rises[:, :-1].swapaxes(0, 1)))
    is_sound = (
        error
        <= _STRAIGHT * s.scales * (width / s.size).max(axis=0)
        + 2.0 ** (4 - s.precision) * abs(found[:, -1])
    ).all(axis=0)
    return (
        x,
        found[:, -1],
        rises[:, :-1] * np.where(stepped == x, 0.0, s.size / (stepped - x)),
        is_sound,
    )
