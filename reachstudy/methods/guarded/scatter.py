"""Points around others, with no random numbers."""

import numpy as np

from reachstudy.methods.guarded.state import State


def scattered(turn: np.ndarray | int, n: int) -> np.ndarray:
    """Points of a Kronecker sequence in the cube from -1 to 1."""
    strides = np.sqrt(4.0 * np.arange(n) + 2)  # 4k + 2 is never a square
    return 2 * (np.square(np.asarray(turn) + 1.0)[..., None] * strides % 1) - 1


def direction(turn: np.ndarray | int, n: int) -> np.ndarray:
    """Such a point with no component under 1/2."""
    points = scattered(turn, n)
    return (points + np.copysign(1, points)) / 2


def inside(s: State, runs: np.ndarray, centre: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The point at an offset, which is turned round where it would leave the box."""
    lower, upper = s.lower[runs], s.upper[runs]
    fits = (lower < centre + offset) & (centre + offset < upper)
    return np.clip(np.where(fits, centre + offset, centre - offset), lower, upper)
