"""How large a problem's variables, objective and constraints are, around its best point.

Every size is a change in the problem's own units, so a verdict that is a share of one is free of
them. docs/solved.md gives the reasons. The last axis of each array is the case.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# From points and their cases, the rows f0, equalities and inequalities; NaN where undefined.
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]

_PROBE = 1 / 16  # of a variable's size: local, yet far above rounding
_AT_THE_POINT = 1e-3  # a start this near, relatively, says nothing of the region
_FEWEST_VALUES = 4  # that starts must give a variable, for their spread to be a choice of scale
_NOISE = 1e-8  # a relative spread that can only be rounding
_WARM = 0.1  # a lone start nearer than this, relatively, is taken to be this far
_WIDEST = 3  # starts count as at most this many times further out than the point is from 0
_MOST_OFFSET = 100  # a variable's value counts as at most this many times its spread
_STARTS_TRIED = 7
_IDLE, _FELT = 1e-3, 0.1  # shares of a function's size that a variable accounts for
_FINE, _PRICED = 2.0**-10, 2e-5  # for prices: a share of those steps, and what counts as binding
_BINDING = 1e-3  # of a constraint's size, or a variable's at a bound


class Sizes(NamedTuple):
    variables: np.ndarray
    objective: np.ndarray
    constraints: np.ndarray
    charges: np.ndarray  # the most that the objective gains for a unit of each violation
    orders: np.ndarray  # a violation grows as this power of the distance
    prices: np.ndarray  # the rise in the best f0 for a unit added to each; 0 if it does not bind


@dataclass
class Around:
    """A problem, seen from one point in each case."""

    evaluate: Evaluate
    equalities: int
    point: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def __post_init__(self) -> None:
        self.centre = self.evaluate(self.point, np.arange(self.point.shape[1]))

    def change(self, x: np.ndarray, wanted: np.ndarray | bool = True) -> np.ndarray:
        """Of each function, from the point to x. NaN where x is unwanted or undefined."""
        x = np.clip(x, self.lower, self.upper)
        change = np.where(wanted, np.zeros(self.centre.shape), np.nan)
        if len(cases := np.flatnonzero(wanted & (x != self.point).any(axis=0))):
            change[:, cases] = self.evaluate(x[:, cases], cases) - self.centre[:, cases]
        return np.where(np.isfinite(change), change, np.nan)

    def slopes(self, k: int, step: np.ndarray) -> np.ndarray:
        """Along variable k, as (up or down, function, case). NaN where there is no room."""
        sides = []
        for offset in (step, -step):
            x = self.point.copy()
            x[k] = np.clip(x[k] + offset, self.lower[k], self.upper[k])
            made = x[k] - self.point[k]
            sides.append(self.change(x, abs(made) > step / 4) / made)
        return np.array(sides)

    def all_slopes(self, steps: np.ndarray) -> np.ndarray:
        return np.stack([self.slopes(k, step) for k, step in enumerate(steps)], axis=1)


@np.errstate(all="ignore")
def measure(around: Around, starts: np.ndarray) -> Sizes:
    """`starts` is (variables, starts, cases), padded with NaN."""
    own = abs(around.point)
    spread, is_varied, is_warm = _spread(around, starts)
    shrink = _shrinkage(around, spread)
    spread = spread * shrink
    # A constraint is as large as its terms, so a variable counts with its value too.
    reach = np.maximum(spread, np.where(is_varied, np.minimum(own, _MOST_OFFSET * spread), own))
    steps = _PROBE * np.maximum(spread, reach / _MOST_OFFSET)
    sides = around.all_slopes(steps)
    objective = _objective_size(sides[:, :, 0], steps, spread)
    if len(tried := _progress(around, starts, spread, shrink, ~is_warm)):
        objective = _capped(objective, _lower_median(tried), sides[:, :, 0], spread)
    if len(around.centre) > 1:
        _size_idle_variables(around, ~is_varied, reach, steps, sides)
    constraints = (_steepest(sides) * reach[:, None]).sum(axis=0)[1:]
    rough = abs(_multipliers(around, _central(sides), reach, constraints, _BINDING)[0])
    # Where the multipliers mislead, as on a kink, a whole constraint is worth a whole objective.
    charges = np.nan_to_num(np.fmax(2 * rough, objective / constraints), posinf=0)
    variables = np.where(is_varied, spread, reach)
    prices = _prices(around, sides, steps, reach, constraints)
    return Sizes(variables, objective, constraints, charges, _orders(around, sides, steps), prices)


def _lower_median(values: np.ndarray) -> np.ndarray:
    """Over the first axis, without NaN. Of two it takes the smaller, so one cannot sway it."""
    middle = np.maximum(np.isfinite(values).sum(axis=0) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=0), middle[None], axis=0)[0]


def _spread(around: Around, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts' usual distance in each variable; where they vary it; and where they are warm."""
    own, away = abs(around.point), abs(starts - around.point[:, None])
    is_away = (away > _AT_THE_POINT * own[:, None]).any(axis=0)
    counts = (is_away | (is_away.sum(axis=0) < 2)) & (away > 0)
    spread = np.nan_to_num(_lower_median(np.where(counts, away, np.nan).swapaxes(0, 1)))
    values = 1 + (np.diff(np.sort(starts, axis=1), axis=1) > 0).sum(axis=1)
    is_varied = (values >= _FEWEST_VALUES) & (spread > _NOISE * own)
    # From a start of 0, the least error in the point would look like a journey.
    is_far = (spread > _WARM * own) & (abs(starts) > 0).any(axis=1)
    is_warm = ~(is_varied | is_far).any(axis=0)
    spread = np.where(is_warm, np.maximum(spread, _WARM * own), spread)
    width = around.upper - around.lower
    last_resort = np.where(np.isfinite(width), width, 1.0)  # the point and every start are 0
    return np.where(spread.any(axis=0), spread, last_resort), is_varied, is_warm


