"""Where the objective improves right up to the edge of its domain, as a root does at 0.

Across such an edge no model holds. Along it the functions are smooth, so each point is first moved
onto it, by bisection.
"""

import numpy as np

from reachstudy.methods.guarded import planning
from reachstudy.methods.guarded.model import fit_model
from reachstudy.methods.guarded.peak import Rows, find_peak
from reachstudy.methods.guarded.state import Guarded, is_defined, is_feasible, negligible

_LOOK = 2.0**-8  # of a size: how far off to look for the inward direction
_REACHES = 8, 2, 0.5  # times a point's distance from the anchor: how far off the edge may be
_BISECTIONS = 50  # to the last bits of a double
_MARGIN = 2.0**-50  # of a size, so that rounding cannot put a point beyond the edge
_WIDENING = 64  # under a root, the last bit of a point is the 26th of a value
_LEAST_RADIUS = 1 / 2  # to begin with, since the edge has shrunk it
_TRIES = 5  # of moves, the last in a region about as small as the first look


def plan_along_an_edge(s: Guarded) -> None:
    # Sizes shrink on the way to such an edge, but need not along it.
    size, s.size = s.size, np.maximum(s.size, s.broad_size / 2)
    n, axes = len(s.anchor), np.arange(len(s.anchor))
    sides = np.repeat(s.anchor[:, None], 2 * n, axis=1)
    sides[axes, axes] += _LOOK * s.size
    sides[axes, n + axes] -= _LOOK * s.size
    is_in = is_defined(s.probe(np.clip(sides, s.lower[:, None], s.upper[:, None])))
    has_room = (sides[axes, axes] < s.upper) & (sides[axes, n + axes] > s.lower)
    s.inward = (1.0 * is_in[:n] - is_in[n:]) * has_room * s.size
    wanted = s.inward.any(axis=0)
    _, on_edge = _onto_edge(s, s.anchor, wanted)
    within = s.probe(np.clip(s.anchor + _LOOK * _LOOK * s.inward, s.lower, s.upper), wanted)
    s.next_multipliers, s.firmness = 0 * s.next_multipliers, s.least_firmness
    if (is_drawn := planning.rise(s, on_edge) > planning.rise(s, within)).any():
        with s.only(is_drawn) as part:
            _follow(part, on_edge[:, is_drawn])
    s.size = np.where(s.has_move, s.size, size)


def _follow(s: Guarded, on_edge: np.ndarray) -> None:
    widening, s.widening = s.widening, _WIDENING * np.ones(len(s.run))
    model = fit_model(s, s.anchor, on_edge, lambda *given: _onto_edge(*given)[1])
    s.widening, is_open = widening, ~model.is_cut_off
    s.radius = np.maximum(s.radius, _LEAST_RADIUS)
    s.scales = np.vstack(
        [np.where(model.scales[0] > 0, model.scales[0], s.scales[0]), s.scales[1:]]
    )
    s.near_scales = np.vstack([s.scales[0], s.near_scales[1:]])
    rows = Rows(on_edge, model.gradients, model.hessians, s.scales, s.equalities)
    # Moving inward changes nothing here, so one of the variables that do is held.
    is_free = np.arange(len(s.anchor))[:, None] != (s.inward != 0).argmax(axis=0)
    for attempt in range(_TRIES):
        plan = {name: getattr(s, name) for name in planning.PLAN}
        low, high = planning.region(s, model.size, s.radius)
        peak = find_peak(rows, low * is_free, high * is_free, 0 * s.next_multipliers)
        planning.adopt(s, peak.move * model.size, peak.values, peak.multipliers)
        if not attempt:
            is_flat = (abs(s.gain) <= negligible(s, least=1)) & ~planning.is_held_back(s)
            s.is_done = is_open & is_flat & peak.is_settled & is_feasible(s)
        x, values = _onto_edge(s, planning.trial(s), is_open)
        shorter = np.minimum(s.radius, planning.length(s)) / planning.RADIUS_FACTOR
        s.move, s.probed, s.mismatch = x - s.anchor, values, 0 * s.gain
        s.has_move = planning.rise(s, values) > planning.POOR * s.gain
        planning.restore(s, plan, ~is_open)
        is_open = is_open & ~s.has_move & ~s.is_done
        s.radius = np.where(is_open, shorter, s.radius)


def _onto_edge(s: Guarded, points: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last defined point on the inward line through each, and its values; NaN if none is."""
    anchor, size, inward, lower, upper = (
        a[:, None] if points.ndim > 2 else a for a in (s.anchor, s.size, s.inward, s.lower, s.upper)
    )

    def at(distance: np.ndarray) -> np.ndarray:
        return np.clip(points + distance * inward, lower, upper)

    distance = np.maximum(abs((points - anchor) / size).max(axis=0), _LOOK)
    inner = outer = np.full(distance.shape, np.nan)
    for reach in _REACHES:
        inner = np.where(is_defined(s.probe(at(reach * distance), wanted)), reach * distance, inner)
        outer = np.where(
            is_defined(s.probe(at(-reach * distance), wanted)), outer, -reach * distance
        )
    is_between = np.isfinite(inner + outer)
    wanted = wanted & is_between.reshape(-1, len(wanted)).all(axis=0)
    for _ in range(_BISECTIONS * wanted.any()):
        is_in = is_defined(s.probe(at(middle := (inner + outer) / 2), wanted))
        inner, outer = np.where(is_in, middle, inner), np.where(is_in, outer, middle)
    return at(inner + _MARGIN), s.probe(at(inner + _MARGIN), wanted)
