"""Profile intervals: how far a variable can be held from its value, with the others fitted, before
the sum of squares has risen too far (Bates and Watts, 1988, 6.1).

A fit below that level proves a place inside. One above it may have left the valley, and proves
nothing unless it began close by. So each end is traced outward, by secants of a limited length.
"""

from typing import NamedTuple

import numpy as np

from reachstudy.answers.point import Point
from reachstudy.answers.subject import Effort
from reachstudy.engine.outcome import Status

# A height is the root of the rise, over that at the interval's end.
_NEARLY_LINEAR = 0.05  # a miss of that height, at both ends, that confirms a linear interval
_SETTLED, _CLOSE = 0.002, 0.75  # a miss that ends a path, in a step from such a height
_MOST_TRIES, _FASTEST, _WARY = 48, 4, 1.5  # a step's length over the last one's; after a failure
_ENDLESS, _LEVEL = 2.0**12, 64  # linear intervals; and the steps that a secant then still asks for
_VANISHED = 2.0**-40  # of a variable's value
_BRIEFLY = Effort(evaluations_per_variable=500, tolerance=1e-4)  # as a failure only shortens a step


class Profiles(NamedTuple):
    """The arrays of two rows are for the low ends and the high ones."""

    misleads: np.ndarray  # the linear interval does
    ends: np.ndarray  # NaN if it was not found
    least: np.ndarray  # the sum of squares that was met on the way
    where: np.ndarray


def trace(
    point: Point,
    cases: np.ndarray,
    variables: np.ndarray,
    moves: np.ndarray,
    squares: np.ndarray,
    rises: np.ndarray,
) -> Profiles:
    """`moves` lead to the linear intervals' high ends. The last two arrays have every case."""
    subject, cases, variables = point.subject, np.tile(cases, 2), np.tile(variables, 2)
    paths, rows = _Paths(point, cases, variables, np.vstack([-moves, moves])), np.arange(len(cases))
    least, where = squares[cases], point.x[cases]
    for attempt in range(_MOST_TRIES):
        own, x = cases[rows], paths.predicted(rows)
        sizes = point.sizes[own] * np.where(x == 0, 1, np.fmin(1, abs(x / point.x[own])))
        solved = subject.pinned(x, own, sizes, variables[rows], _BRIEFLY)
        found = np.where(point.holds(solved.values, own), subject.squares(solved, own), np.inf)
        is_less = found < least[rows]
        least[rows[is_less]], where[rows[is_less]] = found[is_less], solved.x[is_less]
        heights = np.sqrt(np.maximum(found - squares[own], 0) / rises[own])
        if not attempt:
            misleads = ~(abs(heights - 1) < _NEARLY_LINEAR).reshape(2, -1).all(axis=0)
        is_over = paths.advance(rows, solved.x, heights, solved.status == Status.CONVERGED)
        is_late = subject.is_late[own]  # a call that was refused looks like the domain's edge
        paths.ends[rows[is_late]] = np.nan
        if not len(rows := rows[~is_over & ~is_late & np.tile(misleads, 2)[rows]]):
            break
    return Profiles(misleads, paths.ends.reshape(2, -1) + 0.0, least, where)


