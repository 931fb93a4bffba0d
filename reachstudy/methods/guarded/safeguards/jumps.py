"""Tells a jump from a steep slope, which bisection wears down. A small one is noise, as an adaptive
solver makes it; and a large one with a smooth stretch before it is a cliff."""

import numpy as np

from reachstudy.engine.outcome import violations
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.cliffs import heights
from reachstudy.methods.guarded.models.noise import along
from reachstudy.methods.guarded.safeguards.bisection import Lines, bisect
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.scatter import direction, inside
from reachstudy.methods.guarded.tunables import CLIFF_FOOT, KICK, SUDDEN


def look_along_the_steps(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """Rejected ones, that were short and did far more harm than a slope could have. Returns the
    runs that have met no jump."""
    s, moves = its.s, its.s.trial.x[runs] - its.s.at.x[runs]
    lengths = abs(moves / s.sizes[runs]).max(axis=1, keepdims=True)
    harms = _harms(its, s.trial.values[runs]) - _harms(its, s.at.values[runs])
    rows = (harms > SUDDEN * lengths * s.scales[runs] + _blurs(its, runs)).any(axis=1)
    rows &= (lengths[:, 0] < KICK) & (s.memory["away"][runs] == 0)
    if not rows.any():
        return runs
    is_climbing = rows & _must_climb(its, runs) & (harms[:, 1:].min(axis=1, initial=0) < 0)
    s.at.take(s.trial, over := runs[is_climbing & s.is_defined(s.trial.values[runs])])
    its.begin_again(over, KICK)
    return np.setdiff1d(runs, np.append(over, _look(its, runs[rows], moves[rows])))


def look_beside(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """Where differences may have straddled one. Returns the runs that have met none."""
    if not len(own := runs[its.program.is_uneven(runs)]):
        return runs
    moves = 2 * tunables.WIDTH * its.s.sizes[own] * direction(2, its.s.sizes.shape[1])
    return np.setdiff1d(runs, _look(its, own, moves))


def step_off_failures(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """From starts that are odd points, at which the model has failed. Returns those runs."""
    s, went = its.s, runs[:0]
    for turn in range(tunables.STEPS_OFF_A_SPIKE):
        if not len(runs):
            break
        moves = tunables.WIDTH**2 * s.sizes[runs] * direction(turn, s.sizes.shape[1])
        values = its.program.values(x := inside(s, runs, s.at.x[runs], moves), runs)
        falls = s.at.values[runs, 0] - values[:, 0]
        is_off = s.go_to(runs, x, values, falls > tunables.SPIKE * abs(values[:, 0]))
        went, runs = np.append(went, runs[is_off]), runs[falls == 0]
    its.program.forget_all(s, went)
    return went


def _must_climb(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """No feasible point has shown on this side, in many tries."""
    memory = its.s.memory[runs]
    return (memory["best_violation"] > 0) & (2 * memory["restarts"] > tunables.MOST_RESTARTS)


def _harms(its: Iterates, values: np.ndarray) -> np.ndarray:
    """The objective, and the violations."""
    own = values[..., : its.program.functions].T
    return np.concatenate([own[:1], violations(own, its.program.pattern.equalities)]).T


def _blurs(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """Of each function: what its known noise, or some rounding, may do."""
    noise = its.program.pattern.noise(its.model.entries[runs])
    return tunables.SIGNAL * noise + tunables.ROUNDING * its.s.scales[runs]


def _look(its: Iterates, runs: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Both ways. Returns the runs that have met one, and begin again."""
    s, program = its.s, its.program
    if not (rows := ~_must_climb(its, runs)).any():
        return runs[:0]
    lines, ends, values = _sudden(its, runs[rows], moves[rows])
    x, values = bisect(s, program, lines, ends, values)
    if not len(rows := np.flatnonzero(s.is_defined(values).all(axis=1))):
        return runs[:0]
    backward = np.sign(ends[rows, :1] - ends[rows, 1:]) * lines.directions[rows]
    lines, x, values = lines.of(rows), x[rows], values[rows]
    jumps = np.diff(values[np.arange(len(x)), :, lines.functions])[:, 0]
    lines = lines._replace(x=x[:, 0], directions=backward, jumps=jumps)

    least = tunables.LEAST_JUMP[not program.is_exact]
    is_small = abs(jumps) < least * _before(its, lines, 1 / 2)[1]
    heard = lines.runs[is_small]
    heard = heard[program.take_for_noise(s, heard, values[is_small])]
    is_large = ~is_small
    met = _meet_cliffs(its, lines.of(is_large), x[is_large], values[is_large, 0])
    its.begin_again(found := np.append(heard, met), KICK)
    return found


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


def _before(its: Iterates, lines: Lines, length: float) -> tuple[np.ndarray, ...]:
    """Over so long a stretch before each jump: its function's noise, that function's change for a
    size, and whether the objective changes."""
    s, own = its.s, (np.arange(len(lines.runs)), lines.functions)
    lengths = abs(lines.directions / s.sizes[lines.runs]).max(axis=1, keepdims=True)
    moves = np.nan_to_num(length / lengths * lines.directions)
    noise, changes = along(s, its.program, lines.runs, lines.x, moves)
    return noise[own], changes[own] / length, changes[:, 0] > 0


def _meet_cliffs(its: Iterates, lines: Lines, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns the runs whose jumps are such. They go to the foot, where `values` are from."""
    s, program, cliffs, runs = its.s, its.program, its.program.cliffs, lines.runs
    axes, reaches = np.eye(x.shape[2], dtype=bool), np.full(len(runs), np.nan)
    alone = program.raw_values(np.where(axes, x[:, 1:], x[:, :1]), runs)
    k = heights(s, alone, lines.functions, lines.jumps).argmax(axis=1)
    # With nothing to press a run against it, it may be the last digit of a printed value.
    is_pressed = s.at.multipliers[runs, : s.alpha.shape[1]].any(axis=1)
    for ways in (lines.directions, lines.directions * axes[k]):  # in a corner, only the latter does
        noise, change, is_sloped = _before(its, lines._replace(directions=ways), CLIFF_FOOT)
        is_smooth = (abs(lines.jumps) > tunables.SIGNAL * noise) & (is_sloped | is_pressed)
        reaches = np.fmin(reaches, np.where(is_smooth, abs(lines.jumps) / change / 2, np.nan))
    rows = reaches > 0
    runs, x, values = runs[rows], x[rows], values[rows]
    cliffs.functions[runs], cliffs.jumps[runs] = lines.functions[rows], lines.jumps[rows]
    cliffs.reaches[runs], equalities = reaches[rows], program.pattern.equalities
    here, there = (merit(s, runs, each, equalities) for each in (s.at.values[runs], values))
    s.go_to(runs, x[:, 0], values, there <= here)
    its.walls.put_up(runs, x, values, k[rows])
    program.forget_all(s, runs)
    s.memory["undefined"][runs] += cliffs.jumps[runs] != 0
    return runs
