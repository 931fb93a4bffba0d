"""Whether a change has made things better: the runs of two folders, pair by pair."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from reachstudy.analysis import statistics
from reachstudy.answers.results import Results, load
from reachstudy.answers.rule import SOLVED_TOLERANCE
from reachstudy.errors import InputError
from reachstudy.methods.registry import scheme_order
from reachstudy.mixing import absorb, mix
from reachstudy.store.schema import as_rows
from reachstudy.study.axes import AXES
from reachstudy.text import counted

Source = Results | str | PathLike[str]
_SAME_SHARE, _SAME_COST = 0.02, 1.05  # changes that do not matter
_MOST_FLIPPED = 1000  # that a row lists
_NUMBERS = ["solved_old", "solved_new", "solved_p", "cost_p"]
_NUMBERS[2:2] = [
    f"{name}{end}" for name in ("solved_difference", "cost_ratio") for end in ("", "_low", "_high")
]


def compare(old: Source, new: Source, solved_tolerance: float = SOLVED_TOLERANCE) -> pd.DataFrame:
    """A row for each problem and scheme, whose `change` is better, worse, same or unclear.

    Runs are paired by case, settings and start. docs/service.md describes the columns.
    """
    both = [each if isinstance(each, Results) else load(each) for each in (old, new)]
    for results in (results for results in both if not len(results)):
        raise InputError(f"{results.folder} holds no runs yet; run its study first")
    rows = []
    for problem in dict.fromkeys([*both[0].problems, *both[1].problems]):
        bests = _one_best(both, problem, solved_tolerance)
        schemes = {r.label(part) for r in both for part in r.parts(problem=problem)}
        for scheme in sorted(schemes, key=scheme_order):
            runs = [_runs(results, problem, scheme, bests, solved_tolerance) for results in both]
            rows.append(
                {"problem": problem, "scheme": scheme}
                | _row(runs[0], runs[1], _obstacle(both, problem))
            )
    table = pd.DataFrame(rows)
    tests = table[["solved_p", "cost_p"]]  # Holm's correction, over the whole table
    table[list(tests)] = statistics.holm(tests.to_numpy(float).ravel()).reshape(-1, 2)
    table.insert(2, "change", list(map(_change, table.to_dict("records"))))
    return table.drop(columns="is_identical")


def _obstacle(both: list[Results], problem: str) -> str:
    if not all(problem in results.problems for results in both):
        return ""
    old, new = (results.manifest["problems"][problem] for results in both)
    if old["maximize"] != new["maximize"]:
        return "one minimises and the other maximises"
    return "their parameters differ" * (old.get("parameters", []) != new.get("parameters", []))


def _one_best(both: list[Results], problem: str, tolerance: float) -> pd.DataFrame:
    """By case id: the better of the two bests, with the error that it allows."""
    frames = []
    for judge in (r.judge(problem, tolerance) for r in both if problem in r.problems):
        columns = {"best": judge.best, "allowed": judge.allowed, "rank": -judge.sign * judge.best}
        frames.append(pd.DataFrame(columns, judge.answers.case_id))
    ranked = pd.concat(frames).sort_values(["rank", "allowed"])
    return ranked[~ranked.index.duplicated()]


def _runs(
    results: Results, problem: str, scheme: str, bests: pd.DataFrame, tolerance: float
) -> pd.DataFrame:
    """By a key that is the same for a run's partner."""
    frames = [pd.DataFrame(index=np.empty(0, np.uint64))]
    parts = [part for part in results.parts(problem=problem) if results.label(part) == scheme]
    columns = [
        "run_id",
        "start_id",
        "evaluations",
        "x0",
        *AXES,
        *results.judged_by([problem] * bool(parts)),
    ]
    for _, runs in results.read("runs", columns, parts):
        frame = {
            name: runs[name].to_numpy() for name in ("run_id", "start_id", "case_id", "evaluations")
        }
        own, ends = bests.loc[frame["case_id"]], results.ends(problem, runs)
        frame["solved"] = results.judge(problem, tolerance).feasible(ends)
        frame["solved"] &= abs(ends.objective - own["best"].to_numpy()) <= own["allowed"].to_numpy()
        frame |= {f"x0 {k}": values for k, values in enumerate(as_rows(runs["x0"]).T)}
        start, case = (frame[name].view(np.uint64) for name in ("start_id", "case_id"))
        frames.append(
            pd.DataFrame(
                frame, absorb(start ^ mix(case), (runs[a].fill_null(0).to_numpy() for a in AXES))
            )
        )
    whole = pd.concat(frames[1:] or frames)
    return whole[~whole.index.duplicated()]


