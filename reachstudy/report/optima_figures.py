"""The figures about where runs end."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from reachstudy.analysis.places import Ended
from reachstudy.analysis.view import View
from reachstudy.report.style import Styles, legend, log_scale, panels

_MOST_POINTS, _MOST_STEPS = 1500, 200
_COLOURS = ["#a0a0a0", "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9"]
_SHAPES = ".^sDvP"
_FLOOR = 1e-3  # of the error that counts as solved


def waterfall(view: View, found: Ended, styles: Styles) -> Figure:
    """Each scheme's feasible runs from best to worst: a plateau is an optimum."""
    judge, runs = view.judges[view.problem], found.runs
    figure, (axes,) = panels(1, 1, 2.7)
    is_one_case, case = len(judge.found) == 1, runs["case"].to_numpy()
    unit = 1.0 if is_one_case else judge.sizes.objective[case]
    gaps = (
        np.maximum(abs(runs["objective"] - judge.found[case]), _FLOOR * judge.allowed[case]) / unit
    )
    for order, scheme in enumerate(view.schemes):
        is_own = runs["scheme"] == scheme
        values = np.sort(gaps[is_own & runs["feasible"] & (gaps > 0)])
        places = np.unique(
            np.linspace(0, len(values) - 1, min(len(values), _MOST_STEPS)).round().astype(int)
        )
        spacing = max(1, len(places) // 10)
        axes.plot(
            (places + 1) / is_own.sum(),
            values[places],
            **styles[scheme],
            markevery=(order % spacing, spacing),
        )
    limit: dict[str, Any] = {"color": "#777777", "linestyle": ":"}
    axes.axhline(judge.allowed[0] if is_one_case else judge.tolerance, **limit)
    axes.set(xlim=(0, 1.01), xlabel="share of the scheme's runs, best first")
    axes.set_ylabel(
        "distance from the best objective" if is_one_case else "distance from the best ÷ its size"
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    log_scale(axes, "y")
    legend(figure, {name: styles[name] for name in view.schemes} | {"solved below": limit})
    return figure


def _kinds(found: Ended) -> tuple[np.ndarray, Styles]:
    """Each run's place in the legend: its optimum's rank in its case, another optimum, or none."""
    runs, optimum = found.runs, found.runs["optimum"].to_numpy()
    firsts = np.unique(optimum[optimum >= 0])
    ranks = np.zeros(len(runs), int)
    ranks[firsts] = runs.iloc[firsts].groupby("case").cumcount()
    kinds = np.where(optimum >= 0, np.minimum(ranks[optimum], len(_COLOURS)), len(_COLOURS) + 1)
    names = ["the best optimum", *(f"optimum {rank + 1}" for rank in range(1, len(_COLOURS)))]
    looks: Styles = {
        n: {"color": c, "marker": m} for n, c, m in zip(names, _COLOURS, _SHAPES, strict=True)
    }
    looks["a worse optimum"] = {"color": "#882255", "marker": "+"}
    looks["no optimum"] = {"color": "#111111", "marker": "x"}
    if (kinds == 0).mean() < 0.25:  # then it is the one to look for
        looks[names[0]] = {"color": "#D55E00", "marker": "o", "zorder": 3}
    return kinds, {
        name: look | {"linestyle": "", "markeredgewidth": 0.6} for name, look in looks.items()
    }


def start_map(view: View, found: Ended) -> Figure:
    """In the two variables whose starting values say most about the optimum reached."""
    (kinds, looks), starts, names = _kinds(found), found.x0, view.stored_problem.variables
    centred, spread = starts - starts.mean(axis=1, keepdims=True), starts.std(axis=1)
    effect = sum(abs(centred[:, kinds == kind].sum(axis=1)) for kind in np.unique(kinds))
    telling = np.where(spread > 0, effect / np.where(spread > 0, spread, 1), -1)
    chosen, count = sorted(np.argsort(-telling, kind="stable")[:2]), len(view.schemes)
    columns = 2 if count in (2, 4) else 3 if count <= 6 else 4
    figure, grid = panels(
        count, columns, 5.4 / min(columns, max(count, 2)), sharex=True, sharey=True
    )
    for axes, scheme in zip(grid, view.schemes, strict=True):
        rows = found.runs["run_id"][found.runs["scheme"] == scheme].nsmallest(_MOST_POINTS).index
        for kind, look in enumerate(looks.values()):
            if (points := starts[:, rows[kinds[rows] == kind]][chosen]).size:
                height = points[1] if len(chosen) > 1 else np.full(points.shape[1], -kind)
                size = 6 if len(np.unique(starts[0, rows])) < 100 else 3
                axes.plot(points[0], height, **look, markersize=size, rasterized=len(height) > 100)
        axes.set_title(scheme)
        axes.grid(False)
        axes.locator_params(nbins=4)
        axes.tick_params(bottom=True, left=True, pad=2)
        axes.xaxis.set_visible(axes in grid[-columns:])
        axes.yaxis.set_visible(axes in grid[::columns])
    figure.supxlabel(f"start, {names[chosen[0]]}", fontsize=9)
    if len(chosen) > 1:
        figure.supylabel(f"start, {names[chosen[1]]}", fontsize=9)
    else:
        grid[0].set_yticks([])
    legend(
        figure,
        {
            name: look | {"markersize": 6}
            for kind, (name, look) in enumerate(looks.items())
            if kind in kinds
        },
    )
    return figure
