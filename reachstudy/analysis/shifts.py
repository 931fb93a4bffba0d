"""The reachability function around the best end."""

from typing import Any

import numpy as np
import pandas as pd

from reachstudy.analysis.view import View
from reachstudy.answers.polishing import shifted_optima
from reachstudy.problems.problem import Problem

_MOST_CONSTRAINTS = 12
_SHIFTS_EACH_WAY = 10
_NARROWEST, _WIDEST = 0.005, 0.1  # of a constraint's size


def _typical_trace(view: View) -> tuple[pd.DataFrame, int]:
    """Of the first scheme's solved run of median cost, at the alpha0 nearest to 2; and its case."""
    for scheme in sorted(view.schemes, key=view.is_solver):
        runs = view.sampled_runs(scheme, 2000, ["alpha0", "evaluations"])
        if len(runs := runs[runs["solved"]] if runs["solved"].any() else runs[runs["feasible"]]):
            distance = abs(np.log(runs["alpha0"].fillna(2) / 2))
            runs = runs[distance == distance.min()].sort_values("evaluations", kind="stable")
            run_id, case = (runs[name].iloc[len(runs) // 2] for name in ("run_id", "case"))
            filters: dict[str, Any] = {
                "problem": view.problem,
                "scheme": view.parts(scheme)[0].scheme,
                "precision": view.precision,
            }
            return view.results.traces(run_id=run_id, **filters).assign(scheme=scheme), case
    return pd.DataFrame(), 0


def reachability(view: View) -> pd.DataFrame:
    """f0*(C) along each constraint (kind "curve"), and a typical run's cycles (kind "cycle").

    `guarded` solves each shifted problem from the run's end, so this is the branch through there.
    A cycle's objective is corrected for its other constraints' shifts. Empty for a problem given
    by a function: no user's code is run.
    """
    if view.is_pooled or not (problem := view.stored_problem).constraints:
        return pd.DataFrame()
    trace, case = _typical_trace(view)
    if not len(trace):
        return pd.DataFrame()
    judge, landed = view.judges[view.problem], np.stack(trace["constraints"])[:, :_MOST_CONSTRAINTS]
    sizes = judge.sizes.constraints[:_MOST_CONSTRAINTS, case]
    reach = np.clip(
        1.4 * abs(np.nan_to_num(landed)).max(axis=0), _NARROWEST * sizes, _WIDEST * sizes
    )
    parameters = view.results.stored(view.problem).values[:, case]
    curves = _curves(
        problem, trace["x"].iloc[-1], parameters, judge.sizes.variables[:, case], reach
    )
    if not all(map(len, curves)):
        return pd.DataFrame()
    is_near = (abs(landed) <= reach).all(axis=1)
    trace, landed = trace[is_near], landed[is_near]
    rises = np.array(
        [
            np.interp(landed[:, v], c["C"], c["objective"]) - np.interp(0, c["C"], c["objective"])
            for v, c in enumerate(curves)
        ]
    )
    # A search that was cut short, as those of `guarded` are, need not end on the function.
    centre = np.interp(0, curves[0]["C"], curves[0]["objective"])
    span = max(*(np.ptp(curve["objective"]) for curve in curves), judge.allowed[case])
    is_on_it = (abs(trace["objective"] - centre - rises.sum(axis=0)) <= span / 8).to_numpy()
    trace, landed, rises, frames = trace[is_on_it], landed[is_on_it], rises[:, is_on_it], []
    for v, curve in enumerate(curves):
        objective = trace["objective"] - (rises.sum(axis=0) - rises[v])
        cycles = trace[["scheme", "run_id", "cycle"]].assign(C=landed[:, v], objective=objective)
        for kind, frame in (("cycle", cycles.astype({"run_id": "Int64"})), ("curve", curve)):
            frames.append(
                frame.assign(kind=kind, constraint=v + 1, formula=problem.constraints[v].label)
            )
    return pd.concat(frames, ignore_index=True).assign(resolution=judge.allowed[case])


def _curves(
    problem: Problem, x: np.ndarray, parameters: np.ndarray, sizes: np.ndarray, reach: np.ndarray
) -> list[pd.DataFrame]:
    steps = np.linspace(-1, 1, 2 * _SHIFTS_EACH_WAY + 1)
    shifts = np.kron(np.diag(reach), steps)
    same = np.ones(shifts.shape[1])
    x, parameters, sizes = (np.outer(each, same) for each in (x, parameters, sizes))
    found = shifted_optima(problem, x, parameters, sizes, dict(enumerate(shifts)))
    rows = zip(reach, found.reshape(len(reach), -1), strict=True)
    return [pd.DataFrame({"C": width * steps, "objective": row}).dropna() for width, row in rows]
