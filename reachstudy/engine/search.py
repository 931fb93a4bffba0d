"""Hooke-Jeeves, one exploration at a time. docs/method.md numbers its steps.

There is one search, written with `where` in place of branches. On floats it serves a Python
model, which is called only where `wanted`. On stand-ins for SIMD vectors it compiles, with the
formula inlined, into code that advances many searches in lock-step.
"""

from collections.abc import Callable, Iterable, MutableSequence, Sequence
from typing import Protocol

from reachstudy.graph.real import Number, Where

Merit = Callable[[Sequence[Number], Number], Number]  # (x, wanted) -> a value, -inf if not finite


class Lane(Protocol[Number]):
    """The state of a search. Flags are 0.0 or 1.0, so that they can be added to counts."""

    step: Number
    step_tolerance: Number
    budget: Number
    steps: Number
    evaluations: Number
    running: Number
    unevaluated: Number  # x is a start or a jump
    jumped: Number
    at_base: Number
    at_x: Number
    base: MutableSequence[Number]
    x: MutableSequence[Number]
    lower: MutableSequence[Number]
    upper: MutableSequence[Number]
    sizes: MutableSequence[Number]  # the unit of the step in each variable; none if that is 1

    def each(self, count: int) -> Iterable[int]:
        """As `range`, for a loop whose body keeps all that it changes in the lane."""


def sweep(s: Lane[Number], merit: Merit[Number], where: Where[Number]) -> None:
    """Evaluate x if it is new, explore around it, then jump or return to the base."""
    s.at_x = where(s.unevaluated > 0, merit(s.x, s.unevaluated), s.at_base)
    s.at_base = where(s.jumped > 0, s.at_base, s.at_x)

    n = len(s.x)
    s.evaluations += s.unevaluated + n * s.running  # a second trial is counted where it is made
    for k in s.each(n):
        _explore(s, k, merit, where)
    s.steps += s.running

    moved: Number | float = 0.0
    for k in range(n):
        unit = s.sizes[k] if len(s.sizes) else 1.0
        moved = where(abs(s.x[k] - s.base[k]) > s.step * (0.5 * unit), s.running, moved)
    jumps = where(s.at_x > s.at_base, moved, 0.0)
    better = jumps > 0
    for k in range(n):
        new, old = s.x[k], s.base[k]
        s.base[k] = where(better, new, old)
        s.x[k] = where(better, _clip(s, k, 2 * new - old, where), old)
    s.at_base = where(better, s.at_x, s.at_base)
    s.step = where(better, s.step, where(s.running > s.jumped, 0.5 * s.step, s.step))
    s.jumped = jumps
    can_afford = s.evaluations + (2 * n + 1) <= s.budget
    s.running = where((s.step >= s.step_tolerance) & can_afford, s.running, 0.0)
    s.unevaluated = s.running * s.jumped


def _clip(s: Lane[Number], k: int, value: Number, where: Where[Number]) -> Number:
    value = where(value > s.lower[k], value, s.lower[k])
    return where(value < s.upper[k], value, s.upper[k])


def _explore(s: Lane[Number], k: int, merit: Merit[Number], where: Where[Number]) -> None:
    centre, step = s.x[k], s.step * s.sizes[k] if len(s.sizes) else s.step
    plus, minus = centre + step, centre - step
    s.x[k] = plus = where(plus < s.upper[k], plus, s.upper[k])
    at_plus = merit(s.x, s.running)
    up = at_plus > s.at_x
    try_minus = where(up, 0.0, s.running)
    s.x[k] = minus = where(minus > s.lower[k], minus, s.lower[k])
    at_minus = merit(s.x, try_minus)
    down = at_minus > s.at_x
    s.x[k] = where(up, plus, where(down, minus, centre))
    s.at_x = where(up, at_plus, where(down, at_minus, s.at_x))
    s.evaluations += try_minus
