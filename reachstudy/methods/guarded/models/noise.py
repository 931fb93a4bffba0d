"""The noise of a function, from divided differences along a line (Moré and Wild's ECNoise)."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.program import Program, row_sums
from reachstudy.methods.guarded.scatter import direction, inside, scattered
from reachstudy.methods.guarded.state import State

_POINTS = 8
_ORDERS = 2, 3, 4, 5
_AGREEMENT = 10  # between three orders in a row, where noise outweighs the smooth part
# Uneven, or the rounding of a printed value would often fall in line with them, and not show.
_PLACES = np.arange(_POINTS) + 0.4 * scattered(6, _POINTS)


def _divided_differences(order: int) -> np.ndarray:
    """A row of weights for each, of length 1."""
    rows = np.eye(_POINTS)
    for k in range(1, order + 1):
        rows = np.diff(rows, axis=0) / (_PLACES[k:] - _PLACES[:-k])[:, None]
    return rows / np.sqrt(row_sums(rows * rows))[:, None]


_WEIGHTS = [_divided_differences(order) for order in _ORDERS]


def _level(values: np.ndarray) -> np.ndarray:
    """Of each function, along axis 1; 0 where none shows."""
    powers = np.frexp(abs(values).max(axis=1))[1]  # or squares might overflow
    values = np.ldexp(values, -powers[:, None])
    changes, levels = (values - values[:, :1]).swapaxes(1, 2)[:, :, None], []
    for weights in _WEIGHTS:
        levels.append(np.sqrt(row_sums(np.square(row_sums(changes * weights))) / len(weights)))
    found = np.zeros(levels[0].shape)
    for three in (levels[1:], levels[:3]):
        found = np.where(
            np.max(three, axis=0) <= _AGREEMENT * np.min(three, axis=0), three[0], found
        )
    return np.asarray(np.ldexp(found, powers))


def on_a_line(s: State, program: Program, runs: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The Lagrangian's, over these moves; 0 or NaN where none shows."""
    points = s.at.x[runs, None] + (1 + _PLACES[:, None]) / _POINTS * moves[:, None]
    return _level(program.lagrangians(s, runs, program.values(points, runs))[..., None])[:, 0]


