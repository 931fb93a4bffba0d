"""Each variable's size: from the start and the box at first, and then from what is measured."""

import numpy as np

from reachstudy.compiler.fusion import fused
from reachstudy.engine.state import total
from reachstudy.methods.guarded.model import MOST_BEND, Model, fit_model
from reachstudy.methods.guarded.state import NEAREST, Guarded, rounding

_MOST_CORRECTIONS = 5  # of a first guess, each by _CORRECTION: enough for 1e15 either way
_CORRECTION = 1024  # less than the span from a variable that is not felt to one not resolved
_MOST_WIDENING = 4096  # by then the differences span a good part of a size
_TREND = 2.0**-15  # of the change over a size: less than that between two points of a model
_MOST_CHANGE = 16  # in a cycle, so that one misleading model does little harm
_STEPS_IN_A_SIZE = 5  # so that the default `step` gives a size of 1
_GOOD_BEND = 8  # at which a model still holds over a good part of a size
_FAIR_SHARE = 1 / 8  # of some function's largest effect, that each variable should have
_ALONE = 1 - 2.0**-20  # of a function's scale: the rest is the differences' rounding
_MOST_DOMINANCE = 2.0**16  # of one variable's curvature over another's effect


def first_sizes(s: Guarded, x: np.ndarray) -> np.ndarray:
    """Only a variable that starts at 0 with no box leaves nothing to go by."""
    width = np.broadcast_to(s.upper - s.lower, x.shape)
    guess = np.where(
        x != 0, abs(x), np.where(np.isfinite(width), width, _STEPS_IN_A_SIZE * s.initial_step)
    )
    return np.where(width > 0, np.minimum(guess, width), 1.0)


def corrected_model(s: Guarded, model: Model, corrections: int = _MOST_CORRECTIONS) -> Model:
    """Fit it again with other sizes, where a variable is not felt or not resolved.

    On a kink or a plateau no size helps, and the first one stands.
    """
    misfit = model.is_unresolved | (model.is_unfelt & (s.size < s.upper - s.lower))
    if not (chosen := misfit.any(axis=0)).any() or not corrections:
        return model
    with s.only(chosen) as part:
        old, scales = model.of(chosen), part.scales
        factor = np.where(
            old.is_unfelt, _CORRECTION, np.where(old.is_unresolved, 1 / _CORRECTION, 1)
        )
        part.size = _within_box(part, old.size * factor)
        new = fit_model(part, part.anchor, part.anchor_values)
        new = corrected_model(part, new, corrections - 1)
        is_failure = (new.is_unfelt | new.is_unresolved) & (new.size != old.size)
        # What is smaller than the trend between two of the old points is noise.
        trend, change = abs(old.gradients[0]), new.effects[0]
        is_ripple = (_MOST_CHANGE * trend * new.size / old.size < change) & (
            change <= _TREND * trend
        )
        is_failure |= is_ripple & (new.size < old.size)
        part.size, part.scales = np.where(is_failure, old.size, new.size), scales
        if corrections == _MOST_CORRECTIONS and is_failure.any():
            with part.only(again := is_failure.any(axis=0)) as rest:
                new = new.updated(again, fit_model(rest, rest.anchor, rest.anchor_values))
    return model.updated(chosen, new)


def _within_box(s: Guarded, size: np.ndarray) -> np.ndarray:
    return np.where(s.lower < s.upper, np.minimum(size, s.upper - s.lower), 1.0)


@fused
def take_scales(s: Guarded, model: Model) -> None:
    """A function that does not change keeps its scale, or is measured by its value."""
    nearness = (
        np.maximum(np.minimum(abs(s.anchor), model.size), NEAREST * s.first_size) / model.size
    )
    slopes = abs(model.gradients)
    near = total(((slopes + (model.effects - slopes) * nearness) * nearness).swapaxes(0, 1))
    is_flat = ~(model.scales > 0)
    s.scales = np.where(is_flat, s.scales, model.scales)
    s.largest_scale = np.maximum(s.largest_scale, model.scales[0])
    s.near_scales = np.where(is_flat, s.scales * NEAREST, near)


def revive(s: Guarded, model: Model) -> None:
    """A variable whose size has shrunk until no function feels it was lost in noise."""
    is_lost = model.is_unfelt & (
        _MOST_CHANGE * s.size < np.minimum(abs(s.anchor), s.upper - s.lower)
    )
    s.size, s.is_done = (
        np.where(is_lost, _within_box(s, abs(s.anchor)), s.size),
        s.is_done & ~is_lost.any(axis=0),
    )
    widen(s, is_lost.any(axis=0))


def widen(s: Guarded, chosen: np.ndarray) -> None:
    """Wider differences see through noise."""
    s.widening = np.where(chosen, np.minimum(_MOST_CHANGE * s.widening, _MOST_WIDENING), s.widening)


@fused
def resize(s: Guarded, model: Model) -> None:
    """Idle variables grow, and those that bend or dominate shrink."""
    largest = model.effects.max(axis=1, keepdims=True)
    # A constraint on one variable says nothing of how it compares with the others.
    is_lone = largest[1:] > _ALONE * model.scales[1:, None]
    largest[1:] = np.where(is_lone, np.inf, largest[1:])
    share = np.fmax.reduce(model.effects / largest, axis=0)
    curved = np.fmax.reduce((model.effects - abs(model.gradients)) / largest, axis=0)
    fair = np.minimum(_FAIR_SHARE / share, np.sqrt(_FAIR_SHARE / abs(curved)))
    fair = np.minimum(fair, _MOST_CHANGE * np.maximum(s.broad_size, abs(s.anchor)) / model.size)
    factor = np.where(share > 0, np.maximum(fair, 1), 1.0)
    factor = np.where(
        model.is_unfelt, 1.0, np.maximum(factor, np.minimum(abs(s.anchor) / model.size, 2))
    )
    # A size far beyond the value was taken from a start that is now far behind.
    is_stale = (model.size > _MOST_CHANGE * abs(s.anchor)) & (share > 2 * _FAIR_SHARE)
    factor = np.where(is_stale & (s.cycle > 0), np.sqrt(_FAIR_SHARE / share), factor)
    factor = np.minimum(factor, _against_dominance(s, model))
    room = _GOOD_BEND / model.bends
    factor = np.where((model.bends > MOST_BEND).any(axis=0), np.minimum(factor, 1), factor)
    factor = np.minimum(factor, np.minimum(room, np.sqrt(room)))
    s.size = _within_box(s, model.size * np.clip(factor, 1 / _MOST_CHANGE, _MOST_CHANGE))
    s.broad_size = np.maximum(s.broad_size, np.minimum(s.size, abs(s.anchor)))


def _against_dominance(s: Guarded, model: Model) -> np.ndarray:
    """For a variable of 6e9 that matters to 1e3, whose curvature would hide all others' effects."""
    axes, slopes = np.arange(len(model.size)), abs(model.gradients[0])
    curvatures = abs(model.hessians[0, axes, axes])
    effects = np.where(curvatures + slopes > 0, curvatures + slopes, np.inf)
    enough = _MOST_DOMINANCE * np.maximum(effects.min(axis=0), _MOST_DOMINANCE**2 * rounding(s))
    room = np.maximum(np.sqrt(enough / curvatures), _MOST_CHANGE * slopes / curvatures)
    return np.where(room > 0, room, np.inf)
