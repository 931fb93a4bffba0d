"""The paper's Table 3 as printed, and how our runs compare with it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reachstudy.analysis.view import View
from reachstudy.problems.table import build_problem, library
from reachstudy.store.problems import content_hashes


class Column(NamedTuple):
    constraints: list[tuple[float, float]]  # C, cycle by cycle; 0 means under the tolerance
    alpha_max: float
    evaluations: int  # the paper's sum M

    @property
    def cycles(self) -> int:
        return len(self.constraints)


_FIRST_THREE = [(0.306, 0.0687), (0.5e-3, -0.36e-3), (0.478e-3, -0.384e-3)]
PRINTED = {
    "powell": Column(
        [
            *_FIRST_THREE,
            *((-0.875e-3, 0.67e-3), (0.405e-5, 0.207e-3), (-0.185e-3, 0.346e-4)),
            *((0.15e-3, -0.185e-3), (0.6e-4, 0.636e-4), (-0.14e-3, 0.586e-4)),
            *((-0.122e-3, -0.64e-4), (0, 0)),
        ],
        256,
        8495,
    ),
    "quadratic-fit": Column([*_FIRST_THREE, (-0.119e-3, -0.387e-3), (0, 0)], 152, 2535),
    "monotone-square": Column([_FIRST_THREE[0], (0, 0)], 32.9, 819),
    "monotone-cube": Column([_FIRST_THREE[0], (0, 0)], 38.8, 819),
}
MEASURES = {"cycles": "cycles", "evaluations": "evaluations", "alpha_max": "largest alpha"}


def is_the_papers(view: View) -> bool:
    paper = content_hashes(build_problem("paper", library()["paper"]))
    return (
        not view.is_pooled and view.results.manifest["problems"][view.problem]["content"] == paper
    )


def printed_values(view: View) -> pd.DataFrame:
    """Where each printed value falls among our converged runs, at alpha0 = 2 if the study has it.

    `share_below` counts ties as half. Empty for any problem but the paper's.
    """
    if not is_the_papers(view):
        return pd.DataFrame()
    rows = []
    for scheme in (name for name in view.schemes if name in PRINTED):
        runs = view.runs[scheme]
        chosen = runs["converged"]
        if "alpha0" in runs and (runs["alpha0"] == 2).any():
            chosen = chosen & (runs["alpha0"] == 2)
        for measure in MEASURES if chosen.any() else ():
            ours, printed = runs[measure][chosen].to_numpy(), getattr(PRINTED[scheme], measure)
            below = ((ours < printed).mean() + (ours <= printed).mean()) / 2
            rows.append((scheme, measure, printed, np.median(ours), below, len(ours)))
    return pd.DataFrame(
        rows, columns=["scheme", "measure", "printed", "median", "share_below", "runs"]
    )
