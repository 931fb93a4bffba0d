"""Where one quadratic cannot follow a function: on a kink.

The model is fitted a little way off, where the function is smooth. Wherever its peak turns out
worse than it said, the smooth piece that holds there is added, as in a bundle method.
"""

from typing import NamedTuple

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
    last_bits,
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
_FIRST_RADIUS, _WIDEST_RADIUS = 1 / 16, 4  # the least to begin with, as the kink has shrunk it
_TELLING_RADIUS = 2.0**-8  # the least offset: in a smaller region, no gain proves nothing
_LAST_RADIUS = 2.0**-20  # about the width of a slope's differences, with their offset
_LEAST_PROGRESS = 1 / 16  # of the near scale: forward differences cannot confirm a finer stop
_WORTH_A_PIECE = 1 / 64  # of the worst shortage: a function that misses by less needs none
_SPIKE = 4  # times the change that a model allows over its offset
_SAME = 2.0**-10  # of a move: a piece that changed it less did not help, so the region must shrink
_FINEST = 2.0**-13  # of a scale: slopes from fine differences allow no smaller near scale
_CONFIRMATIONS = 3  # each from another side of the kink


def plan_roughly(s: Guarded, failed: Model) -> None:
    model, point, is_found = _model_nearby(s, failed)
    # Rough on every side: that is noise.
    widen(s, ~is_found & ~failed.is_cut_off)
    s.radius, s.is_kinked = np.maximum(s.radius, _FIRST_RADIUS), np.zeros(len(s.run), bool)
    s.confirmations = s.confirmations * is_found
    if is_found.any():
        with s.only(is_found) as part:
            _plan_with_a_bundle(part, model.of(is_found), point[:, is_found])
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
                ~model.is_unresolved.any(axis=0) & (gap <= _SPIKE * distance * model.scales[0])
            )
            if is_found.all():
                return model, point, is_found
    return model, point, is_found


class _Notes(NamedTuple):
    """What one round of a bundle leaves to the next."""

    allowed: np.ndarray  # a gain that is too small to go on for
    is_met: np.ndarray  # the anchor is feasible
    is_stationary: np.ndarray
    doubts: np.ndarray  # slopes in a row that disagreed
    last_move: np.ndarray


def _plan_with_a_bundle(s: Guarded, model: Model, point: np.ndarray) -> None:
    take_scales(s, model)
    s.near_scales = np.maximum(s.near_scales, _FINEST * s.scales)
    none = np.zeros(len(s.run), int)
    allowed, no_move = negligible(s, _LEAST_PROGRESS), np.full(s.x.shape, np.inf)
    notes = _Notes(allowed, is_feasible(s), none > 0, none, no_move)
    is_stationary, doubts = _make_rounds(s, Bundle(s, model, point), notes)
    size = s.size
    resize(s, model)
    # Or a quartic, which looks the same at every size, would be followed down for ever.
    s.size = np.where(is_stationary & ~s.is_kinked, np.maximum(size, s.size), s.size)
    widen(s, doubts >= _MOST_DOUBTS)
    s.confirmations = (s.confirmations + 1) * is_stationary
    s.is_done, s.is_kinked = s.confirmations >= _CONFIRMATIONS, s.is_kinked | is_stationary
    s.has_move = s.has_move | is_stationary


def _make_rounds(
    s: Guarded, bundle: Bundle, notes: _Notes, first: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Aim, probe, and add a piece. Returns where the anchor is stationary, and the doubts."""
    allowed, is_met, is_stationary, doubts, last_move = notes
    is_open = np.ones(len(s.run), bool)
    for turn in range(first, _FEWEST_ROUNDS + _ROUNDS_EACH * len(s.x)):
        if 2 * is_open.sum() <= len(is_open):  # the others would only cost time
            notes = _Notes(allowed, is_met, is_stationary, doubts, last_move)
            with s.only(is_open) as part:
                own = _Notes(*(note[..., is_open] for note in notes))
                ended = _make_rounds(part, bundle.of(is_open), own, turn)
            is_stationary[is_open], doubts[is_open] = ended
            break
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
        is_sure = is_open & is_settled & (radius > _TELLING_RADIUS) & ~(found > allowed)
        is_stationary = is_stationary | (is_sure & is_small & is_met)
        is_realised = s.has_move & (found > planning.GOOD * s.gain)
        grows = is_open & is_realised & is_held_back
        is_failing = is_open & ~is_stationary & ~is_realised
        planning.restore(s, plan, ~is_open | (plan["has_move"] & ~s.has_move))
        s.radius = np.where(grows, planning.RADIUS_FACTOR * radius, radius)
        is_open = (is_failing | (grows & (radius < _WIDEST_RADIUS))) & ~s.exhausted
        if not (is_open := is_open & (radius > _LAST_RADIUS) & (doubts < _MOST_DOUBTS)).any():
            break
        shortages = bundle.both_ways(predicted - values) / bundle.scales
        is_short = shortages > _WORTH_A_PIECE * np.fmax.reduce(shortages, initial=0)
        wanted = is_open & is_failing & is_new & is_short
        wanted[1:] &= bundle.both_ways(values)[1:] < 0
        is_added, is_doubtful = _add_piece(s, bundle, tried, wanted)
        doubts = np.where(is_added, 0, doubts + is_doubtful)
        s.radius = np.where(is_open & is_failing & ~is_added, shorter, s.radius)
    return is_stationary, doubts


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
    allowed = _STRAIGHT * s.scales * (width / s.size).max(axis=0)
    is_sound = (error <= allowed + last_bits(s) * abs(found[:, -1])).all(axis=0)
    slopes = rises[:, :-1] * np.where(stepped == x, 0.0, s.size / (stepped - x))
    return x, found[:, -1], slopes, is_sound
