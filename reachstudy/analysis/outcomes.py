"""How often each scheme succeeds, and at what cost."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from reachstudy.analysis.statistics import quartiles, share_interval
from reachstudy.analysis.view import COSTS, View

_MOST_LEVELS = 25
_MOST_MESSAGES = 8


def _spread(view: View, runs: pd.DataFrame, columns: list[str]) -> dict[str, float]:
    if not runs["evaluations"].all():  # a run that was killed left no counts: 0 is not its cost
        runs = runs[runs["evaluations"] > 0]
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(
            partial(quartiles, weights=view.weights(runs)), [runs[c].to_numpy() for c in columns]
        )
    return {
        f"{column}_{name}": value
        for column, values in zip(columns, found, strict=True)
        for name, value in zip(("q1", "median", "q3"), values, strict=True)
    }


def _mean(view: View, runs: pd.DataFrame, column: str) -> float:
    return np.average(runs[column].to_numpy(), weights=view.weights(runs))


def _evaluations_per_success(view: View, runs: pd.DataFrame) -> float:
    solved = _mean(view, runs, "solved")
    return _mean(view, runs, "evaluations") / solved if solved else np.inf


def brief_table(view: View) -> pd.DataFrame:
    """The table that ends a sweep: no intervals, and one scheme in memory at a time."""
    costs = ["cycles", "evaluations", "alpha_max"]

    def row(scheme: str) -> dict[str, Any]:
        runs = view.measures(scheme, costs)
        shares = {name: _mean(view, runs, name) for name in ("converged", "solved")}
        return {
            "scheme": scheme,
            "runs": len(runs),
            **shares,
            **_spread(view, runs, [*costs, "error"]),
        }

    return pd.DataFrame(map(row, view.schemes))


def extended_table(view: View) -> pd.DataFrame:
    """Shares with 95% Wilson intervals, quartiles of cost and error, and the cost of a success."""
    return pd.DataFrame(
        {
            "scheme": scheme,
            "derivatives": view.derivatives(scheme) or None,
            "runs": len(runs),
            "feasible": _mean(view, runs, "feasible"),
            **view.interval("converged", share_interval, runs, runs["converged"]),
            **view.interval("solved", share_interval, runs, runs["solved"]),
            **view.interval(
                "converged_not_solved", share_interval, runs, runs["converged"] & ~runs["solved"]
            ),
            **_spread(view, runs, [*COSTS, "error"]),
            "evaluations_per_success": _evaluations_per_success(view, runs),
        }
        for scheme, runs in view.runs.items()
    )


def by_axis(view: View) -> pd.DataFrame:
    """Solved share and cost at each value of each swept axis; many values are put into bins."""
    rows: list[dict[str, Any]] = []
    for axis in view.swept:
        for scheme, runs in view.runs.items():
            known = runs[[axis, *view.groupings, "solved", "evaluations"]].dropna(subset=axis)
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
                        **view.interval("solved", share_interval, chosen, chosen["solved"]),
                        **_spread(view, chosen, ["evaluations"]),
                        "evaluations_per_success": _evaluations_per_success(view, chosen),
                    }
                )
    return pd.DataFrame(rows)


def by_problem(view: View) -> pd.DataFrame:
    """For pooled problems: each scheme's solved share on each."""
    return pd.DataFrame(
        {
            "problem": view.problems[unit],
            "scheme": scheme,
            "runs": len(own),
            "solved": own["solved"].mean(),
        }
        for scheme, runs in (view.runs.items() if view.is_pooled else ())
        for unit, own in runs.groupby("unit")
    )


def failures(view: View) -> pd.DataFrame:
    """The runs that neither converged nor are solved, by status and message, with examples."""
    counts: Counter[tuple[str, str, str]] = Counter()
    examples: dict[tuple[str, str, str], int] = {}
    parts = [part for part in view.parts() if part.statuses.keys() != {"converged"}]
    for part, runs in view.results.read("runs", [*view.judged_by, "message", "run_id"], parts):
        judged = view.judge(part, runs)
        groups = runs.filter(~judged["converged"] & ~judged["solved"]).unify_dictionaries()
        groups = groups.group_by(["status", "message"], use_threads=False)
        for row in groups.aggregate([("run_id", "count"), ("run_id", "min")]).to_pylist():
            # Messages that hold numbers differ from run to run, and must not flood the table.
            key = view.results.label(part), row["status"], row["message"]
            if key not in counts and sum(k[:2] == key[:2] for k in counts) >= _MOST_MESSAGES:
                key = *key[:2], "(other messages)"
            counts[key] += row["run_id_count"]
            examples[key] = min(examples.get(key, 2**63), row["run_id_min"])
    ranked = sorted(counts, key=lambda key: (view.schemes.index(key[0]), -counts[key], key))
    rows = [(*key, counts[key], examples[key]) for key in ranked]
    return pd.DataFrame(rows, columns=["scheme", "status", "message", "runs", "example"])
