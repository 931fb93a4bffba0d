"""Far along idle variables, where a better point may lie that no slope shows."""

import numpy as np

from reachstudy.engine.outcome import violations
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.state import State

_OUTWARD = np.outer(np.ldexp(1.0, tunables.LOOKS_OUTWARD), [1, -1]).ravel()
_INWARD = np.ldexp(1.0, tunables.LOOKS_INWARD)


def look_far(s: State, program: Program, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each variable that no function feels. Says which runs have found a better point, and
    which are on a plateau: the variable makes no difference nearby, but does further off."""
    noise = tunables.CLEARLY * s.step["noise"][runs] / s.scales[runs, 0]
    spans = np.where(s.at.x[runs] == 0, s.sizes[runs], np.minimum(s.sizes[runs], abs(s.at.x[runs])))
    influences = s.influences[runs] * np.square(spans / s.sizes[runs])
    is_idle = (influences < np.maximum(noise, tunables.UNFELT)[:, None]) & (s.lower < s.upper)[runs]
    went, is_plateau = np.zeros((2, len(runs)), bool)
    for k in np.flatnonzero(is_idle.any(axis=0)).tolist():
        rows = np.flatnonzero(is_idle[:, k] & ~went)
        is_credible = _may_be_a_plateau(s, program, runs[rows], k)
        went[rows], is_flat = _look_along(s, program, runs[rows], k, spans[rows, k, None])
        is_plateau[rows] |= is_flat & is_credible
    return went, is_plateau


def _may_be_a_plateau(s: State, program: Program, runs: np.ndarray, k: int) -> np.ndarray:
    """Noise makes anything look flat, and constraints or kinks often hold a variable at 0."""
    magnitude = abs(s.at.values[runs, 0]) + s.scales[runs, 0]
    is_off_zero = abs(s.at.x[runs, k]) > tunables.SETTLED * s.first_sizes[runs, k]
    is_quiet = s.step["noise"][runs] <= tunables.ROUGH * magnitude
    is_unheld = ~program.is_kinked[runs] & (not s.alpha.size)
    return is_quiet & (is_off_zero | is_unheld) & (not program.has_hinges)


def _is_a_trough(rises: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Where it is first clear of the rounding, it has risen alike on both sides, as x^4 does."""
    pairs = rises[:, : len(_OUTWARD)].reshape(-1, len(_OUTWARD) // 2, 2)
    is_clear = ~(abs(pairs) <= tunables.CLEARLY**2 * floor[:, None, None]).any(axis=2)
    first = pairs[np.arange(len(pairs)), is_clear.argmax(axis=1)]
    return is_clear.any(axis=1) & (2 * first.min(axis=1) > first.max(axis=1))


def _look_along(
    s: State, program: Program, runs: np.ndarray, k: int, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Says which runs it has moved, and for which the objective is flat only nearby."""
    centre, here, equalities = s.at.x[runs, k, None], s.at.values[runs], program.pattern.equalities
    tried = np.hstack([centre + spans * _OUTWARD, centre * _INWARD])
    x = s.at.x[runs, None].repeat(tried.shape[1], axis=1)
    x[:, :, k] = np.clip(tried, s.lower[runs, k, None], s.upper[runs, k, None])
    values = program.values(x, runs)
    gains = merit(s, runs, here, equalities)[:, None] - merit(s, runs, values, equalities)
    unmet = violations(values[..., : program.functions].T, equalities).T
    gains[(unmet > tunables.FUNNEL * s.scales[runs, None, 1:]).any(axis=2)] = -np.inf

    floor = 4 * tunables.NOISES * np.maximum(s.step["noise"][runs], s.step["floor"][runs])
    is_same = abs(values[..., 0] - here[:, :1]) <= floor[:, None]
    is_flat = is_same[:, :2].all(axis=1) & (~is_same & s.is_defined(values)).any(axis=1)
    is_at_zero = abs(centre[:, 0]) <= tunables.SETTLED * s.first_sizes[runs, k]
    is_flat &= ~(is_at_zero & _is_a_trough(values[..., 0] - here[:, :1], floor))
    best = np.arange(len(runs)), gains.argmax(axis=1)
    least = np.maximum(floor, is_flat * tunables.FAR_GAIN * s.scales[runs, 0])
    went, found = s.go_to(runs, x[best], values[best], gains[best] > least), x[best][:, k]
    s.sizes[runs, k] = np.where(went & (found != 0), abs(found), s.sizes[runs, k])
    return went, is_flat
