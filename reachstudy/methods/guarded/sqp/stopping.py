"""The verdict on each step: whether its run is at an optimum. Only the point itself has a say."""

import math

from reachstudy.compiler.jit import inlined
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.sqp.merit import exact_penalty, noise, prices, violation
from reachstudy.methods.guarded.state import Model, Pattern, State, Trial, Verdict
from reachstudy.methods.guarded.tunables import CLEARLY, EPSILON, NOISES


@inlined
def is_level(s: State, run: int) -> bool:
    """What the model could still gain is lost in the noise, or in the rounding of its slopes."""
    step, memory = s.step[run], s.memory[run]
    rounding = min(step.noise * (1 << memory.idle), tunables.ROUNDING * step.scale)
    floor = max(NOISES * step.noise, rounding, step.floor, step.resolution * step.scale)
    floor = max(floor, NOISES * step.noise * memory.slope_error * step.length)
    reach = min(memory.radius / tunables.KICK, 1.0) if step.is_at_radius else 1.0
    # A wider region would gain more along the constraints, but no more from their rounding.
    return step.error <= floor and min(step.error, 2 * abs(step.predicted)) <= floor * reach


@inlined
def _is_within_tolerance(s: State, pattern: Pattern, model: Model, run: int, ratio: float) -> bool:
    """A step so short has landed on the optimum, if the steps before it bear that out."""
    step, memory = s.step[run], s.memory[run]
    is_exact = abs(ratio - 1) < tunables.AS_PREDICTED or step.predicted < CLEARLY * step.noise
    is_quick = step.rate < tunables.SUPERLINEAR and is_exact
    is_steady = abs(step.rate - memory.rate) < tunables.STEADY and step.rate < tunables.SUBLINEAR
    is_steady &= memory.contraction < tunables.CONTRACTED
    is_trusted = step.is_strict and step.is_accepted and not (step.is_at_radius or step.is_elastic)
    if not (is_trusted and (is_quick or is_steady)):
        return False
    if model.factor.shape[1] and step.error > memory.tolerance * s.at.values[run, 0]:
        return False  # a sum of squares is still falling
    if step.length > memory.tolerance or memory.trial != Trial.NEWTON or memory.is_unweighted:
        return False
    for v in range(1, s.scales.shape[1]):
        allowed = max(memory.tolerance**2 / tunables.MARGIN, NOISES * EPSILON) * s.scales[run, v]
        unmet = violation(s.trial.values[run, v], v <= pattern.equalities)
        if unmet > allowed + NOISES * noise(pattern, model.entries, run, v):
            return False
    return True


@inlined
def _is_outdated(s: State, run: int) -> bool:
    """H, by the multipliers that the step brings. It may be short only for the old ones."""
    before, after = prices(s, s.at, run), prices(s, s.trial, run)
    return s.step[run].is_accepted and before > max(tunables.STALE * after, tunables.UNFELT)


@inlined
def _is_sure(s: State, run: int) -> bool:
    """Of a Hessian by differences. Beside a level valley that bends, the curvature along it is
    about the distance from it, and an update may give it any."""
    step, memory = s.step[run], s.memory[run]
    if memory.drift:
        return max(step.condition, memory.condition) * (step.length + memory.travel) < tunables.SURE
    return step.condition * step.length < tunables.SURE


@inlined
def verdict(s: State, pattern: Pattern, model: Model, run: int, ratio: float) -> Verdict:
    step, memory = s.step[run], s.memory[run]
    is_spent = step.is_feasible and is_level(s, run)
    is_measured = memory.drift < tunables.MEASURED_NEARBY or memory.is_exact
    is_there = is_spent or _is_within_tolerance(s, pattern, model, run, ratio)
    if is_there and not _is_outdated(s, run):
        is_strict = step.is_strict and (
            memory.is_exact or model.factor.shape[1] > 0 or _is_sure(s, run)
        )
        if not is_measured or not (is_strict or memory.drift == 0 or memory.is_exact):
            return Verdict.UNMEASURED
        quick = 1.0 if model.factor.shape[1] else tunables.SUPERLINEAR  # Gauss-Newton is linear
        # The last steps by differences are only their errors, which tell of no rate.
        is_blurred = not (memory.is_exact or memory.creep) and step.length < tunables.SETTLED**2
        if is_strict and (step.rate < quick or is_blurred) and step.length < tunables.SETTLED:
            return Verdict.STRICT
        if memory.error > CLEARLY * max(step.noise, step.floor) and step.is_accepted and is_spent:
            return Verdict.GO_ON  # this step was damped, and the next will not be
        is_running = memory.outward >= tunables.RUNAWAY_STEPS and step.length > tunables.SETTLED
        is_running &= step.noise < tunables.ROUGH * s.scales[run, 0]
        return Verdict.RUNS_OFF if is_running else Verdict.STATIONARY
    is_trapped = step.is_elastic and not step.is_at_radius  # at a minimum of the violations
    is_trapped &= step.restored < tunables.TRAPPED
    is_trapped &= memory.elastic_damping < tunables.FIRST_DAMPING / 10
    is_stalled = memory.rejections >= tunables.MOST_REJECTIONS or not (is_there or step.length > 0)
    if not memory.is_exact:
        # A fit's long steps fail for its residuals' curvature, which no measurement would mend.
        is_short = step.length < tunables.SETTLED or not model.factor.shape[1]
        is_troubled = (
            (memory.rejections >= tunables.TROUBLE and is_short) or is_trapped or is_stalled
        )
        is_near = step.length < tunables.SETTLED and not is_measured
        if is_near or (is_troubled and memory.drift > 0):
            return Verdict.UNMEASURED
    most_setbacks = tunables.MOST_SETBACKS + tunables.PATIENCE * memory.restarts
    if is_trapped or memory.setbacks >= most_setbacks:
        return Verdict.INFEASIBLE
    return Verdict.STALLED if is_stalled else Verdict.GO_ON