def along(
    s: State, program: Program, runs: np.ndarray, x: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each function's over these moves from x, and its change there, apart from any few jumps."""
    points = (
        x[:, None] + (1 + _PLACES[:, None]) / _POINTS * (inside(s, runs, x, moves) - x)[:, None]
    )
    values = program.raw_values(points, runs)[..., : program.functions]
    return _level(values), _POINTS * np.median(abs(np.diff(values, axis=1)), axis=1)


def _on_two_lines(
    s: State, program: Program, runs: np.ndarray, spacing: float, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each function's, beside the iterates; and whether the points were too close to tell.

    A kink passes for noise on a line that crosses it, so there are two lines, on either side.
    """
    x, steps = s.at.x[runs], spacing * widths * direction(3, s.sizes.shape[1])
    levels, is_flat = [], np.zeros((len(runs), program.functions), bool)
    for sign in (1, -1):
        end = inside(s, runs, x, sign * 2 * _POINTS * steps)
        shares = (_POINTS + _PLACES[:, None]) / (2 * _POINTS)
        line = x[:, None] + shares * (end - x)[:, None]
        values = program.values(line, runs)[..., : program.functions]
        levels.append(np.where(np.isfinite(values).all(axis=1), _level(values), np.nan))
        is_flat |= (np.diff(values, axis=1) == 0).sum(axis=1) >= _POINTS // 2
    low, high = np.fmin(*levels), np.fmax(*levels)
    level = np.where(low > 0, low * np.minimum(np.sqrt((1 + np.square(high / low)) / 2), 3), 0)
    return np.nan_to_num(level, posinf=0), is_flat


class Noise:
    """Of each run's functions. `widths` are those of all runs' central differences."""

    def __init__(self, runs: int, functions: int) -> None:
        self.measured = np.zeros((runs, functions))
        self.magnitudes = np.zeros((runs, functions))  # of the functions there; 0 until known
        self.jumps = np.zeros((runs, functions))  # the largest of the small ones that were met
        self.objectives = np.ones(runs)  # there
        self.closest = np.zeros(runs, int)  # of the spacings that are still worth trying

    def levels(
        self, s: State, program: Program, runs: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """What was measured, or at least the rounding of the functions' terms."""

        def terms_of(values: slice) -> np.ndarray:
            return row_sums(abs(slopes[..., values] * s.at.x[runs, :, None]).swapaxes(1, 2))

        terms, values = terms_of(slice(program.functions)), abs(s.at.values[runs])
        if program.has_factor:
            terms[:, 0] = 2 * row_sums(terms_of(program.residuals) * values[:, program.residuals])
        values = values[:, : program.functions]
        rounding = tunables.EPSILON * terms + 2 * 2.0**-program.runs.precision * values
        return np.maximum(self.measured[runs] * self._shrinkage(runs, values, terms), rounding)

    def _shrinkage(self, runs: np.ndarray, values: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Since it was measured. It may be in proportion to the objective, and that of a constraint
        at a bad start may be the rounding of huge terms."""
        is_constraint = np.arange(values.shape[1]) > 0
        now, then = values + np.where(is_constraint, terms, 0), self.magnitudes[runs]
        self.magnitudes[runs] = then = np.where(then > 0, then, now)
        return np.fmin(np.where(is_constraint, tunables.CLEARLY, 1) * now / then, 1)

    def measure(self, s: State, program: Program, runs: np.ndarray, widths: np.ndarray) -> None:
        """A value that is printed with few digits needs points further apart."""
        self.magnitudes[runs] = 0
        is_open = np.outer((s.lower < s.upper)[runs].any(axis=1), np.ones(program.functions, bool))
        for turn, spacing in enumerate(tunables.SPACINGS if len(runs) else ()):
            if (chosen := is_open.any(axis=1) & (self.closest[runs] <= turn)).any():
                own = runs[chosen]
                sizes = s.sizes[own] * np.minimum(widths[own] / tunables.WIDTH, 1)
                found, is_flat = _on_two_lines(s, program, own, spacing, sizes)
                self.measured[own] = np.where(is_open[chosen], found, self.measured[own])
                is_open[chosen] &= is_flat
        self.measured[runs] = np.maximum(self.measured[runs], self._of_the_jumps(s, runs))

    def _of_the_jumps(self, s: State, runs: np.ndarray) -> np.ndarray:
        """The objective's may be in proportion to it."""
        found = self.jumps[runs] / 3
        found[:, 0] *= np.fmin(abs(s.at.values[runs, 0]) / self.objectives[runs], 1)
        return found

    def add_jumps(self, s: State, runs: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """Between them a function is smooth, so no line may show them. Says where they are news."""
        known = np.maximum(self._of_the_jumps(s, runs), self.measured[runs])
        is_new = (jumps > 2 * tunables.NOISES * known + tunables.ROUNDING * s.scales[runs]).any(
            axis=1
        )
        own = runs[is_new]
        self.jumps[own] = np.maximum(jumps[is_new], 3 * self._of_the_jumps(s, own))
        self.objectives[own] = abs(s.at.values[own, 0])
        return np.asarray(is_new)

    def look_further(
        self, s: State, program: Program, runs: np.ndarray, widths: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """A model with an adaptive solver is smooth from close by, and rough from further off.

        Says which runs have more noise than was known.
        """
        is_noisier = np.zeros(len(runs), bool)
        while (chosen := ~is_noisier & (self.closest[runs] < len(tunables.SPACINGS))).any():
            self.measure(s, program, own := runs[chosen], widths)
            is_noisier[chosen] = (self.measured[own] > tunables.NOISES * known[chosen]).any(axis=1)
            self.closest[own] += ~is_noisier[chosen]
        self.closest[runs] *= is_noisier
        self.measured[runs[~is_noisier]] = np.minimum(self.measured[runs], known)[~is_noisier]
        return is_noisier
