"""The paper's schemes. Each function is a row of the table in docs/method.md."""

import numpy as np

from reachstudy.engine.state import Scheme, State, total


def powell(s: State) -> None:
    s.multipliers = -s.slope
    if s.cycle >= 2:
        slow = abs(s.C) > abs(s.previous_C).max(axis=0) / 4
        s.alpha = np.where(slow, 2 * s.alpha, s.alpha)


def quadratic_fit(s: State) -> None:
    change = s.C - s.previous_C
    known = (s.cycle >= 2) & (abs(change) >= 1e-14)
    curvature = np.where(known, (s.slope - s.previous_slope) / change, 0.0)
    s.multipliers = -(s.slope - curvature * s.C)
    s.alpha = np.maximum(s.alpha, (1.2 * abs(curvature) + curvature) / 2)


def monotone_square(s: State) -> None:
    s.lambda0 = s.f0 - total(s.slope * s.C)
    _keep_merit_concave(s, bend=1.0)


def monotone_cube(s: State) -> None:
    s.lambda0 = s.f0 - total(s.slope * s.C)
    _keep_merit_concave(s, bend=2 * abs(s.f0 - s.lambda0))


def _keep_merit_concave(s: State, bend: np.ndarray | float) -> None:
    """Gershgorin's bound, times the margin. `bend` is the size of F0's second derivative."""
    steepness = abs(s.slope)
    s.alpha = np.maximum(s.alpha, s.margin * bend * steepness * total(steepness) / 2)


def grow_tenfold(s: State) -> None:
    s.alpha = 10 * s.alpha


PAPER_SCHEMES = {
    "powell": Scheme(powell),
    "quadratic-fit": Scheme(quadratic_fit),
    "monotone-square": Scheme(monotone_square, power=2),
    "monotone-cube": Scheme(monotone_cube, power=3),
    "quadratic-penalty": Scheme(grow_tenfold),
    "absolute-penalty": Scheme(grow_tenfold, absolute=True),
}
