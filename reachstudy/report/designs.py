"""Best designs as text, for the page and the terminal."""

import numpy as np
import pandas as pd

from reachstudy.answers.designs import variable_columns
from reachstudy.answers.results import Results
from reachstudy.text import named, percent, short

_NO_DESIGN = "no start was feasible"


def price_columns(table: pd.DataFrame) -> list[str]:
    return list(table.columns[table.columns.get_loc("binding") + 1 :])


def evenly(table: pd.DataFrame, most: int) -> pd.DataFrame:
    return table.iloc[np.linspace(0, len(table) - 1, min(most, len(table))).round().astype(int)]


def _number(value: float, digits: int) -> str:
    return "–" if np.isnan(value) else f"{value + 0.0:.{digits}g}"


def as_text(table: pd.DataFrame, with_ids: bool = False) -> pd.DataFrame:
    """Without the prices of constraints that never bind."""
    design = table.columns[1 : table.columns.get_loc("objective")]
    columns = {name: [_number(value, 6) for value in table[name]] for name in design}
    columns["objective"] = [_number(value, 8) for value in table["objective"]]
    for name in price_columns(table):
        if table[name].fillna(0).any():
            columns[name] = [_number(value, 4) for value in table[name]]
    columns["binding"] = table["binding"].where(table["objective"].notna(), _NO_DESIGN).tolist()
    columns["share"] = list(map(percent, table["share"]))
    return pd.DataFrame(columns | ({"run_id": list(map(str, table["run_id"]))} if with_ids else {}))


def one_design(results: Results, table: pd.DataFrame) -> str:
    row = table.iloc[0]
    problem = results.problem(row["problem"])
    if np.isnan(row["objective"]):
        least = f"; the least violation is {short(row['violation'])}, in run {row['run_id']}"
        return _NO_DESIGN + least * bool(np.isfinite(row["violation"]))
    x = row[variable_columns(results, problem.name)]
    lines = [
        f"the best objective is {row['objective']:.10g}, "
        f"at {named(problem.variables, x, 7, len(x))}"
    ]
    lines += [f"for {named(problem.parameters, row[list(problem.parameters)])}"] * bool(
        problem.parameters
    )
    prices = [f"{name} = {_number(row[name], 6)}" for name in price_columns(table) if row[name]]
    lines += [f"binding: {row['binding']}" + "; " * bool(prices) + ", ".join(prices)] * bool(
        row["binding"]
    )
    share = f", reached by {percent(row['share'])} of the runs" * (
        not results.is_judged_by_itself(problem.name)
    )
    return "\n  ".join([*lines, f"run {row['run_id']}, violation {short(row['violation'])}{share}"])
