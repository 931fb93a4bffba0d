"""What a page leads with: one problem's answer."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure

from reachstudy.analysis import fitted
from reachstudy.answers.designs import Designs
from reachstudy.report import answer_figures
from reachstudy.report import designs as texts
from reachstudy.report.sweep_figures import Sweep

_MOST_ROWS = 15


class Answer:
    def __init__(self, designs: Designs, optima: pd.DataFrame) -> None:
        self.designs, self.best = designs, designs.best
        self.rivals = fitted.rivals(designs, optima)
        feasible = self.best.index[self.best["objective"].notna()]
        self.fit_case = feasible[0] if designs.is_fit and len(feasible) else None
        self.sweep = Sweep(designs) if len(self.best) > 1 and len(feasible) else None
        self.ranked = texts.ranked_sensitivities(designs) if designs.parameters else pd.DataFrame()

    def lines(self) -> list[str]:
        return list((texts.one_design if len(self.best) == 1 else texts.all_designs)(self.designs))

    def fit_notes(self) -> list[str]:
        if self.fit_case is None:
            return []
        whose = [f"the fit for {self.designs.case_name(self.fit_case)}"] * (len(self.best) > 1)
        return [*whose, *texts.fit_notes(self.designs, self.fit_case, self.rivals)]

    def tables(self) -> dict[str, pd.DataFrame]:
        designs, nothing = self.designs, pd.DataFrame()
        return {
            "best": self.best,
            "choices": designs.every_case if designs.choices else nothing,
            "prices": designs.price_table,
            "sensitivities": designs.sensitivities,
            "fit": designs.fit,
            "spreads": self.sweep.spread_table() if self.sweep else nothing,
        }

    def for_reading(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        designs = self.designs
        if name == "fit":
            return (
                pd.DataFrame() if self.fit_case is None else texts.fit_text(designs, self.fit_case)
            )
        if name == "prices":
            return texts.price_text(designs) if len(self.best) == 1 else pd.DataFrame()
        if name == "sensitivities":
            table = self.ranked[["parameter", "slope", "elasticity"]]
        if name in ("sensitivities", "spreads"):
            return table[: 4 * _MOST_ROWS].map(texts.number, digits=5)
        return texts.as_text(designs, texts.evenly(table, _MOST_ROWS * (1 + (name == "choices"))))

    def figures(self) -> Iterator[tuple[str, Figure]]:
        rival = self.rivals["x"].iloc[0] if len(self.rivals) else None
        if self.fit_case is not None and (
            found := fitted.fitted(self.designs, self.fit_case, rival)
        ):
            yield "fit", answer_figures.fit(found)
        if set(self.designs.choices) & set(self.designs.keys) and self.designs.has_design.any():
            yield "choices", answer_figures.choices(self.designs)
        if self.sweep:
            yield from self.sweep.figures()
        if len(self.ranked.dropna()) > 1:
            yield "sensitivities", answer_figures.sensitivities(self.ranked)
