"""The merit function R = F0(f0) + Phi(C).

Like the search, it is written once and runs on floats (Python models) and on SIMD vectors
(formulas), which is why the two kinds of problem agree bit for bit.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import numpy as np

from reachstudy.graph.real import Number, Where

FULL_PRECISION = 53


class Form(NamedTuple):
    """The part of the merit that all runs of a batch share."""

    power: int  # of the transform F0: 1, 2 or 3
    absolute: bool  # Phi is the absolute penalty
    precision: int


def rounded(value: Number, precision: int) -> Number:
    """Round to `precision` significant bits by Veltkamp's splitting."""
    if precision == FULL_PRECISION:
        return value
    spread = value * (2.0 ** (FULL_PRECISION - precision) + 1)
    return spread - (spread - value)


def slack_limits(multipliers: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Where Phi peaks, and so the most that an inequality's C can be once its slack is optimal."""
    return multipliers / (2 * alpha)


def pack_parameters(
    lambda0: np.ndarray, multipliers: np.ndarray, alpha: np.ndarray, equalities: int
) -> np.ndarray:
    """The rows that `merit` reads."""
    limits = slack_limits(multipliers[equalities:], alpha[equalities:])
    return np.concatenate([lambda0[None], multipliers, alpha, limits])


def merit(
    values: Iterable[Number],
    parameter: Callable[[int], Number],
    shape: tuple[int, int],
    form: Form,
    where: Where[Number],
) -> Number:
    """R from f0 and the constraints' values, or -inf where any of them is not finite.

    `parameter` reads a row of `pack_parameters`. `shape` counts the equalities, and all the
    constraints.
    """
    equalities, m = shape
    constraints = (rounded(value, form.precision) for value in values)
    total = next(constraints)
    if form.power > 1:
        gap = total - parameter(0)
        size = cast(Number, abs(gap))
        total = gap * size * 0.5 if form.power == 2 else gap * gap * gap * (1 / 3)
    for v, c in enumerate(constraints):
        multiplier, alpha = parameter(1 + v), parameter(1 + m + v)
        if v >= equalities:
            limit = parameter(1 + 2 * m + v - equalities)
            c = where(limit < c, limit + (c - c), c)  # c - c keeps an infinite c from hiding
        if form.absolute:
            total = total - alpha * cast(Number, abs(c))
        else:
            total = total + c * (multiplier - alpha * c)
    total = rounded(total, form.precision)
    return where(total < math.inf, total, -math.inf)