class _Paths:
    """Each row leads from an optimum to one end of one variable's interval."""

    def __init__(
        self, point: Point, cases: np.ndarray, variables: np.ndarray, moves: np.ndarray
    ) -> None:
        self.subject, self.cases, self.variables = point.subject, cases, variables
        x, held, count = point.x[cases], (cases, variables), len(cases)
        self.centres, self.reaches = point.x[held], moves[np.arange(count), variables]
        self.walls = np.where(self.reaches > 0, self.subject.upper[held], self.subject.lower[held])
        # The last two points inside. To begin with, the earlier one is on the tangent.
        shares = np.where(x == 0, 0, abs(moves / x)).max(axis=1, keepdims=True)
        self.x, self.before = x, x - moves * _SETTLED / np.maximum(shares, 1)
        self.heights, self.steps, self.ends = (
            np.zeros(count),
            abs(self.reaches),
            np.full(count, np.nan),
        )
        self.is_log, self.has_failed = np.zeros((2, count), bool)  # the former: its steps are in it
        self.is_first = True  # that step is to the linear interval's end

    def _places(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The held variable's last inside, and the next to be tried.

        No step leaps over 0: beyond it, a width or a phase may have its mirror image.
        """
        here, walls = self.x[rows, self.variables[rows]], self.walls[rows]
        move = self.steps[rows] * np.sign(self.reaches[rows])
        scaled = here * np.exp(move * np.sign(here))
        scaled *= abs(scaled) > _VANISHED * abs(self.centres[rows])
        aim = np.where(self.is_log[rows], scaled, here + move)
        aim *= self.is_first | (np.sign(aim) * np.sign(here) >= 0)
        return here, np.where(move > 0, np.minimum(aim, walls), np.maximum(aim, walls))

    def predicted(self, rows: np.ndarray) -> np.ndarray:
        """The best of some guesses: the others stay, or go on along a line or a power law."""
        x, before, held = self.x[rows], self.before[rows], self.variables[rows]
        (here, aim), each, cases = self._places(rows), np.arange(len(rows)), self.cases[rows]
        back, guesses, logs = before[each, held], [x], np.log(x / before)
        most = _FASTEST * np.maximum(abs(logs), 1)
        for share in ((aim - here) / (here - back), np.log(aim / here) / np.log(here / back)):
            guesses.append(x + share[:, None] * (x - before))
            guesses.append(x * np.exp(np.clip(share[:, None] * logs, -most, most)))
        starts = np.where(np.isfinite(guesses), guesses, x)
        starts[:, each, held] = aim
        starts = starts.clip(self.subject.lower[cases], self.subject.upper[cases])
        points = starts.reshape(-1, x.shape[1])
        found = self.subject.values(points, np.tile(cases, len(starts)))[:, 0]
        return starts[np.nan_to_num(found, nan=np.inf).reshape(-1, len(rows)).argmin(axis=0), each]

    def advance(
        self, rows: np.ndarray, x: np.ndarray, heights: np.ndarray, is_fitted: np.ndarray
    ) -> np.ndarray:
        """With the fits at the places that were tried. Says which paths are over."""
        (here, aim), centres, is_log = self._places(rows), self.centres[rows], self.is_log[rows]
        is_in, last = (heights < 1) & (np.sign(aim) * np.sign(here) >= 0), self.heights[rows]
        nonzero = np.where(aim == 0, _VANISHED * centres, aim)
        lengths = abs(np.where(is_log, np.log(nonzero / here), aim - here))
        secants = (1 - np.where(is_in, heights, last)) / np.maximum(heights - last, 0)

        is_far = is_in & (abs(aim - centres) > _ENDLESS * abs(self.reaches[rows]))
        self.ends[rows[is_far]] = self.walls[rows[is_far]]
        is_settled = (abs(heights - 1) < _SETTLED) & (last > _CLOSE)
        is_end = (is_settled & is_fitted) | (is_in & (aim == self.walls[rows]))
        # The edge of the domain, or of the feasible set; or 0, as the others run off.
        is_end |= np.isinf(heights) & (
            lengths < _SETTLED * np.where(is_log, 1, abs(here - centres))
        )
        is_end |= ~is_in & is_log & (aim == 0) & (lengths < _FASTEST)
        self.ends[rows[is_end]] = aim[is_end]

        growth = np.fmin(secants, np.where(self.has_failed[rows], _WARY, _FASTEST))
        shrinkage = np.clip(secants, 1 / _FASTEST, np.where(last > _CLOSE, 0.95, 0.6))
        self.steps[rows] = lengths * np.where(is_in, growth, shrinkage)
        self.has_failed[rows], inner = ~is_in, rows[is_in]
        self.before[inner], self.x[inner], self.heights[inner] = (
            self.x[inner],
            x[is_in],
            heights[is_in],
        )
        self._change_scales(rows, aim, is_in)
        self.is_first = False
        return is_end | is_settled | (is_far & (secants > _LEVEL))

    def _change_scales(self, rows: np.ndarray, aim: np.ndarray, is_in: np.ndarray) -> None:
        """To the logarithm, for a variable that cannot reach 0 or has grown far; and back at 0."""
        centres, was_log, steps = self.centres[rows], self.is_log[rows], self.steps[rows]
        is_barred = ~is_in & ~was_log & (aim == 0)
        has_grown = is_in & ~was_log & (abs(aim) > _FASTEST**2 * abs(centres)) & (aim * centres > 0)
        is_through = is_in & was_log & (aim == 0)
        scaled = [np.full(len(rows), 0.5), np.log1p(steps / abs(aim)), abs(centres)]
        self.steps[rows] = np.select([is_barred, has_grown, is_through], scaled, steps)
        self.is_log[rows] = (was_log | is_barred | has_grown) & ~is_through
