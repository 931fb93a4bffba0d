"""Each variable's first size, which says how far to look and never what is true."""

import numpy as np

from reachstudy.methods.guarded.program import Program, row_sums
from reachstudy.methods.guarded.state import Model, State
from reachstudy.methods.guarded.tunables import STALE, STEPS_IN_A_SIZE


def first_sizes(s: State, step: np.ndarray) -> np.ndarray:
    width = s.upper - s.lower
    guess = np.where(np.isfinite(width), width, STEPS_IN_A_SIZE * step[:, None])
    return np.where(width > 0, np.minimum(np.where(s.at.x != 0, abs(s.at.x), guess), width), 1.0)


def _reaches(s: State, program: Program, model: Model, runs: np.ndarray) -> np.ndarray:
    """How far each variable must go to matter as much as some function's terms; or infinity."""
    x, functions, entries = abs(s.at.x[runs]), program.functions, model.entries[runs]
    slopes = abs(program.pattern.gradients(entries, functions))
    curvatures = abs(program.pattern.hessians(entries, functions).diagonal(0, 1, 2))
    if program.has_factor:
        curvatures = curvatures + row_sums(np.square(model.factor[runs]).swapaxes(1, 2))
    terms = row_sums(slopes * x[:, None])
    terms[:, 1:] += abs(s.at.values[runs, 1:functions])
    terms[:, 0] += row_sums(curvatures * x * x)
    reaches = terms[:, :, None] / slopes
    reaches[:, 0] = np.fmin(reaches[:, 0], np.sqrt(terms[:, :1] / curvatures))
    reach, newton = (
        np.where(reaches > 0, reaches, np.inf).min(axis=1),
        2 * slopes[:, 0] / curvatures,
    )
    return np.where(np.isinf(reach) & (newton > 0), newton, reach)


def size_the_zeros(s: State, program: Program, model: Model) -> None:
    """A start of 0 says nothing of its variable's size."""
    is_zero = (s.at.x == 0) & (s.lower < s.upper)
    if len(runs := np.flatnonzero(is_zero.any(axis=1))):
        reaches = np.minimum(_reaches(s, program, model, runs), (s.upper - s.lower)[runs])
        s.sizes[runs] = np.where(is_zero[runs] & np.isfinite(reaches), reaches, s.sizes[runs])


def forget_the_way(s: State, program: Program, model: Model, runs: np.ndarray) -> np.ndarray:
    """A size that is left from far behind hides the other variables. Says which runs had one."""
    own = np.maximum(abs(s.at.x[runs]), _reaches(s, program, model, runs))
    is_stale = (s.sizes[runs] > STALE * own) & (s.lower < s.upper)[runs] & (own > 0)
    s.sizes[runs] = np.where(is_stale, own, s.sizes[runs])
    return is_stale.any(axis=1)
