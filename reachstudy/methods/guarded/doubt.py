"""Looking around a point before the run stops there."""

from collections.abc import Iterator

import numpy as np

from reachstudy.compiler.fusion import fused
from reachstudy.methods.guarded import planning
from reachstudy.methods.guarded.model import Model, fit_model
from reachstudy.methods.guarded.sizing import take_scales
from reachstudy.methods.guarded.state import Guarded, rounding, scattered, shortfall

_WIDE, _CLOSE = 1 / 4, 1 / 32  # radii, in sizes: to leave a plain, and to where the model is true
_TILT = 2.0**-10  # of the objective's scale: enough to cross a plain, too little to climb
_FAINT_TILT = _TILT**2  # so that sliding off a ridge does not cost more than a gentle way up gains


def look_around(s: Guarded, model: Model, allowed: np.ndarray) -> None:
    """A flat point or a saddle is an optimum only if tilting the model leads to nothing better."""
    s.firmness = s.least_firmness
    hill = model._replace(gradients=model.gradients.copy(), hessians=model.hessians.copy())
    axes = np.arange(len(s.anchor))
    level = model.gradients[0], model.hessians[0, axes, axes]
    for direction, radius, height in _looks(s):
        hill.gradients[0], hill.hessians[0, axes, axes] = _tilted(
            s, *level, model.size, direction, radius, height
        )
        move = planning.peak_of(s, hill, radius).move * model.size
        values = s.probe(np.clip(s.anchor + move, s.lower, s.upper), s.is_done)
        _escape_if_better(s, move, values, allowed, radius)


def _looks(s: Guarded) -> Iterator[tuple[np.ndarray, float, float]]:
    """Scattered directions are tried both ways, so that one has a part along any single way up."""
    inward = np.where(s.anchor < s.upper, 1.0, -1.0)
    yield from ((direction, _WIDE, _TILT) for direction in (inward, np.sign(s.move), -inward))
    for radius, height in ((_WIDE, _TILT), (_CLOSE, _TILT), (_WIDE, _FAINT_TILT)):
        yield (direction := scattered(s, s.is_done)), radius, height
        yield -direction, radius, height


@fused
def _tilted(
    s: Guarded,
    slopes: np.ndarray,
    curvatures: np.ndarray,
    size: np.ndarray,
    direction: np.ndarray,
    radius: float,
    height: float,
) -> tuple[np.ndarray, np.ndarray]:
    """By a hill whose top is one radius away. It is low, so a true peak keeps the move short."""
    tilt = height * np.maximum(s.largest_scale, s.scales[0]) + rounding(s) / _TILT**2
    return slopes + tilt * direction, curvatures - tilt * size / (radius * s.size)


@fused
def _escape_if_better(
    s: Guarded, move: np.ndarray, values: np.ndarray, allowed: np.ndarray, radius: float
) -> None:
    found = planning.rise(s, values)
    is_better = (found > allowed) & (shortfall(s, values, s.scales) < radius * radius * radius)
    s.move, s.gain = np.where(is_better, move, s.move), np.where(is_better, found, s.gain)
    s.probed, s.mismatch = np.where(is_better, values, s.probed), np.where(is_better, 0, s.mismatch)
    s.escapes = s.escapes + is_better
    s.has_move, s.is_done = s.has_move | is_better, s.is_done & ~is_better


def look_further(s: Guarded, share: np.ndarray | float, allowed: np.ndarray) -> None:
    """Near an inflection or in a ripple of noise, sizes shrink until no look reaches out."""
    if not s.is_done.any():
        return
    broad = np.minimum(np.maximum(s.broad_size, abs(s.anchor)), s.upper - s.lower) / 2
    if (has_shrunk := s.is_done & (s.size < share * broad).any(axis=0)).any():
        with s.only(has_shrunk) as part:
            near = {name: getattr(part, name) for name in ("size", "scales", "near_scales")}
            part.size = np.maximum(part.size, broad[:, has_shrunk])
            take_scales(part, model := fit_model(part, part.anchor, part.anchor_values))
            look_around(part, model, allowed[has_shrunk])
            planning.restore(part, near, part.is_done)
