"""Which scheme to use, and at which settings."""

import numpy as np
import pandas as pd

from reachstudy.analysis.statistics import FEWEST_UNITS, LEVEL, cost_interval, share_interval
from reachstudy.analysis.view import View

EQUALLY_RELIABLE = 0.01  # a smaller lead in solved share does not outweigh cost
_MOST_ROWS = 40
_FOLDS = 5


def _in_order(solved: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """The cheapest of the most reliable comes first; then the same among the rest."""
    with np.errstate(all="ignore"):
        cost, tiers, top = spent / solved, np.empty(len(solved)), np.inf
    for index in np.argsort(-solved):
        tiers[index] = top = top if solved[index] >= top - EQUALLY_RELIABLE else solved[index]
    return np.lexsort((cost, -tiers))


def ranking(view: View) -> pd.DataFrame:
    """Schemes and settings together, best first, with intervals that hold for all rows at once.

    The best of many is flattered by chance. So `held_out`, in the first row, chooses without a
    fifth of the units, and measures the choice on that fifth, for each in turn.
    """
    names, sums = [], []
    for scheme, runs in view.runs.items():
        settings, weights = view.settings(runs), view.weights(runs)
        weights = np.ones(len(runs)) if weights is None else weights
        cells, count = settings * _FOLDS + view.units(runs) % _FOLDS, (settings.max() + 1) * _FOLDS
        columns = 1, runs["solved"].to_numpy(), runs["evaluations"].to_numpy()
        sums.append([np.bincount(cells, weights * c, count).reshape(-1, _FOLDS) for c in columns])
        names += [(scheme, settings, number) for number in range(count // _FOLDS)]
    sizes, solved, spent = np.concatenate(sums, axis=1)

    def order(folds: np.ndarray) -> np.ndarray:
        size = np.maximum(sizes[:, folds].sum(axis=1), 1e-300)
        return _in_order(solved[:, folds].sum(axis=1) / size, spent[:, folds].sum(axis=1) / size)

    level, rows = 1 - (1 - LEVEL) / len(names), []  # Bonferroni's
    ranked = order(np.ones(_FOLDS, bool))
    firsts = {names[index][0]: index for index in ranked[::-1]}.values()
    for rank, index in enumerate(ranked, 1):
        if rank <= _MOST_ROWS or index in firsts:
            scheme, settings, number = names[index]
            runs = view.runs[scheme][settings == number]
            row = {"rank": rank, "scheme": scheme, **runs[view.swept].iloc[0], "runs": len(runs)}
            row["derivatives"] = view.derivatives(scheme) or None
            row |= view.interval("solved", share_interval, runs, runs["solved"], level=level)
            costs = runs["evaluations"], runs["solved"]
            rows.append(
                row
                | view.interval("evaluations_per_success", cost_interval, runs, *costs, level=level)
            )
    held_out = np.nan
    if len(names) > 1 and sizes.any(axis=0).sum() >= FEWEST_UNITS:
        choices = [order(np.arange(_FOLDS) != fold)[0] for fold in range(_FOLDS)], range(_FOLDS)
        held_out = solved[choices].sum() / sizes[choices].sum()
    rows[0]["held_out"] = held_out
    return pd.DataFrame(rows).assign(candidates=len(names))
