"""The figures of a fit, of choices, and of what the answer is sensitive to."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reachstudy.analysis.fitted import Fitted, is_logarithmic
from reachstudy.answers.designs import Designs
from reachstudy.report.style import SERIES, Styles, legend, log_scale, panels

_MOST_DRAWN, _MOST_BARS, _MOST_SERIES = 5000, 16, 6
_LINE: dict[str, Any] = {"color": SERIES[0]}
_RIVAL: dict[str, Any] = {"color": "#D55E00", "linestyle": "--"}


def fit(found: Fitted) -> Figure:
    """The data and the model above, and the residuals below."""
    rows = np.arange(len(found.residuals))[:: -(-len(found.residuals) // _MOST_DRAWN)]
    dots: dict[str, Any] = {"color": "#222222", "marker": "o", "linestyle": ""}
    dots |= {"markersize": 3.5 if len(rows) < 200 else 1.5}
    across, title, entries = rows + 1.0, "row", Styles()
    if found.observed is None or found.fitted is None:
        figure, (below,) = panels(1, 1, 2.2)
    else:
        figure, (above, below) = panels(2, 1, 2, sharex=True, height_ratios=[2.5, 1])
        entries["data"] = dots
        errors = None if found.sigma is None or len(rows) > 200 else found.sigma[rows]
        if found.curve is None or found.predictor is None:
            across, title = found.fitted[rows], f"fitted {found.names[1]}"
            above.plot(*[[across.min(), across.max()]] * 2, **_LINE)
            entries["observed = fitted"] = _LINE
        else:
            across, title = found.predictor[rows], found.names[0]
            entries |= _draw_curve(above, found.curve)
        above.errorbar(
            across,
            found.observed[rows],
            errors,
            **dots,
            elinewidth=0.6,
            rasterized=len(rows) > 500,
            zorder=1.5 if len(rows) > 200 else 3,
        )
        above.set_ylabel(found.names[1])
    below.axhline(0, **_LINE, linewidth=0.8)
    below.plot(across, found.residuals[rows], **dots, rasterized=len(rows) > 500)
    below.set(xlabel=title, ylabel="residual" + " ÷ sigma" * (found.sigma is not None))
    below.locator_params(axis="y", nbins=4)
    if found.predictor is not None and is_logarithmic(found.predictor):
        log_scale(below, "x")
    legend(figure, entries)
    figure.subplots_adjust(hspace=0.12)
    return figure


def _draw_curve(axes: Axes, curve: pd.DataFrame) -> Styles:
    entries = {"fit": _LINE}
    axes.plot(curve["at"], curve["fitted"], **_LINE)
    if curve["reach"].notna().any():
        band = (curve["fitted"] + sign * curve["reach"] for sign in (-1, 1))
        axes.fill_between(
            curve["at"], next(band), next(band), color=SERIES[0], alpha=0.2, linewidth=0
        )
        entries["its 95% band"] = _LINE | {"linewidth": 7, "alpha": 0.2}
    if "rival" in curve:
        axes.plot(curve["at"], curve["rival"], **_RIVAL)
        entries["another optimum"] = _RIVAL
    return entries


def _rows_named(names: list[str]) -> tuple[Figure, Axes, float]:
    """A panel with a row for each name, and the margin that they need."""
    names = [
        textwrap.shorten(name, 40, placeholder="…") if " " in name else name[:40] for name in names
    ]
    figure, (axes,) = panels(1, 1, 0.22 * len(names) + 0.5)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    return figure, axes, 0.2 + 0.078 * max(map(len, names))


def sensitivities(ranked: pd.DataFrame) -> Figure:
    ranked = ranked.dropna()[:_MOST_BARS]
    (figure, axes, margin), middle = _rows_named(ranked["parameter"].tolist()), ranked["elasticity"]
    axes.barh(range(len(ranked)), middle, color=np.where(middle > 0, SERIES[0], SERIES[1]))
    axes.hlines(range(len(ranked)), ranked["least"], ranked["most"], color="#222222", linewidth=1)
    axes.set_xlabel("elasticity: % change of the best objective for 1% more")
    axes.grid(False, axis="y")
    legend(figure, {}, margin)
    return figure


def choices(designs: Designs) -> Figure:
    """How far each is behind the winner, in a few of the remaining cases."""
    table, picked = designs.every_case, [key for key in designs.keys if key in designs.choices]
    rest = [key for key in designs.keys if key not in picked]
    groups = [rows for _, rows in table.groupby(rest or "problem")]
    groups = [
        groups[k]
        for k in np.unique(np.linspace(0, len(groups) - 1, _MOST_SERIES).round().astype(int))
    ]
    behind = pd.concat(
        [
            (-rows[designs.margin])
            .mask(rows[designs.chosen] & rows["objective"].notna(), 0.0)
            .set_axis([designs.case_name(c, picked) for c in rows.index])
            .groupby(level=0)
            .min()
            for rows in groups
        ],
        axis=1,
    )
    behind = behind.iloc[np.lexsort((behind.mean(axis=1), behind.min(axis=1)))][:_MOST_BARS]
    (figure, axes, margin), entries = _rows_named(behind.index.tolist()), Styles()
    for k, rows in enumerate(groups):
        look: dict[str, Any] = {
            "color": SERIES[k],
            "marker": "os^DvP"[k],
            "linestyle": "",
            "markersize": 6,
        }
        axes.plot(
            behind.iloc[:, k], np.arange(len(behind)) + 0.1 * (k - (len(groups) - 1) / 2), **look
        )
        entries |= {designs.case_name(rows.index[0], rest): look} if rest else {}
    axes.set_xlabel("behind the winner, in the objective")
    legend(figure, entries, margin)
    return figure
