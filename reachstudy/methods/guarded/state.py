"""What the method keeps of each run."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from reachstudy.methods.guarded.tunables import FIRST_DAMPING


class Point(NamedTuple):
    x: np.ndarray
    values: np.ndarray  # F, the equalities and the inequalities; then any that are only reported
    multipliers: np.ndarray  # of the constraints, then of each variable's bound

    def take(self, other: "Point", runs: np.ndarray) -> None:
        for own, theirs in zip(self, other, strict=True):
            own[runs] = theirs[runs]


class Pattern(NamedTuple):
    """Where a model's entries belong, by compressed rows: each function's gradient, then the lower
    triangle of the Lagrangian's Hessian. Each function's noise comes after them."""

    starts: np.ndarray
    columns: np.ndarray
    equalities: int
    reaches: np.ndarray  # of each variable, in radii

    def matrices(self, entries: np.ndarray, rows: range, n: int) -> np.ndarray:
        starts = self.starts[rows.start : rows.stop + 1]
        own, found = slice(starts[0], starts[-1]), np.zeros((len(entries), len(rows), n))
        found[:, np.arange(len(rows)).repeat(np.diff(starts)), self.columns[own]] = entries[:, own]
        return found

    def gradients(self, entries: np.ndarray, functions: int) -> np.ndarray:
        return self.matrices(entries, range(functions), len(self.starts) - 1 - functions)

    def noise(self, entries: np.ndarray) -> np.ndarray:
        return entries[:, self.starts[-1] :]

    def bends(self, functions: int) -> np.ndarray:
        """Whether each variable has an entry on the Hessian's diagonal."""
        return self.hessians(np.ones((1, self.starts[-1] + functions)), functions)[0].diagonal() > 0

    def hessians(self, entries: np.ndarray, functions: int) -> np.ndarray:
        n = len(self.starts) - 1 - functions
        lower = self.matrices(entries, range(functions, functions + n), n)
        return lower + np.tril(lower, -1).swapaxes(1, 2)


class Model(NamedTuple):
    """The derivatives at the iterate."""

    entries: np.ndarray
    factor: np.ndarray  # of a sum of squares: R, with 2 J'J = R'R left out of the entries
    trial_gradients: np.ndarray  # 2 J'r, with the residuals of a trial point, to correct it
    cuts: np.ndarray  # on kinks: for each its function, its side, its level and its slopes


class Account(NamedTuple):
    """Each run's evaluations."""

    spent: np.ndarray
    budget: np.ndarray
    is_exhausted: np.ndarray


class Trial(IntEnum):
    NEWTON = 0
    CORRECTED = 1  # to second order
    SHORTENED = 2
    EXTRAPOLATED = 3
    PLAIN = 4  # after an extrapolation that failed


class Verdict(IntEnum):
    GO_ON = 0
    STRICT = 1  # a strict local optimum is this step away
    STATIONARY = 2  # nothing is left to gain to second order, but that proves nothing here
    UNMEASURED = 3  # a quasi-Newton model can say no more
    INFEASIBLE = 4  # a local minimum of the violations
    STALLED = 5
    RUNS_OFF = 6
    DIVERGES = 7
    RIPPLED = 8  # its slopes are so steep that they may be a ripple's
    ON_AN_EDGE = 9  # of its domain
    ZIGZAGS = 10  # in short steps, as it would around a cone's tip
    DRAWN_BACK = 11  # a kick has led to nothing better
    # Those below are given by remedies, or by the limits.
    OPTIMAL = 12
    OPTIMAL_ON_AN_EDGE = 13
    UNBOUNDED_ON_AN_EDGE = 14
    STUCK_ON_AN_EDGE = 15
    STUCK = 16  # stalled, and no safeguard nearby has helped
    ON_A_PLATEAU = 17
    UNDEFINED = 18
    OUT_OF_EVALUATIONS = 19
    OUT_OF_STEPS = 20
    SLOWS = 21  # a variable has run off, but the objective falls ever less for each doubling
    TOO_STEEP = 22  # a kink, for what lies along it to show


