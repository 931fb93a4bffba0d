"""From the subproblem's solution to a trial point, and to a merit that it should reduce."""

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.sqp.algebra import dot
from reachstudy.methods.guarded.sqp.convexity import is_a_plain_fit
from reachstudy.methods.guarded.sqp.merit import fall, noise, violation
from reachstudy.methods.guarded.sqp.scaling import H_MOVE, MOVE, Scaled, scale
from reachstudy.methods.guarded.sqp.subproblem import solve
from reachstudy.methods.guarded.state import Model, Pattern, State, Trial
from reachstudy.methods.guarded.tunables import CLEARLY, EPSILON, NOISES


@inlined
def propose(s: State, pattern: Pattern, model: Model, w: Scaled, runs: np.ndarray) -> None:
    """Fills each run's `trial.x`, `trial.multipliers`, `alpha` and `step`."""
    for signed in runs:
        run = np.uint32(signed)  # or each use would be tested for counting from the end
        kind = s.memory[run].trial
        if kind == Trial.SHORTENED:
            _shorten(s, run)
            continue
        for is_final in (False, True):
            scale(s, pattern, model, run, w)
            if is_final or not _enlarge_the_faint(s, pattern, run, w):
                break
        _assess_the_iterate(s, pattern, model, run, w)
        curvature = solve(s, pattern, model, run, w)
        if kind != Trial.CORRECTED:
            _set_the_merit(s, pattern, model, run, w)
            _assess_the_step(s, pattern, model, run, w, curvature)
        _place(s, run, w, _stretch(s, run, w) if kind == Trial.NEWTON else 1.0)


@inlined
def _enlarge_the_faint(s: State, pattern: Pattern, run: int, w: Scaled) -> bool:
    """Slacks and the like are as large as the terms that they balance; and a start that is far from
    feasible says little of any size. Says whether one grew."""
    memory, has_grown, is_far = s.memory[run], False, False
    if memory.trial != Trial.NEWTON:
        return False
    for v in range(1, s.scales.shape[1] if memory.is_exact and not memory.error else 0):
        is_far |= violation(w.levels[v], v <= pattern.equalities) > tunables.FUNNEL
    for k in range(s.sizes.shape[1]):
        size, influence, factor = s.sizes[run, k], s.influences[run, k], 1.0
        if pattern.reaches[k] > 1 and 0 < influence < tunables.INFLUENTIAL:
            factor = 1 / influence / 2
        elif is_far and pattern.reaches[k] == 1 and 0 < influence < tunables.MINOR:
            factor = 1 / max(influence, tunables.INFLUENTIAL)
        width = s.upper[run, k] - s.lower[run, k]
        if factor > 1 and size < width:
            s.sizes[run, k], has_grown = min(size * factor, width), True
    return has_grown


