"""Where the objective improves right up to the edge of its domain, as a root does at 0.

Across such an edge no model holds. Along it the functions are smooth, so each point is first moved
onto it, by bisection, and that problem of one variable less is solved by differences.
"""

import numpy as np

from reachstudy.engine.outcome import Status
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.bisection import Lines, bisect
from reachstudy.methods.guarded.safeguards.inner import Inner, Solve
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.state import State


class _OnTheEdge(Inner):
    def __init__(self, s: State, program: Program, runs: np.ndarray, inward: np.ndarray) -> None:
        super().__init__(s, program, runs)
        self.inward = inward

    def moved(self, x: np.ndarray, rows: np.ndarray, distances: np.ndarray | float) -> np.ndarray:
        runs, offsets = self.runs[rows], np.reshape(distances, (-1, 1)) * self.inward[rows]
        return np.clip(x + offsets, self.s.lower[runs], self.s.upper[runs])

    def at(self, z: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last defined point on the inward line through each, and its values, or NaN."""
        s, runs, cliffs = self.s, self.runs[rows], self.program.cliffs
        lines = Lines(runs, z, self.inward[rows], cliffs.functions[runs], cliffs.jumps[runs])
        x, ends = z.copy(), np.zeros((len(z), 2))
        at_ends = np.full((len(x), 2, s.at.values.shape[1]), np.nan)
        values = at_ends[:, 0].copy()
        for reach in tunables.EDGE_REACHES:
            if not len(chosen := np.flatnonzero(~s.is_defined(values))):
                break
            tried = np.tile([reach, -reach], (len(chosen), 1))
            found = self.program.raw_values(lines.of(chosen).points(s, tried), runs[chosen])
            is_new = s.is_defined(found) | (tried < 0)  # in a thin domain, the last near end stays
            ends[chosen] = np.where(is_new, tried, ends[chosen])
            at_ends[chosen] = np.where(is_new[..., None], found, at_ends[chosen])
            if len(chosen := chosen[s.is_defined(at_ends[chosen, 0])]):
                given = lines.of(chosen), ends[chosen], at_ends[chosen]
                x[chosen], values[chosen] = (each[:, 0] for each in bisect(s, self.program, *given))
        return x, values

    def evaluate(self, x: np.ndarray, runs: np.ndarray, with_residuals: bool = False) -> np.ndarray:
        values = super().evaluate(x, runs)
        # A constraint may be the edge itself, and its rounding would then look like a wall.
        values[1:] *= abs(values[1:]) > tunables.CANCELLED * self.s.scales[self.runs[runs], 1:].T
        return values


def follow_the_edge(
    s: State, program: Program, runs: np.ndarray, solve: Solve
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the runs that have moved; and those of them that are at an optimum, or unbounded."""
    n, equalities = s.sizes.shape[1], program.pattern.equalities
    reaches = np.minimum(program.cliffs.reaches[runs, None] / 4, tunables.EDGE_REACHES[0])
    looks = (reaches * s.sizes[runs])[:, None] * np.vstack([np.eye(n), -np.eye(n)])
    sides = np.clip(s.at.x[runs, None] + looks, s.lower[runs, None], s.upper[runs, None])
    is_in = s.is_defined(program.values(sides, runs))
    is_open = ((s.lower[runs, None] < sides) & (sides < s.upper[runs, None])).all(axis=1)
    inward = (1.0 * is_in[:, :n] - is_in[:, n:]) * is_open * s.sizes[runs]
    edge, noise = _OnTheEdge(s, program, runs, inward), s.step["noise"][runs]
    distances = np.tile(tunables.EDGE_APPROACH, (len(runs), 1))
    clear = np.minimum(tunables.CLEARLY * noise / s.scales[runs, 0], tunables.KICK)
    distances[:, 0] = np.fmax(distances[:, 0], clear)

    def approach(x: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The values at the ends of three stretches that lead ever nearer to the edge."""
        points = np.stack([edge.moved(x, rows, each) for each in distances[rows].T], axis=1)
        return np.concatenate([program.raw_values(points, runs[rows]), values[:, None]], axis=1)

    rows = np.flatnonzero(inward.any(axis=1))
    x, values = edge.at(s.at.x[runs[rows]], rows)
    way = approach(x, values, rows)
    far, near, last = -np.diff(merit(s, runs[rows], way, equalities), axis=1).T
    is_drawn = (far > 0) & np.isfinite(far + near + last)
    is_singular = is_drawn & (near > far / 2 + tunables.SIGNAL * noise[rows])  # as a logarithm is
    is_singular &= ~((x == 0) & (inward[rows] != 0)).any(axis=1) & ~program.has_a_floor(values)
    unbounded = runs[rows][s.go_to(runs[rows], x, values, is_singular)]
    # Far from feasible, it may be only a violation that leads there.
    is_drawn &= (way[:, 1, 0] > way[:, 2, 0]) | (
        s.step["infeasibility"][runs[rows]] <= tunables.SETTLED
    )
    rows = rows[is_drawn & ~is_singular]
    if not len(own := runs[rows]):
        return unbounded, own, unbounded
    is_held = np.arange(n) == (inward[rows] != 0).argmax(axis=1)[:, None]  # it would change nothing
    lower, upper = (np.where(is_held, s.at.x[own], side[own]) for side in (s.lower, s.upper))
    along = _OnTheEdge(s, program, own, inward[rows]).posed(s.at.x[own], lower, upper)
    along.noise.measured[:] = np.finfo(float).tiny  # so that it looks: a root has half of the bits
    ends, multipliers, statuses = solve(along, s.sizes[own])
    x, values = edge.at(ends, rows)
    is_better = merit(s, own, values, equalities) <= merit(s, own, s.at.values[own], equalities)
    weights = np.column_stack([np.ones(len(own)), -multipliers[:, : program.functions - 1]])
    lagrangians = program.weighted(approach(x, values, rows)[..., : program.functions], weights)
    far, near, last = -np.diff(lagrangians, axis=1).T
    rounding = tunables.CANCELLED * abs(lagrangians[:, 0]) + 2 * tunables.NOISES * noise[rows]
    is_optimal = (statuses == Status.CONVERGED) & (far > 0) & (np.minimum(near, last) >= -rounding)
    is_near = (abs(x - s.at.x[own]) < tunables.KICK * s.sizes[own]).all(axis=1)  # or look again
    went = s.go_to(own, x, values, is_better | is_optimal)
    return np.union1d(own[went], unbounded), own[went & is_optimal & is_near], unbounded
