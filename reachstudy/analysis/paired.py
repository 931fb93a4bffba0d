"""Schemes compared two at a time, on the same cases, starts and settings."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from reachstudy.analysis import statistics
from reachstudy.analysis.statistics import difference_interval, holm, mean_interval, unit_means
from reachstudy.analysis.view import View


def partners(runs: pd.DataFrame, others: pd.DataFrame, are_solvers: bool) -> np.ndarray:
    """For each run, the row of the other scheme's run with the same key, or -1."""
    keys, wanted = others["key"].to_numpy(), runs["loose_key" if are_solvers else "key"].to_numpy()
    rows = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return np.where(keys[rows] == wanted, rows, -1)


def pairs(view: View, a: str, b: str) -> pd.DataFrame:
    """A solver's one run is the partner of each of a scheme's runs from that start."""
    is_swapped = view.is_solver(a) and not view.is_solver(b)
    own, other = (b, a) if is_swapped else (a, b)
    rows = partners(view.runs[own], view.runs[other], view.is_solver(other))
    columns, sign = ["solved", "evaluations"], -1 if is_swapped else 1
    first = {
        name: view.runs[own][name].to_numpy()[rows >= 0]
        for name in (*view.groupings, *view.swept, *columns)
    }
    solved, cost = (view.runs[other][name].to_numpy()[rows[rows >= 0]] for name in columns)
    has_solved, spent = map(first.pop, columns)
    with np.errstate(all="ignore"):
        log_ratio = np.where(has_solved & solved, sign * np.log(spent / cost), np.nan)
    lead = sign * (has_solved.astype(float) - solved)
    return pd.DataFrame(first | {"lead": lead, "log_ratio": log_ratio}, copy=False)


def compare(view: View, paired: pd.DataFrame) -> dict[str, Any]:
    both, units = paired.dropna(subset="log_ratio"), view.units(paired)
    result = (paired["lead"] - np.sign(paired["log_ratio"].fillna(0))).to_numpy()
    logarithms = view.interval("cost_ratio", mean_interval, both, both["log_ratio"])
    return {
        "pairs": len(paired),
        "units": np.count_nonzero(np.bincount(units)),
        **view.interval("solved_difference", difference_interval, paired, paired["lead"]),
        **{name: np.exp(value) for name, value in logarithms.items()},
        "both_solved": len(both),
        "win_share": (statistics.mean(result, units, view.is_pooled) + 1) / 2,
        "mcnemar_p": statistics.mcnemar(unit_means(paired["lead"].to_numpy(), units)),
        "wilcoxon_p": statistics.wilcoxon(
            unit_means(both["log_ratio"].to_numpy(), view.units(both))
        ),
    }


def ranges(view: View, paired: pd.DataFrame) -> dict[str, float]:
    """Of the difference and the ratio, from one setting to another."""
    settings, found = view.settings(paired), {}
    for name, column in (("solved_difference", "lead"), ("cost_ratio", "log_ratio")):
        values = paired[column]
        if view.is_pooled:
            means = values.groupby([settings, paired["unit"]]).mean().groupby(level=0).mean()
        else:
            means = values.groupby(settings).mean() if view.swept else [values.mean()]
        ends = np.fmin.reduce(np.asarray(means)), np.fmax.reduce(np.asarray(means))
        found[f"{name}_least"], found[f"{name}_most"] = ends if column == "lead" else np.exp(ends)
    return found


def _all_pairs(view: View) -> Iterator[tuple[dict[str, str], pd.DataFrame]]:
    for a, b in combinations(view.schemes, 2):
        if len(paired := pairs(view, a, b)):
            yield {"a": a, "b": b}, paired


def _corrected(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    for test in ("mcnemar", "wilcoxon") if rows else ():
        table[f"{test}_p_holm"] = holm(table[f"{test}_p"].to_numpy())
    return table


def paired_comparisons(view: View) -> pd.DataFrame:
    """Scheme a against scheme b, with the range over settings. docs/reports.md has the columns."""
    return _corrected(
        [names | compare(view, paired) | ranges(view, paired) for names, paired in _all_pairs(view)]
    )


def paired_by_setting(view: View) -> pd.DataFrame:
    """Scheme a against scheme b, at each combination of the swept axes' values."""
    return _corrected(
        [
            names | alike[view.swept].iloc[0].to_dict() | compare(view, alike)
            for names, paired in _all_pairs(view)
            for _, alike in paired.groupby(view.settings(paired))
        ]
    )
