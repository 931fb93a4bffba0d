"""A variable at 0 has only a guess for its size, which may be so far too large that differences
leap over all that it does: into an overflow, over many waves, or onto an asymptote."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.scatter import direction, inside
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import CUT, MOST_GUESSES, WIDTH


def cut_the_guesses(s: State, program: Program) -> None:
    """Until the functions are smooth over a difference, or show only their noise. A guess stands
    if they never do, as at a root's 0."""
    is_zero = (s.at.x == 0) & (s.lower < s.upper) & s.is_defined(s.at.values)[:, None]
    if not len(runs := np.flatnonzero(is_zero.any(axis=1))):
        return
    floors, axes = tunables.COARSE * abs(s.at.values[:, : program.functions]), np.eye(len(s.at.x.T))
    together = WIDTH * s.sizes * is_zero * direction(0, len(axes))
    is_zero[runs] &= ~_look(s, program, runs, together[runs], floors)[0][:, None]
    if not len(runs := runs[is_zero[runs].any(axis=1)]):
        return
    noise = abs(_changes(s, program, runs, CUT**MOST_GUESSES * together[runs])).max(axis=0)
    is_noisy = np.zeros(len(floors), bool)
    is_noisy[runs] = (noise > floors[runs]).any(axis=1)
    floors[runs] = np.fmax(floors[runs], tunables.SIGNAL * noise)
    runs, variables = np.nonzero(is_zero)
    sizes = s.sizes[runs, variables]
    for _ in range(MOST_GUESSES):
        moves = WIDTH * sizes[:, None] * axes[variables]
        is_smooth, is_felt = _look(s, program, runs, moves, floors)
        found = is_smooth & (is_felt | is_noisy[runs])
        s.sizes[runs[found], variables[found]] = sizes[found]
        runs, variables, sizes = (each[~is_smooth] for each in (runs, variables, CUT * sizes))
        if not len(runs):
            break


def _changes(s: State, program: Program, runs: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Of each function: over these moves, and over a quarter of each."""
    x = s.at.x[runs]
    points = x[:, None] + np.array([[1], [1 / 4]]) * (inside(s, runs, x, moves) - x)[:, None]
    changes = program.values(points, runs) - s.at.values[runs, None]
    return changes[..., : program.functions].swapaxes(0, 1)


def _look(
    s: State, program: Program, runs: np.ndarray, moves: np.ndarray, floors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Says which moves are smooth, and which are felt at all.

    Over a smooth one, each function changes as a line or a square does. So it does along an
    asymptote, but there the objective has changed by much of itself.
    """
    (whole, part), here = _changes(s, program, runs, moves), abs(s.at.values[runs, 0])
    is_unfelt = np.maximum(abs(whole), abs(part)) <= floors[runs]
    misses = np.fmin(abs(4 * part / whole - 1), abs(16 * part / whole - 1))
    is_smooth = misses < tunables.AS_PREDICTED
    is_smooth[:, 0] &= (abs(whole[:, 0]) < tunables.FAINT * here) | (here == 0)
    return (is_smooth | is_unfelt).all(axis=1), ~is_unfelt.all(axis=1)
