"""What every rival needs: fixed variables left out, no call outside the box, and gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np

Parts = tuple[Any, np.ndarray, np.ndarray]  # the objective, the equalities, the inequalities
# Shares of `tolerance`: of a step or a violation, and of the objective, flat at an optimum.
STEP_SHARE, OBJECTIVE_SHARE = 10, 1000


def difference_step(precision: int) -> float:
    """The root of the rounding, which is best for a forward difference."""
    return 2.0 ** (-(precision - 1) / 2)


class Adapter:
    """The problem in its free variables, since several methods mishandle fixed ones."""

    def __init__(
        self, evaluate: Callable[..., Parts], x0: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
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
        """Forward differences, which are counted like any evaluation.

        An absolute step is SLSQP's own, which it keeps to until rounding hides it.
        """
        if self._slopes[0] != x.tobytes():
            centre = np.minimum(np.maximum(x, self.lower), self.upper)
            least = difference_step(precision)
            size = np.maximum(abs(centre), 1 if is_absolute else self._sizes)
            size = np.where(centre + least == centre, size, 1) if is_absolute else size
            step = np.minimum(least * size, self._half_width)
            step = (centre + np.where(centre + step <= self.upper, step, -step)) - centre
            sides = zip(*(self.at(centre + move) for move in np.diag(step)), strict=True)
            pairs = zip(sides, self.at(centre), strict=True)
            self._slopes = x.tobytes(), tuple((np.array(s) - base).T / step for s, base in pairs)
        return self._slopes[1]
