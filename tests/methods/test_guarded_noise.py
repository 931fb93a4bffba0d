"""Noise in some of a model's functions must not spoil the differences of the others."""

import zlib

import numpy as np
import pytest

import reachstudy

STARTS = np.random.default_rng(0).uniform(0.3, 3, (4, 3))
BOUNDS = [(None, None), (None, None), (0.01, None)]
BEST_X3 = (200 / 3) ** 0.2


def wall(x):
    return 100 / x[2] ** 2 + x[2] ** 3


def noisy(function, level):
    return lambda x: function(x) + level * (zlib.crc32(np.asarray(x).tobytes()) / 2**31 - 1)


def ends(objective, limit):
    limits = {"type": "ineq", "fun": limit}
    found = [reachstudy.minimize(objective, x, bounds=BOUNDS, constraints=limits) for x in STARTS]
    assert all(run.success for run in found)
    return np.array([run.x for run in found])


@pytest.mark.parametrize("level", [1e-12, 1e-6])
def test_a_noisy_constraint_that_lacks_a_variable(level):
    x = ends(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 3) ** 2 + wall(x),
        noisy(lambda x: 2.5 - x[0] ** 2 - x[1] ** 2, level),
    )
    assert x == pytest.approx(np.tile([0.5, 1.5, BEST_X3], (4, 1)), abs=2e-3)


def test_a_noisy_objective_that_lacks_a_variable():
    x = ends(noisy(lambda x: x[0] + (x[1] - 2) ** 2, 1e-8), lambda x: x[0] - x[1] - wall(x))
    assert x[:, 1:] == pytest.approx(np.tile([1.5, BEST_X3], (4, 1)), abs=2e-3)


def test_a_noisy_constraint_that_does_not_bind_costs_no_accuracy():
    x = ends(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + wall(x),
        noisy(lambda x: 20 - x[0] ** 2 - x[1], 1e-6),
    )
    assert x == pytest.approx(np.tile([1, 1, BEST_X3], (4, 1)), abs=1e-4)