# What a step returns, beside its trial point.
STEP = np.dtype(
    [
        ("length", float),
        ("rate", float),  # that length over the last one
        ("radius", float),  # that would just hold it
        ("share", float),  # of a longer step, that met the constraints, or reached a bound
        ("softness", float),  # of the constraints, if it is elastic
        ("predicted", float),  # the merit's reduction
        ("error", float),  # of the iterate's objective, by the model
        ("floor", float),  # what moving the variables in their last few bits could gain
        ("scale", float),  # of the objective's errors
        ("resolution", float),  # of that scale: a gain that is not worth going on for
        ("noise", float),  # of the Lagrangian
        ("infeasibility", float),  # of the iterate, in scales
        ("condition", float),  # of H along what binds, whatever the sizes; infinite if not convex
        ("restored", float),  # the share of its squared violations that the model removes
        ("straight", float),  # the fall of a sum of squares, were its residuals linear
        ("bend", float),  # what their curvature takes from that
        ("verdict", np.int32),
        ("is_feasible", bool),  # the iterate, within the noise
        ("is_at_radius", bool),  # the trust region holds it back
        ("is_elastic", bool),  # the linearised constraints cannot be met there
        ("is_strict", bool),  # the model's optimum
        ("is_shifted", bool),  # the model is not even convex
        ("is_accepted", bool),
    ],
    align=True,
)

# What one step leaves to the next, by the part of the method that it serves.
_SETTINGS = [
    ("tolerance", float),
    ("most_steps", np.int64),
    ("is_exact", bool),  # its derivatives are
]
_REGION = [
    ("radius", float),
    ("least_penalty", float),
    ("shift", float),  # the last that made H convex, as a share of its largest entry
    ("elastic_damping", float),  # Levenberg and Marquardt's, on the violations
    ("trial", np.int32),  # the kind of the next
    ("stretches", np.int32),  # that have paid, less twice those that have not
]
_MODEL = [
    ("is_stale", bool),  # it is not of the iterate
    ("is_nudged", bool),  # it is from just beside that, where a derivative is infinite
    ("is_at_a_tip", bool),  # of a cone: only a curvature is
    ("is_gauss_newton", bool),
    ("resolution", float),  # of a function's scale
    ("slope_error", float),  # by differences, over a size, in noise levels
    ("condition", float),  # of the Hessian, when it was measured
    ("travel", float),  # since then
    ("drift", float),  # the same, but even the shortest step counts
]
_PROGRESS = [
    ("error", float),  # these two are the last accepted step's
    ("rate", float),
    ("contraction", float),  # of the steps, while they have shrunk at a linear rate
    ("creep", np.int32),  # short ones at such a rate, since the last leap
    ("zigzags", np.int32),  # short ones that turned back, since the last longer one
    ("rejections", np.int32),  # in a row
    ("idle", np.int32),  # steps in a row without a clear gain
    ("outward", np.int32),  # long steps in a row that took a variable away from 0
    ("leader", np.int32),  # that variable
]
_RUNAWAY = [
    ("early", float),  # the objective a third of the doublings out
    ("late", float),  # and two thirds
    ("is_slowing", bool),  # it fell less in the last third than in the one before
]
_RESTORATION = [
    ("setbacks", np.int32),  # elastic steps that have not halved the violation
    ("violation", float),  # its fall since that count began
    ("best_violation", float),  # 0 once a point was feasible
    ("restarts", np.int32),
    ("is_unweighted", bool),  # the constraints have one scale, as they have in the results
]
_SAFEGUARDS = [
    ("undefined", np.int32),  # trial points
    ("ripple", float),  # a scale of the objective that would be suspect
    ("steepest", float),  # the objective's slope over a size, since a tip was met
    ("to_beat", float),  # the merit at which a kick has paid
    ("away", np.int32),  # steps for which it may still pay
]
_TRACE = [
    *((name, np.int64) for name in ("steps", "explorations", "cycles")),
    *((name, np.int64) for name in ("recorded", "seen")),  # evaluations, at points that it held
]
MEMORY = np.dtype(
    [*_SETTINGS, *_REGION, *_MODEL, *_PROGRESS, *_RUNAWAY, *_RESTORATION, *_SAFEGUARDS, *_TRACE],
    align=True,
)

