"""Tells a jump from a steep slope, which bisection wears down, and from noise, which is all over."""

import numpy as np

from reachstudy.engine.outcome import violations
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.noise import along
from reachstudy.methods.guarded.safeguards.bisection import Lines, bisect
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.tunables import CLIFF_FOOT, LOPSIDED


def look_along_the_steps(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """Rejected ones, that were short and did far more harm than a slope could have. Returns the
    runs that have met none."""
    s = its.s
    moves = s.trial.x[runs] - s.at.x[runs]
    lengths = abs(moves / s.sizes[runs]).max(axis=1, keepdims=True)
    harms = (_harms(its, s.trial.values[runs]) - _harms(its, s.at.values[runs])) / s.scales[runs]
    is_sudden = harms > np.maximum(LOPSIDED * lengths, tunables.LEAST_JUMP)
    rows = is_sudden.any(axis=1) & (lengths[:, 0] < tunables.KICK) & (s.memory["away"][runs] == 0)
    return np.setdiff1d(runs, _look(its, runs[rows], moves[rows])) if rows.any() else runs


def look_beside(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """Where differences may have straddled one. Returns the runs that have met none."""
    s, own = its.s, runs[its.program.is_uneven(runs)]
    moves = 2 * tunables.WIDTH * s.sizes[own] * direction(2, s.sizes.shape[1])
    return np.setdiff1d(runs, _look(its, own, moves))


def _harms(its: Iterates, values: np.ndarray) -> np.ndarray:
    """The objective, and the violations."""
    own = values[..., : its.program.functions].T
    return np.concatenate([own[:1], violations(own, its.program.pattern.equalities)]).T


def _look(its: Iterates, runs: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Both ways. Returns the runs that have met one; they begin again at its foot."""
    if not len(runs):
        return runs
    s, program = its.s, its.program
    lines, ends, values = _lopsided(its, runs, moves)
    if not len(lines.runs):
        return lines.runs
    x, values = bisect(s, program, lines, ends, values)
    rows = s.is_defined(values).all(axis=1)
    inward = np.sign(ends[rows, :1] - ends[rows, 1:]) * lines.directions[rows]
    lines, x, values = lines.of(rows), x[rows], values[rows]
    runs, each = lines.runs, np.arange(len(x))
    jumps = np.diff(values[each, :, lines.functions])[:, 0]

    inward *= CLIFF_FOOT / abs(inward / s.sizes[runs]).max(axis=1, keepdims=True)
    noise, changes = along(s, program, runs, x[:, 0], inward)
    noise, change = noise[each, lines.functions], changes[each, lines.functions]
    reaches = CLIFF_FOOT * abs(jumps) / change
    rows = (abs(jumps) > tunables.SIGNAL * noise) & (reaches > tunables.LEAST_JUMP)
    rows &= changes[:, 0] > 0  # or it is the last digit of a printed value
    runs, cliffs, foot = runs[rows], program.cliffs, values[rows, 0]
    cliffs.functions[runs], cliffs.jumps[runs] = lines.functions[rows], jumps[rows]
    cliffs.reaches[runs] = reaches[rows] / 2
    here, there = (merit(s, runs, v, program.pattern.equalities) for v in (s.at.values[runs], foot))
    s.go_to(runs, x[rows, 0], foot, there <= here)
    its.walls.put_up(runs, x[rows])
    program.forget_all(s, runs)
    s.memory["undefined"][runs] += cliffs.jumps[runs] != 0
    its.begin_again(runs, tunables.KICK)
    return runs


def _lopsided(
    its: Iterates, runs: np.ndarray, moves: np.ndarray
) -> tuple[Lines, np.ndarray, np.ndarray]:
    """The lines on which a function changes far more one way than the other, with the ends of that
    side and their values, the better first."""
    s, each, own = its.s, np.arange(len(runs)), slice(its.program.functions)
    lines = Lines(runs, s.at.x[runs], moves, 0 * runs, 0.0 * runs)
    here = s.at.values[runs, None]
    sides = its.program.values(lines.points(s, np.tile([1.0, -1.0], (len(runs), 1))), runs)
    changes, harms = (sides - here)[..., own], _harms(its, sides) - _harms(its, here)
    rounding = tunables.CANCELLED * abs(here[..., own])
    ratios = np.nan_to_num(abs(harms) / (abs(changes[:, ::-1]) + rounding))
    side, function = np.divmod(ratios.reshape(len(runs), -1).argmax(axis=1), ratios.shape[2])
    ends = np.column_stack([0.0 * side, 1 - 2 * side])
    values = np.stack([here[:, 0], sides[each, side]], axis=1)
    is_down = harms[each, side, function] < 0
    ends[is_down], values[is_down] = ends[is_down, ::-1], values[is_down, ::-1]
    lines = lines._replace(functions=function, jumps=np.diff(values[each, :, function])[:, 0])
    rows = ratios[each, side, function] > LOPSIDED
    return lines.of(rows), ends[rows], values[rows]
