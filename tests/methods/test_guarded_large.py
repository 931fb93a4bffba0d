"""Discretised models. Their steps should not grow in number with the mesh."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import guarded_runs, sobol

from reachstudy.compiler.packs import new_matrix
from reachstudy.engine.outcome import Status
from reachstudy.methods.guarded.sqp import stepping
from reachstudy.methods.guarded.sqp.algebra import factorise


def bratu(n, unit=1):
    """u'' + 2 exp(u) = 0, with u = 0 at both ends."""
    u = ["0", *(f"(x{k + 1}/{unit})" for k in range(n)), "0"]
    rows = [
        f"{u[k - 1]} - 2*{u[k]} + {u[k + 1]} + {2 / (n + 1) ** 2}*exp({u[k]}) == 0"
        for k in range(1, n + 1)
    ]
    return {"variables": n, "minimize": u[(n + 1) // 2], "constraints": rows}


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_boundary_value_problem_from_starts_of_either_sign(unit):
    found = guarded_runs(bratu(99, unit), sobol(8, lower=-0.1 * unit, upper=0.3 * unit))
    theta = brentq(lambda theta: theta - 2 * np.cosh(theta / 4), 0, 4)
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"] == pytest.approx(2 * np.log(np.cosh(theta / 4)), 1e-3)
    assert found["steps"].mean() < 20


def test_a_control_problem_from_starts_far_from_its_dynamics():
    """The least effort that swings a pendulum a little way is nearly the linear one's."""
    n, goal = 40, 0.1
    q, w, u = ([f"{name}{k}" for k in range(n + 1)] for name in "qwu")
    rows = ["q0 == 0", "w0 == 0", f"q{n} == {goal}", f"w{n} == 0"]
    for k in range(n):
        rows.append(f"{q[k + 1]} == {q[k]} + ({w[k]} + {w[k + 1]})/{2 * n}")
        rows.append(f"{w[k + 1]} == {w[k]} + ({u[k]} - sin(({q[k]} + {q[k + 1]})/2))/{n}")
    effort = " + ".join(f"{each}^2/{n}" for each in u[:n])
    table = {"variables": [*q, *w, *u[:n]], "minimize": effort, "constraints": rows}
    found = guarded_runs(table, sobol(8, lower=-0.05, upper=0.05))
    gramian = np.array([[2 - np.sin(2), 1 - np.cos(2)], [1 - np.cos(2), 2 + np.sin(2)]]) / 4
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"] == pytest.approx(goal**2 * np.linalg.inv(gramian)[0, 0], 2e-3)
    assert found["steps"].mean() < 24


@pytest.mark.parametrize("rows", [5, 12, 41])
@pytest.mark.parametrize("share", [0.05, 0.3, 1])
def test_the_factor_of_a_sparse_jacobian(rows, share):
    generator, n = np.random.default_rng(rows), 12
    jacobians = generator.normal(size=(8, n, rows)) * (generator.random((8, n, rows)) < share)
    jacobians[::2] *= abs(np.arange(n)[:, None] - np.arange(rows) * n / rows) < 2  # a band
    factors = np.full((8, n, n), np.nan)
    stepping.load()
    factorise(jacobians, new_matrix(n, rows), factors, np.arange(8))
    assert (factors == np.triu(factors)).all()
    expected = 2 * jacobians @ jacobians.swapaxes(1, 2)
    assert factors.swapaxes(1, 2) @ factors == pytest.approx(expected)
