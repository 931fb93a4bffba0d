"""How many standard errors an interval reaches."""

import numpy as np

LEVEL = 0.95


def quantiles(freedom: np.ndarray, is_absolute: bool) -> np.ndarray:
    from scipy.special import ndtri, stdtrit

    share = (1 + LEVEL) / 2
    return np.full(len(freedom), ndtri(share)) if is_absolute else stdtrit(freedom, share)
