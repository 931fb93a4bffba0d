"""The trust region's test of a step, and its next radius (Nocedal and Wright, algorithm 4.1)."""

import math

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.sqp.merit import prices, reduction, violation
from reachstudy.methods.guarded.sqp.step import copy_row
from reachstudy.methods.guarded.sqp.stopping import is_level, on_the_way, verdict
from reachstudy.methods.guarded.state import Model, Pattern, State, Trial
from reachstudy.methods.guarded.tunables import LEAST_STRETCHES, NOISES


@inlined
def judge(s: State, pattern: Pattern, model: Model, runs: np.ndarray) -> None:
    """Move to each trial point or not, and fill `step.verdict`."""
    for signed in runs:
        run = np.uint32(signed)
        step, memory = s.step[run], s.memory[run]
        is_defined, infeasibility = True, 0.0
        for v in range(s.scales.shape[1]):
            value = s.trial.values[run, v]
            is_defined &= math.isfinite(value)
            if v:
                unmet = violation(value, v <= pattern.equalities)
                infeasibility = max(infeasibility, unmet / s.scales[run, v])
        actual, slack = reduction(s, pattern.equalities, run), NOISES * step.noise
        ratio = (
            (actual + slack) / (max(step.predicted, 0.0) + slack + 1e-300) if is_defined else -1.0
        )
        if step.infeasibility == 0 == infeasibility:  # a slack is no gain, whatever its multiplier
            is_higher = s.trial.values[run, 0] > s.at.values[run, 0] + slack
            ratio = -1.0 if is_higher else ratio
        least = 1.0 if memory.trial == Trial.EXTRAPOLATED else tunables.ACCEPTABLE
        is_correctable = tunables.CORRECTABLE < infeasibility < step.length
        is_correctable |= model.factor.shape[1] > 0
        is_correctable &= memory.trial in (Trial.NEWTON, Trial.PLAIN) and is_defined
        is_correctable &= step.share == 1
        is_leap = step.radius >= tunables.FIRST_RADIUS  # on a poor model, it may clear a basin
        least = max(least, tunables.POOR) if is_correctable or is_leap else least
        widest = max(tunables.FUNNEL, 2 * step.infeasibility)
        if is_level(s, run):  # there is nothing to leave the feasible set for
            share = 1 / 2 if step.infeasibility < tunables.SETTLED else 1.0
            widest = max(share * step.infeasibility, 16 * tunables.EPSILON, memory.resolution)
        step.is_accepted = ratio >= least and infeasibility <= widest
        step.is_accepted |= actual == 0 == step.predicted
        if memory.resolution and not step.is_strict:  # below that, the model only wanders
            step.is_accepted &= not (step.is_feasible and is_level(s, run))
        memory.rejections = 0 if step.is_accepted and actual > slack else memory.rejections + 1
        is_idle = not (step.is_accepted and actual > slack * 2.0**tunables.MOST_IDLE)
        memory.idle = min(memory.idle + 1, tunables.MOST_IDLE) if is_idle else 0
        memory.undefined += not is_defined
        if memory.trial == Trial.EXTRAPOLATED:
            stretches = max(memory.stretches + (1 if step.is_accepted else -2), LEAST_STRETCHES)
            memory.stretches = min(stretches, tunables.MOST_STRETCHES)
        _count_setbacks(s, run, infeasibility, ratio)
        step.verdict = verdict(s, pattern, model, run, ratio)
        has_fallen = step.is_accepted and s.trial.values[run, 0] <= s.at.values[run, 0]
        if step.is_accepted:
            _watch_the_rate(s, run, model.factor.shape[1] > 0)
            _accept(s, run, ratio)
        else:
            _reject(s, run, is_defined, is_correctable)
        memory.steps += 1
        step.verdict = on_the_way(s, pattern, run, has_fallen)


