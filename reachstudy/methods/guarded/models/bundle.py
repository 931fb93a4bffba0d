"""Cutting planes, for functions with kinks: a proximal bundle method (Kiwiel, 1985).

Where a trial point turns out worse than the model said, the smooth piece that holds there joins
the subproblem as one more row.
"""

import numpy as np

from reachstudy.engine.state import total
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.state import Model, State

_UNUSED = 2**30  # the age of a place that has no cut


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return total(np.moveaxis(a * b, -1, 0))


class Bundle:
    """A cut's row has its function, its side (1 to keep it up, -1 down, 0 if there is no cut), and
    its level and slopes at the iterate."""

    def __init__(self, runs: int, n: int) -> None:
        self.most = min(2 * n + 6, max(tunables.MOST_CUTS, n + 2))
        self.planes, self.points = np.zeros((runs, 0, 3 + n)), np.zeros((runs, 0, n))
        self.cuts = self.planes  # at the iterates
        self.ages = np.zeros((runs, 0), int)  # steps since each was of use
        self.is_nonconvex = np.zeros(runs, bool)  # as some cut has shown

    def clear(self, runs: np.ndarray) -> None:
        self.planes[runs], self.ages[runs], self.cuts[runs] = 0, _UNUSED, 0

    def has_cuts(self, runs: np.ndarray) -> np.ndarray:
        return np.count_nonzero(self.planes[runs, :, 1], axis=1) > 0

    def at_the_iterates(self, s: State, program: Program, model: Model, runs: np.ndarray) -> Model:
        if not self.planes.size:
            return model
        self.cuts[runs] = self._moved(s, program, model, runs, self.planes[runs], self.points[runs])
        return model._replace(cuts=self.cuts)

    def _moved(
        self,
        s: State,
        program: Program,
        model: Model,
        runs: np.ndarray,
        cuts: np.ndarray,
        points: np.ndarray,
    ) -> np.ndarray:
        owners, sides, offsets = cuts[..., 0].astype(int), cuts[..., 1], s.at.x[runs, None] - points
        hessians = program.pattern.hessians(model.entries[runs], program.functions)
        turns = _dots(hessians[:, None], offsets[:, :, None]) * (owners == 0)[..., None]
        actual = np.take_along_axis(s.at.values[runs], owners, axis=1)
        gaps = sides * (cuts[..., 2] + _dots(cuts[..., 3:] + turns / 2, offsets) - actual)
        # Where the function is not convex a piece could cut the iterate off, so it is reflected;
        # and one from afar could feign a kink here, so it counts by its distance.
        away, scales = offsets / s.sizes[runs, None], np.take_along_axis(s.scales[runs], owners, 1)
        least = tunables.LOCALITY * scales * _dots(away, away)
        self.is_nonconvex[runs] |= (gaps < -least - tunables.ROUGH * scales).any(axis=1)
        gaps = np.maximum(abs(gaps), least * self.is_nonconvex[runs, None])
        levels = actual * (owners > 0) + sides * gaps
        return np.concatenate([cuts[..., :2], levels[..., None], cuts[..., 3:] + turns], axis=2)

    def add(self, s: State, program: Program, model: Model, runs: np.ndarray) -> np.ndarray:
        """From trial points that were rejected. Says which runs have gained a cut."""
        functions, n, equalities = program.functions, s.sizes.shape[1], program.pattern.equalities
        if not self.planes.size:
            count = len(self.planes)
            self.planes = np.zeros((count, self.most, 3 + n))
            self.points = np.zeros((count, self.most, n))
            self.cuts = np.zeros(self.planes.shape)
            self.ages = np.full((count, self.most), _UNUSED)
        points, values, slopes = program.slopes(s, s.trial.x[runs], s.trial.values[runs], runs)
        values, moves = values[:, :functions], s.trial.x[runs] - s.at.x[runs]
        sides = np.ones(values.shape)
        sides[:, 0], sides[:, 1 : 1 + equalities] = -1, -np.sign(values[:, 1 : 1 + equalities])
        owners = np.broadcast_to(np.arange(functions), values.shape)
        planes = np.concatenate([np.stack([owners, sides, values], axis=2), slopes], axis=2)

        def at_the_trials(planes: np.ndarray, points: np.ndarray) -> np.ndarray:
            cuts = self._moved(s, program, model, runs, planes, points)
            return cuts[..., 1] * (cuts[..., 2] + _dots(cuts[..., 3:], moves[:, None]))

        # By how much each new plane cuts the trial point off, in the merit's units.
        old = at_the_trials(self.planes[runs], self.points[runs])
        new = at_the_trials(planes, points[:, None])
        is_objectives = (self.planes[runs, :, 0] == 0) & (self.planes[runs, :, 1] != 0)
        first = -_dots(program.pattern.gradients(model.entries[runs], functions)[:, 0], moves)
        lowest = np.minimum(np.where(is_objectives, old, np.inf).min(axis=1), first)
        depths = np.maximum(-new, 0)
        depths[:, 1:] *= (
            abs(s.trial.multipliers[runs, : functions - 1]) + s.alpha[runs] * depths[:, 1:]
        )
        depths[:, 0] = lowest - new[:, 0]
        deepest = np.maximum(np.fmax.reduce(depths, axis=1), s.step["predicted"][runs])
        is_wanted = depths > tunables.DEEP_CUT * deepest[:, None]

        shortages = np.where(is_objectives, old - lowest[:, None], old)
        scales = np.take_along_axis(s.scales[runs], self.planes[runs, :, 0].astype(int), axis=1)
        is_used = shortages <= tunables.ACTIVE_CUT * s.step["length"][runs, None] * scales
        is_used &= self.planes[runs, :, 1] != 0
        self.ages[runs] = np.where(is_used, 0, self.ages[runs] + 1)
        for function in np.flatnonzero(is_wanted.any(axis=0)):
            rows = np.flatnonzero(is_wanted[:, function])
            places = runs[rows], self.ages[runs[rows]].argmax(axis=1)
            self.planes[places] = planes[rows, function]
            self.points[places] = points[rows]
            self.ages[places] = -1
        return is_wanted.any(axis=1)
