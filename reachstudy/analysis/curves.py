"""Curves over cycles."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.analysis.view import View

SAMPLED_RUNS = 2000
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
        error = abs(trace["objective"] - view.judges[view.problem].best[trace["case"]])
        for name, values in (("violation", trace["violation"]), ("error", error)):
            carried = values.fillna(np.inf).to_numpy()[rows]  # undefined is worst, not absent
            bands = np.quantile(carried, [0.25, 0.5, 0.75], axis=0, method="nearest")
            frame |= dict(zip((f"{name}_q1", f"{name}_median", f"{name}_q3"), bands, strict=True))
        frames.append(pd.DataFrame(frame))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def _sampled_traces(view: View, scheme: str) -> pd.DataFrame:
    sample = view.sampled_runs(scheme, SAMPLED_RUNS, [])[["run_id", "case"]]
    chosen = pc.field("run_id").isin(sample["run_id"].to_numpy())
    columns = ["run_id", "cycle", "objective", "violation"]
    tables = [t.filter(chosen) for _, t in view.results.read("traces", columns, view.parts(scheme))]
    return pa.concat_tables(tables).to_pandas().merge(sample).sort_values(["run_id", "cycle"])