@inlined
def _count_setbacks(s: State, run: int, infeasibility: float, ratio: float) -> None:
    step, memory = s.step[run], s.memory[run]
    if step.is_accepted and not step.is_feasible:
        memory.violation *= infeasibility / step.infeasibility
    if step.is_elastic:
        is_easy = ratio > tunables.GOOD and not step.is_at_radius
        factor = 1 / 4 if is_easy else 1 if ratio > tunables.POOR else 4
        memory.elastic_damping = min(factor * memory.elastic_damping, tunables.MOST_DAMPING)
    # As the scales move, steps to and fro or in a circle may each seem to gain.
    is_astray = step.is_elastic or step.infeasibility > tunables.ASTRAY
    if is_astray and _turns_back(s, run):
        memory.setbacks += 1
    elif not step.is_elastic or memory.violation < 1 / 2:
        memory.setbacks, memory.violation = max(memory.setbacks - 2, 0) * step.is_elastic, 1.0
    elif memory.restarts and ratio > tunables.POOR and step.radius > tunables.STRIDE:
        memory.setbacks = max(memory.setbacks - 1, 0)  # the way may be long: no other was shorter
    elif not (step.is_at_radius and ratio > tunables.GOOD):  # or the region is still growing
        memory.setbacks += 1


@inlined
def _turns_back(s: State, run: int) -> bool:
    along = 0.0
    for k in range(s.sizes.shape[1]):
        move = s.trial.x[run, k] - s.at.x[run, k]
        along += move / s.sizes[run, k] * (s.last_move[run, k] / s.sizes[run, k])
    return along < 0


@inlined
def _next_size(s: State, run: int, k: int, is_good: bool) -> float:
    """Of a variable that is about to move."""
    step, size, influence = s.step[run], s.sizes[run, k], s.influences[run, k]
    value, move = abs(s.trial.x[run, k]), abs(s.trial.x[run, k] - s.at.x[run, k])
    if move > tunables.LONG_MOVE * size:
        return size * tunables.GROWTH if is_good and (value > move or step.share < 1) else size
    if step.is_shifted and 0 < influence < tunables.FAINT:
        return size * tunables.GROWTH if is_good and move else size
    if value > 0 and influence > tunables.INFLUENTIAL:
        if s.alpha.shape[1] and s.lower[run, k] < 0 < s.upper[run, k]:
            # It may only be passing 0, and would then hold back all that it is tied to.
            move = step.length * size
        less = size / 16 if influence > tunables.WHOLE else size / 2
        return min(size, max(less, 4 * move, s.least_sizes[run, k]))
    return size


@inlined
def _follow_the_leader(s: State, run: int) -> float:
    """Counts the steps that take it outward. Returns the longest move."""
    memory, longest, leader = s.memory[run], 0.0, 0
    for k in range(s.sizes.shape[1]):
        move = abs(s.trial.x[run, k] - s.at.x[run, k])
        if move > longest * s.sizes[run, k]:
            longest, leader = move / s.sizes[run, k], k
    growth = abs(s.trial.x[run, memory.leader]) - abs(s.at.x[run, memory.leader])
    if not (memory.outward and growth > tunables.SETTLED * s.sizes[run, memory.leader]):
        memory.outward, memory.leader = 0, leader
    x = s.trial.x[run, leader]
    is_outward = abs(x) > abs(s.at.x[run, leader])
    is_outward &= s.lower[run, leader] < 2 * x < s.upper[run, leader]  # or it can only go there
    memory.outward = memory.outward + 1 if is_outward and longest > tunables.SETTLED else 0
    return longest


