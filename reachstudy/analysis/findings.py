"""A view's tables put into a few plain sentences."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from reachstudy.analysis import paired
from reachstudy.analysis.choice import EQUALLY_RELIABLE
from reachstudy.analysis.places import Ended
from reachstudy.analysis.remarks import remarks
from reachstudy.analysis.remarks import warnings as answer_warnings
from reachstudy.analysis.statistics import FEWEST_UNITS, LEVEL
from reachstudy.analysis.view import View
from reachstudy.answers.designs import Designs
from reachstudy.engine.outcome import FAILED
from reachstudy.text import counted, named, percent, short

Tables = dict[str, pd.DataFrame]
_CONFIDENCE = 0.99
_FEWEST_STARTS = 16  # of each case, for a chance of a new optimum
_MOST_NAMES = 20


def _failed(tables: Tables) -> int:
    return tables["failures"]["runs"][tables["failures"]["status"].isin(FAILED)].sum()


def setting_of(view: View, row: Any) -> str:
    return ", ".join(f"{axis} = {row[axis]:g}" for axis in view.swept if not math.isnan(row[axis]))


def _with_interval(row: Any, name: str) -> str:
    low, high = percent(row[f"{name}_low"]), percent(row[f"{name}_high"])
    return f"{percent(row[name])} (95% interval {low} to {high})"


def advice(view: View, tables: Tables) -> list[str]:
    """What to use."""
    table = tables["table3"]
    if _failed(tables) == table["runs"].sum():
        return ["Every run failed in the user's code, so no scheme can be judged."]
    if not table["feasible"].any():
        return ["No run ended at a feasible point, so none is solved."]
    if not table["solved"].any():
        is_stated = all(view.results.problem(name).optimum for name in view.problems)
        return [
            "No run reached the stated optimum: check it, or try other starts."
            if is_stated
            else "No run reached an optimum, so no scheme can be recommended."
        ]
    if view.is_judged_by_itself:
        each = " for each case" * (len(tables["best"]) != 1)
        return [f"There is nothing to compare: {view.schemes[0]} made one run{each}."]
    return list(_choice(view, tables["ranking"]))


def _choice(view: View, ranking: pd.DataFrame) -> Iterator[str]:
    best = ranking.iloc[0]
    setting, candidates = setting_of(view, best), best["candidates"]
    lead = " ranks first: it" * int(candidates > 1)
    yield (
        f"{best['scheme']}{f' at {setting}' * bool(setting)}{lead} "
        f"solved {_with_interval(best, 'solved')} of its runs, "
        f"at {short(best['evaluations_per_success'])} evaluations per success."
    )
    if best["solved"] - best["held_out"] > EQUALLY_RELIABLE / 2:
        yield (
            f"Being the best of {candidates:,} flatters it. Chosen the same way, but measured on "
            f"{view.unit_name}s that had no say, the choice solved {percent(best['held_out'])}."
        )
    own = view.runs[best["scheme"]]
    if setting:
        shares = (
            own["solved"]
            .groupby([view.settings(own), own["unit"] * view.is_pooled])
            .mean()
            .groupby(level=0)
            .mean()
        )
        if shares.max() - shares.min() > EQUALLY_RELIABLE:
            span = f"{percent(shares.min())} to {percent(shares.max())}"
            yield f"Its settings matter: over all of them it solved from {span}."
    others = ranking[ranking["scheme"] != best["scheme"]]
    if len(others) and (units := len(np.unique(view.units(own)))) < FEWEST_UNITS:
        few = counted(units, view.unit_name)
        yield f"With only {few}, no difference between schemes can be established."
    elif len(others):
        cheapest = others["scheme"][others["evaluations_per_success"].idxmin()]
        for rival in dict.fromkeys([others["scheme"].iloc[0], cheapest]):
            yield from _against(view, best, rival)


def _against(view: View, best: pd.Series, rival: str) -> Iterator[str]:
    """At like settings: the chosen ones, and for a solver its rival's first that fits."""
    alike = pairs = paired.pairs(view, best["scheme"], rival)
    for axis in view.swept if len(pairs) else ():
        alike = alike[alike[axis] == best[axis]] if not math.isnan(best[axis]) else alike
    if not len(alike):
        return
    alike = alike[view.settings(alike) == 0]
    pair, bar = paired.compare(view, alike), (1 - LEVEL) / (best["candidates"] - 1)
    low, lead, high = (100 * pair[f"solved_difference{end}"] + 0.0 for end in ("_low", "", "_high"))
    points = f"{lead:+.2f} points, {low:+.2f} to {high:+.2f}"
    if pair["mcnemar_p"] < bar and low * high > 0:
        share = f"it solved {'more' if lead > 0 else 'fewer'} runs ({points})"
    else:
        share = f"there is no clear difference in solved share ({points})"
    low, ratio, high = (pair[f"cost_ratio{end}"] for end in ("_low", "", "_high"))
    times = f"{ratio:.3f} times the evaluations"
    interval = f"{low:.3f} to {high:.3f}" if np.isfinite(low) else "too few for an interval"
    if not pair["both_solved"]:
        cost = "no run was solved by both, so costs cannot be compared"
    elif pair["wilcoxon_p"] < bar and (low - 1) * (high - 1) > 0:
        cost = f"where both solved, it took {times} ({interval})"
    else:
        cost = f"there is no clear difference in cost ({times}, {interval})"
    setting, span, over = setting_of(view, alike.iloc[0]), paired.ranges(view, pairs), ""
    if len(alike) < len(pairs):
        least, most = (100 * span[f"solved_difference_{end}"] + 0.0 for end in ("least", "most"))
        over = f" Over all settings the difference runs from {least:+.1f} to {most:+.1f} points"
        if np.isfinite(span["cost_ratio_least"]):
            least, most = span["cost_ratio_least"], span["cost_ratio_most"]
            over += f", and the ratio from {least:.3f} to {most:.3f}"
        over += "."
    yield f"Against {rival}{f' at {setting}' * bool(setting)}, {share}; {cost}.{over}"


