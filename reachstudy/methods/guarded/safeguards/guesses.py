"""A variable at 0 has only a guess for its size, which may be so far too large that differences
leap over all that it does: into an overflow, over many waves, or onto an asymptote."""

import numpy as np

from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.scatter import direction, inside
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import AS_PREDICTED, COARSE, CUT, FAINT, MOST_GUESSES, WIDTH


def cut_the_guesses(s: State, program: Program) -> None:
    """Until the functions are smooth over a difference. A guess stands if they never are, as under
    noise or at a root's 0."""
    is_zero = (s.at.x == 0) & (s.lower < s.upper) & s.is_defined(s.at.values)[:, None]
    runs, axes = np.flatnonzero(is_zero.any(axis=1)), np.eye(is_zero.shape[1])
    if not len(runs):
        return
    together = WIDTH * (s.sizes * is_zero)[runs] * direction(0, len(axes))
    is_zero[runs] &= ~_look(s, program, runs, together)[0][:, None]
    runs, variables = np.nonzero(is_zero)
    sizes = s.sizes[runs, variables]
    for _ in range(MOST_GUESSES):
        if not len(runs):
            break
        is_smooth, is_felt = _look(s, program, runs, WIDTH * sizes[:, None] * axes[variables])
        found = is_smooth & is_felt
        s.sizes[runs[found], variables[found]] = sizes[found]
        runs, variables, sizes = (each[~is_smooth] for each in (runs, variables, CUT * sizes))


def _look(
    s: State, program: Program, runs: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Says which moves are smooth, and which are felt at all.

    Over a quarter of a smooth one, each function changes as a line or a parabola would. An
    asymptote does too, but there the objective has changed by much of itself.
    """
    x, here = s.at.x[runs], s.at.values[runs, : program.functions]
    moves = inside(s, runs, x, moves) - x
    whole, part = (
        program.values(x + share * moves, runs)[:, : program.functions] - here
        for share in (1, 1 / 4)
    )
    is_unfelt = np.maximum(abs(whole), abs(part)) <= COARSE * abs(here)
    is_smooth = np.fmin(abs(4 * part / whole - 1), abs(16 * part / whole - 1)) < AS_PREDICTED
    is_smooth[:, 0] &= (abs(whole[:, 0]) < FAINT * abs(here[:, 0])) | (here[:, 0] == 0)
    return (is_smooth | is_unfelt).all(axis=1), ~is_unfelt.all(axis=1)
