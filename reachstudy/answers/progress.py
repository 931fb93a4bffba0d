"""How many evaluations each run had made when it first held a point that counts as solved."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.answers.rule import Ends, Judge
from reachstudy.engine.progress import EXACT_UP_TO, SPACING
from reachstudy.store.reading import cycle_violations
from reachstudy.store.schema import PROGRESS

TRACED_BY = ["run_id", "objective", "violation", "constraints", "evaluations", *PROGRESS]


def first_solved(
    runs: pa.Table,
    ends: Ends,
    traces: pa.Table,
    judges: Sequence[Judge],
    equalities: int | None,
    is_solver: bool,
) -> np.ndarray:
    """A row for each judge, with NaN for never. `traces` are those of these runs."""
    found = np.array(
        [np.where(j.solved(ends), runs["evaluations"].to_numpy(), np.nan) for j in judges]
    )
    if not len(traces):
        return found
    run = pc.index_in(traces["run_id"], runs["run_id"]).to_numpy()
    spent, objective = (traces[name].to_numpy() for name in ("evaluations", "objective"))
    order, made = run.argsort(kind="stable"), np.empty(len(run))  # a run's rows are in order
    totals = np.bincount(run, spent)
    made[order] = spent[order].cumsum() - (totals.cumsum() - totals)[run[order]]

    counts, changes, unmet = (
        pc.list_flatten(traces[name]).to_numpy().astype(float) for name in PROGRESS
    )
    row = pc.list_parent_indices(traces[PROGRESS[0]].combine_chunks()).to_numpy()
    previous, before_end = (made - spent)[row], made - spent
    previous[1:] = np.where(row[1:] == row[:-1], counts[:-1], previous[1:])
    before_end[row] = counts  # of a repeated index, the last value stays
    at_ends = cycle_violations(traces, equalities)
    on_the_way = np.nan_to_num(objective, posinf=0, neginf=0)[row] + changes
    # A run that never showed its number of constraints has none, and no defined point.
    per_point = pc.list_value_length(traces[PROGRESS[2]]).to_numpy()[row] > 0
    violations = np.full((len(row), at_ends.shape[1]), np.nan)
    violations[per_point] = unmet.reshape(per_point.sum(), at_ends.shape[1])

    for whose, values, unmet, now, then in (
        (run, objective, at_ends, made, before_end),
        (run[row], on_the_way, violations, counts, previous),
    ):
        excess = unmet.max(axis=1, initial=0.0) / runs["tolerance"].to_numpy()[whose]
        rows = unmet.T[: len(judges[0].sizes.constraints)]
        if len(rows) != len(judges[0].sizes.constraints):
            continue
        points = Ends(ends.case[whose], np.ones(len(whose), bool), values, rows, excess)
        is_exact = is_solver | (now <= EXACT_UP_TO) | (now > SPACING * (then + 1)) | (not len(row))
        estimate = np.where(is_exact, now, np.minimum(np.sqrt((then + 1) * now).round(), now))
        for first, judge in zip(found, judges, strict=True):
            solved = np.flatnonzero(judge.solved(points))
            np.fmin.at(first, whose[solved], estimate[solved])
    return found