def cautions(view: View, tables: Tables) -> Iterator[str]:
    """What to beware of."""
    for problem in view.problems:
        first, *warnings = remarks(view.results, problem, view.solved_tolerance)
        if view.is_pooled:
            warnings += answer_warnings(Designs(view.results, problem, view.solved_tolerance))
        for remark in warnings if view.is_pooled else [*warnings, first]:
            yield f"{problem}: {remark}" if view.is_pooled else remark[0].upper() + remark[1:]
    if view.is_pooled:
        shares = tables["problems"].groupby("problem", sort=False)["solved"].max()
        if names := shares.index[shares == 0].tolist():
            more = f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
            yield f"No scheme solves {', '.join(names[:_MOST_NAMES])}{more}."
    elif len(best := tables["best"]) > 1 and (lacking := best["objective"].isna().sum()):
        yield (
            f"In {lacking:,} of {len(best):,} cases there is no best design; their runs count as "
            "unsolved."
        )
    elif (
        not view.stored_problem.optimum
        and not view.is_judged_by_itself
        and best["objective"].notna().any()
    ):
        yield "No optimum is known, so a better one may lie where no run went."
    yield from unlike_derivatives(view)
    yield from _wrong_stops(view, tables["table3"].set_index("scheme"))
    if (
        len(ends := tables["end-points"])
        and len(tables["best"]) == 1
        and len(traps := ends[ends["outcome"] != "solved"])
    ):
        trap, sizes = traps.iloc[0], view.judges[view.stored_problem.name].finest
        place = named(view.stored_problem.variables, trap["x"], 3, sizes=sizes)
        yield (
            f"The commonest wrong end is near {place} "
            f"({trap['outcome']}), reached by {percent(trap['share'])} of all runs."
        )
    if 0 < (failed := _failed(tables)) < tables["table3"]["runs"].sum():
        yield f"{counted(failed, 'run')} failed in the user's code; they count as unsolved."


def unlike_derivatives(view: View) -> Iterator[str]:
    exact = [scheme for scheme in view.schemes if "exact" in view.derivatives(scheme)]
    if exact and len(exact) < len(view.schemes):
        yield (
            f"The methods have unlike derivatives: exact ones for {', '.join(exact)}, charged as "
            "evaluations at their real work, and differences or none for the rest. The axis "
            "`derivatives` compares like with like."
        )


def _wrong_stops(view: View, table: pd.DataFrame) -> Iterator[str]:
    if table["converged_not_solved"].any():
        runs = view.runs[worst := table["converged_not_solved"].idxmax()]
        shares = (runs["converged"] & ~runs["solved"]).groupby(view.settings(runs)).mean()
        share = f"{_with_interval(table.loc[worst], 'converged_not_solved')} of its runs"
        if len(shares) > 1:
            share = f"{percent(shares.min())} to {percent(shares.max())} of its runs, by setting"
        yield f"Converged is not solved: {worst} stopped off the optimum in {share}."


def on_optima(view: View, tables: Tables, found: Ended) -> Iterator[str]:
    """How many there are, how many starts find the best, and whether more would find others."""
    optima, cases = tables["optima"], len(tables["best"])
    starts = found.runs.groupby("case")["start_id"].nunique().sum()
    if not len(optima) or starts == cases:
        return
    count = f"{len(optima):,} distinct {'optimum' if len(optima) == 1 else 'optima'}"
    yield f"Runs converged at {count}{f' in {cases:,} cases' * (cases > 1)}."
    if view.stored_problem.code and len(optima) > cases and view.schemes != ["guarded"]:
        yield "A report runs no Python function, so a run that stopped early may pass for one."
    if (best := tables["ranking"].iloc[0])["solved"] > 0 and starts >= FEWEST_UNITS * cases:
        solvable = tables["best"]["objective"].notna().mean()
        needed, cautious = (_starts_needed(best[k] / solvable) for k in ("solved", "solved_low"))
        setting = setting_of(view, best)
        yield (
            f"With {best['scheme']}{f' at {setting}' * bool(setting)}, {counted(needed, 'start')} "
            f"find{'s' * (needed == 1)} the best known{' of an average case' * (cases > 1)} "
            "with 99% confidence "
            f"({cautious:,} at the low end of its interval)."
        )
    own = view.stored_problem.table.get("starts") or view.results.manifest["study"]["starts"] or {}
    if own.get("kind") not in ("sobol", "random") or starts < _FEWEST_STARTS * cases:
        yield "Too few starts are random to tell whether more would find another optimum."
        return
    once, starts = (optima["starts"] == 1).sum() / cases, starts // cases
    chance = percent(min(max(once, 1) / starts, 1))
    chance = f"about {chance}" if once and chance[0] != "<" else f"under {chance.lstrip('<')}"
    yield (
        f"The chance that one more start finds a new optimum is {chance} "
        f"(Good-Turing: {short(once)} reached from one start alone, in {counted(starts, 'start')})."
    )


def _starts_needed(share: float) -> int:
    return 1 if share >= 1 - 1e-12 else math.ceil(math.log(1 - _CONFIDENCE) / math.log1p(-share))
