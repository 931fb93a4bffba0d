"""Hashes of numbers, which are alike on every CPU. Stored results depend on them."""

from collections.abc import Iterable

import numpy as np


def mix(words: np.ndarray) -> np.ndarray:
    """SplitMix64: each bit of the input flips about half the bits of the output."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words


def absorb(words: np.ndarray, columns: Iterable[np.ndarray]) -> np.ndarray:
    for column in columns:
        words = mix(words ^ (column + 0.0).view(np.uint64))
    return words
