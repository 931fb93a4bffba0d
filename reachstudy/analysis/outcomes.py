"""Table 3 as statistics: how often each scheme succeeds, and at what cost."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from reachstudy.analysis.statistics import quartiles, share_interval
from reachstudy.analysis.view import COSTS, View

_MOST_LEVELS = 25
_MOST_MESSAGES = 8


def _spread(runs: pd.DataFrame, columns: list[str]) -> dict[str, float]:
    if not runs["evaluations"].all():  # a run that was killed left no counts: 0 is not its cost
        runs = runs[runs["evaluations"] > 0]
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(quartiles, [runs[column].to_numpy() for column in columns])
    return {
        f"{column}_{name}": value
        for column, values in zip(columns, found, strict=True)
        for name, value in zip(("q1", "median", "q3"), values, strict=True)
    }


def _share(name: str, hits: pd.Series, runs: pd.DataFrame) -> dict[str, float]:
    share, low, high = share_interval(hits.to_numpy(), runs["unit"].to_numpy())
    return {name: share, f"{name}_low": low, f"{name}_high": high}


def _evaluations_per_success(runs: pd.DataFrame) -> float:
    successes = runs["solved"].sum()
    return runs["evaluations"].to_numpy().sum(dtype=float) / successes if successes else np.inf


def brief_table(view: View) -> pd.DataFrame:
    """The table that ends a sweep: no intervals, and one scheme in memory at a time."""
    costs = ["cycles", "evaluations", "alpha_max"]

    def row(scheme: str) -> dict[str, Any]:
        runs = view.measures(scheme, costs)
        shares = {name: runs[name].to_numpy().mean() for name in ("converged", "solved")}
        return {"scheme": scheme, "runs": len(runs), **shares, **_spread(runs, [*costs, "error"])}

    return pd.DataFrame(map(row, view.schemes))


def extended_table(view: View) -> pd.DataFrame:
    """Shares with 95% Wilson intervals, quartiles of cost and error, and the cost of a success."""
    return pd.DataFrame(
        {
            "scheme": scheme,
            "runs": len(runs),
            "feasible": runs["feasible"].mean(),
            **_share("converged", runs["converged"], runs),
            **_share("solved", runs["solved"], runs),
            **_share("converged_not_solved", runs["converged"] & ~runs["solved"], runs),
            **_spread(runs, [*COSTS, "error"]),
            "evaluations_per_success": _evaluations_per_success(runs),
        }
        for scheme, runs in view.runs.items()
    )


def by_axis(view: View) -> pd.DataFrame:
    """Solved share and cost at each value of each swept axis; many values are put into bins."""
    rows: list[dict[str, Any]] = []
    for axis in view.swept:
        for scheme, runs in view.runs.items():
            known = runs[[axis, "unit", "solved", "evaluations"]].dropna(subset=axis)
            levels = np.sort(known[axis].unique())
            for values in (
                np.array_split(levels, min(len(levels), _MOST_LEVELS)) if len(levels) else []
            ):
                chosen = known[known[axis].between(values[0], values[-1])]
                rows.append(
                    {
                        "axis": axis,
                        "value": values[len(values) // 2],
                        "scheme": scheme,
                        "runs": len(chosen),
                        **_share("solved", chosen["solved"], chosen),
                        **_spread(chosen, ["evaluations"]),
                        "evaluations_per_success": _evaluations_per_success(chosen),
                    }
                )
    return pd.DataFrame(rows)


def failures(view: View) -> pd.DataFrame:
    """The runs that did not converge, by status and message, with an example of each."""
    counts: Counter[tuple[str, str, str]] = Counter()
    examples: dict[tuple[str, str, str], int] = {}
    parts = [part for part in view.parts() if part.statuses.keys() != {"converged"}]
    for part, runs in view.results.read("runs", ["status", "message", "run_id"], parts):
        groups = runs.filter(pc.field("status") != "converged").unify_dictionaries()
        groups = groups.group_by(["status", "message"], use_threads=False)
        for row in groups.aggregate([("run_id", "count"), ("run_id", "min")]).to_pylist():
            # Messages that hold numbers differ from run to run, and must not flood the table.
            key = part.scheme, row["status"], row["message"]
            if key not in counts and sum(k[:2] == key[:2] for k in counts) >= _MOST_MESSAGES:
                key = *key[:2], "(other messages)"
            counts[key] += row["run_id_count"]
            examples[key] = min(examples.get(key, 2**63), row["run_id_min"])
    ranked = sorted(counts, key=lambda key: (view.schemes.index(key[0]), -counts[key], key))
    rows = [(*key, counts[key], examples[key]) for key in ranked]
    return pd.DataFrame(rows, columns=["scheme", "status", "message", "runs", "example"])
