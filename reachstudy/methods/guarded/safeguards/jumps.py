"""Tells a jump from a steep slope, which bisection wears down, and from noise, which is all
over."""

import numpy as np

from reachstudy.engine.outcome import violations
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.cliffs import heights
from reachstudy.methods.guarded.models.noise import along
from reachstudy.methods.guarded.safeguards.bisection import Lines, bisect
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.tunables import CLIFF_FOOT, SUDDEN


def look_along_the_steps(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """Rejected ones, that were short and did far more harm than a slope could have. Returns the
    runs that have met none."""
    s = its.s
    moves = s.trial.x[runs] - s.at.x[runs]
    lengths = abs(moves / s.sizes[runs]).max(axis=1, keepdims=True)
    harms = (_harms(its, s.trial.values[runs]) - _harms(its, s.at.values[runs])) / s.scales[runs]
    is_sudden = harms > np.maximum(SUDDEN * lengths, tunables.LEAST_JUMP)
    rows = is_sudden.any(axis=1) & (lengths[:, 0] < tunables.KICK) & (s.memory["away"][runs] == 0)
    if not rows.any():
        return runs
    is_climbing = rows & _must_climb(its, runs) & (harms[:, 1:].min(axis=1, initial=0) < 0)
    s.at.take(s.trial, over := runs[is_climbing & s.is_defined(s.trial.values[runs])])
    its.begin_again(over, tunables.KICK)
    return np.setdiff1d(runs, np.append(over, _look(its, runs[rows], moves[rows])))


def look_beside(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """Where differences may have straddled one. Returns the runs that have met none."""
    s, own = its.s, runs[its.program.is_uneven(runs)]
    moves = 2 * tunables.WIDTH * s.sizes[own] * direction(2, s.sizes.shape[1])
    return np.setdiff1d(runs, _look(its, own, moves))


def _must_climb(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """No feasible point has shown on this side, in many tries."""
    memory = its.s.memory[runs]
    return (memory["best_violation"] > 0) & (2 * memory["restarts"] > tunables.MOST_RESTARTS)


def _harms(its: Iterates, values: np.ndarray) -> np.ndarray:
    """The objective, and the violations."""
    own = values[..., : its.program.functions].T
    return np.concatenate([own[:1], violations(own, its.program.pattern.equalities)]).T


def _look(its: Iterates, runs: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Both ways. Returns the runs that have met one; they begin again at its foot."""
    s, program, cliffs = its.s, its.program, its.program.cliffs
    if not (rows := ~_must_climb(its, runs)).any():
        return runs[:0]
    lines, ends, values = _sudden(its, runs[rows], moves[rows])
    x, values = bisect(s, program, lines, ends, values)
    if not len(rows := np.flatnonzero(s.is_defined(values).all(axis=1))):
        return runs[:0]
    inward = np.sign(ends[rows, :1] - ends[rows, 1:]) * lines.directions[rows]
    lines, x, values = lines.of(rows), x[rows], values[rows]
    jumps = np.diff(values[np.arange(len(x)), :, lines.functions])[:, 0]
    lines, axes = lines._replace(x=x[:, 0], jumps=jumps), np.eye(x.shape[2], dtype=bool)

    # In a corner, only an axis may lead away from every cliff.
    alone = program.raw_values(np.where(axes, x[:, 1:], x[:, :1]), lines.runs)
    k = heights(s, alone, lines.functions, jumps).argmax(axis=1)
    reaches = np.fmin(*(_reaches(its, lines, way) for way in (inward, inward * axes[k])))
    rows = reaches > tunables.LEAST_JUMP
    runs, x, foot = lines.runs[rows], x[rows], values[rows, 0]
    cliffs.functions[runs], cliffs.jumps[runs] = lines.functions[rows], jumps[rows]
    cliffs.reaches[runs] = reaches[rows] / 2
    here, there = (merit(s, runs, v, program.pattern.equalities) for v in (s.at.values[runs], foot))
    s.go_to(runs, x[:, 0], foot, there <= here)
    its.walls.put_up(runs, x, foot, k[rows])
    program.forget_all(s, runs)
    s.memory["undefined"][runs] += cliffs.jumps[runs] != 0
    its.begin_again(runs, tunables.KICK)
    return runs


def _sudden(
    its: Iterates, runs: np.ndarray, moves: np.ndarray
) -> tuple[Lines, np.ndarray, np.ndarray]:
    """The lines on which a function changes far more over a move, or its reverse, than over the
    next; with the ends of that move and their values, the better first."""
    s, each, own = its.s, np.arange(len(runs)), slice(its.program.functions)
    lines = Lines(runs, s.at.x[runs], moves, 0 * runs, 0.0 * runs)
    points, here = lines.points(s, np.array([[1.0, -1.0, 2.0, -2.0]])), s.at.values[runs, None]
    near, far = np.split(its.program.values(points, runs), 2, axis=1)
    harms = _harms(its, near) - _harms(its, here)
    ratios = abs(harms) / (abs(far - near) + tunables.CANCELLED * abs(here))[..., own]
    ratios = np.nan_to_num(ratios)
    side, function = np.divmod(ratios.reshape(len(runs), -1).argmax(axis=1), ratios.shape[2])
    ends = np.column_stack([0.0 * side, 1 - 2 * side])
    values = np.stack([here[:, 0], near[each, side]], axis=1)
    is_down = harms[each, side, function] < 0
    ends[is_down], values[is_down] = ends[is_down, ::-1], values[is_down, ::-1]
    lines = lines._replace(functions=function, jumps=np.diff(values[each, :, function])[:, 0])
    rows = ratios[each, side, function] > SUDDEN
    return lines.of(rows), ends[rows], values[rows]


def _reaches(its: Iterates, lines: Lines, ways: np.ndarray) -> np.ndarray:
    """How far that way, in sizes, each function changes by its jump; NaN if it is rough there."""
    s, runs, own = its.s, lines.runs, (np.arange(len(ways)), lines.functions)
    moves = ways * (CLIFF_FOOT / abs(ways / s.sizes[runs]).max(axis=1, keepdims=True))
    noise, changes = along(s, its.program, runs, lines.x, np.nan_to_num(moves))
    is_smooth = abs(lines.jumps) > tunables.SIGNAL * noise[own]
    # With nothing to press a run against it, it may be the last digit of a printed value.
    is_smooth &= (changes[:, 0] > 0) | s.at.multipliers[runs, : s.alpha.shape[1]].any(axis=1)
    return np.where(is_smooth, CLIFF_FOOT * abs(lines.jumps) / changes[own], np.nan)
