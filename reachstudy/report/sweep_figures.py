"""The best design against a problem's parameters."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from reachstudy.answers.designs import Designs
from reachstudy.report.style import SERIES, Styles, legend, log_scale, panels

_MOST_PANELS, _MOST_PARAMETERS, _MOST_SERIES = 12, 6, 6
_FOR_DRAWN = 3  # panels against a drawn parameter
_MARKERS = "os^DvPX"
_LACKING: dict[str, Any] = {"color": "#D55E00", "marker": "x", "linestyle": ""}
_DECADES = 30  # a ratio beyond which an axis is logarithmic
_BAND = [0.05, 0.5, 0.95]
Series = list[tuple[str, pd.DataFrame]]


class Sweep:
    """Colour tells the series apart; or, where there is one alone, what binds."""

    def __init__(self, designs: Designs) -> None:
        self.designs, self.best = designs, designs.best.copy()
        keys = [name for name in designs.keys if name not in designs.choices]
        self.drawn = [name for name in keys if name in designs.record["drawn"]]
        self.swept = [name for name in keys if name not in self.drawn]
        self.outputs = ["objective", *designs.outputs, *designs.variables][:_MOST_PANELS]
        self.places = {
            name: self.best[name].unique().tolist() for name in keys if name in designs.labels
        }
        for name, labels in self.places.items():
            self.best[name] = pd.Index(labels).get_indexer(self.best[name])
        self.is_lacking = self.best["objective"].isna()
        sets = [set(text.split(", ")) for text in self.best["binding"][~self.is_lacking].unique()]
        common = self.best["binding"][~self.is_lacking].value_counts().index[: len(SERIES) - 1]
        self.kinds = pd.Series(
            common.get_indexer(self.best["binding"]) % len(SERIES), self.best.index
        )
        always = set.intersection(*sets) - {""}
        own = [", ".join(n for n in text.split(", ") if n not in always) for text in common]
        lead = "also binding" if always else "binding"
        self.titles = (
            {k: f"{lead}: {text or 'nothing'}" for k, text in enumerate(own)}
            if len(sets) > 1
            else {}
        )
        self.titles |= {len(SERIES) - 1: f"{lead}: others"} if len(sets) > len(common) else {}

    def figures(self) -> Iterator[tuple[str, Figure]]:
        for name in self.swept:
            if (limit := self._cap(name)) is not None and self._series(name):
                yield "front", self.front(name, limit)
                break
        if (
            len(self.swept) == 2
            and not (self.drawn or self.places)
            and min(self.best[self.swept].nunique()) > 3
        ):
            yield "map", self.map(*self.swept)
        for number, name in enumerate([*self.swept, *self.drawn][:_MOST_PARAMETERS], 1):
            yield f"parameter-{number}", self.against(name)
        if self.drawn:
            yield "spreads", self.spreads()

    def _series(self, without: str = "") -> Series:
        """One for each combination of the other swept values, unless they are too many."""
        if not (others := [name for name in self.swept if name != without]):
            return [("", self.best)]
        if len(groups := self.best.groupby(others)) > _MOST_SERIES:
            return []
        return [(self.designs.case_name(rows.index[0], others), rows) for _, rows in groups]

    def spread_table(self) -> pd.DataFrame:
        """Over the drawn parameters, for each swept value."""
        if not self.drawn:
            return pd.DataFrame()
        groups = self.designs.best.groupby(self.swept or "problem")[self.outputs]
        table = (
            groups.quantile(_BAND).rename_axis(columns="Quantity").stack().unstack(-2, sort=False)
        )
        table.columns = [f"{share:.0%}" for share in table.columns]
        return table.reset_index().drop(columns=[] if self.swept else "problem")

    def _panels(self, count: int, **sharing: Any) -> tuple[Figure, list[Axes]]:
        return panels(count, 2 if count in (2, 4) else 3, 1.9, **sharing)

    def _scale(self, axes: Axes, which: str, name: str) -> None:
        axis, values = getattr(axes, f"{which}axis"), self.best[name]
        axis.set_label_text(name)
        if labels := self.places.get(name):
            axis.set_ticks(range(len(labels)))
            axis.set_major_formatter(
                FuncFormatter(
                    lambda k, _: textwrap.shorten(
                        labels[round(k) % len(labels)], 24, placeholder="…"
                    ).replace(" ", "\n", 1)
                )
            )
            axis.set_label_text("")
        elif 0 < _DECADES * values.min() < values.max() and values.median() < values.max() / 4:
            log_scale(axes, which, ticks=5)
        else:
            axis.get_major_locator().set_params(nbins=4)

    def _dots(
        self, axes: Axes, rows: pd.DataFrame, across: pd.Series, output: str, colour: str | None
    ) -> Styles:
        entries, size = Styles(), 4 if len(self.best) < 200 else 1.5
        for kind, own in rows[~self.is_lacking[rows.index]].groupby(self.kinds):
            look: dict[str, Any] = {
                "marker": _MARKERS[kind],
                "linestyle": "",
                "color": "#555555" if colour else SERIES[kind],
            }
            drawn: dict[str, Any] = look | {
                "color": colour or SERIES[kind],
                "rasterized": len(self.best) > 200,
            }
            axes.plot(across[own.index], own[output], markersize=size, **drawn)
            entries |= {self.titles[kind]: look} if kind in self.titles else {}
        return entries

    def _mark_lacking(self, axes: Axes, name: str) -> Styles:
        if not len(places := self.best[name][self.is_lacking].unique()):
            return {}
        axes.plot(
            places,
            np.full(len(places), 0.04),
            **_LACKING,
            transform=axes.get_xaxis_transform(),
            rasterized=len(places) > 200,
        )
        return {"no design": _LACKING}

    def against(self, name: str) -> Figure:
        outputs = self.outputs[: _FOR_DRAWN if name in self.drawn else None]
        (figure, grid) = self._panels(len(outputs), sharex=True)
        series = self._series(name)
        entries = Styles()
        marks = Styles()
        is_banded = name in self.swept and (self.drawn or not series)
        for axes, output in zip(grid, outputs, strict=True):
            for k, (title, rows) in enumerate(series or [("", self.best)]):
                colour = SERIES[k] if title or is_banded else None
                entries |= {title: {"color": colour}} if title else {}
                if is_banded:
                    low, median, high = (
                        rows.groupby(name)[output].quantile(share) for share in _BAND
                    )
                    axes.fill_between(median.index, low, high, color=colour, alpha=0.2, linewidth=0)
                    axes.plot(median, "o-", color=colour)
                    marks["median, and 5% to 95% of the cases"] = {
                        "color": "#555555",
                        "marker": "o",
                    }
                    continue
                if name in self.swept and name not in self.places:
                    axes.plot(
                        *rows.sort_values(name)[[name, output]].to_numpy().T,
                        color=colour or "#999999",
                        linewidth=1,
                    )
                marks |= self._dots(axes, rows, rows[name], output, colour)
            marks |= self._mark_lacking(axes, name)
            self._scale(axes, "x", name)
            axes.set_title(output)
            axes.locator_params(axis="y", nbins=3)
            axes.set_xlabel(axes.get_xlabel() * (axes in grid[-2 if len(grid) == 4 else -3 :]))
            _keep_flat(axes, self.best[output])
        legend(figure, entries | marks)
        return figure

    def _cap(self, name: str) -> int | None:
        """The inequality whose price is the parameter's slope: so it is a cap, and no more."""
        designs, cases = self.designs, self.best.index
        if self.drawn or name not in designs.parameters or not designs.answers.slopes.size:
            return None
        slopes = designs.answers.slopes[cases, designs.parameters.index(name)]
        for limit in range(designs.problem.equalities, len(designs.prices)):
            prices = designs.answers.up[cases, limit]
            is_known = np.isfinite(slopes) & np.isfinite(prices)
            if np.count_nonzero(slopes[is_known]) > 2 and np.allclose(
                abs(slopes[is_known]), abs(prices[is_known]), 1e-4, 0
            ):
                return limit
        return None

    def front(self, name: str, limit: int) -> Figure:
        (figure, (axes, price)), entries = panels(2, 2, 2.6), Styles()
        slopes = pd.Series(self.designs.answers.slopes[:, self.designs.parameters.index(name)])
        reach = 0.04 * np.ptp(self.best[name]) * np.array([[-1], [1]])
        for k, (title, rows) in enumerate(self._series(name)):
            rows = rows.sort_values(name)
            cap = rows[name].to_numpy()
            objective = rows["objective"].to_numpy()
            slope = slopes[rows.index].to_numpy()
            look: dict[str, Any] = {"color": SERIES[k], "marker": "o"}
            entries[title or "the best objective"] = look
            axes.plot(cap, objective, **look)
            some = slice(None, None, -(-len(rows) // 12))
            axes.plot(
                cap[some] + reach,
                objective[some] + reach * slope[some],
                color="#D55E00",
                linewidth=1,
            )
            price.plot(cap, slope, **look)
        entries["the price, as its slope"] = {"color": "#D55E00", "linewidth": 1}
        for each, title in (
            (axes, "the front"),
            (price, f"the price of {self.designs.limits[limit]}"),
        ):
            entries |= self._mark_lacking(each, name)
            self._scale(each, "x", name)
            each.set_title(title)
        legend(figure, entries)
        return figure

    def map(self, across: str, up: str) -> Figure:
        figure, grid = self._panels(len(self.outputs) + 1)
        best = self.best.assign(binding=self.kinds.where(~self.is_lacking))
        is_grid = len(best) == best[across].nunique() * best[up].nunique()
        for axes, output in zip(grid, [*self.outputs, "binding"], strict=True):
            look: dict[str, Any] = {"rasterized": True}
            if output == "binding":
                look |= {"cmap": ListedColormap(SERIES), "vmin": -0.5, "vmax": len(SERIES) - 0.5}
            if is_grid:
                cells = best.pivot(index=up, columns=across, values=output)
                shown: Any = axes.pcolormesh(
                    _edges(cells.columns), _edges(cells.index), cells, **look
                )
            else:
                shown = axes.scatter(best[across], best[up], c=best[output], s=12, **look)
            axes.plot(
                *best[[across, up]][self.is_lacking].to_numpy().T,
                **_LACKING,
                markersize=3,
                rasterized=True,
            )
            if output != "binding":
                figure.colorbar(
                    shown, cax=axes.inset_axes((1.02, 0, 0.04, 1)), ticks=MaxNLocator(4)
                )
            self._scale(axes, "x", across)
            self._scale(axes, "y", up)
            axes.get_xaxis().get_major_locator().set_params(
                **{"nbins": 2} if axes.get_xscale() == "linear" else {}
            )
            axes.set_title(output)
            axes.grid(False)
            axes.tick_params(bottom=True, left=True, pad=2)
        entries: Styles = {
            title: {"color": SERIES[k], "marker": "s", "linestyle": ""}
            for k, title in self.titles.items()
        }
        legend(figure, entries | ({"no design": _LACKING} if self.is_lacking.any() else {}))
        figure.subplots_adjust(wspace=1.4 * figure.subplotpars.wspace + 0.25)
        return figure

    def spreads(self) -> Figure:
        """With too many swept values to tell apart, it has those of the first."""
        (figure, grid), entries = self._panels(len(self.outputs)), Styles()
        first = next(iter(self.best.groupby(self.swept or "problem")))[1]
        for axes, output in zip(grid, self.outputs, strict=True):
            series = self._series() or [(self.designs.case_name(first.index[0], self.swept), first)]
            values = pd.concat([rows[output] for _, rows in series]).dropna()
            size = abs(values).max() if len(values) else 0
            margin = max(1e-3 * size, 1e-300) * (values.max() - values.min() <= 1e-3 * size)
            edges = np.linspace(values.min() - margin, values.max() + margin, 25)
            for k, (title, rows) in enumerate(series if len(values) else ()):
                axes.stairs(
                    np.histogram(rows[output].dropna(), edges)[0],
                    edges,
                    fill=True,
                    color=SERIES[k],
                    alpha=0.6,
                )
                entries |= (
                    {title: {"color": SERIES[k], "linewidth": 7, "alpha": 0.6}} if title else {}
                )
            axes.set(xlabel=output, ylabel="cases" * (axes is grid[0]))
            axes.locator_params(nbins=3)
        legend(figure, entries)
        return figure


def _edges(centres: pd.Index) -> np.ndarray:
    values = centres.to_numpy(float)
    return np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])


def _keep_flat(axes: Axes, values: pd.Series) -> None:
    """A constant's rounding must not fill the picture."""
    if values.max() - values.min() < 1e-4 * abs(values.median()):
        axes.set_ylim(*sorted(values.median() * np.array([0.95, 1.05])))
