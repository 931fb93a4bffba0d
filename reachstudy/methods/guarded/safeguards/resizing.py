"""Sizes that are left from far behind, and could feign a stop or a trap."""

import numpy as np

from reachstudy.engine.outcome import violations
from reachstudy.methods.guarded.models.program import Program, row_sums
from reachstudy.methods.guarded.safeguards.sizes import reaches_of, size_by_trial, terms_of
from reachstudy.methods.guarded.state import Model, State
from reachstudy.methods.guarded.tunables import CLEARLY, FAINT, NEGLIGIBLE, ROUGH, STALE, UNFELT


def resize(
    s: State, program: Program, model: Model, runs: np.ndarray, is_weary: np.ndarray
) -> np.ndarray:
    """Returns the runs that had any. A weary one is looked at only if a constraint is unmet."""
    given, is_open = (s, program, model), ~is_weary
    if is_weary.any():
        is_open[is_weary] = violation_shares(*given, runs[is_weary]) > ROUGH
    runs = runs[is_open]
    return runs[_reset_the_sizes(*given, runs) | _size_the_negligible(*given, runs)]


def _is_rounding(s: State, program: Program, model: Model, runs: np.ndarray) -> np.ndarray:
    """Each variable: it is tiny, and without all such, each function is much the same, or is 0."""
    x = s.at.x[runs]
    is_tiny = (abs(x) < UNFELT * s.sizes[runs]) & (s.lower[runs] <= 0) & (s.upper[runs] >= 0)
    own = runs[rows := np.flatnonzero((is_tiny & (x != 0)).any(axis=1))]
    if len(own):
        there = program.values(np.where(is_tiny, 0, x)[rows], own)[:, : program.functions]
        changes = abs(there - s.at.values[own, : program.functions])
        changes[:, 1:] += violations(there.T, program.pattern.equalities).T
        is_same = (there == 0) | (changes <= UNFELT * terms_of(s, program, model, own)[2])
        is_tiny[rows] &= is_same.all(axis=1)[:, None]
    return is_tiny & (is_tiny & (x != 0)).any(axis=1, keepdims=True)


def _reset_the_sizes(s: State, program: Program, model: Model, runs: np.ndarray) -> np.ndarray:
    """A size that is left from far behind hides the other variables. Says which runs had one."""
    (slopes, curvatures, terms), x = terms_of(s, program, model, runs), s.magnitudes(runs)
    own = np.maximum(x, reaches_of(slopes, curvatures, terms))
    own[_is_rounding(s, program, model, runs)] = np.inf
    if not program.is_exact:  # the other variables' curvatures may be from far behind too
        clear = CLEARLY**3 * s.step["noise"][runs, None]
        own = np.where(curvatures * np.square(x) > clear, x, own)
        # At a kink at 0 all sizes look alike, until the differences drown in the rounding.
        is_steep = program.is_kinked[runs, None] & (slopes[:, 0] > 0)
        # But from far off many kinks pass for noise, which must not keep the sizes large.
        ample = np.maximum(abs(s.at.values[runs, :1]), STALE * clear / CLEARLY**2)
        least = np.minimum(np.minimum(STALE * clear, ample) / slopes[:, 0], s.first_sizes[runs])
        own = np.where(is_steep, np.maximum(own, least), own)
    is_stale = (s.sizes[runs] > STALE * own) & (s.lower < s.upper)[runs] & (own > 0)
    s.sizes[runs] = np.where(is_stale, own, s.sizes[runs])
    return is_stale.any(axis=1)


def violation_shares(s: State, program: Program, model: Model, runs: np.ndarray) -> np.ndarray:
    """Each run's worst, of that constraint's own terms and whatever the sizes."""
    unmet = violations(s.at.values[runs, : program.functions].T, program.pattern.equalities).T
    shares = np.fmax.reduce(unmet / terms_of(s, program, model, runs)[2][:, 1:], 1, initial=0)
    return shares * ~_is_rounding(s, program, model, runs).any(axis=1)


def _shares(
    sizes: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """Each variable's largest of a function's terms, over these sizes."""
    changes = slopes * sizes[:, None]
    changes[:, 0] += curvatures * sizes * sizes
    return np.where(terms[..., None] > 0, changes / terms[..., None], 0).max(axis=1)


def is_negligible(s: State, program: Program, runs: np.ndarray) -> np.ndarray:
    """Each variable: it hardly counts, as after a start of 1e-9 for 0, and has room to.

    Without constraints or kinks, `look_far` tries such a one more surely.
    """
    is_tied = program.is_kinked[runs, None] | bool(s.alpha.size)
    found = s.priced_influences[runs] < NEGLIGIBLE * is_tied
    if found.any():
        found &= STALE * s.sizes[runs] < s.upper[runs] - s.lower[runs]
    return found


def _size_the_negligible(s: State, program: Program, model: Model, runs: np.ndarray) -> np.ndarray:
    """As if they had started at 0. Says which runs had one that has far to go."""
    is_tried, has_grown = is_negligible(s, program, runs), np.zeros(len(runs), bool)
    if not len(own := runs[rows := np.flatnonzero(is_tried.any(axis=1))]):
        return has_grown
    (slopes, curvatures, terms), is_tried = terms_of(s, program, model, own), is_tried[rows]
    # A constraint that only ties such variables to each other says nothing of their sizes.
    without = np.clip(np.where(is_tried, 0, s.at.x[own]), s.lower[own], s.upper[own])
    is_tie = 4 * row_sums(slopes * abs(s.at.x[own] - without)[:, None]) > terms
    is_tie &= program.values(without, own)[:, : program.functions] == 0
    terms[:, 1:] *= ~is_tie[:, 1:]
    before = s.sizes[own]
    s.sizes[own] = largest = np.where(is_tried, np.maximum(before, s.first_sizes[own]), before)
    shares = _shares(largest, slopes, curvatures, terms)
    size_by_trial(s, program, own, is_tried & (shares < NEGLIGIBLE), terms)
    has_grown[rows] = (is_larger := s.sizes[own] > STALE * largest).any(axis=1)
    s.first_sizes[own] = np.where(is_larger, s.sizes[own], s.first_sizes[own])
    s.sizes[own] = np.where(has_grown[rows, None], np.maximum(s.sizes[own], largest), before)
    return has_grown


def size_for_a_restart(s: State, program: Program, model: Model, runs: np.ndarray) -> None:
    """The way out of an infeasible trap may lie along a variable that no constraint yet feels."""
    slopes, curvatures, terms = terms_of(s, program, model, runs)
    terms[:, 0] = 0  # the objective has no say
    before = s.sizes[runs]
    is_faint = _shares(before, slopes, curvatures, terms) < FAINT
    size_by_trial(s, program, runs, is_faint & (s.lower < s.upper)[runs], terms)
    s.sizes[runs] = np.maximum(s.sizes[runs], before)