# What it holds at an iterate that no step has led to.
FRESH: dict[str, float] = {
    **dict.fromkeys(("error", "rate", "shift", "trial", "stretches", "steepest"), 0),
    **dict.fromkeys(("creep", "zigzags", "rejections", "idle", "setbacks", "outward"), 0),
    **dict.fromkeys(("contraction", "violation", "is_gauss_newton", "is_stale"), 1),
    "elastic_damping": FIRST_DAMPING,
    "drift": np.inf,
}


class State(NamedTuple):
    at: Point
    trial: Point
    best: Point  # feasible, or else the least infeasible
    candidate: Point  # a stationary one, while its run is kicked away
    lower: np.ndarray
    upper: np.ndarray
    sizes: np.ndarray  # of the variables
    first_sizes: np.ndarray
    least_sizes: np.ndarray  # that a step may leave
    spans: np.ndarray  # of variables far from 0, in place of their values; else infinite
    influences: np.ndarray  # each variable's largest share of a function's scale
    priced_influences: np.ndarray  # the same, but a constraint counts by its multiplier
    scales: np.ndarray  # of the functions
    alpha: np.ndarray  # the merit's weights
    last_move: np.ndarray
    step: np.ndarray
    memory: np.ndarray

    def is_defined(self, values: np.ndarray) -> np.ndarray:
        return np.isfinite(values[..., : self.scales.shape[1]]).all(axis=-1)

    def is_free(self, runs: np.ndarray) -> np.ndarray:
        """Each variable is off its bounds."""
        return (self.lower[runs] < self.at.x[runs]) & (self.at.x[runs] < self.upper[runs])

    def magnitudes(self, runs: np.ndarray) -> np.ndarray:
        """What the iterates say of their variables' sizes."""
        return np.minimum(abs(self.at.x[runs]), self.spans[runs])

    def go_to(
        self, runs: np.ndarray, x: np.ndarray, values: np.ndarray, wanted: np.ndarray | bool = True
    ) -> np.ndarray:
        """Says which runs went: those whose point is defined."""
        went = wanted & self.is_defined(values)
        self.at.x[runs[went]], self.at.values[runs[went]] = x[went], values[went]
        return went


def new_point(x: np.ndarray, values: np.ndarray, constraints: int) -> Point:
    return Point(x.copy(), values.copy(), np.zeros((len(x), constraints + x.shape[1])))


def new_state(
    x: np.ndarray, values: np.ndarray, m: int, lower: np.ndarray, upper: np.ndarray
) -> State:
    runs, n = x.shape
    return State(
        at=new_point(x, values, m),
        trial=new_point(x, values, m),
        best=new_point(x, values, m),
        candidate=Point(np.zeros(x.shape), np.zeros(values.shape), np.zeros((runs, m + n))),
        lower=lower,
        upper=upper,
        sizes=np.ones(x.shape),
        first_sizes=np.ones(x.shape),
        least_sizes=np.zeros(x.shape),
        spans=np.full(x.shape, np.inf),
        influences=np.ones(x.shape),
        priced_influences=np.ones(x.shape),
        scales=np.ones((runs, 1 + m)),
        alpha=np.zeros((runs, m)),
        last_move=np.zeros(x.shape),
        step=np.zeros(runs, STEP),
        memory=np.zeros(runs, MEMORY),
    )
