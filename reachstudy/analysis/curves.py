"""Curves over cycles and over budgets."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.analysis.paired import partners
from reachstudy.analysis.view import View

SAMPLED_RUNS = 2000
PROFILE_TOLERANCES = (1e-3, 1e-5, 1e-7)
_PROFILE_CASES = 50_000
_MOST_POINTS = 80


def convergence(view: View) -> pd.DataFrame:
    """Quantiles of violation and objective error by cycle. A finished run keeps its last value."""
    frames = []
    traces = {
        scheme: _sampled_traces(view, scheme)
        for scheme in view.schemes
        if not (view.is_pooled or view.is_solver(scheme))
    }
    traces = {scheme: trace for scheme, trace in traces.items() if len(trace)}
    last = max((trace["cycle"].max() for trace in traces.values()), default=0)
    cycles = np.unique(np.geomspace(1, max(last, 1), _MOST_POINTS).round().astype(int))
    for scheme, trace in traces.items():
        lengths = trace.groupby("run_id").size().to_numpy()
        rows = (np.cumsum(lengths) - lengths)[:, None] + np.minimum(cycles, lengths[:, None]) - 1
        frame = {"scheme": scheme, "cycle": cycles, "running": (lengths[:, None] >= cycles).mean(0)}
        error = abs(trace["objective"] - view.results.best(view.problem))
        for name, values in (("violation", trace["violation"]), ("error", error)):
            carried = values.fillna(np.inf).to_numpy()[rows]  # undefined is worst, not absent
            bands = np.quantile(carried, [0.25, 0.5, 0.75], axis=0, method="nearest")
            frame |= dict(zip((f"{name}_q1", f"{name}_median", f"{name}_q3"), bands, strict=True))
        frames.append(pd.DataFrame(frame))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def _sampled_traces(view: View, scheme: str) -> pd.DataFrame:
    chosen = pc.field("run_id").isin(view.sample(scheme, SAMPLED_RUNS, [])["run_id"].to_numpy())
    columns = ["run_id", "cycle", "objective", "violation"]
    tables = [t.filter(chosen) for _, t in view.results.read("traces", columns, view.parts(scheme))]
    return pa.concat_tables(tables).to_pandas().sort_values(["run_id", "cycle"])


def profiles(view: View) -> pd.DataFrame:
    """Performance (Dolan and Moré) and data (Moré and Wild) profiles, as steps of a curve.

    A case is a start and settings that every scheme ran. A run's cost is all its evaluations.
    """
    lead = next((s for s in view.schemes if not view.is_solver(s)), view.schemes[0])
    cases = view.runs[lead].head(_PROFILE_CASES)  # in the order of a hash, so a random sample
    rows = np.array([partners(view, cases, scheme) for scheme in view.schemes])
    shared = (rows >= 0).all(axis=0)
    if not shared.any():
        return pd.DataFrame()
    runs = [view.runs[s].take(r[shared]) for s, r in zip(view.schemes, rows, strict=True)]
    records = view.results.manifest["problems"]
    sizes = np.array([len(records[name]["variables"]) + 1 for name in view.problems])
    size = sizes[runs[0]["unit"].to_numpy()] if view.is_pooled else sizes[0]
    scale = 1 if view.is_pooled else max(1, abs(view.results.best(view.problem)))
    frames = []
    for tolerance in PROFILE_TOLERANCES:
        costs = np.array(
            [
                r["evaluations"].where(r["feasible"] & (r["error"] <= tolerance * scale))
                for r in runs
            ],
            float,
        )
        measured = {"performance": costs / np.fmin.reduce(costs), "data": costs / size}
        for kind, values in measured.items():
            for scheme, row in zip(view.schemes, values, strict=True):
                budgets = np.sort(row[np.isfinite(row)])
                places = np.linspace(0, len(budgets) - 1, min(len(budgets), _MOST_POINTS))
                steps = np.unique(budgets[places.round().astype(int)])
                shares = budgets.searchsorted(steps, side="right") / len(row)
                curve = {"scheme": scheme, "budget": steps, "solved": shares}
                frames.append(pd.DataFrame({"kind": kind, "tolerance": tolerance, **curve}))
    return pd.concat(frames, ignore_index=True)
