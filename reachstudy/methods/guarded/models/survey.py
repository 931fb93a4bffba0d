"""A function's derivatives at the runs' ends, by differences that are taken with every care."""

from typing import NamedTuple

import numpy as np

from reachstudy.methods.guarded.models import stencils
from reachstudy.methods.guarded.models.differences import Differences
from reachstudy.methods.guarded.models.program import row_sums
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import NOISES, ONE_SIDED, SIGNAL, WIDTH


class Survey(NamedTuple):
    """With the functions' axis before the variables'."""

    gradients: np.ndarray  # on a kink, of one piece
    hessians: np.ndarray  # the Lagrangian's
    noise: np.ndarray
    curvature_errors: np.ndarray  # of the Hessians' diagonals
    curvatures: np.ndarray  # the objective's own, along the axes
    residuals: np.ndarray  # their Jacobians' transposes, each with the residuals as its last row


def survey(s: State, program: Differences) -> Survey:
    """It also settles which runs are on a kink."""
    runs, functions = np.arange(len(s.sizes)), slice(program.functions)
    program.measurements += 1 + ONE_SIDED
    _uncover_kinks(s, program)
    axes, is_kinked = program.choose_widths(s, runs)
    program.is_kinked[:] = is_kinked = is_kinked | program.widths.is_unsettled
    slopes, hessians = program.refined(s, runs, axes.slopes), program.hessians.copy()
    noise = program.noise.levels(s, program, runs, slopes)
    _narrow_where_quiet(s, program, slopes[..., functions], noise)
    if len(own := runs[is_kinked]):
        slopes[own] = program.jacobians_beside(s, s.at.x[own], s.at.values[own], own)[2]
        noise = program.noise.levels(s, program, runs, slopes)
    # Updates, from a fit's steps or from kicks, would make a ridge look like a hollow.
    stale = ~(s.step["is_strict"] & (s.memory["drift"] == 0)) & ~is_kinked
    hessians[stale] = program.measured_hessians(s, runs[stale], axes.of(stale), False, True)
    gradients = slopes[..., functions].swapaxes(1, 2)
    jacobians, residuals = slopes[..., program.residuals], s.at.values[:, None, program.residuals]
    if program.has_factor:
        gradients[:, 0] = 2 * row_sums(jacobians * residuals)
        hessians += 2 * jacobians @ jacobians.swapaxes(1, 2)
    level = noise[:, 0] + row_sums(abs(program.weights(s, runs)[:, functions]) * noise)
    widths = program.widths.central * s.sizes
    # A slope that is only rounding would give a variable at 0 a size without limit.
    gradients *= abs(gradients) * widths[:, None] > NOISES * noise[..., None]
    errors, whole = SIGNAL * level[:, None] / widths**2, np.hstack([jacobians, residuals])
    curvatures = np.where(is_kinked[:, None], hessians.diagonal(0, 1, 2), axes.curvatures[..., 0])
    return Survey(gradients, hessians, noise, errors, curvatures, whole)


def _uncover_kinks(s: State, program: Differences) -> None:
    """Narrowed differences may have lost one in the rounding, and central ones hide it."""
    widths = program.widths
    narrowed = widths.central * s.sizes * (widths.central < WIDTH)
    if len(own := np.flatnonzero(narrowed.any(axis=1) & ~program.is_kinked)):
        moves = narrowed[own] * direction(0, narrowed.shape[1])
        noise = program.noise.levels(s, program, own, program.jacobians[own])
        program.is_kinked[own] = stencils.is_on_a_kink(s, program, own, moves, noise)
    widths.widen_again(np.flatnonzero(program.is_kinked))
    program.x[:] = np.nan


def _narrow_where_quiet(
    s: State, program: Differences, slopes: np.ndarray, noise: np.ndarray
) -> None:
    """Widths that one function has asked for would bias the slopes of another, with less noise."""
    is_wide = (program.widths.central > SIGNAL * WIDTH) & slopes.any(axis=2)
    runs = np.flatnonzero(is_wide.any(axis=1) & ~program.is_kinked)
    axes = stencils.parabolas(s, program, runs, (WIDTH * s.sizes * is_wide)[runs])
    narrow, wide = axes.slopes[..., : program.functions], slopes[runs]
    is_biased = abs((narrow - wide) * axes.steps[..., None]) > SIGNAL * noise[runs, None]
    slopes[runs] = np.where(is_biased, narrow, wide)
