"""Beside a pole or a logarithm's 0, rounding or overflow stops a run that is at no optimum."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.state import Verdict


def meet_poles(its: Iterates, runs: np.ndarray) -> None:
    """If the variables' last bits count, or the curvature has overflowed. On the way to a pole,
    each stretch changes the objective about as much as the one before, or more."""
    s, step = its.s, its.s.step[runs]
    is_plain = step["noise"] + step["floor"] <= tunables.ROUGH * abs(s.at.values[runs, 0])
    is_plain &= np.isfinite(s.scales[runs, 0])
    if not len(runs := runs[~is_plain & step["is_feasible"] & its.program.is_exact]):
        return
    for side in (1, -1):
        x = s.at.x[runs]
        # To overflow, a variable has come from far off to a pole at 0.
        origins = s.first_sizes[runs] * ~np.isfinite(s.scales[runs, :1])
        ways = side * np.maximum(abs(x), origins) * direction(0, x.shape[1])
        points = x[:, None] + np.array(tunables.POLE_APPROACH)[:, None] * ways[:, None]
        points = np.clip(points, s.lower[runs, None], s.upper[runs, None])
        values = its.program.values(points, runs)
        far, near, last = -np.diff(values[..., 0], append=s.at.values[runs, :1]).T
        is_pole = abs(far) > tunables.ROUGH * abs(values[:, 0, 0])
        is_pole &= (near / far > 1 / 2) & (last / near > 1 / 2)
        is_endless = is_pole & (far > 0) & ~its.program.has_a_floor(s.at.values[runs])
        its.verdicts[runs[is_endless]] = Verdict.UNBOUNDED_ON_AN_EDGE
        its.begin_again(runs[s.go_to(runs, points[:, 0], values[:, 0], is_pole & (far < 0))])
        runs = runs[~is_pole]


def go_to_the_pole(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """If a trial point has hit one, and all is defined just short of it. Returns the others."""
    s = its.s
    own = runs[s.trial.values[runs, 0] == -np.inf]
    x = s.trial.x[own] + tunables.POLE_APPROACH[-1] * (s.at.x[own] - s.trial.x[own])
    its.verdicts[own[s.go_to(own, x, its.program.values(x, own))]] = Verdict.UNBOUNDED_ON_AN_EDGE
    return its.judged(runs, Verdict.DIVERGES)
