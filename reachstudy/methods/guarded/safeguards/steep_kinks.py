"""A kink that dwarfs the objective, as the penalty in f + 1e9 |h| does.

A stop is resolved to a share of the slope across it, so any point on its floor may pass for the
optimum. Solves on ever smaller scales give that floor's height to the rounding, at the stop and
nearby. Only a lower floor counts against the stop.
"""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.safeguards.inner import Inner, Solve
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.state import Verdict
from reachstudy.methods.guarded.tunables import FINE_LOOK, WIDTH

_AWAY = np.outer(tunables.FLOORS_AWAY, (1, -1)).reshape(-1, 1)


class _Magnified(Inner):
    """The centres are at z = 1, so that each size is 1."""

    def __init__(
        self, its: Iterates, runs: np.ndarray, centres: np.ndarray, units: np.ndarray
    ) -> None:
        super().__init__(its.s, its.program, runs)
        self.box, self.units = np.array([its.s.lower[runs], its.s.upper[runs]]), units
        self.centres = centres.clip(*self.box)

    def at(self, z: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = (self.centres[rows] + (z - 1) * self.units[rows]).clip(*self.box[:, rows])
        return x, self.program.values(x, self.runs[rows])


def doubt_the_stop(its: Iterates, runs: np.ndarray, solve: Solve) -> None:
    """Each goes to the lowest floor nearby. If it keeps finding one, its kink is too steep."""
    s, is_kinked = its.s, its.program.is_kinked
    if not len(runs := runs[is_kinked[runs] | np.isfinite(s.spans[runs]).any(axis=1)]):
        return
    terms, own = np.zeros(len(is_kinked)), runs[~is_kinked[runs]]
    terms[runs] = _terms(its, runs, WIDTH)
    terms[own] *= 2 * _terms(its, own, WIDTH / 16) > terms[own]  # in a span, it passes for noise

    def dwarfed(own: np.ndarray) -> np.ndarray:
        shares = abs(s.at.values[own, 0]) / terms[own]
        most = tunables.DWARFED[not its.program.is_exact]
        return own[(shares > tunables.CANCELLED) & (shares < most)]

    if len(runs := dwarfed(runs)):
        _go_down(its, runs, s.at.x[runs, None], solve)
    for turn in range(tunables.MOST_FLOORS):
        if not len(runs := dwarfed(runs)):
            return
        ways = direction((turn * len(_AWAY) + np.arange(len(_AWAY))) // 2, s.sizes.shape[1])
        x, heights = s.at.x[runs, None] + _AWAY * ways * _sizes(its, runs), s.at.values[runs, 0]
        x, _ = _floors(its, runs, x, 3 * abs(_AWAY), 1 / 2, solve)  # the stop is within reach
        gains, rounding = _go_down(its, runs, x, solve), tunables.EPSILON * terms[runs]
        is_lower = gains > tunables.BLURRED * abs(heights) + tunables.NOISES * rounding
        is_vanishing = (heights > 0) & (2 * gains > heights)
        runs, adrift = runs[is_lower], runs[is_lower & ~is_vanishing]
    its.verdicts[dwarfed(adrift)] = Verdict.TOO_STEEP


def _terms(its: Iterates, runs: np.ndarray, width: float) -> np.ndarray:
    """About the sum of the objective's, by its slopes on the steeper side."""
    s, ways = its.s, direction(np.arange(2), its.s.sizes.shape[1])
    x = s.at.x[runs, None] * (1 + width * np.vstack([ways, -ways]))
    values = its.program.values(x.clip(s.lower[runs, None], s.upper[runs, None]), runs)
    return np.asarray(np.fmax.reduce(abs(values[..., 0] - s.at.values[runs, :1]), axis=1) / width)


def _sizes(its: Iterates, runs: np.ndarray) -> np.ndarray:
    """Such a kink spoils the run's own: it gives spans to its variables, and dwarfs the others."""
    sizes, start = its.s.sizes[runs], abs(its.program.runs.x0.T[runs])
    found = np.maximum(abs(its.s.at.x[runs]), np.minimum(sizes, start))
    return np.where(found > 0, found, sizes)[:, None]


def _floors(
    its: Iterates,
    runs: np.ndarray,
    x: np.ndarray,
    lengths: np.ndarray | float,
    reach: float,
    solve: Solve,
) -> tuple[np.ndarray, np.ndarray]:
    """The ends and values of short solves, from several points of each run. Each has a length for
    its unit, and goes at most so many of them."""
    own, n = runs.repeat(x.shape[1]), x.shape[2]
    units = np.broadcast_to(lengths * _sizes(its, runs), x.shape).reshape(-1, n)
    inner, ones = _Magnified(its, own, x.reshape(-1, n), units), np.ones(units.shape)
    lower, upper = 1 + ((inner.box - inner.centres) / units).clip(-reach, reach)
    ends = solve(inner.posed(ones, lower, upper, tunables.FLOOR_CYCLES), ones)[0]
    ends, values = inner.at(ends, np.arange(len(own)))
    return ends.reshape(x.shape), values.reshape(*x.shape[:2], -1)


def _go_down(its: Iterates, runs: np.ndarray, x: np.ndarray, solve: Solve) -> np.ndarray:
    """To the lowest floor beside some points of each run, if that gains. Returns the gains."""
    s, equalities = its.s, its.program.pattern.equalities
    x, values = _floors(its, runs, x, FINE_LOOK, np.inf, solve)
    here, there = (merit(s, runs, each, equalities) for each in (s.at.values[runs], values))
    lowest = np.arange(len(runs)), there.argmin(axis=1)
    s.go_to(runs, x[lowest], values[lowest], there[lowest] < here)
    return np.asarray(here - there[lowest])
