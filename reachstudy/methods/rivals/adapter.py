"""What every rival needs: fixed variables left out, no call outside the box, and gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np

Parts = tuple[Any, np.ndarray, np.ndarray]  # the objective, the equalities, the inequalities
Exact = Callable[..., np.ndarray]  # the referee's

# Shares of `tolerance`: of a step or a violation, and of the objective, flat at an optimum.
STEP_SHARE, OBJECTIVE_SHARE = 10, 1000


def difference_step(precision: int) -> float:
    """The root of the rounding, which is best for a forward difference."""
    return 2.0 ** (-(precision - 1) / 2)


class Adapter:
    """The problem in its free variables, since several methods mishandle fixed ones."""

    def __init__(
        self,
        evaluate: Callable[..., Parts],
        x0: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        exact: Exact | None = None,
    ) -> None:
        self.exact = exact
        self.evaluate, self.whole, self.free = evaluate, x0, lower < upper
        self.x0, self.lower, self.upper = x0[self.free], lower[self.free], upper[self.free]
        self.at = evaluate if self.free.all() else lambda x: evaluate(self.expanded(x))
        self._sizes = np.where(self.x0 == 0, 1, abs(self.x0))
        self._half_width = (self.upper - self.lower) / 2
        self._slopes: tuple[bytes, Any] = b"", None

    def expanded(self, x: np.ndarray) -> np.ndarray:
        full = self.whole.copy()
        full[self.free] = x
        return full

    def anywhere(self, x: np.ndarray) -> Parts:
        """Beyond the box, the functions are continued by reflection, which keeps their slopes."""
        if (x == (wall := np.minimum(np.maximum(x, self.lower), self.upper))).all():
            return self.at(x)
        mirrored = self.at(np.clip(2 * wall - x, self.lower, self.upper))
        return tuple(2 * a - b for a, b in zip(self.at(wall), mirrored, strict=True))

    def slopes(self, x: np.ndarray, precision: int, is_absolute: bool = False) -> Parts:
        if self._slopes[0] != x.tobytes():
            centre = np.minimum(np.maximum(x, self.lower), self.upper)
            if self.exact:
                rows = self.exact(self.expanded(centre)).compress(self.free, axis=1)
                split = 1 + len(self.at(centre)[1])
                found = rows[0], rows[1:split], rows[split:]
            else:
                found = self._differences(centre, difference_step(precision), is_absolute)
            self._slopes = x.tobytes(), found
        return self._slopes[1]

    def _differences(self, centre: np.ndarray, least: float, is_absolute: bool) -> Parts:
        """Forward ones, which are counted like any evaluation.

        An absolute step is SLSQP's own, which it keeps to until rounding hides it.
        """
        size = np.maximum(abs(centre), 1 if is_absolute else self._sizes)
        size = np.where(centre + least == centre, size, 1) if is_absolute else size
        step = np.minimum(least * size, self._half_width)
        step = (centre + np.where(centre + step <= self.upper, step, -step)) - centre
        sides = zip(*(self.at(centre + move) for move in np.diag(step)), strict=True)
        pairs = zip(sides, self.at(centre), strict=True)
        return tuple((np.array(side) - base).T / step for side, base in pairs)

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The lower triangle of the Lagrangian's."""
        assert self.exact
        return self.exact(self.expanded(x), weights)[np.ix_(self.free, self.free)]
