"""From a point where the problem is undefined to one nearby where it is defined."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.program import Program, row_sums
from reachstudy.methods.guarded.scatter import inside, scattered
from reachstudy.methods.guarded.state import State


def _meet_the_inequalities(s: State, program: Program, runs: np.ndarray) -> None:
    """Those that are defined often keep a model in its domain. The point is reflected in the worst
    of them, in turn (Motzkin and Schoenberg, 1954)."""
    own = slice(1 + program.pattern.equalities, program.functions)
    x, values = s.at.x[runs], s.at.values[runs]
    for _ in range(tunables.LOOKS_FOR_A_START):
        is_open = (values[:, own] < 0).any(axis=1) & ~s.is_defined(values)
        if not len(runs := runs[is_open]):
            return
        x, values, slopes = program.slopes(s, x[is_open], values[is_open], runs)
        sizes = np.maximum(s.sizes[runs], abs(x))
        normals = slopes[:, own] * sizes[:, None]
        normals /= (lengths := np.sqrt(row_sums(normals * normals)))[..., None]
        depths = np.nan_to_num(np.maximum(-values[:, own], 0) / lengths, posinf=0)
        worst = np.arange(len(runs)), depths.argmax(axis=1)
        move = np.nan_to_num(2 * depths[worst][:, None] * normals[worst]) * sizes
        x = np.clip(x + move, s.lower[runs], s.upper[runs])
        went = s.go_to(runs, x, values := program.values(x, runs))
        s.sizes[runs[went]] = np.maximum(s.sizes[runs], abs(x))[went]


def find_a_defined_point(s: State, program: Program, runs: np.ndarray) -> None:
    if program.is_exact:
        _meet_the_inequalities(s, program, runs[~s.is_defined(s.at.values[runs])])
    look_around(s, program, runs[~s.is_defined(s.at.values[runs])], np.inf)
    _look_towards_zero(s, program, runs[~s.is_defined(s.at.values[runs])])


def _look_towards_zero(s: State, program: Program, runs: np.ndarray) -> None:
    """A start that is far too large overflows, as a rate of 1 does over 1e9 seconds. All the
    variables shrink, and then each that did no harm goes back."""
    starts, is_open = s.at.x[runs], s.at.x[runs].any(axis=1)
    for power in tunables.LOOKS_TOWARDS_ZERO:
        if not len(own := runs[is_open]):
            break
        x = np.clip(np.ldexp(starts[is_open], power), s.lower[own], s.upper[own])
        is_open[is_open] = ~s.go_to(own, x, program.values(x, own))
    went = s.is_defined(s.at.values[runs])
    runs, starts = runs[went], starts[went]
    for axis in np.eye(starts.shape[1], dtype=bool) if len(runs) else ():
        x = np.where(axis, starts, s.at.x[runs])
        s.go_to(runs, x, program.values(x, runs))
    s.sizes[runs] *= np.where(starts == 0, 1, s.at.x[runs] / starts)


def look_around(
    s: State, program: Program, runs: np.ndarray, to_beat: np.ndarray | float
) -> np.ndarray:
    """Above the point in every variable, below it, or anywhere near it. Says which runs have gone
    to one with a lower objective."""
    went, to_beat = np.zeros(len(runs), bool), np.broadcast_to(to_beat, runs.shape)
    for look in range(tunables.LOOKS_FOR_A_START):
        if not len(own := runs[rows := ~went & ~program.is_exhausted[runs]]):
            break
        turn, radius = divmod(look, len(tunables.LOOK_RADII))
        offset = scattered(look, s.sizes.shape[1])
        offset = offset if turn > 1 else (1 - 2 * turn) * (1 + offset / 2)
        reach = np.minimum(tunables.LOOK_RADII[radius] * s.sizes[own], (s.upper - s.lower)[own] / 3)
        values = program.values(x := inside(s, own, s.at.x[own], reach * offset), own)
        went[rows] = s.go_to(own, x, values, values[:, 0] < to_beat[rows])
    return went
