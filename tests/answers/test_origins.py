"""Variables whose 0 is arbitrary and far off, as that of a map, a calendar or an energy is."""

import numpy as np
import pytest
from support import examined, jitter

import reachstudy

EAST, NORTH = 4.5e5, 5.4e6  # metres on a map


def site(x):
    """The nearest point to a town within a small circle. Another circle does not bind."""
    east, north = x[0] - EAST, x[1] - NORTH
    inside = [100 - east**2 - north**2, 400 - (east - 5) ** 2 - north**2]
    return (east - 30) ** 2 + (north - 40) ** 2, [], inside


SITE = {
    "variables": ["x", "y"],
    "define": {"east": f"x - {EAST}", "north": f"y - {NORTH}"},
    "minimize": "(east - 30)^2 + (north - 40)^2",
    "constraints": ["(east^2 + north^2)^3 <= 1e6", "(east - 5)^2 + north^2 <= 400"],
}


@pytest.mark.parametrize("table", [SITE, {"function": site}], ids=["formula", "function"])
def test_a_small_circle_about_a_far_centre_holds(table):
    found = examined(table, reachstudy.solve(table, start=[EAST + 1, NORTH + 1]).x)
    assert (found.optimality[0], found.objective[0]) == ("strict", pytest.approx(1600))
    assert found.x[0] - [EAST, NORTH] == pytest.approx([6, 8], abs=1e-3)
    assert found.binds[0, :2].tolist() == [True, False]


def test_a_large_constant_that_moves_along_a_ridge_is_not_called_determined():
    t = np.linspace(1, 3, 9)
    data = {"t": t, "y": -5600 + 2 / t + 1e-3 * np.sin(9 * t)}
    table = {"variables": ["e", "a", "b"], "data": data, "fit": "y ~ e + a + a*b/t"}
    assert examined(table, [-5601, 1, 2]).is_loose[0].tolist() == [True, True, True]


@pytest.mark.parametrize(("lower", "best"), [(1900, 1), (2001, 2)])
def test_neither_a_curvature_nor_a_bound_biases_a_noisy_mean(lower, best):
    def model(x):
        return 1 + (x[0] - 2000) ** 2 + 30 * (x[1] - 1) ** 2 + 1e-3 * jitter(x)

    found = examined({"function": model, "lower": [lower, 0]}, [2001, 1])
    assert (found.optimality[0], found.objective[0]) == ("noisy", pytest.approx(best, abs=2e-3))


def test_a_cost_that_the_noise_may_hide_is_not_called_none():
    def model(x):
        return (x[0] - 2000) ** 2 + (x[1] - 1) ** 2 + 1e-3 * jitter(x)

    (remark,) = examined({"function": model}, [2000, 1]).remarks
    assert "no cost that shows above a noise of" in remark
