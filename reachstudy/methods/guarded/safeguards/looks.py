"""Along the axes, far off or very near, where a better point may lie that no slope shows."""

import numpy as np

from reachstudy.engine.outcome import violations
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.directions import off_the_bounds
from reachstudy.methods.guarded.safeguards.domain import look_around
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.safeguards.plateaus import may_be_a_plateau, rises_like_a_power
from reachstudy.methods.guarded.state import State

_OUTWARD = np.outer(np.ldexp(1.0, tunables.LOOKS_OUTWARD), [1, -1]).ravel()
_INWARD = np.ldexp(1.0, tunables.LOOKS_INWARD)
_NEAR = np.outer(np.ldexp(1.0, tunables.LOOKS_NEAR), [1, -1]).ravel()


def look_far(s: State, program: Program, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each variable that no function feels. Says which runs have found a better point, and
    which are on a plateau: the variable makes no difference nearby, but does further off."""
    noise = tunables.CLEARLY * s.step["noise"][runs] / s.scales[runs, 0]
    units = np.where(s.at.x[runs] == 0, s.sizes[runs], np.minimum(s.sizes[runs], abs(s.at.x[runs])))
    influences = s.influences[runs] * np.square(units / s.sizes[runs])
    is_idle = (influences < np.maximum(noise, tunables.UNFELT)[:, None]) & (s.lower < s.upper)[runs]
    went, is_plateau = np.zeros((2, len(runs)), bool)
    for k in np.flatnonzero(is_idle.any(axis=0)).tolist():
        rows = np.flatnonzero(is_idle[:, k] & ~went)
        went[rows], is_flat = _look_along(s, program, runs[rows], k, units[rows, k, None])
        is_plateau[rows] |= is_flat
        rows = rows[~went[rows] & off_the_bounds(s, runs[rows]).any(axis=1)]
        if len(rows) and not s.alpha.size:
            went[rows] = _look_off_the_bounds(s, program, runs[rows], k, units[rows, k, None])
    # A model that has failed may return the same large numbers all around.
    if len(
        own := runs[rows := ~went & ~is_plateau & is_idle.any(axis=1) & ~influences.any(axis=1)]
    ):
        went[rows] = look_around(s, program, own, s.at.values[own, 0] - _floor(s, own))
        s.sizes[own] = np.maximum(s.sizes[own], s.magnitudes(own))
    return went, is_plateau


def look_near(s: State, program: Program, runs: np.ndarray) -> np.ndarray:
    """Beside each variable at 0, whose size may be so far too large that differences take all that
    it does for one kink. Says which runs have found a better point."""
    is_tried = (s.at.x[runs] == 0) & program.is_kinked[runs, None] & (not program.is_exact)
    went, equalities = np.zeros(len(runs), bool), program.pattern.equalities
    for k in np.flatnonzero(is_tried.any(axis=0)).tolist():
        own = runs[rows := is_tried[:, k] & ~went]
        x = s.at.x[own, None].repeat(len(_NEAR), axis=1)
        x[..., k] = np.clip(
            s.sizes[own, k, None] * _NEAR, s.lower[own, k, None], s.upper[own, k, None]
        )
        values, here = program.values(x, own), merit(s, own, s.at.values[own], equalities)
        gains = here[:, None] - merit(s, own, values, equalities)
        best = np.arange(len(own)), gains.argmax(axis=1)
        least = _least_gain(s, program, own)
        went[rows] = has_gone = s.go_to(own, x[best], values[best], gains[best] > least)
        s.sizes[own[has_gone], k], s.least_sizes[own[has_gone], k] = abs(x[best][has_gone, k]), 0
    return went


def look_for_a_way_out(s: State, program: Program, runs: np.ndarray) -> np.ndarray:
    """From an infeasible trap, along each variable that rests at 0: its square has no slope there.
    Says which runs have met their constraints, which must all be inequalities."""
    is_tried = abs(s.at.x[runs]) < tunables.SETTLED * s.first_sizes[runs]
    went = np.zeros(len(runs), bool)
    for k in np.flatnonzero(is_tried.any(axis=0)).tolist():
        own = runs[rows := is_tried[:, k] & ~went]
        values = program.values(x := _points(s, own, k, s.first_sizes[own, k, None]), own)
        holds = s.is_defined(values) & (values[..., 1 : program.functions] >= 0).all(axis=2)
        first = np.arange(len(own)), holds.argmax(axis=1)
        went[rows] = s.go_to(own, x[first], values[first], holds[first])
        s.sizes[own, k] = np.maximum(s.sizes[own, k], abs(s.at.x[own, k]))
    return went


def _points(s: State, runs: np.ndarray, k: int, units: np.ndarray) -> np.ndarray:
    centre = s.at.x[runs, k, None]
    tried = np.hstack([centre + units * _OUTWARD, centre * _INWARD])
    x = s.at.x[runs, None].repeat(tried.shape[1], axis=1)
    x[:, :, k] = np.clip(tried, s.lower[runs, k, None], s.upper[runs, k, None])
    return x


def _floor(s: State, runs: np.ndarray) -> np.ndarray:
    return 4 * tunables.NOISES * np.maximum(s.step["noise"][runs], s.step["floor"][runs])


def _least_gain(s: State, program: Program, runs: np.ndarray) -> np.ndarray:
    """Differences end only near a kink, and to go nearer would cost a variable its size."""
    is_near = program.is_kinked[runs] & (not program.is_exact)
    return np.maximum(_floor(s, runs), is_near * tunables.UNFELT * abs(s.at.values[runs, 0]))


def _look_along(
    s: State, program: Program, runs: np.ndarray, k: int, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Says which runs it has moved, and which are on a plateau."""
    x, here, equalities = _points(s, runs, k, units), s.at.values[runs], program.pattern.equalities
    values = program.values(x, runs)
    gains = merit(s, runs, here, equalities)[:, None] - merit(s, runs, values, equalities)
    unmet = violations(values[..., : program.functions].T, equalities).T
    gains[(unmet > tunables.FUNNEL * s.scales[runs, None, 1:]).any(axis=2)] = -np.inf

    floor, rises = _floor(s, runs), values[..., 0] - here[:, :1]
    is_same = abs(rises) <= floor[:, None]
    is_flat = is_same[:, :2].all(axis=1) & (~is_same & s.is_defined(values)).any(axis=1)
    best = np.arange(len(runs)), gains.argmax(axis=1)
    far = is_flat * tunables.FAR_GAIN * s.scales[runs, 0]
    least = np.maximum(_least_gain(s, program, runs), far)
    went, found = s.go_to(runs, x[best], values[best], gains[best] > least), x[best][:, k]
    if (is_flat := is_flat & ~went & may_be_a_plateau(s, program, runs, k)).any():
        looks = x[is_flat], rises[is_flat], floor[is_flat]
        is_flat[is_flat] = ~rises_like_a_power(s, program, runs[is_flat], *looks)
    s.sizes[runs, k] = np.where(went & (found != 0), abs(found), s.sizes[runs, k])
    return went, is_flat


def _look_off_the_bounds(
    s: State, program: Program, runs: np.ndarray, k: int, units: np.ndarray
) -> np.ndarray:
    """A peak whose height is held at 0 has an idle place; and at another, a height may pay.

    The looks have all the variables a little off their bounds. At the best, each is tried alone.
    """
    x, went = _points(s, runs, k, units), np.zeros(len(runs), bool)
    nudges = tunables.SETTLED * s.sizes[runs] * off_the_bounds(s, runs)
    nudges[:, k] = 0
    nudged = np.nan_to_num(program.values(x + nudges[:, None], runs)[..., 0], nan=np.inf)
    nudges *= (np.ptp(nudged, axis=1) > _floor(s, runs))[:, None]
    best = x[np.arange(len(runs)), nudged.argmin(axis=1)]
    for j in np.flatnonzero(nudges.any(axis=0)):
        own = runs[rows := (nudges[:, j] != 0) & ~went]
        tried = best[rows] + nudges[rows] * (np.arange(x.shape[2]) == j)
        values = program.values(tried, own)
        went[rows] = s.go_to(
            own, tried, values, values[:, 0] < s.at.values[own, 0] - _floor(s, own)
        )
    s.sizes[runs[went], k] = np.maximum(abs(best[went, k]), units[went, 0])
    return went