def _row(old: pd.DataFrame, new: pd.DataFrame, obstacle: str) -> dict[str, Any]:
    keys = old.index.intersection(new.index).sort_values()[: 0 if obstacle else None]
    lone = {"OLD": len(old) - len(keys), "NEW": len(new) - len(keys)}
    notes = [
        f"{counted(count, 'run')} of {name} had no partner" for name, count in lone.items() if count
    ]
    row: dict[str, Any] = {
        "pairs": len(keys),
        **dict.fromkeys(_NUMBERS, np.nan),
        "gained": 0,
        "lost": 0,
        "flipped": [],
    }
    row |= {
        "unpaired": sum(lone.values()),
        "note": "; ".join(filter(None, [*notes, obstacle])),
        "is_identical": False,
    }
    if not len(keys):
        return row
    old, new = old.loc[keys], new.loc[keys]
    # Runs from one start are not independent. If each case has one start, the cases are the units.
    by = "case_id" if old.groupby("case_id")["start_id"].nunique().max() == 1 else "start_id"
    units = np.unique(old[by], return_inverse=True)[1]
    lead = (new["solved"] * 1.0 - old["solved"]).to_numpy()
    is_both = (old["solved"] & new["solved"]).to_numpy()
    ratios = np.log(new["evaluations"] / old["evaluations"]).to_numpy()[is_both]
    shares = statistics.difference_interval(lead, units)
    costs = statistics.mean_interval(ratios, units[is_both])
    tests = (
        statistics.mcnemar(statistics.unit_means(lead, units)),
        statistics.wilcoxon(statistics.unit_means(ratios, units[is_both])),
    )
    row |= dict(
        zip(
            _NUMBERS,
            (old["solved"].mean(), new["solved"].mean(), *shares, *np.exp(costs), *tests),
            strict=True,
        )
    )
    starts = new.filter(like="x0 ").to_numpy()
    row["flipped"] = [
        {
            "start": starts[k].tolist(),
            "solved": bool(lead[k] > 0),
            "old": int(old["run_id"].iloc[k]),
            "new": int(new["run_id"].iloc[k]),
        }
        for k in lead.argsort(kind="stable")[np.sort(lead) != 0][:_MOST_FLIPPED]
    ]
    is_identical = not lead.any() and old["evaluations"].equals(new["evaluations"])
    return row | {
        "gained": int((lead > 0).sum()),
        "lost": int((lead < 0).sum()),
        "is_identical": is_identical,
    }


def _change(row: dict[str, Any]) -> str:
    """Solving comes before cost: a saving counts only if no more runs seem lost than is noise."""
    level = 1 - statistics.LEVEL
    low = row["solved_difference_low"]
    high = row["solved_difference_high"]
    if row["solved_p"] < level and low * high > 0:
        return "better" if low > 0 else "worse"
    is_as_reliable = not row["gained"] + row["lost"] or max(-low, high) <= _SAME_SHARE
    cheapest, dearest = row["cost_ratio_low"], row["cost_ratio_high"]
    if row["is_identical"] or (
        is_as_reliable and cheapest >= 1 / _SAME_COST and dearest <= _SAME_COST
    ):
        return "same"
    if row["cost_p"] < level and dearest < 1 and row["solved_difference"] >= -_SAME_SHARE:
        return "better"
    is_dearer = row["cost_p"] < level and cheapest > 1 and row["solved_difference"] <= _SAME_SHARE
    return "worse" if is_dearer else "unclear"
