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
    moves = lengths * sizes * direction(0, sizes.shape[1])
    noise = program.pattern.noise(its.model.entries)[own]
    is_met[is_met] = is_tip = is_on_a_kink(s, program, own, moves, noise)
    s.sizes[tipped := own[is_tip]] = sizes[is_tip]
    s.least_sizes[tipped], program.is_kinked[tipped] = tunables.LEAST_SIZE * sizes[is_tip], True
    its.begin_again(tipped, tunables.KICK)
    return runs[~is_met]


def is_sharp(gradients: np.ndarray, hessians: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each variable, of runs that have met a tip: its curvature is that tip's, and has no limit."""
    steepest = abs(gradients[:, 0] * sizes).max(axis=1, keepdims=True)
    return abs(hessians.diagonal(0, 1, 2)) * sizes * sizes > tunables.CLEARLY * steepest


def blunt(its: Iterates, runs: np.ndarray) -> None:
    """Such a curvature would feign a stop. Cuts take its place."""
    pattern, functions, sizes = its.program.pattern, its.program.functions, its.s.sizes[runs]
    entries, starts = its.model.entries[runs], pattern.starts[functions:]
    gradients = pattern.gradients(entries, functions)
    sharp = is_sharp(gradients, pattern.hessians(entries, functions), sizes)
    rows, own = np.arange(sizes.shape[1]).repeat(np.diff(starts)), slice(starts[0], starts[-1])
    its.model.entries[runs, own] *= ~(sharp[:, rows] | sharp[:, pattern.columns[own]])
