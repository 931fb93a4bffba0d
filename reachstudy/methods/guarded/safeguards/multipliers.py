"""Multipliers that have run away, as they do where a constraint's gradient vanishes or depends on
others. The objective then drowns in the constraints' noise or curvature, and any point is level."""

import numpy as np

from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.directions import along
from reachstudy.methods.guarded.scatter import direction, inside
from reachstudy.methods.guarded.state import Model, State
from reachstudy.methods.guarded.tunables import (
    CANCELLED,
    CLEARLY,
    DROWNED,
    EPSILON,
    FAINT,
    KICK,
    NOISES,
    ROUGH,
    SETTLED,
)


def drowned(its: Iterates, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which are so in the noise, and which in the curvature."""
    s, entries = its.s, its.model.entries[runs]
    slopes = its.program.pattern.matrices(entries, range(1), s.sizes.shape[1])[:, 0]
    steepest = abs(slopes * s.sizes[runs]).max(axis=1)
    return _in_the_noise(s, runs, steepest), _in_the_curvature(its, runs, steepest)


def _in_the_noise(s: State, runs: np.ndarray, steepest: np.ndarray) -> np.ndarray:
    scale = s.scales[runs, 0]
    own = np.clip(steepest + abs(s.at.values[runs, 0]), EPSILON * scale, scale)
    prices = abs(s.at.multipliers[runs, : s.alpha.shape[1]]) * s.scales[runs, 1:]
    prices = prices.max(axis=1, initial=0)
    noise = np.maximum(s.step["noise"][runs], EPSILON * prices)
    is_lost = (prices > NOISES * own) & (noise > FAINT * own)  # in a noisy constraint's
    return is_lost | ((prices > CLEARLY * own) & (noise > ROUGH * own))


def _in_the_curvature(its: Iterates, runs: np.ndarray, steepest: np.ndarray) -> np.ndarray:
    """And it still falls along the constraints: the first-order conditions fail (theorem 12.1)."""
    s, program, least = its.s, its.program, DROWNED * its.s.scales[runs, 0]
    found = (steepest < least) & ~program.is_kinked[runs]
    if len(own := runs[found]):  # the curvature may be the objective's own
        x = inside(s, own, s.at.x[own], KICK * s.sizes[own] * direction(0, s.sizes.shape[1]))
        change = abs(program.values(x, own)[:, 0] - s.at.values[own, 0])
        found[found] = change < least[found] * KICK**2
    if len(own := runs[found]):
        its.linearise(own)
        found[found] = _still_falls(s, program, its.model, own)
    return found


def _still_falls(s: State, program: Program, model: Model, runs: np.ndarray) -> np.ndarray:
    m, sizes, is_priced = s.alpha.shape[1], s.sizes[runs], s.at.multipliers[runs] != 0
    is_priced[:, : program.pattern.equalities] = True
    gradients = program.pattern.gradients(model.entries[runs], 1 + m)
    gradients *= (sizes * ~is_priced[:, m:] * (s.lower < s.upper)[runs])[:, None]
    downhill = along(-gradients[:, 0], gradients[:, 1:] * is_priced[:, :m, None], CANCELLED)
    slopes, lengths = abs(downhill).max(axis=1, keepdims=True), np.array([SETTLED, SETTLED**2])
    found = slopes[:, 0] > SETTLED * abs(gradients[:, 0]).max(axis=1)
    if len(own := runs[found]):
        x = s.at.x[own, None] + lengths[:, None] * (downhill / slopes * sizes)[found, None]
        there = program.values(np.clip(x, s.lower[own, None], s.upper[own, None]), own)[..., 0]
        noise = CLEARLY * program.pattern.noise(model.entries)[own, :1]
        least = np.maximum(lengths * slopes[found] / 2, noise)
        found[found] = (s.at.values[own, :1] - there > least).any(axis=1)
    return found
