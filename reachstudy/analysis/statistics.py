"""Intervals and tests for runs that come in groups: those of one start are not independent."""

from statistics import NormalDist

import numpy as np
import pyarrow.compute as pc

LEVEL = 0.95
FEWEST_UNITS = 5  # for a bootstrap
_RESAMPLES = 2000
_MOST_BLOCKS = 1000
_Z = NormalDist().inv_cdf((1 + LEVEL) / 2)


def wilson(share: float, size: float) -> tuple[float, float]:
    centre = (share + _Z**2 / (2 * size)) / (1 + _Z**2 / size)
    half = _Z * np.sqrt(share * (1 - share) / size + (_Z / (2 * size)) ** 2) / (1 + _Z**2 / size)
    return (0.0 if share == 0 else centre - half), (1.0 if share == 1 else centre + half)


def share_interval(hits: np.ndarray, units: np.ndarray) -> tuple[float, float, float]:
    """A share and its Wilson interval, on Kish's effective number of runs.

    That is the number of runs when each has its own unit, and of units when a unit's runs agree.
    """
    from scipy.special import stdtrit

    sizes, share = np.bincount(units), hits.mean()
    count = np.count_nonzero(sizes)
    variance = np.square(np.bincount(units, hits) - share * sizes).sum() / len(hits) ** 2
    effective: float = int(count)
    if variance > 0 and count > 1:  # it is itself estimated from `count` units (Korn and Graubard)
        caution = (count - 1) / count * (_Z / stdtrit(count - 1, (1 + LEVEL) / 2)) ** 2
        effective = caution * share * (1 - share) / variance
    return share, *wilson(share, float(np.clip(effective, count, len(hits))))


def mean_interval(values: np.ndarray, units: np.ndarray) -> tuple[float, float, float]:
    """A mean and its percentile bootstrap interval, resampling whole units.

    The percentiles are widened as Student's t widens the normal, or few units would undercover.
    """
    from scipy.special import ndtr, stdtrit

    if not len(values):
        return np.nan, np.nan, np.nan
    sizes = np.bincount(units)
    sums, sizes = np.bincount(units, values)[sizes > 0], sizes[sizes > 0]
    mean = sums.sum() / sizes.sum()
    if len(sizes) < FEWEST_UNITS:
        return mean, np.nan, np.nan
    # Units are numbered in the order of their hashes, so these blocks are random and independent.
    block = np.arange(len(sizes)) % _MOST_BLOCKS
    sums, sizes = np.bincount(block, sums), np.bincount(block, sizes)
    count = len(sizes)
    drawn = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    tail = ndtr(np.sqrt(count / (count - 1)) * stdtrit(count - 1, (1 - LEVEL) / 2))
    low, high = np.quantile(sums[drawn].sum(axis=1) / sizes[drawn].sum(axis=1), [tail, 1 - tail])
    return mean, low, high


def unit_means(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    sizes = np.bincount(units)
    return np.bincount(units, values)[sizes > 0] / sizes[sizes > 0]


def mcnemar(differences: np.ndarray) -> float:
    """The exact test, on the units where one scheme solved more than the other."""
    from scipy.special import bdtr

    ahead, behind = (differences > 0).sum(), (differences < 0).sum()
    return min(1.0, 2 * bdtr(min(ahead, behind), ahead + behind, 0.5))


def wilcoxon(differences: np.ndarray) -> float:
    from scipy import stats

    nonzero = differences[differences != 0]
    if len(nonzero) < 2:
        return 1.0 if len(differences) else np.nan
    # With ties SciPy would enumerate signs, slowly; the normal approximation allows for them.
    is_exact = len(nonzero) <= 50 and len(np.unique(abs(nonzero))) == len(nonzero)
    return stats.wilcoxon(nonzero, method="exact" if is_exact else "asymptotic").pvalue


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's adjusted p-values. A test that could not be made (NaN) does not count."""
    order = np.argsort(p_values)
    remaining = np.isfinite(p_values).sum() - np.arange(len(p_values))
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.minimum(np.maximum.accumulate(remaining * p_values[order]), 1)
    return adjusted


def quartiles(values: np.ndarray) -> np.ndarray:
    """Lower quartile, median and upper quartile of the finite values."""
    finite = values if (is_finite := np.isfinite(values)).all() else values[is_finite]
    # Arrow's are exact too. NumPy is slower: at partitioning, and at sorting on AMD's Zen 4.
    return np.array(pc.quantile(finite, q=[0.25, 0.5, 0.75]), float)
