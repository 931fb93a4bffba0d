"""Where runs start and end, and the reachability function around the best end."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from reachstudy.analysis.view import View
from reachstudy.engine.outcome import ENDED_AT_A_POINT
from reachstudy.methods.referee import GaveUp
from reachstudy.methods.solvers import SCIPY_SOLVERS
from reachstudy.problems.problem import Problem
from reachstudy.store.manifest import stored_problem
from reachstudy.store.schema import has_status
from reachstudy.study.hashing import absorb

OUTCOMES = ["solved", "feasible, not solved", "infeasible"]
_SAME_PLACE = 0.03  # in arcsinh(x): absolute near 0, relative far from it
_MOST_CELLS, _MOST_PLACES, _MOST_CONSTRAINTS = 100, 8, 12
_SHIFTS_EACH_WAY = 10


def outcome_numbers(judged: Mapping[str, Any]) -> np.ndarray:
    """Indices into OUTCOMES."""
    return np.where(judged["solved"], 0, np.where(judged["feasible"], 1, 2))


@dataclass
class _Place:
    outcome: int
    x: np.ndarray
    objective: float
    violation: float
    example: int
    runs: int = 0


def end_points(view: View) -> pd.DataFrame:
    """The commonest places where runs ended, traps included, each described by one of its runs."""
    if view.is_pooled:
        return pd.DataFrame()
    cells: dict[int, _Place] = {}
    for part, runs in view.results.read(
        "runs", [*view.judged_by, "violation", "x", "run_id"], view.parts()
    ):
        runs = runs.filter(has_status(runs, ENDED_AT_A_POINT)).sort_by("run_id").combine_chunks()
        if not len(runs):
            continue
        x = runs["x"].chunk(0).flatten().to_numpy().reshape(len(runs), -1)
        outcomes = outcome_numbers(view.judge(part, runs))
        keys = absorb(outcomes.astype(np.uint64), np.round(np.arcsinh(x.T) / _SAME_PLACE))
        keys, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
        details = [runs[name].to_numpy() for name in ("objective", "violation", "run_id")]
        for index in np.argsort(-counts, kind="stable")[:_MOST_CELLS]:
            run = firsts[index]
            found = _Place(outcomes[run], x[run].copy(), *(column[run] for column in details))
            known = cells.get(keys[index], found)
            cells[keys[index]] = place = min(known, found, key=lambda place: place.example)
            place.runs = known.runs + counts[index]

    places: list[_Place] = []
    for cell in sorted(cells.values(), key=lambda cell: (-cell.runs, cell.example))[:300]:
        if near := next((place for place in places if _is_near(place, cell)), None):
            near.runs += cell.runs
        else:
            places.append(cell)
    total = sum(part.runs for part in view.parts())
    return pd.DataFrame(
        vars(place) | {"outcome": OUTCOMES[place.outcome], "share": place.runs / total}
        for place in sorted(places, key=lambda place: -place.runs)[:_MOST_PLACES]
    )


def _is_near(a: _Place, b: _Place) -> bool:
    return a.outcome == b.outcome and abs(np.arcsinh(a.x) - np.arcsinh(b.x)).max() < 4 * _SAME_PLACE


def typical_trace(view: View) -> pd.DataFrame:
    """The trace of the first scheme's solved run of median cost, at the alpha0 nearest to 2."""
    for scheme in sorted(view.schemes, key=view.is_solver):
        runs = view.sample(scheme, 2000, ["alpha0", "evaluations"])
        runs = runs[runs["solved"]] if runs["solved"].any() else runs[runs["feasible"]]
        if len(runs):
            distance = abs(np.log(runs["alpha0"].fillna(2) / 2))
            runs = runs[distance == distance.min()].sort_values("evaluations", kind="stable")
            filters: dict[str, Any] = {
                "problem": view.problem,
                "scheme": scheme,
                "precision": view.precision,
            }
            trace = view.results.traces(run_id=runs["run_id"].iloc[len(runs) // 2], **filters)
            return trace.assign(scheme=scheme)
    return pd.DataFrame()


def reachability(view: View) -> pd.DataFrame:
    """f0*(C) along each constraint (kind "curve"), and a typical run's cycles (kind "cycle").

    SciPy's SLSQP solves each shifted problem from its neighbour's solution, so this is the branch
    through the run's end. A cycle's objective is corrected for its other constraints' shifts.
    Empty for a problem given by a function: no user's code is run.
    """
    if view.is_pooled or view.record["code"]:
        return pd.DataFrame()
    problem = stored_problem(view.problem, view.results.manifest)
    if not problem.labels or not len(trace := typical_trace(view)):
        return pd.DataFrame()
    landed, x = np.stack(trace["constraints"]), trace["x"].iloc[-1]
    reach = 1.4 * abs(np.nan_to_num(landed, posinf=0, neginf=0)).max(axis=0)
    curves = [
        _curve(problem, x, v, reach[v] if reach[v] > 1e-3 else 0.5)
        for v in range(min(len(reach), _MOST_CONSTRAINTS))
    ]
    if not all(map(len, curves)):
        return pd.DataFrame()
    rises = np.array(
        [
            np.interp(landed[:, v], c["C"], c["objective"]) - np.interp(0, c["C"], c["objective"])
            for v, c in enumerate(curves)
        ]
    )
    frames = []
    for v, curve in enumerate(curves):
        objective = trace["objective"] - (rises.sum(axis=0) - rises[v])
        cycles = trace[["scheme", "run_id", "cycle"]].assign(C=landed[:, v], objective=objective)
        for kind, frame in (("cycle", cycles.astype({"run_id": "Int64"})), ("curve", curve)):
            frames.append(frame.assign(kind=kind, constraint=v + 1, formula=problem.labels[v]))
    return pd.concat(frames, ignore_index=True)


def _curve(problem: Problem, centre: np.ndarray, v: int, reach: float) -> pd.DataFrame:
    from reachstudy.compiler.evaluator import compile_formulas

    evaluator = compile_formulas(problem)
    solver, split = SCIPY_SOLVERS["scipy:SLSQP"], 1 + problem.equalities
    box = np.array(problem.lower), np.array(problem.upper)
    found, shift, budget = {}, 0.0, 0

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        nonlocal budget
        if (budget := budget - 1) < 0:
            raise GaveUp
        values = evaluator.evaluate(x[:, None])[:, 0]
        values[1 + v] -= shift
        return -values[0], values[1:split], values[split:]

    for end in (reach, -reach):
        x = centre
        for shift in np.linspace(0, end, _SHIFTS_EACH_WAY + 1):
            budget = 200 * (len(x) + 1)
            try:
                with warnings.catch_warnings(action="ignore"):
                    x = solver(evaluate, x, *box)
                found[shift + 0.0] = -problem.sign * evaluate(x)[0]
            except GaveUp:
                continue  # nothing may be feasible at this shift
    return pd.DataFrame(sorted(found.items()), columns=["C", "objective"]).dropna()
