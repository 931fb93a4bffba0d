"""Which variables are far from 0 at a point, so that their spans stand in for their values."""

import numpy as np

from reachstudy.answers.subject import Solved, Subject
from reachstudy.methods.guarded.models.spans import Around, is_negligible, measure_spans
from reachstudy.methods.guarded.tunables import STALE

_SURELY_FAR = 2.0**-10  # a length: some ordinary problems have one that is not much longer


def first_spans(subject: Subject, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    around = Around(x, values, subject.lower, subject.upper, subject.values)
    return measure_spans(around, subject.everyone, True, _SURELY_FAR)


def lasting_spans(subject: Subject, at: Solved) -> np.ndarray:
    """After `refine`. The error of a stop passes for a length; but a solve within it lessens it,
    unless it is next to nothing beside what the other variables do."""
    s, firsts = subject.solver.its.s, subject.solver.program.firsts
    around = Around(at.x, at.values, subject.lower, subject.upper, subject.values)
    is_tried = np.isfinite(s.spans).any(axis=1, keepdims=True)
    spans = measure_spans(around, subject.everyone, is_tried, _SURELY_FAR)
    cases, k = np.nonzero(np.isfinite(spans))
    moves = (spans / at.x)[cases, k, None] * np.eye(spans.shape[1])[k]
    changes = np.fmax.reduce(around.changes(cases, moves), axis=1)
    is_error = is_negligible(changes, s.scales[cases][:, np.append(0, 1 + firsts)])
    spans[cases[is_error | (STALE * spans < s.spans)[cases, k]]] = np.inf
    return spans
