"""Tables as a reader sees them: DataFrames of text."""

import shlex
from typing import Any

import numpy as np
import pandas as pd

from reachstudy.analysis.printed import MEASURES
from reachstudy.analysis.view import View
from reachstudy.text import percent, short, vector

_SHARES = {
    "converged": "Converged",
    "solved": "Solved",
    "converged_not_solved": "Converged but not solved",
}
_SPREADS = {
    "cycles": "Cycles",
    "steps": "Steps",
    "evaluations": "Evaluations",
    "alpha_max": "Largest alpha",
    "error": "Objective error",
}


def _ranged(form: Any, value: float, low: float, high: float) -> str:
    return form(value) if np.isnan(low) else f"{form(value)} ({form(low)} to {form(high)})"


def _interval(row: Any, name: str, form: Any = percent) -> str:
    return _ranged(form, row[name], row[f"{name}_low"], row[f"{name}_high"])


def _quartiles(row: Any, name: str) -> str:
    low, median, high = (row[f"{name}_{part}"] for part in ("q1", "median", "q3"))
    return short(median) if low == high else _ranged(short, median, low, high)


def _p_value(p: float) -> str:
    return "–" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def show_command(view: View, run_id: int) -> str:
    return f"reachstudy show {shlex.quote(str(view.results.folder))} {run_id}"


def table3(view: View, table: pd.DataFrame) -> pd.DataFrame:
    """In the paper's layout, with a column for each scheme."""
    spreads = _SPREADS | ({"error": "Relative objective error"} if view.is_pooled else {})
    columns = {}
    for row in table.to_dict("records"):
        ours_only = ("cycles", "steps") if view.is_solver(row["scheme"]) else ()
        columns[row["scheme"]] = {
            "Runs": f"{row['runs']:,}",
            **{label: _interval(row, name) for name, label in _SHARES.items()},
            **{
                label: "–" if name in ours_only else _quartiles(row, name)
                for name, label in spreads.items()
            },
            "Evaluations per success": short(row["evaluations_per_success"]),
        }
    return pd.DataFrame(columns).rename_axis("Measure").reset_index()


def printed(view: View, table: pd.DataFrame) -> pd.DataFrame:
    columns: dict[str, dict[str, str]] = {}
    for row in table.to_dict("records"):
        label = MEASURES[row["measure"]].capitalize()
        columns.setdefault(row["scheme"], {}).update(
            {
                f"{label}: printed": short(row["printed"]),
                f"{label}: our median": short(row["median"]),
                f"{label}: our runs below the printed": percent(row["share_below"]),
            }
        )
    return pd.DataFrame(columns).rename_axis("Measure").reset_index()


def paired(view: View, table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "A": row["a"],
            "B": row["b"],
            "Solved, A − B (points)": _interval(
                row, "solved_difference", lambda d: f"{100 * d:+.2f}"
            ),
            "McNemar p": _p_value(row["mcnemar_p_holm"]),
            "Cost, A ÷ B": _interval(row, "cost_ratio", lambda r: f"{r:.3f}".replace("nan", "–")),
            "Wilcoxon p": _p_value(row["wilcoxon_p_holm"]),
            "A wins": percent(row["win_share"]),
        }
        for row in table.to_dict("records")
    )


def axes(view: View, table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Axis": row["axis"],
            "Scheme": row["scheme"],
            "Value": short(row["value"]),
            "Solved": _interval(row, "solved"),
            "Evaluations": _quartiles(row, "evaluations"),
            "Evaluations per success": short(row["evaluations_per_success"]),
        }
        for row in table.to_dict("records")
    )


def end_points(view: View, table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Outcome": row["outcome"],
            "End point": vector(row["x"][:10]).replace(")", ", …)" if len(row["x"]) > 10 else ")"),
            "Share of runs": percent(row["share"]),
            "Objective": f"{row['objective']:.7g}",
            "Violation": short(row["violation"]),
            "Example": show_command(view, row["example"]),
        }
        for row in table.to_dict("records")
    )


def failures(view: View, table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Scheme": row["scheme"],
            "Status": row["status"],
            "Message": row["message"],
            "Runs": f"{row['runs']:,}",
            "Example": show_command(view, row["example"]),
        }
        for row in table.to_dict("records")
    )
