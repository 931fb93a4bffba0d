"""A crease that runs into a corner of the box, as that of min(x, y) or sqrt(x y) does at 0.

The slopes along the axes then say nothing of the ways between them.
"""

import numpy as np

from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.safeguards.directions import off_the_bounds
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.tunables import CLEARLY, LEAST_SIZE, ODD, SIZING_TRIALS, WIDTH

_SHORTER, _MOST_CUTS = 1 / 16, 4


def meet_creases(its: Iterates, runs: np.ndarray) -> None:
    """Those where to leave all the bounds at once differs from leaving each, by more than a
    curvature would make it, are among kinks."""
    s, program = its.s, its.program
    runs = runs[~program.is_kinked[runs] & (s.memory["is_nudged"][runs] | program.may_crease)]
    if not len(runs := runs[np.count_nonzero(off_the_bounds(s, runs), axis=1) > 1]):
        return
    noise = CLEARLY * program.pattern.noise(its.model.entries)[runs]
    sizes, changes = _balanced(its, runs)
    excess = _excess(changes, noise)
    for _ in range(_MOST_CUTS):  # a curvature may hide it at first
        rows = excess.any(axis=1)
        runs, sizes, noise, longer = runs[rows], sizes[rows], noise[rows], excess[rows]
        excess = _excess(_changes(its, runs, _SHORTER * sizes), noise) * (longer > 0)
        is_met = (excess > _SHORTER**1.5 * longer).any(axis=1)
        s.sizes[runs[is_met]], excess[is_met] = _straight(its, runs[is_met], sizes[is_met]), 0
        program.meet_kinks(s, runs[is_met])
        sizes *= _SHORTER


def _balanced(its: Iterates, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sizes, and the changes over them. Where every variable is 0 the sizes are guesses, which may
    be of any ratio; so they are made to matter alike to the objective."""
    s, widths = its.s, (its.s.upper - its.s.lower)[runs]
    sizes = np.maximum(s.sizes[runs], LEAST_SIZE * s.first_sizes[runs])
    changes, rows = _changes(its, runs, sizes), np.flatnonzero(~s.at.x[runs].any(axis=1))
    for _ in range(SIZING_TRIALS):
        effects = abs(changes[rows, :-1, 0])
        ratios = np.where(effects > 0, effects.max(axis=1, keepdims=True) / effects, 1)
        wanted = np.minimum(sizes[rows] * np.sqrt(ratios), widths[rows])
        is_uneven = (wanted > 2 * sizes[rows]).any(axis=1)
        if not len(rows := rows[is_uneven]):
            break
        sizes[rows] = np.maximum(wanted[is_uneven], sizes[rows])
        changes[rows] = _changes(its, runs[rows], sizes[rows])
    return sizes, changes


def _straight(its: Iterates, runs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The sizes, cut until the objective hardly bends within them. From further off, a kick would
    slide straight back."""
    rows = np.arange(len(runs))
    for _ in range(2 * _MOST_CUTS):
        far, near = (_changes(its, runs[rows], k / WIDTH * sizes[rows]) for k in (1, _SHORTER))
        bends = abs(_SHORTER * far - near)[:, -1, 0]
        rows = rows[bends > abs(near[:, :-1, 0]).sum(axis=1) / 2]
        sizes[rows] *= _SHORTER
    return sizes


def _changes(its: Iterates, runs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Of the functions, as each variable goes a little off its bound, and last as all do."""
    s, program, n = its.s, its.program, sizes.shape[1]
    moves = WIDTH * sizes * off_the_bounds(s, runs) * abs(direction(0, n))
    rows, which = np.nonzero(np.column_stack([moves, np.ones(len(runs))]))
    own, changes = runs[rows], np.zeros((len(runs), n + 1, program.functions))
    x = s.at.x[own] + moves[rows] * ((which[:, None] == np.arange(n)) | (which[:, None] == n))
    there = program.values(np.clip(x, s.lower[own], s.upper[own]), own)
    changes[rows, which] = (there - s.at.values[own])[:, : program.functions]
    return changes


def _excess(changes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Of the last over the sum of the others, if it is clear."""
    excess = abs(changes[:, -1] - changes[:, :-1].cumsum(axis=1)[:, -1])
    return np.where(excess > noise + ODD * abs(changes[:, :-1]).max(axis=1), excess, 0)
