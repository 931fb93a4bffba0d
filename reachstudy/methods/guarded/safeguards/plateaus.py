"""Tells a plateau, as in an exponential's tail, from a stretch that is truly flat."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.state import State

_BISECTIONS = 64


def may_be_a_plateau(s: State, program: Program, runs: np.ndarray, k: int) -> np.ndarray:
    """Noise makes anything look flat, and constraints or kinks often hold a variable at 0."""
    magnitude = abs(s.at.values[runs, 0]) + s.scales[runs, 0]
    is_off_zero = abs(s.at.x[runs, k]) > tunables.SETTLED * s.first_sizes[runs, k]
    is_quiet = s.step["noise"][runs] <= tunables.ROUGH * magnitude
    is_unheld = ~program.is_kinked[runs] & (not s.alpha.size)
    return is_quiet & (is_off_zero | is_unheld)


def rises_like_a_power(
    s: State,
    program: Program,
    runs: np.ndarray,
    looks: np.ndarray,
    rises: np.ndarray,
    floor: np.ndarray,
) -> np.ndarray:
    """The objective, towards the nearest look that differs clearly: as past a hinge, or in x^4.

    Bisection finds its slope there. A k-th power is 0 within k times its value over its slope.
    """
    centre, here, clear = s.at.x[runs], s.at.values[runs, 0], tunables.CLEARLY**2
    distances = abs(looks - centre[:, None]).max(axis=2)
    distances[~(abs(rises) > clear * floor[:, None])] = np.inf
    nearest = np.arange(len(runs)), distances.argmin(axis=1)
    ways, is_open = looks[nearest] - centre, np.isfinite(distances[nearest]) & (rises[nearest] > 0)
    floor = np.maximum(floor, rises[nearest] / clear**2)  # that of an objective of 0 may be 0
    shares, bracket = np.outer([0.0, 1.0], is_open), np.outer([0.0, 1.0], rises[nearest])

    def rise_at(share: np.ndarray, rows: np.ndarray) -> np.ndarray:
        points = centre[rows] + share[:, None] * ways[rows]
        return program.values(points, runs[rows])[:, 0] - here[rows]

    for _ in range(_BISECTIONS):
        if not len(rows := np.flatnonzero(is_open & ~(bracket[1] < 2 * bracket[0]))):
            break
        rise = rise_at(middle := shares[:, rows].mean(axis=0), rows)
        side = np.where(rise < clear * floor[rows], 0, 1)
        shares[side, rows], bracket[side, rows] = middle, rise
    found = is_open & (bracket[1] < 2 * bracket[0])
    (inner, outer), (less, more) = shares[:, found], bracket[:, found]
    foot = inner - tunables.HIGHEST_POWER * less * (outer - inner) / (more - less)
    found[found] = abs(rise_at(np.maximum(foot, 0), np.flatnonzero(found))) <= floor[found]
    return found
