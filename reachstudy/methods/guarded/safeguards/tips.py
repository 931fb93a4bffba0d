"""The tip of a cone, such as a distance's at 0: a kink that no switch in a formula gives away."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.stencils import is_on_a_kink
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.tunables import SETTLED


def meet_tips(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """Of runs that have stalled or zigzag, those at one go on among kinks. Returns the others."""
    s, program = its.s, its.program
    if not program.is_exact or program.has_hinges:
        return runs
    own = runs[is_met := ~program.is_kinked[runs] & (s.step["infeasibility"][runs] < SETTLED)]
    # A size may have followed its variable to a tip at 0.
    sizes = np.maximum(s.sizes[own], tunables.LEAST_SIZE * s.first_sizes[own])
    lengths = np.clip(s.step["length"][own, None], SETTLED**3, SETTLED)
    moves = np.maximum(lengths * sizes, tunables.LEAST_LENGTH * abs(s.at.x[own]))
    moves *= direction(0, sizes.shape[1])
    noise = program.pattern.noise(its.model.entries)[own]
    is_met[is_met] = is_tip = is_on_a_kink(s, program, own, moves, noise)
    s.sizes[tipped := own[is_tip]] = sizes[is_tip]
    program.meet_kinks(s, tipped)
    its.begin_again(tipped, tunables.KICK)
    return runs[~is_met]


def is_sharp(hessians: np.ndarray, sizes: np.ndarray, steepest: np.ndarray) -> np.ndarray:
    """Each variable, of runs that have met a tip: its curvature is that tip's, and has no limit."""
    return abs(hessians.diagonal(0, 1, 2)) * sizes * sizes > tunables.CLEARLY * steepest[:, None]


def blunt(its: Iterates, runs: np.ndarray) -> None:
    """Such a curvature would feign a stop. Cuts take its place."""
    pattern, functions, sizes = its.program.pattern, its.program.functions, its.s.sizes[runs]
    entries, starts = its.model.entries[runs], pattern.starts[functions:]
    # Not the present slope alone: a run may go on to a smooth optimum, where that is 0.
    slopes, steepest = pattern.gradients(entries, functions)[:, 0], its.s.memory["steepest"]
    steepest[runs] = np.maximum(steepest[runs], abs(slopes * sizes).max(axis=1))
    sharp = is_sharp(pattern.hessians(entries, functions), sizes, steepest[runs])
    rows, own = np.arange(sizes.shape[1]).repeat(np.diff(starts)), slice(starts[0], starts[-1])
    its.model.entries[runs, own] *= ~(sharp[:, rows] | sharp[:, pattern.columns[own]])
