"""A Python function that takes a column for each point: the runs search in lock-step."""

import math
import time
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from reachstudy.engine.interpreted import FunctionEvaluator, OneAtATime
from reachstudy.engine.merit import merit
from reachstudy.engine.progress import is_due
from reachstudy.engine.search import sweep
from reachstudy.engine.state import Found, Held, Searches
from reachstudy.problems.calling import Shape, unpack_columns
from reachstudy.usercode.code import AFTER_CALL

_MOST_COLUMNS = 4096  # in one call, which bounds what the function allocates


class VectorizedEvaluator(FunctionEvaluator):
    """Parameters reach the function as plain numbers, so each case has calls of its own."""

    def _begin(self, x0: np.ndarray) -> None:
        cases: dict[tuple[float, ...], int] = {}
        self.case = np.array([cases.setdefault((*k.values(),), len(cases)) for k in self.keywords])
        if len(self.keywords) == 1:
            return super()._begin(x0)
        self._starts = self._evaluate(x0, np.arange(x0.shape[1]))
        self._is_unasked = np.ones(x0.shape[1], bool)

    def _invoke(self, run: int, x: Sequence[float]) -> tuple[list[float], Shape]:
        result = self.function(np.array([x]).T, **self.keywords[run])
        values, shape = unpack_columns(result, 1, self.has_residuals)
        return values[:, 0].tolist(), shape

    def _columns_at(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        if len(self.keywords) == 1 or not len(runs):
            return super()._columns_at(x, runs)
        if not (is_start := self._is_unasked[runs]).any():  # which a run asks for first
            return self._evaluate(x, runs)
        values, self._is_unasked[runs] = self._starts[:, runs], False
        if not is_start.all():
            values[:, ~is_start] = self._evaluate(x[:, ~is_start], runs[~is_start])
        return values

    def _evaluate(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        order = self.case[runs].argsort(kind="stable")
        cuts = np.flatnonzero(np.diff(self.case[runs[order]])) + 1
        pieces = np.split(
            order, np.union1d(cuts, range(_MOST_COLUMNS, len(runs), _MOST_COLUMNS)).astype(int)
        )
        found = np.hstack([self._columns(x[:, piece], runs[piece[0]]) for piece in pieces])
        values = np.empty(found.shape)
        values[:, order] = found
        return values

    def _columns(self, x: np.ndarray, run: int) -> np.ndarray:
        try:
            result = self.function(x, **self.keywords[run])
            values, shape = unpack_columns(result, x.shape[1], self.has_residuals)
            if self._shape != shape:
                self._learn_shape(shape)
        except (Exception, SystemExit):
            raise OneAtATime from None
        finally:
            for finish in AFTER_CALL:
                finish()
        if time.monotonic() > self.deadline:
            raise OneAtATime
        values[0] *= self.sign
        return values

    def search(self, searches: Searches) -> Found:
        if len(self.keywords) == 1:
            return super().search(searches)
        return search_together(searches, self.evaluate, (self.equalities, self.constraints))


def search_together(
    searches: Searches,
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray],
    shape: tuple[int, int],
) -> Found:
    """In lock-step. `evaluate` takes points and their runs; `shape` is as the merit has it."""
    form, x, parameters, sizes, controls, (lower, upper), runs = searches
    n, count = x.shape
    lane: Any = SimpleNamespace(lower=lower, upper=upper, base=list(x), x=list(x), each=range)
    lane.step, lane.step_tolerance, lane.budget, before = controls
    lane.steps, lane.evaluations, lane.jumped = np.zeros((3, count))
    lane.unevaluated, lane.at_base = np.ones(count), np.full(count, -math.inf)
    lane.running, lane.sizes = 1.0 * (lane.budget > 2 * n), sizes
    at_base, seen = np.full((1 + shape[1], count), math.nan), []

    def merit_at(point: Sequence[np.ndarray], wanted: np.ndarray) -> np.ndarray:
        merits = np.full(count, -math.inf)
        if len(chosen := np.flatnonzero(wanted)):
            points, own = np.array(point)[:, chosen], parameters[:, chosen]
            values = evaluate(points, runs[chosen])
            seen.append((chosen, points, values))
            merits[chosen] = merit(values, own.__getitem__, shape, form, np.where)
        return merits

    records, recorded = list[tuple[np.ndarray, ...]](), before
    while lane.running.any() or lane.unevaluated.any():
        sweep(lane, merit_at, np.where)
        if not records:
            records.append(
                ((first := np.flatnonzero(before == 0)), 1 + before[first], seen[0][2][:, first])
            )
        base = np.array(lane.base)
        while seen:
            chosen, points, values = seen.pop()
            is_base = (points == base[:, chosen]).all(axis=0)
            at_base[:, chosen[is_base]] = values[:, is_base]
        made = before + lane.evaluations
        due = (lane.running > 0) & is_due(made, recorded, n)
        records.append((np.flatnonzero(due), made[due], at_base[:, due]))
        recorded = np.where(due, made, recorded)
    whose, counts, values = (np.concatenate(part, axis=-1) for part in zip(*records, strict=True))
    rows = np.vstack([counts, values]).T[whose.argsort(kind="stable")]
    results = np.array([lane.at_base, lane.step, lane.steps, lane.evaluations])
    return Found(base, results, at_base, Held(np.bincount(whose, minlength=count), rows))
