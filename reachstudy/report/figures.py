"""The figures about schemes, each drawn from a table of `reachstudy.analysis`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from reachstudy.report.style import Styles, legend, log_scale, panels
from reachstudy.text import short

_RANGE = 1e14  # of a logarithmic axis, below the largest starting median
_BAND: dict[str, Any] = {"alpha": 0.15, "linewidth": 0}


def _shown(table: pd.DataFrame, styles: Styles) -> Styles:
    return {scheme: styles[scheme] for scheme in table["scheme"].unique()}


def _sparse(rows: pd.DataFrame, order: int) -> dict[str, Any]:
    """Stagger the markers, so that curves that coincide can still be told apart."""
    spacing = max(1, len(rows) // 6)
    return {"markevery": (order % spacing, spacing)}


def convergence(table: pd.DataFrame, styles: Styles) -> Figure:
    labels = {"violation": "constraint violation", "error": "objective error"}
    known = [name for name in labels if np.isfinite(table[f"{name}_median"]).any()] or ["violation"]
    figure, grid = panels(len(known), 2, 2.7)
    for axes, name in zip(grid, known, strict=True):
        firsts = table.groupby("scheme")[f"{name}_median"].agg(["first", "median"]).to_numpy()
        size = firsts[np.isfinite(firsts)].max(initial=0) or 1.0
        for order, (scheme, rows) in enumerate(table.groupby("scheme", sort=False)):
            low, median, high = (
                rows[f"{name}_{part}"].clip(size / _RANGE, size * _RANGE)
                for part in ("q1", "median", "q3")
            )
            axes.fill_between(rows["cycle"], low, high, color=styles[scheme]["color"], **_BAND)
            axes.plot(rows["cycle"], median, **styles[scheme], **_sparse(rows, order))
        log_scale(axes, "y")
        axes.set(xlabel="cycle", ylabel=labels[name])
        axes.set_xlim(0.93, 1.07 * max(2, table["cycle"].max()))
        log_scale(axes, "x")
    legend(figure, _shown(table, styles))
    return figure


def against_axis(table: pd.DataFrame, styles: Styles) -> Figure:
    figure, (share, cost) = panels(2, 2, 2.7)
    for scheme, rows in table.groupby("scheme", sort=False):
        band = _BAND | {"color": styles[scheme]["color"]}
        share.fill_between(rows["value"], rows["solved_low"], rows["solved_high"], **band)
        share.plot(rows["value"], rows["solved"], **styles[scheme])
        low, median, high = (rows[f"evaluations_{p}"].clip(1) for p in ("q1", "median", "q3"))
        cost.fill_between(rows["value"], low, high, **band)
        cost.plot(rows["value"], median, **styles[scheme])
    share.set(ylabel="solved", ylim=(-0.02, 1.02))
    share.yaxis.set_major_formatter(PercentFormatter(1))
    cost.set_ylabel("evaluations")
    log_scale(cost, "y")
    for axes in (share, cost):
        axes.set_xlabel(table["axis"].iloc[0])
        if table["value"].min() > 0:
            log_scale(axes, "x")
        else:  # 0 stands two decades below the least
            values = np.unique(table["value"])
            axes.set_xscale("symlog", linthresh=values[1], linscale=2)
            axes.set_xlim(-values[1] / 8, 2 * values[-1])
            axes.set_xticks(values[:: 1 + len(values) // 7])
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))
    legend(figure, _shown(table, styles))
    return figure


def profiles(table: pd.DataFrame, styles: Styles) -> Figure:
    tolerances = table["tolerance"].unique()
    labels = {"performance": "evaluations ÷ the best's", "data": "evaluations ÷ (variables + 1)"}
    if table["scheme"].nunique() == 1:  # it is always the best
        del labels["performance"]
    count = len(labels) * len(tolerances)
    figure, grid = panels(count, len(tolerances), 2.1, sharex="row", sharey=True)
    for row, (kind, label) in enumerate(labels.items()):
        curves = table[table["kind"] == kind]
        start, end = curves["budget"].min() / 1.1, curves["budget"].max() * 1.5
        for axes, tolerance in zip(grid[row * len(tolerances) :], tolerances, strict=False):
            chosen = curves[curves["tolerance"] == tolerance]
            for order, (scheme, rows) in enumerate(chosen.groupby("scheme", sort=False)):
                budgets = [rows["budget"].iloc[0], *rows["budget"], end]
                shares = [0, *rows["solved"], rows["solved"].iloc[-1]]
                marks: dict[str, Any] = {
                    "markevery": [1 + len(rows) * (2 + order % 5) // 8, -1],
                    "clip_on": False,
                }
                axes.step(budgets, shares, where="post", **styles[scheme], **marks)
            axes.set(xlim=(start, end), ylim=(0, 1.03), xlabel=label)
            axes.set_title(f"accuracy {short(tolerance)}" * (row == 0))
            log_scale(axes, "x", ticks=5)
        grid[row * len(tolerances)].set_ylabel(f"solved ({kind} profile)")
    grid[0].set_yticks([0, 0.5, 1], ["0%", "50%", "100%"])
    legend(figure, _shown(table, styles))
    return figure


def reachability(table: pd.DataFrame, styles: Styles) -> Figure:
    count = table["constraint"].max()
    figure, grid = panels(count, 2 if count in (2, 4) else 3, 2.5, sharey=True)
    scheme = next(iter(table["scheme"].dropna()), "")
    looks: Styles = {"f₀*(C)": {"color": "#444444"}}
    if scheme:
        looks[f"cycles of a typical {scheme} run"] = styles[scheme] | {
            "linestyle": "",
            "markersize": 6,
        }
    for axes, (number, rows) in zip(grid, table.groupby("constraint"), strict=True):
        curve, cycles = rows[rows["kind"] == "curve"], rows[rows["kind"] == "cycle"]
        for points, look in zip((curve, cycles), looks.values(), strict=False):
            axes.plot(points["C"], points["objective"], **look)
        rises = curve["objective"].iloc[-1] > curve["objective"].iloc[0]
        _number_cycles(axes, cycles, apart=0.06 * np.ptp(rows["C"]), on_left=rises)
        axes.axvline(0, color="#999999", linewidth=0.8, zorder=1)
        axes.set(
            xlabel=f"shift C of constraint {number}", ylabel="best objective" * (axes is grid[0])
        )
        formula = " ".join(rows["formula"].iloc[0].split())
        axes.set_title(formula if len(formula) <= 30 else f"{formula[:29]}…")
        axes.margins(y=0.12)
        axes.locator_params(nbins=4)
    # Where no constraint binds it is flat, and its rounding must not fill the picture.
    if np.ptp(table["objective"]) < (least := 100 * table["resolution"].iloc[0]):
        grid[0].set_ylim(table["objective"].mean() + least * np.array([-1, 1]))
    grid[0].ticklabel_format(axis="y", useOffset=True)
    legend(figure, looks)
    return figure


def _number_cycles(axes: Any, cycles: pd.DataFrame, apart: float, on_left: bool) -> None:
    """Cycles that land together share one label, such as 2-5."""
    together = (cycles["C"].diff().abs() > apart).cumsum()
    labelled: list[float] = []
    for _, group in cycles.groupby(together):
        first, last = group.iloc[0], group.iloc[-1]
        if all(abs(last["C"] - other) > apart for other in labelled):
            labelled.append(last["C"])
            label = f"{first['cycle']:.0f}" + f"–{last['cycle']:.0f}" * (len(group) > 1)
            place = last["C"], last["objective"]
            shift, side = (-4, "right") if on_left else (4, "left")
            axes.annotate(label, place, (shift, 6), textcoords="offset points", ha=side)
