"""A change of variables: with its conjugate directions for axes, a narrow valley is a bowl."""

import numpy as np

from reachstudy.engine.outcome import Status
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.conjugates import Conjugates, is_at_a_bound
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.inner import Inner, Solve
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import DIRECTIONS_IN_A_SIZE


def _moves(model: Conjugates, z: np.ndarray) -> np.ndarray:
    return model.combined((z - 1) * DIRECTIONS_IN_A_SIZE)


class _Coordinates(Inner):
    """The iterates are at z = 1, so that each size is 1. Only a variable that is at a bound keeps
    its box; beyond another's, the problem is undefined."""

    def __init__(self, s: State, program: Program, runs: np.ndarray, model: Conjugates) -> None:
        super().__init__(s, program, runs)
        self.model = model
        self.residuals, self.is_boxed = program.evaluator.residuals, is_at_a_bound(s, runs)
        gaps = np.array([s.lower[runs], s.upper[runs]]) - s.at.x[runs]
        units = DIRECTIONS_IN_A_SIZE * model.directions.diagonal(0, 1, 2)
        sides = 1 + np.where(gaps == 0, 0, gaps / units)
        self.sides = np.where(self.is_boxed, sides, [[[-np.inf]], [[np.inf]]])

    def at(
        self, z: np.ndarray, rows: np.ndarray, is_clipped: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        s, runs = self.s, self.runs[rows]
        lower, upper = s.lower[runs], s.upper[runs]
        x = s.at.x[runs] + _moves(self.model.of(rows), z)
        x = np.where(self.is_boxed[rows] | is_clipped, x.clip(lower, upper), x)
        x = np.select(z == self.sides[:, rows], [lower, upper], x)
        values = np.full((len(x), s.at.values.shape[1]), np.nan)
        fits = ((lower <= x) & (x <= upper)).all(axis=1)
        values[fits] = self.program.values(x[fits], runs[fits])
        return x, values

    def stretches(self, z: np.ndarray) -> np.ndarray:
        """Of the way to each, that would meet the bound of a variable that is not boxed."""
        s, runs, moves = self.s, self.runs, _moves(self.model, z)
        gaps = np.where(moves < 0, s.lower[runs], s.upper[runs]) - s.at.x[runs]
        return np.where(self.is_boxed, np.inf, abs(gaps / moves)).min(axis=1)


def solve_along(
    its: Iterates, runs: np.ndarray, model: Conjugates, solve: Solve
) -> tuple[np.ndarray, np.ndarray]:
    """Says which runs have clearly gained, and which have converged."""
    s, program = its.s, its.program
    coordinates, ones = _Coordinates(s, program, runs, model), np.ones(s.sizes[runs].shape)
    along = coordinates.posed(ones, *np.sort(coordinates.sides, axis=0))
    along.noise.measured[:] = program.pattern.noise(its.model.entries[runs])
    along.noise.measured[:, 0] = model.noise
    ends, multipliers, statuses = solve(along, ones)
    is_optimal, stretches = statuses == Status.CONVERGED, coordinates.stretches(ends)
    is_short = ~is_optimal & (stretches < 2)  # of a bound, that was an edge to it
    ends[is_short] = 1 + (ends - 1)[is_short] * (stretches[is_short, None] + tunables.NUDGE)
    x, values = coordinates.at(ends, np.arange(len(runs)), is_clipped=True)
    before, after = (merit(s, runs, v, coordinates.equalities) for v in (s.at.values[runs], values))
    is_better = before - after > tunables.NOISES * model.noise
    is_optimal &= after - before < tunables.CLEARLY * model.noise
    went, m = s.go_to(runs, x, values, is_better | is_optimal), coordinates.constraints
    s.at.multipliers[runs[went], :m] = multipliers[went, :m]
    s.sizes[runs[went]] = np.maximum(s.sizes[runs], s.magnitudes(runs))[went]
    s.memory["is_stale"][runs[went]] = True
    return went & is_better, went & is_optimal
