"""Where runs end: the distinct optima, and the traps."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reachstudy.analysis.view import View
from reachstudy.answers.places import is_near, is_outdone, leaders
from reachstudy.answers.polishing import polished
from reachstudy.engine.outcome import ENDED_AT_A_POINT
from reachstudy.store.schema import as_rows, has_status

OUTCOMES = ["solved", "feasible, not solved", "infeasible"]
_SAMPLED = 200_000
_MOST_PLACES = 8
_MOST_POLISHING = 200_000  # points times the size of a model, which is a second or two


class Ended(NamedTuple):
    """Runs of one problem, best first. `optimum` is the row of the best run at the same, or -1."""

    runs: pd.DataFrame
    x0: np.ndarray  # (variables, runs)
    x: np.ndarray


def ended(view: View) -> Ended:
    """All runs; or, of very many, a sample and each case's best."""
    judge, frames, points = view.judges[view.problem], [], []
    stored = view.results.stored(view.problem)
    columns = ["run_id", "start_id", "objective", "violation"]
    largest_id = _SAMPLED / sum(part.runs for part in view.parts()) * 2.0**63
    for part, runs in view.results.read(
        "runs", [*view.judged_by, *columns, "x0", "x"], view.parts()
    ):
        ids = runs["run_id"].to_numpy()
        runs = runs.filter(
            (ids <= largest_id) | (ids == judge.answers.run_id[stored.case_of(runs)])
        )
        frame = {name: runs[name].to_numpy() for name in columns} | view.judge(part, runs)
        frame |= {"case": stored.case_of(runs), "has_point": has_status(runs, ENDED_AT_A_POINT)}
        frames.append(pd.DataFrame(frame).assign(scheme=view.results.label(part)))
        points.append([as_rows(runs[name], stored.variables).T for name in ("x0", "x")])
    table = pd.concat(frames, ignore_index=True)
    table["weight"] = 1.0 * (table["run_id"] <= largest_id)
    is_other = table["run_id"].to_numpy() != judge.answers.run_id[table["case"]]
    order = np.lexsort((table["run_id"], -judge.sign * table["objective"], is_other))
    table = table.take(order).reset_index(drop=True)
    (x0, x) = np.concatenate(points, axis=2)[:, :, order]
    is_best = ~is_other[order]
    rows = np.flatnonzero(table["feasible"] & (table["converged"] | table["solved"] | is_best))
    optimum = np.full(len(table), -1)
    case, objective = (table[name].to_numpy()[rows] for name in ("case", "objective"))
    optimum[rows] = rows[leaders(judge, case, x[:, rows], objective)]
    # A method may stop short of an optimum. Only `guarded` tests for that.
    is_sure = is_best | (table["converged"] & (table["scheme"] == "guarded")).to_numpy()
    places = np.unique(optimum[rows])
    is_doubtful = ~np.isin(places, optimum[is_sure])
    if is_doubtful.any():
        case, objective = (table[name].to_numpy()[places] for name in ("case", "objective"))
        is_short = _is_short(view, case, x[:, places], objective, is_doubtful)
        optimum[np.isin(optimum, places[is_short])] = -1
    return Ended(table.assign(optimum=optimum), x0, x)


def _is_short(
    view: View, case: np.ndarray, x: np.ndarray, objective: np.ndarray, is_doubtful: np.ndarray
) -> np.ndarray:
    """Which of the places, best first, are only on the way to an optimum.

    Formulas are polished from there. A function cannot be, so a better place nearby must tell.
    """
    judge, problem = view.judges[view.problem], view.stored_problem
    is_short = is_doubtful & is_outdone(judge, case, x)
    if problem.graph:
        tried = np.flatnonzero(is_doubtful)[: _MOST_POLISHING // (len(x) + 4) ** 2]
        values = view.results.stored(view.problem).values[:, case[tried]]
        sizes = judge.sizes.variables[:, case[tried]]
        points, reached, is_converged = polished(problem, x[:, tried], values, sizes)
        gain = judge.sign * (reached - objective[tried])
        # On a flat optimum it may slide along for nothing.
        has_moved = is_converged & (gain > judge.allowed[case[tried]])
        ends = x.copy()
        ends[:, tried[has_moved]] = points[:, has_moved]
        is_second = leaders(judge, case, ends, objective) != np.arange(len(case))
        is_short[tried] = has_moved & (is_second | ~is_near(judge, case, x, ends))[tried]
        is_short[tried] |= ~is_converged & (gain > judge.allowed[case[tried]])
    return is_short


def _places(view: View, found: Ended, leader: np.ndarray) -> pd.DataFrame:
    """A row for each leader, in their order, with its case's parameters."""
    runs, stored = found.runs, view.results.stored(view.problem)
    groups = runs[leader >= 0].groupby(leader[leader >= 0])
    counts, starts = groups["weight"].sum(), groups["start_id"].nunique()
    firsts = runs.loc[counts.index]
    case = firsts["case"].to_numpy()
    table = dict(zip(view.stored_problem.parameters, stored.values[:, case], strict=True))
    table |= {"objective": firsts["objective"], "x": list(found.x[:, counts.index].T)}
    table |= {"share": counts / np.maximum(np.bincount(runs["case"], runs["weight"]), 1)[case]}
    table |= {"runs": counts.astype(int), "starts": starts, "solved": firsts["solved"]}
    return pd.DataFrame(
        table | {"violation": firsts["violation"], "example": firsts["run_id"]}, counts.index
    )


def optima(view: View, found: Ended | None = None) -> pd.DataFrame:
    """The distinct local optima where runs ended; in each case the best first.

    `share` is that of the case's runs, and `starts` counts the distinct starts.
    """
    if view.is_pooled:
        return pd.DataFrame()
    found = found or ended(view)
    table = _places(view, found, found.runs["optimum"].to_numpy())
    return table.sort_values(list(view.stored_problem.parameters), kind="stable", ignore_index=True)


def end_points(view: View, found: Ended | None = None) -> pd.DataFrame:
    """The commonest places where runs ended, traps included, and always the best."""
    if view.is_pooled:
        return pd.DataFrame()
    found = found or ended(view)
    runs, leader = found.runs, found.runs["optimum"].to_numpy().copy()
    outcome = np.where(runs["solved"], 0, np.where(runs["feasible"], 1, 2))
    for number in (1, 2):
        rows = np.flatnonzero((leader < 0) & runs["has_point"] & (outcome == number))
        case = runs["case"].to_numpy()[rows]
        leader[rows] = rows[leaders(view.judges[view.problem], case, found.x[:, rows], None)]
    table = _places(view, found, leader).drop(columns=["starts", "solved"])
    table.insert(0, "outcome", np.array(OUTCOMES)[outcome[table.index]])
    table = table.assign(share=table["runs"] / runs["weight"].sum()).sort_values(
        "runs", ascending=False, kind="stable"
    )
    is_kept = (np.arange(len(table)) < _MOST_PLACES) | (table.index == 0)
    return table[is_kept].reset_index(drop=True)