@inlined
def _assess_the_iterate(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> None:
    """Its feasibility, and whether it is the best so far."""
    step, memory, worst = s.step[run], s.memory[run], 0.0
    step.is_feasible, step.infeasibility = True, 0.0
    for v in range(1, s.scales.shape[1]):
        unmet = violation(s.at.values[run, v], v <= pattern.equalities)
        step.is_feasible &= unmet <= NOISES * (
            noise(pattern, model.entries, run, v)
            + max(EPSILON, memory.resolution) * s.scales[run, v]
        )
        step.infeasibility = max(step.infeasibility, unmet / s.scales[run, v])
        worst = max(worst, unmet)
    if step.is_feasible and memory.is_unweighted:  # only its own scale can tell that of each
        step.is_feasible = memory.is_unweighted = False
        memory.trial = Trial.PLAIN  # so that this step cannot end the run
    worst = 0.0 if step.is_feasible else worst
    is_lower = s.at.values[run, 0] < s.best.values[run, 0]
    if worst < memory.best_violation or (worst == memory.best_violation and is_lower):
        memory.best_violation = worst
        copy_row(s.at.x, s.best.x, run)
        copy_row(s.at.values, s.best.values, run)


@inlined
def copy_row(source: np.ndarray, target: np.ndarray, run: int) -> None:
    for k in range(source.shape[1]):
        target[run, k] = source[run, k]


@inlined
def _set_the_merit(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> None:
    """The subproblem's multipliers, and a penalty so high that the step descends (section 18.3)."""
    step, scales = s.step[run], s.scales
    functions, n = scales.shape[1], s.sizes.shape[1]
    for cut in range(model.cuts.shape[1]):
        owner = int(model.cuts[run, cut, 0])
        w.multipliers[owner] += (
            model.cuts[run, cut, 1] * w.multipliers[functions + cut] * (owner > 0)
        )
    step.is_elastic = step.softness > 0
    slope = dot(w.gradients, 0, w.vectors, MOVE, n) + w.vectors[MOVE, n]
    gain = -slope - dot(w.vectors, H_MOVE, w.vectors, MOVE, n) / 2
    step.error, step.noise = abs(slope) * scales[run, 0], noise(pattern, model.entries, run, 0)
    before = after = 0.0
    for v in range(1, functions):
        multiplier, is_equality = w.multipliers[v], v <= pattern.equalities
        s.trial.multipliers[run, v - 1] = price = (
            multiplier * scales[run, 0] / scales[run, v] * (not step.is_elastic)
        )
        step.error += abs(price * s.at.values[run, v])
        step.noise += abs(price) * (
            noise(pattern, model.entries, run, v) + EPSILON * scales[run, v]
        )
        w.reached[v] = w.levels[v] + dot(w.gradients, v, w.vectors, MOVE, n)
        if (
            multiplier != 0 and not w.is_held[v] and step.share == 1
        ):  # the same, unless it is a cut that binds
            earlier = s.at.multipliers[run, v - 1] * scales[run, v] / scales[run, 0]
            w.reached[v] = (
                tunables.YIELD * earlier - max(step.softness, tunables.YIELD) * multiplier
            )
        before += violation(w.levels[v], is_equality) ** 2
        after += violation(w.reached[v], is_equality) ** 2
    step.restored = 1 - after / before if before > 0 else 1.0

    penalty = 1 / (2 * step.softness) if step.is_elastic else _least_penalty(s, run, w)
    for is_final in (False, True):
        predicted = gain
        for v in range(1, functions):
            multiplier = 0.0 if step.is_elastic else w.multipliers[v]
            predicted += fall(
                w.levels[v], w.reached[v], multiplier, penalty, v <= pattern.equalities
            )
        # Half of what the penalty gains must be left over, and must show above the noise.
        lack = penalty * (before - after) / 2 + 4 * NOISES * step.noise / scales[run, 0] - predicted
        if is_final or step.is_feasible or step.is_elastic or lack <= 0 or before <= after:
            break
        penalty = min(penalty + 2 * lack / (before - after), 1e30)
    step.predicted = predicted * scales[run, 0]
    if is_a_plain_fit(s, w):
        _compare_the_models(s, pattern, model, run, w)
    for v in range(1, functions):
        s.alpha[run, v - 1] = penalty * scales[run, 0] / scales[run, v] / scales[run, v]


@inlined
def _least_penalty(s: State, run: int, w: Scaled) -> float:
    """A steep term that is at rest, such as a slack's high price, may set the objective's scale.
    A penalty of that scale would forbid every step along a curved constraint."""
    length = 0.0
    for k in range(s.sizes.shape[1]):
        length = max(length, abs(w.vectors[MOVE, k]))
    at_stake, whole = CLEARLY * s.step[run].error, length * length * s.scales[run, 0]
    return s.memory[run].least_penalty * (at_stake / whole if 0 < at_stake < whole else 1.0)


@inlined
def _compare_the_models(s: State, pattern: Pattern, model: Model, run: int, w: Scaled) -> None:
    """What Gauss and Newton's predicts, and how much less Newton's does."""
    step, functions, n = s.step[run], s.scales.shape[1], s.sizes.shape[1]
    step.straight, step.bend = -dot(w.gradients, 0, w.vectors, MOVE, n) * s.scales[run, 0], 0.0
    for i in range(n):
        move, along = w.vectors[MOVE, i] * s.sizes[run, i], dot(w.factor, i, w.vectors, MOVE, n)
        step.straight -= along * along / 2 * s.scales[run, 0]
        for entry in range(pattern.starts[functions + i], pattern.starts[functions + i + 1]):
            k = pattern.columns[entry]
            other = w.vectors[MOVE, k] * s.sizes[run, k] * (0.5 if k == i else 1.0)
            step.bend += model.entries[run, entry] * move * other


@inlined
def _assess_the_step(
    s: State, pattern: Pattern, model: Model, run: int, w: Scaled, curvature: float
) -> None:
    """Its length, and whether the second-order sufficient conditions hold (theorem 12.6)."""
    step, functions, n = s.step[run], s.scales.shape[1], s.sizes.shape[1]
    step.length = step.radius = last = 0.0
    for k in range(n):
        step.length = max(step.length, abs(w.vectors[MOVE, k]))
        step.radius = max(step.radius, abs(w.vectors[MOVE, k]) / pattern.reaches[k])
        last = max(last, abs(s.last_move[run, k]) / s.sizes[run, k])
    step.is_at_radius = step.radius >= s.memory[run].radius or step.share < 1
    step.rate = step.length / last if step.length else 0.0
    faint = CLEARLY * step.noise / s.scales[run, 0]
    step.is_strict = curvature > faint
    faint = max(faint * max(1, s.memory[run].slope_error / 16), 16 * step.length)
    for v in range(1 + pattern.equalities, functions):
        # A constraint that yields keeps a trace of its last multiplier.
        earlier = s.at.multipliers[run, v - 1] * s.scales[run, v] / s.scales[run, 0]
        step.is_strict &= not 0 < w.multipliers[v] < max(faint, earlier / tunables.CLEARLY)
    for cut in range(functions, len(w.levels)):
        step.is_strict &= w.multipliers[cut] == 0
    for k in range(n):
        move = abs(w.vectors[MOVE, k])
        is_reached = move < s.memory[run].radius * pattern.reaches[k] and step.share == 1
        multiplier = w.multipliers[len(w.levels) + k] * (is_reached or move == 0)
        s.trial.multipliers[run, functions - 1 + k] = multiplier
        step.is_strict &= not 0 < abs(multiplier) < faint


@inlined
def _stretch(s: State, run: int, w: Scaled) -> float:
    """Steps in a line that shrink at a steady rate, as towards a quartic's optimum, are summed
    (Aitken). Those that only the shift keeps short go on to the edge of the region."""
    step, memory = s.step[run], s.memory[run]
    is_steady = step.rate > tunables.LINEAR and abs(step.rate - memory.rate) < tunables.SAME_RATE
    is_summable = step.rate < tunables.SUBLINEAR
    is_steady &= is_summable or not step.is_strict
    if step.is_at_radius or step.is_elastic or not is_steady:
        return 1.0
    for k in range(s.sizes.shape[1]):
        in_line = step.rate * s.last_move[run, k] / s.sizes[run, k]
        if abs(w.vectors[MOVE, k] - in_line) > tunables.IN_LINE * step.length:
            return 1.0
    memory.trial = Trial.EXTRAPOLATED
    longest = tunables.LONGEST_STRETCH * 4.0**memory.stretches
    stretch = 1 / (1 - step.rate) if is_summable else min(memory.radius / step.radius, longest)
    step.radius *= stretch
    return stretch


@inlined
def _place(s: State, run: int, w: Scaled, stretch: float) -> None:
    for k in range(s.sizes.shape[1]):
        x = s.at.x[run, k]
        low = s.lower[run, k]
        high = s.upper[run, k]
        move = stretch * w.vectors[MOVE, k]
        inverse, moved = 1 / s.sizes[run, k], x + move * s.sizes[run, k]
        # Nothing but 0 itself ends an approach to 0, since all its stages look alike.
        if abs(moved) < abs(x) * (tunables.SUMMED_TO_ZERO if stretch > 1 else tunables.CANCELLED):
            moved = 0.0
        is_low, is_high = move <= (low - x) * inverse, move >= (high - x) * inverse
        s.trial.x[run, k] = low if is_low else high if is_high else min(max(moved, low), high)


@inlined
def _shorten(s: State, run: int) -> None:
    share = tunables.SHORT_OF_A_BOUND
    s.step[run].predicted *= share
    s.step[run].is_at_radius = True
    for k in range(s.sizes.shape[1]):
        s.trial.x[run, k] = s.at.x[run, k] + share * (s.trial.x[run, k] - s.at.x[run, k])
