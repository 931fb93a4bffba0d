"""The quadratic subsolver, in plain Python, against SciPy's SLSQP."""

import numpy as np
import pytest
from scipy import optimize

from reachstudy.methods.guarded import algebra, quadratic


@pytest.fixture(autouse=True)
def uncompiled(monkeypatch):
    for module in (algebra, quadratic):
        for name, function in vars(module).items():
            if hasattr(function, "py_func"):
                monkeypatch.setattr(module, name, function.py_func)


@pytest.mark.parametrize("seed", range(20))
def test_random_programs_with_a_repeated_constraint(seed):
    random, n, m = np.random.default_rng(seed), 5, 7
    root, normals = random.normal(size=(n, n)), random.normal(size=(m, n))
    hessian, pull = root @ root.T + 0.1 * np.eye(n), 9 * random.normal(size=n)
    levels = np.append(0, random.uniform(0, 1, m - 1)) - normals @ random.uniform(-0.5, 0.5, n)
    normals[-1], levels[-1] = 2 * normals[-2], 2 * levels[-2]

    p = quadratic.new_quadratic(n, m)
    p.lower[:], p.normals[:], p.levels[:] = np.linalg.cholesky(hessian), normals, levels
    p.sides[1:], p.vectors[quadratic.PULL] = 1, pull
    p.vectors[quadratic.LOW], p.vectors[quadratic.HIGH] = -1, 1
    quadratic.minimise(p, n, m, 2.0**-42, False)

    rows = [
        {"type": kind, "fun": lambda d, own=own: (levels + normals @ d)[own]}
        for kind, own in (("eq", slice(1)), ("ineq", slice(1, -1)))
    ]
    options = {"bounds": [(-1, 1)] * n, "constraints": rows, "tol": 1e-14}
    expected = optimize.minimize(lambda d: d @ hessian @ d / 2 - pull @ d, np.zeros(n), **options)
    d = p.vectors[quadratic.D]
    assert d == pytest.approx(expected.x, abs=1e-5)
    assert hessian @ d - pull == pytest.approx(p.multipliers @ np.vstack([normals, np.eye(n)]))
