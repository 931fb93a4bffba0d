"""A quadratic model of each function around a point, from counted evaluations."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from reachstudy.compiler.fusion import fused
from reachstudy.engine.state import total
from reachstudy.methods.guarded.state import Guarded, is_defined

Probe = Callable[[Guarded, np.ndarray, np.ndarray], np.ndarray]
_MOST_VARIABLES_COUPLED = 50  # beyond this, mixed derivatives would eat the budget
_WIDEST = 1 / 8  # of a size: the three points on an axis must fit to one side of any point
_ROUNDINGS = 32  # in a third difference: it adds eight values, each of several operations
_INFLECTION = 1 / 4  # of a size: as far as the looks around a stop reach
# Unresolved, as on a kink: the curvature changes by this share from one point to the next,
_ABRUPT = 1 / 8
MOST_BEND = 64  # and by more than this many times itself over a size.


class Model(NamedTuple):
    """Variables are in units of `size`. The last axis of each array is the run."""

    size: np.ndarray
    values: np.ndarray  # (functions,): f0, then the constraints
    gradients: np.ndarray  # (functions, variables)
    hessians: np.ndarray  # (functions, variables, variables)
    effects: np.ndarray  # (functions, variables): the change over a size
    scales: np.ndarray  # (functions,): the sum of those
    bends: np.ndarray  # (variables,): the largest third derivative, as a share of its scale
    is_unfelt: np.ndarray  # (variables,): rounding hides it from every function
    is_unresolved: np.ndarray  # (variables,)
    is_cut_off: np.ndarray  # some of its points are undefined

    @property
    def is_inflected(self) -> np.ndarray:
        """Along some axis, the cubic term soon outweighs the others."""
        shares = np.fmax.reduce(self.effects / self.scales[:, None], axis=0)
        return (self.bends / 6 * _INFLECTION > shares).any(axis=0)

    def of(self, chosen: np.ndarray) -> "Model":
        if chosen.all():
            return self
        runs = np.flatnonzero(chosen)
        return Model(*(array.take(runs, axis=-1, mode="clip") for array in self))

    def updated(self, chosen: np.ndarray, part: "Model") -> "Model":
        for whole, new in zip(updated := Model(*map(np.copy, self)), part, strict=True):
            whole[..., chosen] = new
        return updated


def grain(s: Guarded, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rounding of the objective and of the variables, as a share of their changes."""
    coarseness = np.maximum(abs(values[0]) / s.scales[0], (abs(x) / s.size).max(axis=0))
    return 2.0**-s.precision * np.fmax(coarseness, 1)


@cache
def _pairs(n: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(n * (n <= _MOST_VARIABLES_COUPLED), 1)


def fit_model(s: Guarded, x: np.ndarray, values: np.ndarray, probe: Probe = Guarded.probe) -> Model:
    """Differences from three points on each axis and one for each pair of axes, all in the box."""
    points, step, third, wanted = _stencil(s, x, values)
    return _differences(s, x, values, step, third, probe(s, points, wanted))


@fused
def _stencil(s: Guarded, x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The points; each axis's step, and the third point's multiple of it; where they are wanted."""
    n = len(x)
    # At the fourth root, rounding and truncation spoil a second difference alike.
    width = np.minimum(s.widening * np.sqrt(np.sqrt(grain(s, x, values))), _WIDEST)
    step = np.minimum(width * s.size, (s.upper - s.lower) * _WIDEST)
    step = (x + np.where(x + 3 * step <= s.upper, step, -step)) - x  # so that it is exact
    third = np.where((s.lower <= x - step) & (x - step <= s.upper), -1.0, 3.0)

    axes, (js, ks) = np.arange(n), _pairs(n)
    points = np.repeat(x[:, None], 3 * n + len(js), axis=1)
    for block, multiple in enumerate((1, 2, third)):
        points[axes, block * n + axes] = x + multiple * step
    for one_of_each in (js, ks):
        points[one_of_each, 3 * n + np.arange(len(js))] = points[one_of_each, one_of_each]
    return points, step, third, is_defined(values)


@fused
def _differences(
    s: Guarded,
    x: np.ndarray,
    values: np.ndarray,
    step: np.ndarray,
    third: np.ndarray,
    found: np.ndarray,
) -> Model:
    n, runs = x.shape
    axes, (js, ks), rises = np.arange(n), _pairs(n), found - values[:, None]
    is_undefined = ~np.isfinite(rises).all(axis=0)
    rises = np.where(np.isfinite(rises), rises, 0.0)

    # Newton's divided differences, at 0, 1, 2 and `third` steps.
    once, twice, other = rises[:, :n], rises[:, n : 2 * n], rises[:, 2 * n : 3 * n]
    second = twice / 2 - once
    cubic = (other - third * (once + (third - 1) * second)) * np.where(third > 0, 1 / 6, -1 / 6)
    per_step = np.where(step == 0, 0.0, s.size / step)
    gradients = (once - second + 2 * cubic) * per_step
    curvatures = (2 * second - 6 * cubic) * (per_step * per_step)
    hessians = np.zeros((len(values), n, n, runs), like=x)
    hessians[:, axes, axes] = curvatures
    mixed = (rises[:, 3 * n :] - once[:, js] - once[:, ks]) * (per_step[js] * per_step[ks])
    hessians[:, js, ks] = hessians[:, ks, js] = mixed

    effects = abs(gradients) + total(abs(hessians).swapaxes(0, 1)) / 2
    scales = total(effects.swapaxes(0, 1))
    terms = abs(values) + total((abs(gradients) * (abs(x) / s.size)).swapaxes(0, 1))
    noise = (_ROUNDINGS * 2.0**-s.precision * terms)[:, None]
    excess = (6 * abs(cubic) - noise) / np.where(scales > 0, scales, np.inf)[:, None]
    abruptness = abs(np.fmax(excess.max(axis=0), 0)) * (per_step * per_step)
    bends = abruptness * abs(per_step)
    is_unresolved = (abruptness > _ABRUPT) & (bends > MOST_BEND)
    is_unresolved |= is_undefined[axes] | is_undefined[n + axes] | is_undefined[2 * n + axes]
    is_unresolved[0] |= is_undefined[3 * n :].any(axis=0)
    is_unfelt = (abs(twice) + abs(other) <= noise).all(axis=0) & (s.lower < s.upper)
    is_unfelt &= ~is_unresolved
    return Model(
        s.size,
        values,
        gradients,
        hessians,
        effects,
        scales,
        bends,
        is_unfelt,
        is_unresolved,
        is_undefined.any(axis=0),
    )


def moved(
    gradients: np.ndarray, hessians: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The change in each quadratic over an offset, and its gradient there."""
    turn = total((hessians * offset).transpose(2, 0, 1, 3))
    return total(((gradients + turn / 2) * offset).swapaxes(0, 1)), gradients + turn