@inlined
def _accept(s: State, run: int, ratio: float) -> None:
    step, memory = s.step[run], s.memory[run]
    is_good, longest = ratio > tunables.GOOD, _follow_the_leader(s, run)
    is_undone = step.is_at_radius  # as the merit changes, each of two steps may seem to gain
    for k in range(s.sizes.shape[1]):
        move, value = s.trial.x[run, k] - s.at.x[run, k], abs(s.trial.x[run, k])
        is_undone &= abs(move + s.last_move[run, k]) <= tunables.IN_LINE * longest * s.sizes[run, k]
        if s.lower[run, k] < s.upper[run, k]:
            size = max(_next_size(s, run, k, is_good), min(value, s.spans[run, k]))
            s.sizes[run, k] = min(size, s.upper[run, k] - s.lower[run, k])
        s.last_move[run, k] = move * (memory.trial != Trial.EXTRAPOLATED)  # that tells of no rate
    fall = s.at.values[run, 0] - s.trial.values[run, 0]
    memory.is_gauss_newton = fall > tunables.GAUSS_NEWTON * s.at.values[run, 0]
    if s.scales.shape[1] == 1 and step.length > tunables.SETTLED**2:  # as in NL2SOL
        memory.is_gauss_newton |= abs(fall - step.straight) < abs(fall - step.straight + step.bend)
    # An H by differences keeps the curvature of multipliers that have since collapsed.
    is_void = not memory.is_exact and prices(s, s.at, run) > max(
        tunables.CLEARLY * prices(s, s.trial, run), tunables.FAINT
    )
    copy_row(s.trial.x, s.at.x, run)
    copy_row(s.trial.values, s.at.values, run)
    for v in range(s.alpha.shape[1] * (step.share < 1)):  # or they would feed on their curvature
        rest = (1 - step.share) * s.at.multipliers[run, v]
        s.trial.multipliers[run, v] = rest + step.share * s.trial.multipliers[run, v]
    copy_row(s.trial.multipliers, s.at.multipliers, run)
    if step.is_shifted and memory.steps % tunables.MULTIPLIERS_LIFE == 0:
        _drop_large_multipliers(s, run)

    if ratio < tunables.POOR or is_undone:
        memory.radius = step.radius / 2
    elif is_good:
        growth = tunables.GROWTH if memory.trial == Trial.NEWTON else tunables.WARY_GROWTH
        memory.radius = min(max(memory.radius, growth * step.radius), tunables.WIDEST_RADIUS)
    memory.error, memory.rate, memory.trial = step.error, step.rate, Trial.NEWTON
    if not memory.drift:
        memory.travel, memory.condition = 0.0, step.condition
    memory.travel += longest
    memory.drift += math.inf if is_void else max(longest, tunables.SETTLED)
    memory.is_stale = True


@inlined
def _watch_the_rate(s: State, run: int, is_a_fit: bool) -> None:
    step, memory = s.step[run], s.memory[run]
    memory.zigzags = memory.zigzags + _turns_back(s, run) if step.length < tunables.SETTLED else 0
    if step.is_at_radius or step.rate > tunables.SUBLINEAR:
        memory.contraction = 1.0
    elif step.rate > tunables.SUPERLINEAR:
        memory.contraction *= step.rate
    if memory.trial == Trial.EXTRAPOLATED:
        memory.creep = tunables.CREEPING
    elif step.length < tunables.CREEP:
        is_linear = tunables.LINEAR < step.rate < tunables.SUBLINEAR
        memory.creep += is_linear and not is_a_fit  # Gauss and Newton's are so anyway
    elif step.is_at_radius:
        memory.creep = 0


@inlined
def _drop_large_multipliers(s: State, run: int) -> None:
    """Where they are not unique they stay as they once were, and their shift keeps steps short."""
    largest = 0.0
    for v in range(1, s.scales.shape[1]):
        largest = max(largest, abs(s.at.multipliers[run, v - 1]) * s.scales[run, v])
    if largest > tunables.STALE * s.scales[run, 0]:
        for v in range(s.scales.shape[1] - 1):
            s.at.multipliers[run, v] = 0.0


@inlined
def _reject(s: State, run: int, is_defined: bool, is_correctable: bool) -> None:
    step, memory = s.step[run], s.memory[run]
    is_first, is_on_a_bound = memory.trial in (Trial.NEWTON, Trial.PLAIN), False
    for k in range(s.sizes.shape[1]):
        x = s.trial.x[run, k]
        is_on_a_bound |= x != s.at.x[run, k] and not s.lower[run, k] < x < s.upper[run, k]
    if memory.trial == Trial.EXTRAPOLATED:
        memory.trial = Trial.PLAIN
    elif is_first and is_on_a_bound and not is_defined:
        memory.trial = Trial.SHORTENED
    elif is_correctable:
        memory.trial = Trial.CORRECTED
    else:
        memory.trial = Trial.PLAIN
        memory.radius = tunables.SHRINKAGE * min(step.radius, memory.radius)
        _take_the_first_multipliers(s, run)


@inlined
def _take_the_first_multipliers(s: State, run: int) -> None:
    """Without any, H lacks the constraints' curvature, and next to an optimum no step is good."""
    step, had, has = s.step[run], False, False
    for v in range(s.scales.shape[1] - 1):
        had, has = had or s.at.multipliers[run, v] != 0, has or s.trial.multipliers[run, v] != 0
    if has and not had and step.infeasibility < tunables.SETTLED:
        copy_row(s.trial.multipliers, s.at.multipliers, run)
        s.memory[run].is_stale = s.memory[run].is_exact
        s.memory[run].drift += tunables.SETTLED
