"""Helpers for arrays that have a row for each case."""

from collections.abc import Iterator

import numpy as np


def diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(0, 1, 2)


def finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0.0)


def quantile(array: np.ndarray, share: float) -> np.ndarray:
    """Of the finite, positive entries along the last axis, rounded down; infinite for none."""
    ordered = np.sort(np.where(array > 0, array, np.inf))
    last = np.maximum(np.isfinite(ordered).sum(axis=-1, keepdims=True) - 1, 0)
    return np.take_along_axis(ordered, (share * last).astype(int), axis=-1)[..., 0]


def alike(marks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each distinct row, with the numbers of the rows that equal it."""
    kinds, which = np.unique(np.packbits(marks, axis=1), axis=0, return_inverse=True)
    for kind in range(len(kinds)):
        rows = np.flatnonzero(which.ravel() == kind)
        yield marks[rows[0]], rows
