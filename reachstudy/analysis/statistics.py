"""Intervals and tests for runs that come in groups: those of one start are not independent."""

from statistics import NormalDist

import numpy as np
import pyarrow.compute as pc

from reachstudy.answers.intervals import LEVEL

FEWEST_UNITS = 5  # for a bootstrap
_RESAMPLES = 2000
_MOST_BLOCKS = 1000
Interval = tuple[float, float, float]  # a value, and its lower and upper ends


def _z(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def wilson(share: float, size: float, level: float = LEVEL) -> tuple[float, float]:
    z = _z(level)
    centre = (share + z * z / (2 * size)) / (1 + z * z / size)
    half = z * np.sqrt(share * (1 - share) / size + (z / (2 * size)) ** 2) / (1 + z * z / size)
    return (0.0 if share == 0 else centre - half), (1.0 if share == 1 else centre + half)


def tango(ahead: float, behind: float, size: float) -> tuple[float, float]:
    """His score interval (1998) for a difference of paired shares, from those that disagree."""
    from scipy.optimize import brentq

    def excess(difference: float, sign: int) -> float:
        b = (2 - ahead + behind) * difference - ahead - behind
        likeliest = (np.sqrt(max(b * b + 8 * behind * difference * (1 - difference), 0)) - b) / 4
        variance = max(2 * likeliest + difference * (1 - difference), 0) / size
        return sign * (difference - ahead + behind) - _z(LEVEL) * np.sqrt(variance)

    low, high = (
        brentq(excess, ahead - behind + sign * 1e-12, sign, (sign,))
        if sign * (ahead - behind) < 1
        else sign
        for sign in (-1, 1)
    )
    return low, high


def _by_unit(values: np.ndarray, units: np.ndarray, equal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's sum and size. With `equal`, all weigh the same."""
    sizes = np.bincount(units)
    sums, sizes = np.bincount(units, values)[sizes > 0], sizes[sizes > 0]
    return (sums / sizes, np.ones(len(sizes))) if equal else (sums, sizes)


def mean(values: np.ndarray, units: np.ndarray, equal: bool = False) -> float:
    sums, sizes = _by_unit(values, units, equal)
    return sums.sum() / sizes.sum() if len(values) else np.nan


def _effective(values: np.ndarray, units: np.ndarray, equal: bool) -> float:
    """Kish's number of runs: all, when each has its own unit; the units', when a unit's agree."""
    from scipy.special import stdtrit

    (sums, sizes), centre = _by_unit(values, units, equal), mean(values, units, equal)
    count, variance = len(sizes), np.square(sums - centre * sizes).sum() / sizes.sum() ** 2
    if count < 2 or variance < 1e-25:
        return count
    # The variance is itself estimated from `count` units (Korn and Graubard).
    caution = (count - 1) / count * (_z(LEVEL) / stdtrit(count - 1, (1 + LEVEL) / 2)) ** 2
    of_one = mean(values * values, units, equal) - centre * centre
    return float(np.clip(caution * of_one / variance, count, len(values)))


def share_interval(
    hits: np.ndarray, units: np.ndarray, equal: bool = False, level: float = LEVEL
) -> Interval:
    """A share and its Wilson interval, on the effective number of runs."""
    share = mean(hits, units, equal)
    return share, *wilson(share, _effective(hits, units, equal), level)


def difference_interval(leads: np.ndarray, units: np.ndarray, equal: bool = False) -> Interval:
    """Of paired shares. A lead is 1 where the first alone is a hit, and -1 where the second."""
    ahead, behind = (mean(leads == sign, units, equal) for sign in (1, -1))
    return ahead - behind, *tango(ahead, behind, _effective(leads, units, equal))


def mean_interval(values: np.ndarray, units: np.ndarray, equal: bool = False) -> Interval:
    """A mean and its percentile bootstrap interval, resampling whole units.

    The percentiles are widened as Student's t widens the normal, or few units would undercover.
    """
    from scipy.special import ndtr, stdtrit

    (sums, sizes), centre = _by_unit(values, units, equal), mean(values, units, equal)
    if len(sizes) < FEWEST_UNITS:
        return centre, np.nan, np.nan
    # Units are numbered in the order of their hashes, so these blocks are random and independent.
    block = np.arange(len(sizes)) % _MOST_BLOCKS
    sums, sizes = np.bincount(block, sums), np.bincount(block, sizes)
    count = len(sizes)
    drawn = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    tail = ndtr(np.sqrt(count / (count - 1)) * stdtrit(count - 1, (1 - LEVEL) / 2))
    low, high = np.quantile(sums[drawn].sum(axis=1) / sizes[drawn].sum(axis=1), [tail, 1 - tail])
    return centre, low, high


def cost_interval(
    costs: np.ndarray,
    hits: np.ndarray,
    units: np.ndarray,
    equal: bool = False,
    level: float = LEVEL,
) -> Interval:
    """The cost of a hit: the mean cost over the share, whose errors add in the logarithm.

    The share's part is Wilson's, which allows for misses that the runs did not happen to show.
    """
    from scipy.special import stdtrit

    (sums, sizes) = _by_unit(costs, units, equal)
    (share, low, high) = share_interval(hits, units, equal, level)
    if not share or not sums.any() or len(sizes) < FEWEST_UNITS:
        return sums.sum() / sizes.sum() / share if share else np.inf, np.nan, np.nan
    count, centre = len(sizes), sums.sum() / sizes.sum()
    error = np.sqrt(np.square(sums - centre * sizes).sum() * count / (count - 1)) / sums.sum()
    spread = stdtrit(count - 1, (1 + level) / 2) * error
    # Added, not combined as if independent: misses are often the costly runs.
    return centre / share, centre / high * np.exp(-spread), centre / low * np.exp(spread)


def unit_means(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    return _by_unit(values, units, equal=True)[0]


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


def quartiles(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Lower quartile, median and upper quartile of the finite values."""
    finite = values if (is_finite := np.isfinite(values)).all() else values[is_finite]
    if weights is not None and len(finite) and np.ptp(weights[is_finite]):
        return np.quantile(
            finite, [0.25, 0.5, 0.75], weights=weights[is_finite], method="inverted_cdf"
        )
    # Arrow's are exact too. NumPy is slower: at partitioning, and at sorting on AMD's Zen 4.
    return np.array(pc.quantile(finite, q=[0.25, 0.5, 0.75]), float)
