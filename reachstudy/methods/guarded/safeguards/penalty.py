"""The exact penalty, which compares points that no step joins (Nocedal and Wright, 17.2)."""

import numpy as np

from reachstudy.engine.outcome import violations
from reachstudy.engine.state import total
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.state import State


def merit(s: State, runs: np.ndarray, values: np.ndarray, equalities: int) -> np.ndarray:
    """At a multiple of the multipliers or at a scale for a scale."""
    m = s.alpha.shape[1]
    unmet = violations(values[..., : 1 + m].T, equalities)
    prices = np.maximum(
        tunables.DEAR * abs(s.at.multipliers[runs, :m]), s.scales[runs, :1] / s.scales[runs, 1:]
    ).T
    found = values[..., 0].T + total(unmet * (prices[:, None] if values.ndim > 2 else prices))
    return np.where(np.isnan(found), np.inf, found).T
