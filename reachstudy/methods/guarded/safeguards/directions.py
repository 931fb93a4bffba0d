"""Each run's offset, made to suit its bounds or the normals of some constraints."""

import numpy as np

from reachstudy.methods.guarded.models.program import row_sums
from reachstudy.methods.guarded.state import State
from reachstudy.methods.guarded.tunables import MOST_REFLECTIONS


def off_the_bounds(s: State, runs: np.ndarray) -> np.ndarray:
    """1 for each variable on its lower bound, -1 on its upper, and otherwise 0."""
    return 1.0 * (s.at.x[runs] == s.lower[runs]) - (s.at.x[runs] == s.upper[runs])


def along(offsets: np.ndarray, normals: np.ndarray, sine: float) -> np.ndarray:
    """Less their parts along the normals, by Gram and Schmidt. One that is within that sine of
    those before it depends on them."""
    vectors = np.concatenate([normals, offsets[:, None]], axis=1)
    least = sine * sine * row_sums(vectors * vectors)
    for v in np.flatnonzero(normals.any(axis=(0, 2))):
        normal, rest = vectors[:, v, None], vectors[:, v + 1 :]
        squares = row_sums(normal * normal)
        shares = np.where(squares > least[:, v, None], row_sums(rest * normal) / squares, 0)
        rest -= shares[..., None] * normal
    return vectors[:, -1]


def turned_inward(offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Reflected in the worst of the normals, in turn (Motzkin and Schoenberg, 1954)."""
    normals = normals[:, normals.any(axis=(0, 2))]
    normals = np.nan_to_num(normals / np.sqrt(row_sums(normals * normals))[..., None])
    for _ in range(MOST_REFLECTIONS if normals.size else 0):
        rates = row_sums(normals * offsets[:, None])
        worst = np.arange(len(rates)), rates.argmin(axis=1)
        offsets = offsets - 2 * np.minimum(rates[worst], 0)[:, None] * normals[worst]
    return offsets
