"""The quadratic subsolver against SciPy's SLSQP."""

import numpy as np
import pytest
from scipy import linalg, optimize

from reachstudy.compiler.jit import compiled
from reachstudy.compiler.packs import new_matrix
from reachstudy.methods.guarded.sqp.quadratic import (
    HIGH,
    LOW,
    MULTIPLIERS,
    VALUES,
    minimise,
    new_quadratic,
)


@compiled
def solve(p, normals, n, refinements):
    minimise(p, normals, n, n, 2.0**-42, refinements)


@pytest.mark.parametrize("seed", range(20))
def test_random_programs_with_a_repeated_constraint(seed):
    random, n, m = np.random.default_rng(seed), 5, 7
    root, normals = random.normal(size=(n, n)), random.normal(size=(m, n))
    hessian, pull = root @ root.T + 0.1 * np.eye(n), 9 * random.normal(size=n)
    levels = np.append(0, random.uniform(0, 1, m - 1)) - normals @ random.uniform(-0.5, 0.5, n)
    normals[-1], levels[-1] = 2 * normals[-2], 2 * levels[-2]

    p, rows, size = new_quadratic(n, m), new_matrix(1 + m, n), n + 1 + m
    rows[1:, :n] = normals
    p.tableau[:n, :size] = linalg.solve_triangular(
        np.linalg.cholesky(hessian), np.column_stack([np.eye(n), pull, normals.T]), lower=True
    )
    p.vectors[LOW, :size] = [*[-1] * n, -np.inf, *-levels]
    p.vectors[HIGH, :size] = [*[1] * n, np.inf, -levels[0], *[np.inf] * (m - 1)]
    solve(p, rows, n, seed % 3)

    rows = [
        {"type": kind, "fun": lambda d, own=own: (levels + normals @ d)[own]}
        for kind, own in (("eq", slice(1)), ("ineq", slice(1, -1)))
    ]
    options = {"bounds": [(-1, 1)] * n, "constraints": rows, "tol": 1e-14}
    expected = optimize.minimize(lambda d: d @ hessian @ d / 2 - pull @ d, np.zeros(n), **options)
    d = p.vectors[VALUES, :n]
    assert d == pytest.approx(expected.x, abs=1e-5)
    of_bounds, _, of_rows = np.split(p.vectors[MULTIPLIERS, :size], [n, n + 1])
    assert hessian @ d - pull == pytest.approx(of_bounds + of_rows @ normals)
