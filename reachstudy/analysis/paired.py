"""Schemes compared two at a time, on the same starts and settings."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from reachstudy.analysis.statistics import holm, mcnemar, mean_interval, unit_means, wilcoxon
from reachstudy.analysis.view import View


def partners(view: View, runs: pd.DataFrame, scheme: str) -> np.ndarray:
    """For each run, the row of the scheme's run of the same case, or -1."""
    keys = view.runs[scheme]["case"].to_numpy()
    wanted = runs["loose_case" if view.is_solver(scheme) else "case"].to_numpy()
    rows = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return np.where(keys[rows] == wanted, rows, -1)


def _pairs(view: View, a: str, b: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A solver's one run is the partner of each of a scheme's runs from that start."""
    if view.is_solver(a) and not view.is_solver(b):
        return _pairs(view, b, a)[::-1]
    rows = partners(view, view.runs[a], b)
    columns = ["unit", "solved", "evaluations"]
    return view.runs[a][columns][rows >= 0], view.runs[b][columns].take(rows[rows >= 0])


def _compare(a: pd.DataFrame, b: pd.DataFrame) -> dict[str, Any]:
    units = a["unit"].to_numpy()
    solved_a, solved_b = a["solved"].to_numpy(), b["solved"].to_numpy()
    both = solved_a & solved_b
    log_ratio = np.log(a["evaluations"].to_numpy()[both] / b["evaluations"].to_numpy()[both])
    lead = solved_a.astype(float) - solved_b
    result = lead.copy()
    result[both] = -np.sign(log_ratio)
    row: dict[str, Any] = {"pairs": len(a), "units": np.count_nonzero(np.bincount(units))}
    intervals: dict[str, Any] = {
        "solved_difference": mean_interval(lead, units),
        "cost_ratio": np.exp(mean_interval(log_ratio, units[both])),
    }
    for name, (value, low, high) in intervals.items():
        row |= {name: value, f"{name}_low": low, f"{name}_high": high}
    return row | {
        "both_solved": both.sum(),
        "win_share": (result.mean() + 1) / 2,
        "mcnemar_p": mcnemar(unit_means(lead, units)),
        "wilcoxon_p": wilcoxon(unit_means(log_ratio, units[both])),
    }


def paired_comparisons(view: View) -> pd.DataFrame:
    """Scheme a against scheme b. docs/reports.md defines each column."""
    rows = []
    for a, b in combinations(view.schemes, 2):
        pair = _pairs(view, a, b)
        if len(pair[0]):
            rows.append({"a": a, "b": b, **_compare(*pair)})
    table = pd.DataFrame(rows)
    for test in ("mcnemar", "wilcoxon") if rows else ():
        table[f"{test}_p_holm"] = holm(table[f"{test}_p"].to_numpy())
    return table
