"""The augmented Lagrangian F + sum(alpha C^2 - lambda C), which judges each step.

C is a constraint's value, less an inequality's best slack (Nocedal and Wright, 17.3 and 17.4).
"""

import numpy as np

from reachstudy.compiler.jit import inlined
from reachstudy.methods.guarded.state import Pattern, Point, State
from reachstudy.methods.guarded.tunables import DEAR


@inlined
def noise(pattern: Pattern, entries: np.ndarray, run: int, function: int) -> float:
    return entries[run, pattern.starts[-1] + function]


@inlined
def violation(value: float, is_equality: bool) -> float:
    return abs(value) if is_equality else max(-value, 0.0)


@inlined
def fall(before: float, after: float, multiplier: float, alpha: float, is_equality: bool) -> float:
    """Of one constraint's term."""
    if not is_equality:
        limit = multiplier / (2 * alpha)
        before, after = min(before, limit), min(after, limit)
    return (before - after) * (alpha * (before + after) - multiplier)


@inlined
def reduction(s: State, equalities: int, run: int) -> float:
    """From the iterate to the trial point."""
    before, after = s.at.values, s.trial.values
    found = before[run, 0] - after[run, 0]
    for v in range(s.alpha.shape[1]):
        multiplier = s.trial.multipliers[run, v] * (not s.step[run].is_elastic)
        alpha = s.alpha[run, v]
        found += fall(before[run, 1 + v], after[run, 1 + v], multiplier, alpha, v < equalities)
    return found


@inlined
def prices(s: State, point: Point, run: int) -> float:
    """The sum of its multipliers, in scales."""
    found = 0.0
    for v in range(1, s.scales.shape[1]):
        found += abs(point.multipliers[run, v - 1]) * s.scales[run, v]
    return found / s.scales[run, 0]


@inlined
def exact_penalty(s: State, equalities: int, run: int) -> float:
    """At the iterate, as `penalty.merit` has it."""
    found = 0.0
    for v in range(1, s.scales.shape[1]):
        price = max(DEAR * abs(s.at.multipliers[run, v - 1]), s.scales[run, 0] / s.scales[run, v])
        found += violation(s.at.values[run, v], v <= equalities) * price
    return s.at.values[run, 0] + found
