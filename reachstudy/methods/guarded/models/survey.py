"""A function's derivatives at the runs' ends, by differences that are taken with every care."""

from typing import NamedTuple

import numpy as np

from reachstudy.methods.guarded.models import stencils
from reachstudy.methods.guarded.models.conjugates import Conjugates, along_what_binds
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
    slope_errors: np.ndarray  # of the Lagrangian: from the noise, and from truncation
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
    biases = abs(program.weighted(slopes - axes.slopes, program.weights(s, runs)))
    slope_errors = biases + NOISES * level[:, None] / widths
    return Survey(gradients, hessians, noise, errors, curvatures, slope_errors, whole)


def resurvey(s: State, found: Survey, run: int, model: Conjugates) -> np.ndarray:
    """In place, at the bottom of a valley, whose walls spoil the slopes along the axes. Returns the
    diagonal of the reduced Hessian's inverse."""
    runs = np.array([run])
    along, is_free = along_what_binds(s, runs, model), s.is_free(runs)
    slopes, (directions,) = model.slopes[0].copy(), model.directions
    slopes[:, 0] -= (along.slopes[..., 0] * is_free)[0]  # all that is left there is error
    slopes[:, 0] += slopes[:, 1:] @ s.at.multipliers[run, : slopes.shape[1] - 1]
    moves = np.flatnonzero(directions.any(axis=1))
    gradients = np.linalg.solve((directions / s.sizes[run])[np.ix_(moves, moves)], slopes[moves])
    found.gradients[run][:, moves] = gradients.T / s.sizes[run, moves]
    found.noise[run, 0] = model.noise[0]
    return along.spreads(is_free)[0]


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
