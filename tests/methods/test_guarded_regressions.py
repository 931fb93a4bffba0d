"""Regressions with kinks, as Python functions, against linear programs."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import jitter

import reachstudy


def quantile(rows, y):
    """Each loss is a sum of hinges, max(0, b - Ax). These are its A and b."""
    return np.vstack([0.3 * rows, -0.7 * rows]), np.append(0.3 * y, -0.7 * y)


def sparse_classifier(rows, y):
    n = rows.shape[1]
    normals = np.vstack([np.sign(y)[:, None] * rows, np.eye(n) / 2, -np.eye(n) / 2])
    return normals, np.append(np.ones(len(y)), np.zeros(2 * n))


def excesses(loss, seeds, noise=0.0, unit=1.0):
    """Over the least, as shares of it, of the runs that converge."""
    found = []
    for seed in seeds:
        random = np.random.default_rng(seed)
        rows = np.column_stack([np.ones(30), random.normal(size=(30, 4))])
        normals, sides = loss(rows, rows @ random.normal(size=5) + random.standard_t(3, 30))
        each, free = np.eye(len(sides)), [(None, None)] * 5 + [(0, None)] * len(sides)
        costs = np.append(np.zeros(5), np.ones(len(sides)))
        least = linprog(costs, np.hstack([-normals, -each]), -sides, bounds=free).fun

        def share(x, normals=normals, sides=sides, least=least):
            return np.maximum(sides - normals @ (x / unit), 0).sum() / least

        run = reachstudy.minimize(
            lambda x: share(x) + noise * jitter(x), unit * random.normal(size=5)
        )
        found += [share(run.x) - 1] * run.success
    return np.array(found)


@pytest.mark.parametrize("loss", [quantile, sparse_classifier])
@pytest.mark.parametrize(("noise", "unit"), [(1e-9, 1e9), (1e-6, 1e-9)])
def test_kinks_under_noise(loss, noise, unit):
    found = excesses(loss, range(8), noise, unit)
    assert len(found) >= 7 and np.median(found) < 200 * noise and found.max() < 4000 * noise


def test_many_pieces_that_meet_at_an_optimum_do_not_stall_it():
    assert excesses(sparse_classifier, [17, 24, 31, 65]) == pytest.approx([0] * 4, abs=1e-5)
