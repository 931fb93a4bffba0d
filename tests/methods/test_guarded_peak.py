"""The peak of a quadratic under quadratic constraints."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from reachstudy.methods.guarded import peak
from reachstudy.methods.guarded.peak import Rows, find_peak


def concave_rows(n, m, equalities, runs, curvature=1.0):
    """0 is feasible, and the equalities are linear, so there is one peak."""
    generator = np.random.default_rng(n * m)
    values = generator.uniform(0, 0.1, (1 + m, runs))
    roots = generator.normal(size=(1 + m, n, n, runs))
    hessians = -curvature / n * np.einsum("vikr,vjkr->vijr", roots, roots)
    values[1 : 1 + equalities] = hessians[1 : 1 + equalities] = 0
    gradients = generator.normal(size=(1 + m, n, runs))
    return Rows(values, gradients, hessians, np.ones((1 + m, runs)), equalities)


def peak_within(rows, radius):
    reach = np.full(rows.gradients.shape[1:], radius)
    return find_peak(rows, -reach, reach, 0 * rows.values[1:])


def some(rows, runs):
    return Rows(*(array[..., runs] for array in rows[:4]), rows.equalities)


@pytest.mark.parametrize(("n", "m", "equalities"), [(2, 0, 0), (3, 2, 1), (5, 12, 2)])
def test_it_is_scipys_to_within_the_models_own_error(n, m, equalities):
    rows, radius = concave_rows(n, m, equalities, 20), 0.05
    found = peak_within(rows, radius)
    assert found.is_settled.all()
    for run in range(20):
        values, gradients, hessians = some(rows, run)[:3]

        def at(x, values=values, gradients=gradients, hessians=hessians):
            return values + (gradients + hessians @ x / 2) @ x

        constraints = [
            {"type": "eq" if v <= equalities else "ineq", "fun": lambda x, v=v, at=at: at(x)[v]}
            for v in range(1, 1 + m)
        ]
        exact = minimize(
            lambda x, at=at: -at(x)[0],
            np.zeros(n),
            method="SLSQP",
            bounds=[(-radius, radius)] * n,
            constraints=constraints,
            tol=1e-12,
        )
        assert found.values[:, run] == pytest.approx(at(found.move[:, run]), abs=1e-14)
        assert found.values[0, run] == pytest.approx(-exact.fun, abs=radius**3)


def test_a_vertex_with_every_constraint_twice_is_the_linear_programs():
    rows = concave_rows(4, 15, 0, 20, curvature=0)
    twice = Rows(*(np.concatenate([array, array[1:]]) for array in rows[:4]), 0)
    found = peak_within(twice, 1.0)
    for run in range(20):
        values, gradients = some(rows, run)[:2]
        exact = linprog(-gradients[0], -gradients[1:], values[1:], bounds=(-1, 1))
        assert found.move[:, run] == pytest.approx(exact.x, abs=1e-7)
        prices = found.multipliers[:, run].reshape(2, -1).sum(axis=0)
        assert prices == pytest.approx(-exact.ineqlin.marginals, abs=1e-5)


def test_its_bits_depend_on_neither_its_neighbours_nor_the_lanes(monkeypatch):
    rows = concave_rows(4, 5, 1, 50)
    rows.hessians[..., ::2] *= -1  # so that the runs take unlike turns
    rows.values[1:, ::3] -= 3
    rows.gradients[0, 0, 7] = np.nan
    together, backwards = (
        peak_within(rows, 1.0),
        peak_within(some(rows, slice(None, None, -1)), 1.0),
    )
    monkeypatch.setattr(peak, "_FEW_VARIABLES", 0)
    alone = [peak_within(some(rows, [run]), 1.0) for run in range(50)]
    for whole, reversed_, *each in zip(together, backwards, *alone, strict=True):
        np.testing.assert_array_equal(whole, reversed_[..., ::-1])
        np.testing.assert_array_equal(whole, np.concatenate(each, axis=-1))
