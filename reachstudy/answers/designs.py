"""The best design of each case, and the runs as a plain table, in the user's own names."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from reachstudy.answers.prices import all_prices
from reachstudy.store.schema import as_rows

if TYPE_CHECKING:
    from reachstudy.answers.results import Results

_BESIDE_THE_BEST = ("problem", "objective", "violation", "run_id", "share", "binding")
_AT_A_BOUND = 1e-5  # of a variable's size


def column_names(wanted: Iterable[str], taken: Iterable[str]) -> list[str]:
    """A variable that is named like another column gets a _ at its end."""
    names, used = [], set(taken)
    for name in wanted:
        while name in used:
            name += "_"
        used.add(name)
        names.append(name)
    return names


def variable_columns(results: "Results", name: str) -> list[str]:
    return column_names(results.manifest["problems"][name]["variables"], _BESIDE_THE_BEST)


def best_designs(results: "Results", name: str, tolerance: float) -> pd.DataFrame:
    """A row for each case. Where no run was feasible, it names the least infeasible run."""
    problem, stored = results.problem(name), results.stored(name)
    judge = results.judge(name, tolerance)
    best, is_feasible = judge.best_run, np.isfinite(judge.found)
    reached, counts, violation = (
        np.zeros(stored.cases),
        np.zeros(stored.cases),
        np.full(stored.cases, np.nan),
    )
    for _, runs in stored.read(["run_id", "violation", *results.judged_by([name])], stored.parts):
        ends = results.ends(name, runs)
        counts += np.bincount(ends.case, minlength=stored.cases)
        reached += np.bincount(ends.case, judge.reached_the_best(ends), stored.cases)
        is_best = runs["run_id"].to_numpy() == best.run_id[ends.case]
        violation[ends.case[is_best]] = runs["violation"].to_numpy()[is_best]

    columns: dict[str, Any] = {"problem": name}
    columns |= {
        n: values.astype(kind)
        for (n, kind), values in zip(problem.parameters.items(), stored.values, strict=True)
    }
    columns |= dict(
        zip(variable_columns(results, name), np.where(is_feasible, best.x, np.nan), strict=True)
    )
    columns |= {"objective": judge.found, "violation": violation}
    columns |= {
        "run_id": pd.arrays.IntegerArray(best.run_id, best.run_id < 0),
        "share": reached / counts,
    }
    prices = np.empty((0, stored.cases))
    if judge.is_measured:
        prices = all_prices(problem, judge, stored.values)
    constraints = problem.all_constraints(len(prices))
    binds = {
        c.name if c.label.startswith(c.name) else c.label: p != 0
        for c, p in zip(constraints, prices, strict=False)
    }
    with np.errstate(invalid="ignore"):
        for side, bounds in zip(("lower", "upper"), problem.box(stored.values), strict=True):
            is_there = (
                abs(best.x - bounds) <= _AT_A_BOUND * judge.sizes.variables * judge.is_measured
            )
            binds |= {
                f"{v} at its {side} bound": row
                for v, row in zip(problem.variables, is_there, strict=True)
            }
    sets, which = np.unique(
        np.array(list(binds.values())) & is_feasible, axis=1, return_inverse=True
    )
    columns["binding"] = np.array([", ".join(np.array(list(binds))[each]) for each in sets.T])[
        which.ravel()
    ]
    titles = column_names([f"price_{constraint.name}" for constraint in constraints], columns)
    for title, constraint, price in zip(titles, constraints, prices, strict=False):
        columns[title] = np.where(
            is_feasible, problem.sign * constraint.shift * price + 0.0, np.nan
        )
    table = pd.DataFrame(columns, index=range(stored.cases))
    return (
        table.sort_values(list(problem.parameters), ignore_index=True)
        if problem.parameters
        else table
    )


def widened(results: "Results", name: str, runs: pa.Table) -> pa.Table:
    """With a column for each parameter, start and variable, in place of their lists."""
    record = results.manifest["problems"][name]
    lists = {
        "parameters": record.get("parameters", []),
        "x0": [f"start_{variable}" for variable in record["variables"]],
        "x": record["variables"],
    }
    taken = set(runs.column_names) - lists.keys() - set(lists["parameters"])
    columns: dict[str, Any] = {}
    for column in runs.column_names:
        if column in lists:
            titles = column_names(lists[column], taken)
            columns |= dict(zip(titles, as_rows(runs[column], len(titles)).T, strict=True))
            taken |= set(titles)
        elif column != "violations":
            columns[column] = runs[column]
    return pa.table(columns)