@inlined
def _follow_the_fall(s: State, run: int) -> float:
    """On the way out, which tells 1/x from -log(x). Returns how far that is, in first sizes."""
    objective, memory, reach = s.at.values[run, 0], s.memory[run], 0.0
    for k in range(s.sizes.shape[1]):
        # From a start of 1e-30, the way to 1 is as long; so it must be large as a number too.
        x = s.at.x[run, k]
        if math.isinf(s.lower[run, k] if x < 0 else s.upper[run, k]):
            reach = max(reach, abs(x) / max(s.first_sizes[run, k], 1.0))
    if reach < tunables.THIRD_OUT:
        memory.early = objective
    if reach < tunables.THIRD_OUT**2:
        memory.late = objective
    if reach > tunables.RUNAWAY:
        fall, before = memory.late - objective, memory.early - memory.late
        memory.is_slowing = fall <= tunables.UNABATED * before
    return reach


@inlined
def _diverges(s: State, pattern: Pattern, run: int, has_fallen: bool) -> bool:
    """Only downhill, and with a gain that meeting the constraints would not take back."""
    if s.step[run].is_feasible and s.trial.values[run, 0] < -tunables.HUGE:
        return True
    objective, memory, reach = s.at.values[run, 0], s.memory[run], 0.0
    if memory.outward > 0 and memory.steps >= tunables.RUNAWAY_STEPS:
        reach = _follow_the_fall(s, run)
    is_far = reach > tunables.RUNAWAY and memory.outward >= tunables.RUNAWAY_STEPS
    if not (objective < -tunables.HUGE or (is_far and has_fallen)):
        return False
    return exact_penalty(s, pattern.equalities, run) - objective <= abs(objective) / 2


@inlined
def on_the_way(s: State, pattern: Pattern, run: int, has_fallen: bool) -> int:
    """The verdict, or what overrules it once the run has moved. A kick that has paid is over."""
    step, memory = s.step[run], s.memory[run]
    was_away = memory.away > 0
    if was_away:
        is_over = step.verdict != Verdict.GO_ON
        if step.verdict == Verdict.UNMEASURED:  # under noise, steps without gain may yet lead off
            is_over = step.is_feasible and is_level(s, run)
            is_over &= memory.resolution <= tunables.RESOLUTION
        is_back = step.is_accepted  # at a rate at which only a strict optimum draws a run
        for k in range(s.sizes.shape[1]):
            distance = abs(s.at.x[run, k] - s.candidate.x[run, k])
            is_back &= distance < tunables.SETTLED * step.length * s.sizes[run, k]
        is_better = exact_penalty(s, pattern.equalities, run) < memory.to_beat
        is_better &= not step.is_elastic  # then it has no prices
        is_leaving = step.is_accepted and step.is_at_radius and not step.is_elastic
        is_leaving &= s.at.values[run, 0] < memory.to_beat and step.radius > tunables.KICK
        memory.away = 0 if is_better else memory.away - (not is_leaving)
        if (is_over or is_back or not memory.away) and not is_better:
            memory.away = 1  # until it is back
            return Verdict.DRAWN_BACK.value
    if _diverges(s, pattern, run, has_fallen):
        return Verdict.DIVERGES.value
    if was_away:
        return Verdict.GO_ON.value
    if s.scales[run, 0] > memory.ripple:
        return Verdict.RIPPLED.value
    if step.verdict == Verdict.GO_ON and memory.undefined >= tunables.UNDEFINED_TRIALS:
        return Verdict.ON_AN_EDGE.value
    if step.verdict == Verdict.GO_ON and memory.zigzags >= tunables.ZIGZAGS and memory.is_exact:
        return Verdict.ZIGZAGS.value
    return step.verdict