def _shrinkage(around: Around, spread: np.ndarray) -> np.ndarray:
    """Starts far beyond the point's own size must not make the rule lax, unless the point is 0."""
    ratio = _WIDEST * np.where(spread > 0, abs(around.point) / spread, 0).max(axis=0)
    change = around.change(_PROBE * around.point, ratio < 1)
    values = around.centre[1:]
    is_violated = values < 0
    is_violated[: around.equalities] = values[: around.equalities] != 0
    mended = is_violated & (abs(values + change[1:]) < abs(values) / 2)
    stays_feasible = values + change[1:] >= np.minimum(values, 0)
    stays_feasible[: around.equalities] = (abs(values + change[1:]) <= abs(values))[
        : around.equalities
    ]
    is_origin = stays_feasible.all(axis=0) & ((change[0] >= 0) | mended.any(axis=0))
    return np.where((ratio >= 1) | (ratio == 0) | is_origin, 1.0, ratio)


def _steepest(sides: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.fmax(abs(sides[0]), abs(sides[1])))


def _central(sides: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.where(np.isnan(sides), sides[::-1], sides).mean(axis=0))


def _objective_size(sides: np.ndarray, steps: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """What its slope and curvature at the point would add up to, as far out as the starts."""
    curvature = np.nan_to_num(abs(sides[0] - sides[1]) / steps)
    return (abs(_central(sides)) * spread + curvature * spread * spread / 2).sum(axis=0)


def _progress(
    around: Around, starts: np.ndarray, spread: np.ndarray, shrink: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Moré and Wild's |f(start) - f(point)|, for starts from the nearest to the furthest."""
    offsets = starts - around.point[:, None]
    distance = np.where(spread[:, None] > 0, abs(offsets) / spread[:, None], 0).sum(axis=0)
    distance[~(distance > _AT_THE_POINT)] = np.nan
    order, count = distance.argsort(axis=0), np.isfinite(distance).sum(axis=0)
    tried, changes = np.minimum(count, _STARTS_TRIED), []
    for turn in range(tried.max()):
        rank = (2 * turn + 1) * count // np.maximum(2 * tried, 1)
        cases = np.arange(len(count))
        offset = offsets[:, order[np.minimum(rank, len(order) - 1), cases], cases]
        changes.append(
            abs(around.change(around.point + shrink * offset, wanted & (turn < tried))[0])
        )
    return np.array(changes)


def _capped(
    local: np.ndarray, progress: np.ndarray, sides: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """The smaller of the two, but an infeasible start may have the best objective by chance."""
    pull = np.sqrt(np.square(_central(sides) * spread).sum(axis=0))
    capped = np.maximum(np.fmin(local, progress), np.maximum(pull, _IDLE * _FELT * local))
    return np.where(local > 0, capped, np.nan_to_num(progress))


def _size_idle_variables(
    around: Around, unvaried: np.ndarray, reach: np.ndarray, steps: np.ndarray, sides: np.ndarray
) -> None:
    """One that starts and ends near 0 gets the distance at which some function feels it."""
    shares = _steepest(sides) * reach[:, None]
    for k in range(len(reach)):
        others = np.delete(shares, k, axis=0).sum(axis=0)
        others[others == 0] = np.inf
        is_idle = unvaried[k] & (shares[k] < _IDLE * others).all(axis=0)
        if not (is_idle := is_idle & np.isfinite(others).any(axis=0)).any():
            continue
        upward = around.upper[k] - around.point[k] >= around.point[k] - around.lower[k]
        room = np.maximum(around.upper[k] - around.point[k], around.point[k] - around.lower[k])
        low, high = np.maximum(reach[k], 2.0**-70), np.full(len(room), np.inf)
        while (is_open := is_idle & (high > 1.1 * low) & (low < np.minimum(room, 2.0**70))).any():
            trial = np.where(np.isfinite(high), np.sqrt(low * high), 64 * low)
            x = around.point.copy()
            x[k] += np.where(upward, trial, -trial)
            is_felt = ~(abs(around.change(x, is_open)) < _FELT * others).all(axis=0)
            low = np.where(is_open & ~is_felt, trial, low)
            high = np.where(is_open & is_felt, trial, high)
        if (found := is_idle & np.isfinite(high)).any():
            reach[k], steps[k] = np.where(found, [low, _PROBE * low], [reach[k], steps[k]])
            sides[:, k] = np.where(
                found, around.slopes(k, np.where(found, steps[k], 0)), sides[:, k]
            )


def _multipliers(
    around: Around, slopes: np.ndarray, reach: np.ndarray, constraints: np.ndarray, nearness: float
) -> tuple[np.ndarray, np.ndarray]:
    """By least squares over the binding constraints and free variables; and what is left over."""
    room = np.minimum(around.point - around.lower, around.upper - around.point)
    gradients = slopes * (reach * (room > nearness * reach))[:, None]
    binds = around.centre[1:] < nearness * constraints
    binds[: around.equalities] = True
    normals = np.nan_to_num(gradients[:, 1:] * binds / constraints, posinf=0, neginf=0)
    if not normals.size:
        return constraints, np.zeros(len(room.T))
    inverse = np.linalg.pinv(normals.transpose(2, 0, 1), rcond=nearness)
    found = -np.einsum("cvk,kc->vc", inverse, gradients[:, 0]) * binds
    left = abs(gradients[:, 0] + np.einsum("kvc,vc->kc", normals, found)).sum(axis=0)
    return found / constraints, left / abs(gradients[:, 0]).sum(axis=0)


def _prices(
    around: Around,
    coarse: np.ndarray,
    steps: np.ndarray,
    reach: np.ndarray,
    constraints: np.ndarray,
) -> np.ndarray:
    """NaN where the point is on a kink, or too far from stationary to have multipliers."""
    if not len(constraints):
        return constraints
    sides = around.all_slopes(steps * _FINE)
    prices, left = _multipliers(around, _central(sides), reach, constraints, _PRICED)
    # Curvature parts the two sides' slopes less as the step shrinks, and a kink does not.
    unexplained = abs(sides[0] - sides[1]) - 2 * _FINE * np.nan_to_num(abs(coarse[0] - coarse[1]))
    bend = (np.fmax(unexplained, 0) * reach[:, None]).sum(axis=0)
    whole = (_steepest(sides) * reach[:, None]).sum(axis=0)
    is_used = np.vstack([np.ones(len(left), bool), prices != 0])
    is_doubtful = ((bend > _FELT * whole) & is_used).any(axis=0) | (left > _FELT)
    prices[around.equalities :] = np.maximum(prices[around.equalities :], 0)
    binds = around.centre[1:] < _PRICED * constraints
    binds[: around.equalities] = True
    return np.where(binds, np.where(is_doubtful, np.nan, np.nan_to_num(prices)), 0.0)


def _orders(around: Around, sides: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Above 1 for a constraint as flat as x^2 <= 0, on which a tiny violation buys much."""
    rise = (_steepest(sides) * steps[:, None]).sum(axis=0)[1:]
    tilt = (abs(_central(sides)) * steps[:, None]).sum(axis=0)[1:]
    is_flat = (tilt < rise / 2) & (abs(around.centre[1:]) < rise)
    if not is_flat.any():
        return np.ones(rise.shape)
    nearer = (_steepest(around.all_slopes(steps * is_flat.any(axis=0) / 4)) * steps[:, None]).sum(0)
    return np.where(is_flat & (nearer[1:] < rise / 2), 2.0, 1.0)
