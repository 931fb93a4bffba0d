"""Tables as a reader sees them: DataFrames of text."""

import shlex
from typing import Any

import numpy as np
import pandas as pd

from reachstudy.analysis.findings import setting_of
from reachstudy.analysis.printed import MEASURES
from reachstudy.analysis.view import View
from reachstudy.text import named, percent, short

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


_MOST_ROWS = 15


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
    shares = {"converged": _SHARES["converged"]} if view.is_judged_by_itself else _SHARES
    spreads = {k: v for k, v in spreads.items() if k != "error" or not view.is_judged_by_itself}
    columns = {}
    for row in table.to_dict("records"):
        ours_only = ("cycles", "steps") if view.is_solver(row["scheme"]) else ()
        columns[row["scheme"]] = {
            "Runs": f"{row['runs']:,}",
            **{label: _interval(row, name) for name, label in shares.items()},
            **{
                label: "–" if name in ours_only else _quartiles(row, name)
                for name, label in spreads.items()
            },
            "Evaluations per success": short(row["evaluations_per_success"]),
        }
    unjudged = ["Evaluations per success"] * view.is_judged_by_itself
    return pd.DataFrame(columns).drop(unjudged).rename_axis("Measure").reset_index()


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


def _over_settings(row: Any) -> dict[str, str]:
    least, most = (100 * row[f"solved_difference_{end}"] + 0.0 for end in ("least", "most"))
    return {
        "Solved, by setting": f"{least:+.1f} to {most:+.1f}",
        "Cost, by setting": f"{short(row['cost_ratio_least'])} to {short(row['cost_ratio_most'])}",
    }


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
        | (_over_settings(row) if view.swept else {})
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


def _place(view: View, row: Any) -> str:
    problem = view.stored_problem
    case = named(problem.parameters, [row[name] for name in problem.parameters])
    sizes = view.judges[problem.name].finest
    return named(problem.variables, row["x"], 4, sizes=sizes) + f" ({case})" * bool(case)


def ranking(view: View, table: pd.DataFrame) -> pd.DataFrame:
    is_shown = (table["rank"] <= _MOST_ROWS // 2) | ~table["scheme"].duplicated()
    return pd.DataFrame(
        {"Rank": str(row["rank"]), "Scheme": row["scheme"]}
        | ({"Settings": setting_of(view, row) or "–"} if view.swept else {})
        | {
            "Solved": _interval(row, "solved"),
            "Evaluations per success": _interval(row, "evaluations_per_success", short),
        }
        for row in table[is_shown].to_dict("records")
    )


def problems(view: View, table: pd.DataFrame) -> pd.DataFrame:
    shares = table.pivot(index="problem", columns="scheme", values="solved")
    shares = shares.loc[view.problems, view.schemes]
    found = [judge.found for judge in view.judges.values()]
    bests = [
        f"{len(f):,} cases" if len(f) > 1 else "–" if np.isnan(f[0]) else f"{f[0]:.8g}"
        for f in found
    ]
    return (
        shares.map(percent).assign(**{"Best objective": bests}).rename_axis("Problem").reset_index()
    )


def running_times(view: View, table: pd.DataFrame) -> pd.DataFrame:
    def cell(row: Any) -> str:
        times = (
            f"{short(row['least'])} to {short(row['most'])}"
            if view.swept
            else short(row["expected_running_time"])
        )
        return f"{times}; {percent(row['reached'])} reach it"

    cells = table.assign(
        text=table.apply(cell, axis=1),
        accuracy=[f"Accuracy {short(t)}" for t in table["tolerance"]],
    )
    wide = cells.pivot(index="scheme", columns="accuracy", values="text")
    wide = wide.loc[table["scheme"].unique()]
    return wide.rename_axis("Scheme").reset_index()


def optima(view: View, table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Objective": f"{row['objective']:.8g}",
            "Optimum": _place(view, row),
            "Share of runs": percent(row["share"]),
            "Its best run": str(row["example"]),
        }
        for row in table.head(_MOST_ROWS).to_dict("records")
    )


def end_points(view: View, table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Outcome": row["outcome"],
            "End point": _place(view, row),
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
