"""A variable far from 0, whose value is no size for it: it would blur the stop, and differences
would leap over all that it does. Spans cost evaluations, so they are measured only on suspicion."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.spans import Around, measure_spans
from reachstudy.methods.guarded.safeguards.jumps import look_beside, step_off_failures
from reachstudy.methods.guarded.tunables import CLEARLY, STALE, STEEP


def linearise_within_spans(its: Iterates, runs: np.ndarray, may_narrow: bool) -> None:
    """At the start. They are measured if the first differences meet more than parabolas."""
    s, given = its.s, its.s.sizes.copy()

    def again(own: np.ndarray) -> None:
        if len(own):
            s.sizes[own] = np.minimum(given, s.spans)[own]  # they may have grown in the noise
            its.begin_again(own)
            its.linearise(own)

    its.linearise(runs)
    again(step_off_failures(its, runs[its.program.is_puzzled(s, runs)]))
    again(np.setdiff1d(runs, look_beside(its, runs)))
    if may_narrow and len(runs := runs[its.program.is_puzzled(s, runs)]):
        again(runs[_narrow(its, runs, True)])


def _narrow(
    its: Iterates, runs: np.ndarray, is_tried: np.ndarray | bool, least: np.ndarray | float = 0.0
) -> np.ndarray:
    """Says which runs' sizes were far too large. They begin again, within their spans."""
    s, values = its.s, its.s.at.values[:, : its.program.functions]
    around = Around(s.at.x, values, s.lower, s.upper, its.program.values)
    spans = np.minimum(np.maximum(measure_spans(around, runs, is_tried), least), s.spans[runs])
    is_far = (tunables.TOO_WIDE * spans < s.sizes[runs]).any(axis=1)
    runs, spans = runs[is_far], spans[is_far]
    s.spans[runs], s.sizes[runs] = spans, np.minimum(s.sizes[runs], spans)
    s.least_sizes[runs] = np.minimum(s.least_sizes[runs], tunables.LEAST_SIZE * spans)
    s.first_sizes[runs] = np.minimum(s.first_sizes[runs], np.maximum(spans, _travel(its, runs)))
    its.program.forget_all(s, runs)
    its.begin_again(runs, tunables.KICK)
    return is_far


def _travel(its: Iterates, runs: np.ndarray) -> np.ndarray:
    return np.asarray(abs(its.s.at.x[runs] - its.program.runs.x0.T[runs]))


class Offsets:
    """Its doubts return the runs whose verdicts stand."""

    def __init__(self, its: Iterates, most: int) -> None:
        self.its, self.s, self.first = its, its.s, abs(its.s.at.values[:, 0])
        self.at_stops, self.in_trouble = np.full((2, len(its.status)), most)  # that are left

    def doubt_the_stop(self, runs: np.ndarray) -> np.ndarray:
        rows = self._is_steep(runs) & (self.at_stops[runs] > 0)
        if len(own := runs[rows]):
            self.at_stops[own] -= 1
            rows[rows] = _narrow(self.its, own, True)
        return runs[~rows]

    def doubt_the_trouble(self, runs: np.ndarray) -> np.ndarray:
        """A slight violation or a pole nearby would pass for a length. So here a span is never
        less than the way that its run has come."""
        s, travel = self.s, _travel(self.its, runs)
        is_slight = ~s.step["is_feasible"][runs] & (STEEP * s.step["infeasibility"][runs] < 1)
        is_tried = STALE * travel < s.sizes[runs]
        rows = (self._is_steep(runs) | is_slight) & is_tried.any(axis=1)
        rows &= self.in_trouble[runs] > 0
        if len(own := runs[rows]):
            self.in_trouble[own] -= 1
            rows[rows] = _narrow(self.its, own, is_tried[rows], travel[rows])
        return runs[~rows]

    def _is_steep(self, runs: np.ndarray) -> np.ndarray:
        """The objective is dwarfed by its scale or its noise, and is not just tending to 0."""
        s, objectives = self.s, abs(self.s.at.values[runs, 0])
        noise = CLEARLY * s.step["noise"][runs]
        is_vanishing = objectives < 16 * s.step["error"][runs] + noise
        is_vanishing &= (STEEP * objectives <= self.first[runs]) & ~self.its.program.is_kinked[runs]
        is_dwarfed = objectives < np.maximum(s.scales[runs, 0] / STEEP, noise)
        return np.asarray(is_dwarfed & ~is_vanishing)
