"""The cost of reaching a target: profiles and expected running times, at three accuracies."""

from itertools import islice

import numpy as np
import pandas as pd

from reachstudy.analysis.paired import partners
from reachstudy.analysis.view import KEYED_BY, View
from reachstudy.study.hashing import is_traced

ACCURACIES = (1e-3, 1e-5, 1e-7)
_SAMPLED = 50_000  # runs of each scheme
_MOST_POINTS = 80
Costs = dict[str, pd.DataFrame]


def costs_to_solve(view: View) -> Costs:
    """By scheme, in order of `key`, with a column for each accuracy. Schemes share the sample."""
    most = max(sum(part.runs for part in view.parts(scheme)) for scheme in view.schemes)
    by = "loose_key" if any(map(view.is_solver, view.schemes)) else "key"
    columns, costs = [*view.judged_by, *KEYED_BY, "run_id", "evaluations"], {}
    for scheme in view.schemes:
        frames = []
        for part, runs in view.results.read("runs", columns, view.parts(scheme)):
            keys = view.keys(part, runs)
            is_sampled = keys[by] <= _SAMPLED / max(1, most * view.traces) * 2.0**64
            if (chosen := is_sampled & is_traced(runs["start_id"].to_numpy(), view.traces)).any():
                runs = runs.filter(chosen)
                frame = {name: values[chosen] for name, values in keys.items()}
                frame |= {"unit": np.full(len(runs), view.problems.index(part.problem))}
                frame |= {name: runs[name].to_numpy() for name in ("evaluations", *view.swept)}
                firsts = view.results.evaluations_to_solve(part, runs, ACCURACIES)
                frames.append(
                    pd.DataFrame(frame | dict(zip(map(str, ACCURACIES), firsts, strict=True)))
                )
        if frames:
            costs[scheme] = pd.concat(frames).sort_values("key", ignore_index=True)
    return costs


def expected_running_times(view: View, costs: Costs | None = None) -> pd.DataFrame:
    """Evaluations until a target is reached, if a run that misses it is followed by a new one.

    `least` and `most` are over the settings.
    """

    def expected(runs: pd.DataFrame, first: pd.Series) -> tuple[float, float]:
        reached, spent = (
            np.average(v, weights=view.weights(runs))
            for v in (first.notna(), first.fillna(runs["evaluations"]))
        )
        return reached, spent / reached if reached else np.inf

    rows = []
    for scheme, runs in (costs or costs_to_solve(view)).items():
        settings = [alike for _, alike in islice(runs.groupby(view.settings(runs)), _MOST_POINTS)]
        for accuracy in ACCURACIES:
            reached, time = expected(runs, runs[str(accuracy)])
            each = [expected(alike, alike[str(accuracy)])[1] for alike in settings]
            row = {"scheme": scheme, "tolerance": accuracy, "runs": len(runs), "reached": reached}
            rows.append(
                row | {"expected_running_time": time, "least": min(each), "most": max(each)}
            )
    return pd.DataFrame(rows)


def profiles(view: View, costs: Costs | None = None) -> pd.DataFrame:
    """Performance (Dolan and Moré) and data (Moré and Wild) profiles, as steps of a curve.

    They count the cases, starts and settings that every scheme ran, each at its
    `evaluations_to_solve`.
    """
    if not (costs := costs or costs_to_solve(view)):
        return pd.DataFrame()
    lead = costs[min(costs, key=view.is_solver)]
    rows = np.array(
        [partners(lead, runs, view.is_solver(scheme)) for scheme, runs in costs.items()]
    )
    if not (shared := (rows >= 0).all(axis=0)).any():
        return pd.DataFrame()
    runs = [own.take(row[shared]) for own, row in zip(costs.values(), rows, strict=True)]
    sizes = np.array([len(view.results.problem(name).variables) + 1 for name in view.problems])
    weights = view.weights(runs[0])
    weights = np.ones(shared.sum()) if weights is None else weights
    frames = []
    for accuracy in ACCURACIES:
        first = np.array([own[str(accuracy)] for own in runs])
        measured = {
            "performance": first / np.fmin.reduce(first),
            "data": first / sizes[runs[0]["unit"]],
        }
        for kind, values in measured.items():
            for scheme, row in zip(costs, values, strict=True):
                order = row.argsort()[: np.isfinite(row).sum()]
                places = np.linspace(0, len(order) - 1, min(len(order), _MOST_POINTS))
                steps = np.unique(row[order][places.round().astype(int)])
                shares = weights[order].cumsum()[row[order].searchsorted(steps, side="right") - 1]
                curve = {"scheme": scheme, "budget": steps, "solved": shares / weights.sum()}
                frames.append(pd.DataFrame({"kind": kind, "tolerance": accuracy, **curve}))
    return pd.concat(frames, ignore_index=True)
