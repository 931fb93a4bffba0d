"""A graph's values and derivatives, in machine code, for at most a table's lanes of runs."""

import math
from typing import NamedTuple

import numpy as np

from reachstudy.compiler import lanes
from reachstudy.compiler.derivatives import TapedDerivatives, differentiate
from reachstudy.compiler.jit import inlined
from reachstudy.compiler.residuals import TapedResiduals, fill_jacobian
from reachstudy.methods.guarded.sqp.algebra import dot, triangularise
from reachstudy.methods.guarded.state import Account, Model, Pattern, State, Trial
from reachstudy.methods.guarded.tunables import EPSILON, NUDGES

_NONE = np.zeros((0, 0))


class Tapes(NamedTuple):
    """For one thread. Without arguments, it stands for a problem that has no graph."""

    tape: int = 0  # of the values
    table: np.ndarray = _NONE
    derivatives: TapedDerivatives = TapedDerivatives()
    residuals: TapedResiduals = TapedResiduals()
    parameters: np.ndarray = _NONE
    cost: int = 0  # of a model, in evaluations
    jacobian_cost: int = 0
    rounding: float = 0.0  # of each value, as a share of it, at less than full precision
    squares: int = 0  # how many residuals
    chosen: np.ndarray = np.zeros(0, int)  # and for each of these runs a column of the inputs
    inputs: np.ndarray = _NONE
    jacobian: np.ndarray = _NONE
    other_jacobian: np.ndarray = _NONE


@inlined
def _can_pay(account: Account, run: int, evaluations: int) -> bool:
    can = account.spent[run] + evaluations <= account.budget[run]
    account.spent[run] += evaluations * can
    account.is_exhausted[run] |= not can
    return can


@inlined
def _fill_a_lane(table: np.ndarray, lane: int, x: np.ndarray, t: Tapes, run: int) -> None:
    """With the run's point and its parameters."""
    for k in range(x.shape[1]):
        table[k, lane] = x[run, k]
    for k in range(len(t.parameters)):
        table[np.uint32(x.shape[1] + k), lane] = t.parameters[k, run]


@inlined
def evaluate(s: State, account: Account, t: Tapes, runs: np.ndarray) -> None:
    """The trial points; NaN over the budget."""
    n = s.sizes.shape[1]
    for lane in range(len(runs)):
        _fill_a_lane(t.table, lane, s.trial.x, t, np.uint32(runs[lane]))
    lanes.run(t.tape, t.table, len(runs))
    for lane in range(len(runs)):
        run = np.uint32(runs[lane])
        can = _can_pay(account, run, 1)
        for v in range(s.trial.values.shape[1]):
            value = t.table[np.uint32(n + len(t.parameters) + v), lane]
            s.trial.values[run, v] = value if can else math.nan


@inlined
def linearise(
    s: State, pattern: Pattern, model: Model, account: Account, t: Tapes, runs: np.ndarray
) -> None:
    """The models that are stale. Where a slope is infinite, as a root's is at 0, they are taken
    from just beside the iterate."""
    count = 0
    for run in runs:
        t.chosen[count] = run
        count += s.memory[run].is_stale and _can_pay(account, run, t.cost)
        s.memory[run].is_stale = False
    for nudge, is_for_all in NUDGES:
        if not count:
            break
        chosen, count = t.chosen[:count], 0
        for lane in range(len(chosen)):
            _give_the_inputs(s, t, np.uint32(chosen[lane]), lane, nudge, is_for_all)
        differentiate(t.derivatives, t.inputs, t.parameters, chosen, model.entries)
        if t.squares:
            _factorise(model, t, chosen)
        for signed in chosen:
            run, total, slopes = np.uint32(signed), 0.0, pattern.starts[s.scales.shape[1]]
            for entry in range(slopes):
                total += model.entries[run, entry] * 0
            has_slopes = total == 0
            for entry in range(slopes, np.uint32(model.entries.shape[1])):
                total += model.entries[run, entry] * 0
            s.memory[run].is_nudged = nudge != 0
            if not nudge:
                s.memory[run].is_at_a_tip = has_slopes and total != 0
            for v in range(s.scales.shape[1]):
                noise = np.uint32(pattern.starts[-1] + v)
                model.entries[run, noise] *= EPSILON / 2
                model.entries[run, noise] += t.rounding * abs(s.at.values[run, v])
            if total != 0 and nudge >= 0 and _can_pay(account, run, t.cost):
                t.chosen[count], count = run, count + 1


@inlined
def _give_the_inputs(
    s: State, t: Tapes, run: int, lane: int, nudge: float, is_for_all: bool
) -> None:
    """A nudge biases the slopes, so at first it is only for variables at 0 or on a bound."""
    n, functions = s.sizes.shape[1], s.scales.shape[1]
    for k in range(n):
        x = s.at.x[run, k]
        if nudge and (is_for_all or x == 0 or not s.lower[run, k] < x < s.upper[run, k]):
            # At first by a share of itself, or one that is far below its size would be biased.
            offset = nudge * (min(abs(x), s.spans[run, k]) if x and nudge > 0 else s.sizes[run, k])
            low, high = s.lower[run, k], s.upper[run, k]
            x = x + offset if low < x + offset < high else min(max(x - offset, low), high)
        t.inputs[k, lane] = x
    # Without constraints, the step itself can leave out the residuals' curvature.
    t.inputs[n, lane] = not (t.squares > 0 and functions > 1 and s.memory[run].is_gauss_newton)
    for v in range(1, functions):
        t.inputs[np.uint32(n + v), lane] = -s.at.multipliers[run, np.uint32(v - 1)]


@inlined
def _factorise(model: Model, t: Tapes, runs: np.ndarray) -> None:
    r, n = t.residuals, model.factor.shape[1]
    for lane in range(len(runs)):
        for k in range(n):
            r.outer[k, lane] = t.inputs[k, lane]
        for k in range(len(t.parameters)):
            r.outer[n + k, lane] = t.parameters[k, runs[lane]]
    lanes.run(r.tape, r.outer, len(runs))
    for lane in range(len(runs)):
        fill_jacobian(r, lane, t.jacobian)
        triangularise(t.jacobian, t.squares, model.factor, runs[lane])


@inlined
def trial_gradients(s: State, model: Model, account: Account, t: Tapes, runs: np.ndarray) -> None:
    """For the steps that are to be corrected."""
    r, n = t.residuals, model.factor.shape[1]
    for run in runs:
        if s.memory[run].trial == Trial.CORRECTED:
            _can_pay(account, run, 2 * t.jacobian_cost)
            for lane in range(2):
                _fill_a_lane(r.outer, lane, s.trial.x if lane else s.at.x, t, np.uint32(run))
            lanes.run(r.tape, r.outer, 2)
            for lane in range(2):
                fill_jacobian(r, lane, t.other_jacobian if lane else t.jacobian)
            for k in range(n):
                model.trial_gradients[run, k] = 2 * dot(
                    t.jacobian, k, t.other_jacobian, n, t.squares
                )
