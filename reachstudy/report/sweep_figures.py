"""The best design against a problem's parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from reachstudy.report.style import Styles, legend, log_scale, panels
from reachstudy.text import named

_MOST_PANELS, _MOST_PARAMETERS, _MOST_LINES = 12, 6, 4
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#882255", "#777777"]
_DASHES = ["-", "--", "-.", ":"]
_INFEASIBLE: dict[str, Any] = {"color": "#D55E00", "marker": "x", "linestyle": ""}
_NO_START = "no start was feasible"
_DECADES = 30  # a ratio beyond which an axis is logarithmic


@dataclass
class Sweep:
    best: pd.DataFrame
    parameters: list[str]  # those that vary
    drawn: list[str]
    variables: list[str]

    def __post_init__(self) -> None:
        self.outputs = ["objective", *self.variables][:_MOST_PANELS]
        self.is_lacking = self.best["objective"].isna()
        common = self.best["binding"][~self.is_lacking].value_counts().index[: len(_COLOURS) - 1]
        self.kinds = pd.Series(
            common.get_indexer(self.best["binding"]) % len(_COLOURS), self.best.index
        )
        titles = [f"binding: {text or 'nothing'}" for text in common]
        titles = [
            title if len(title) < 45 else f"{k + 1}. {title[:40]}…"
            for k, title in enumerate(titles)
        ]
        self.looks: Styles = {
            title: {"color": _COLOURS[kind], "marker": "o", "linestyle": ""}
            for kind, title in [*enumerate(titles), (len(_COLOURS) - 1, "binding: others")]
            if (self.kinds[~self.is_lacking] == kind).any()
        } | ({_NO_START: _INFEASIBLE} if self.is_lacking.any() else {})

    def figures(self) -> Iterator[tuple[str, Figure]]:
        swept = [name for name in self.parameters if name not in self.drawn]
        if len(self.parameters) == 2 == len(swept) and min(self.best[swept].nunique()) > 1:
            yield "map", self.map(*swept)
        for number, name in enumerate([*swept, *self.drawn][:_MOST_PARAMETERS], 1):
            yield f"parameter-{number}", self.against(name)
        if self.drawn:
            yield "spreads", self.spreads()

    def _panels(self, extra: int = 0) -> tuple[Figure, list[Axes]]:
        count = len(self.outputs) + extra
        return panels(count, 2 if count in (2, 4) else 3, 2.1)

    def _scale(self, axes: Axes, which: str, name: str) -> None:
        getattr(axes, f"set_{which}label")(name)
        if (
            0 < _DECADES * self.best[name].min() < self.best[name].max()
            and self.best[name].median() < self.best[name].max() / 4
        ):
            log_scale(axes, which, ticks=5)
        else:
            getattr(axes, f"{which}axis").get_major_locator().set_params(nbins=4)

    def against(self, name: str) -> Figure:
        """A line for each combination of the other parameters, if they are few; or else a band."""
        best, others = self.best, [other for other in self.parameters if other != name]
        lines = (
            [rows.sort_values(name) for _, rows in best.groupby(others)]
            if others and len(best.drop_duplicates(others)) <= _MOST_LINES
            else []
            if others
            else [best]
        )
        lines = lines if name not in self.drawn and all(len(rows) > 1 for rows in lines) else []
        looks: list[dict[str, Any]] = [
            {"color": "#999999", "linestyle": dash, "linewidth": 1}
            for dash, _ in zip(cycle(_DASHES), lines, strict=False)
        ]
        entries = dict(self.looks)
        entries |= {
            named(others, rows[others].iloc[0], 4): look
            for rows, look in zip(lines, looks, strict=True)
            if others
        }
        figure, grid = self._panels()
        for axes, output in zip(grid, self.outputs, strict=True):
            for rows, look in zip(lines, looks, strict=True):
                axes.plot(rows[name], rows[output], **look)
                for (left, before), (right, after) in pairwise(
                    rows[[name, "binding"]][rows["objective"].notna()].to_numpy()
                ):
                    if (
                        before != after
                        and len(lines) == 1
                        and rows["binding"].ne(rows["binding"].shift()).sum() < 20
                    ):
                        axes.axvline((left + right) / 2, color="#bbbbbb", linewidth=0.8, zorder=1)
            if not lines and 4 * best[name].nunique() <= len(best):
                medians = best.groupby(name)[output].median()
                entries["median"] = {"color": "#222222", "linewidth": 1.2}
                axes.plot(medians.index, medians, **entries["median"], zorder=3)
            size = 4 if len(best) < 200 else 1.5
            for kind, rows in best[~self.is_lacking].groupby(self.kinds):
                axes.plot(
                    rows[name],
                    rows[output],
                    "o",
                    color=_COLOURS[kind],
                    markersize=size,
                    rasterized=len(best) > 200,
                )
            lacking = best[name][self.is_lacking].unique()
            axes.plot(
                lacking,
                np.full(len(lacking), 0.04),
                **_INFEASIBLE,
                transform=axes.get_xaxis_transform(),
                rasterized=len(lacking) > 200,
            )
            self._scale(axes, "x", name)
            axes.set_title(output)
            _keep_flat(axes, best[output])
        legend(figure, entries)
        return figure

    def map(self, across: str, up: str) -> Figure:
        figure, grid = self._panels(extra=1)
        best = self.best.assign(binding=self.kinds.where(~self.is_lacking))
        is_grid = len(best) == best[across].nunique() * best[up].nunique()
        for axes, output in zip(grid, [*self.outputs, "binding"], strict=True):
            look: dict[str, Any] = {"rasterized": True}
            if output == "binding":
                look |= {
                    "cmap": ListedColormap(_COLOURS),
                    "vmin": -0.5,
                    "vmax": len(_COLOURS) - 0.5,
                }
            if is_grid:
                cells = best.pivot(index=up, columns=across, values=output)
                shown: Any = axes.pcolormesh(
                    _edges(cells.columns), _edges(cells.index), cells, **look
                )
            else:
                shown = axes.scatter(best[across], best[up], c=best[output], s=12, **look)
            axes.plot(
                *best[[across, up]][self.is_lacking].to_numpy().T,
                **_INFEASIBLE,
                markersize=3,
                rasterized=True,
            )
            if output != "binding":
                bar = axes.inset_axes((1.02, 0, 0.04, 1))
                figure.colorbar(shown, cax=bar, ticks=MaxNLocator(4))
            self._scale(axes, "x", across)
            self._scale(axes, "y", up)
            axes.set_title(output)
            axes.grid(False)
            axes.tick_params(bottom=True, left=True, pad=2)
        legend(figure, self.looks)
        figure.subplots_adjust(wspace=1.4 * figure.subplotpars.wspace + 0.25)
        return figure

    def spreads(self) -> Figure:
        figure, grid = self._panels()
        for axes, output in zip(grid, self.outputs, strict=True):
            values = self.best[output].dropna()
            margin = max(1e-3 * abs(values).max(), 1e-300) * (
                np.ptp(values) < 1e-3 * abs(values).max()
            )
            axes.hist(
                values, 24, range=(values.min() - margin, values.max() + margin), color=_COLOURS[0]
            )
            axes.set(xlabel=output, ylabel="cases" * (axes is grid[0]))
            axes.locator_params(nbins=4)
        legend(figure, {})
        return figure


def _edges(centres: pd.Index) -> np.ndarray:
    values = centres.to_numpy(float)
    return np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])


def _keep_flat(axes: Axes, values: pd.Series) -> None:
    """A constant's rounding must not fill the picture."""
    if values.max() - values.min() < 1e-4 * abs(values.median()):
        axes.set_ylim(*sorted(values.median() * np.array([0.95, 1.05])))
