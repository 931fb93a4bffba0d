"""A view's tables put into a few plain sentences."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from reachstudy.analysis.statistics import FEWEST_UNITS, LEVEL
from reachstudy.analysis.view import View
from reachstudy.engine.outcome import FAILED
from reachstudy.text import counted, percent, short, vector

_EQUALLY_RELIABLE = 0.01  # a smaller lead in solved share does not outweigh cost


def findings(view: View, tables: dict[str, pd.DataFrame]) -> list[str]:
    table, failures = tables["table3"].set_index("scheme"), tables["failures"]
    failed = failures["runs"][failures["status"].isin(FAILED)].sum()
    sentences = []
    if failed == table["runs"].sum():
        sentences.append("Every run failed in the user's code, so no scheme can be judged.")
    elif not table["feasible"].any():
        sentences.append(
            "No run ended at a feasible point, so none is solved: "
            "the constraints may contradict each other."
        )
    elif not table["solved"].any():
        sentences.append("No run reached the stated optimum: check it, or try other starts.")
    else:
        sentences += _choice(view, table, tables["paired"], tables["axes"])
    sentences += _pitfalls(view, table, tables["end-points"])
    if 0 < failed < table["runs"].sum():
        sentences.append(
            f"{counted(failed, 'run')} failed in the user's code; they count as unsolved."
        )
    return sentences


def _with_interval(row: Any, name: str) -> str:
    low, high = percent(row[f"{name}_low"]), percent(row[f"{name}_high"])
    return f"{percent(row[name])} (95% interval {low} to {high})"


def _choice(
    view: View, table: pd.DataFrame, paired: pd.DataFrame, axes: pd.DataFrame
) -> Iterator[str]:
    reliable = table[table["solved"] >= table["solved"].max() - _EQUALLY_RELIABLE]
    best = reliable["evaluations_per_success"].idxmin()
    row = table.loc[best]
    cost = f"{short(row['evaluations_per_success'])} evaluations per success"
    lead = (
        " is the cheapest scheme within a point of the top solved share: it"
        if len(table) > 1
        else ""
    )
    yield f"{best}{lead} solved {_with_interval(row, 'solved')} of its runs, at {cost}."

    others = table.drop(best)
    if len(paired) and paired["units"].max() < FEWEST_UNITS:
        units = counted(paired["units"].max(), "problem" if view.is_pooled else "start")
        yield f"With only {units}, no difference between schemes can be established."
    elif len(paired):
        rivals = [others["solved"].idxmax(), others["evaluations_per_success"].idxmin()]
        for rival in dict.fromkeys(rivals):
            yield from _against(best, rival, paired)

    if len(axes) and len(levels := axes[(axes["axis"] == "alpha0") & (axes["scheme"] == best)]) > 1:
        safe = levels[levels["solved_high"] >= levels["solved"].max()]
        good = safe.loc[safe["evaluations_per_success"].idxmin()]
        costs = levels["evaluations_per_success"]
        yield (
            f"For {best}, alpha0 = {short(good['value'])} is the cheapest of the most reliable "
            f"values: {_with_interval(good, 'solved')} solved, at "
            f"{short(good['evaluations_per_success'])} evaluations per success. Over all values "
            f"the share runs from {percent(levels['solved'].min())} to "
            f"{percent(levels['solved'].max())} and the cost from {short(costs.min())} to "
            f"{short(costs.max())}."
        )


def _against(best: str, rival: str, paired: pd.DataFrame) -> Iterator[str]:
    for _, pair in paired[
        paired["a"].isin([best, rival]) & paired["b"].isin([best, rival])
    ].iterrows():
        sign = 1 if pair["a"] == best else -1
        ends = ("_low", "", "_high")[::sign]
        low, lead, high = (100 * sign * pair[f"solved_difference{end}"] + 0.0 for end in ends)
        points = f"{lead:+.2f} points" + (
            f", {low:+.2f} to {high:+.2f}" if np.isfinite(low) else ""
        )
        if pair["mcnemar_p_holm"] < 1 - LEVEL and low * high > 0:
            share = f"it solved {'more' if lead > 0 else 'fewer'} runs ({points})"
        else:
            share = f"there is no clear difference in solved share ({points})"
        low, ratio, high = (pair[f"cost_ratio{end}"] ** sign for end in ends)
        times = f"{ratio:.3f} times the evaluations"
        interval = f"{low:.3f} to {high:.3f}" if np.isfinite(low) else "too few for an interval"
        if not pair["both_solved"]:
            cost = "no run was solved by both, so costs cannot be compared"
        elif pair["wilcoxon_p_holm"] < 1 - LEVEL and (low - 1) * (high - 1) > 0:
            cost = f"where both solved, it took {times} ({interval})"
        else:
            cost = f"there is no clear difference in cost ({times}, {interval})"
        yield f"Against {rival}, {share}; {cost}."


def _pitfalls(view: View, table: pd.DataFrame, ends: pd.DataFrame) -> Iterator[str]:
    if table["converged_not_solved"].any():
        worst = table["converged_not_solved"].idxmax()
        share = _with_interval(table.loc[worst], "converged_not_solved")
        yield f"Converged is not solved: {worst} stopped off the optimum in {share} of its runs."
    if len(ends) and len(traps := ends[ends["outcome"] != "solved"]):
        trap = traps.iloc[0]
        yield (
            f"The commonest wrong end is near {vector(trap['x'])} ({trap['outcome']}), "
            f"reached by {percent(trap['share'])} of all runs."
        )
