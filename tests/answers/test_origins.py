"""Variables whose 0 is arbitrary and far off, as that of a map, a calendar or an energy is."""

import re

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize
from support import examined, jitter, studied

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
    assert float(re.search(r"x2 can move at no cost above (\S+),", remark)[1]) > (1 / 8) ** 2


YEARS, HERTZ = np.linspace(1950, 2020, 36), 5e9 + np.linspace(-5e6, 5e6, 61)
VOLTS = np.linspace(0.3, 0.7, 15)
CURVES = {
    "step": (lambda x: x[0] / (1 + np.exp(-x[1] * (YEARS - x[2]))), [300, 0.1, 1990]),
    "resonance": (lambda x: x[0] / (1 + ((HERTZ - x[2]) / x[1]) ** 2), [1e-3, 8e5, 5.0003e9]),
    "diode": (lambda x: x[1] * np.expm1(VOLTS / (0.02585 * x[0])), [1.4, 1e-12]),
}


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("limit", ["none", "bound", "constraint"])
@pytest.mark.parametrize("has_residuals", [False, True])
def test_a_sharp_curve_is_neither_noisy_nor_a_ridge(curve, limit, has_residuals):
    model, truth = CURVES[curve][0], np.array(CURVES[curve][1])
    measured = model(truth) + 1e-4 * np.ptp(model(truth)) * np.sin(np.arange(len(model(truth))))
    upper = np.full(len(truth), np.inf)
    upper[0] = np.inf if limit == "none" else 0.999 * truth[0]

    def function(x):
        misses = model(x) - measured
        limits = [upper[0] - x[0]] * (limit == "constraint")
        return misses if has_residuals else misses @ misses, [], limits

    def scaled(shares):
        return (model(shares * truth) - measured) / np.ptp(measured)

    start = np.minimum(upper / truth, 1)
    best = least_squares(scaled, start, "cs", (0, upper / truth), x_scale="jac", gtol=None)
    table = {"function": function, "residuals": has_residuals}
    found = examined(table | {"upper": list(upper)} if limit == "bound" else table, best.x * truth)
    assert found.optimality[0] == "strict"
    assert found.objective[0] / np.ptp(measured) ** 2 == pytest.approx(2 * best.cost, rel=1e-5)


def depot(east, north):
    towns = np.array([[-80, 30], [60, 90], [10, -70], [90, -20], [-40, -50]])
    return lambda x: np.hypot(*(x - (east, north) - towns).T).sum()


@pytest.mark.parametrize("constant", [0, 1e4])
def test_what_counts_as_solved_does_not_grow_with_the_distance_from_0(constant):
    near = examined({"function": depot(100, 100)}, [100, 100])
    for far in (1e6, 1e8):
        cost = depot(1.7 * far, 1.1 * far)
        found = examined({"function": lambda x, f=cost: f(x) + constant}, [1.7 * far, 1.1 * far])
        assert found.optimality[0] == "strict"
        assert found.objective[0] - constant == pytest.approx(near.objective[0])
        assert found.size[0] < 100 * near.size[0] and (found.sizes < 1e4).all()


def test_a_limit_a_second_away_on_a_calendar_does_not_bind():
    def plan(x):
        first, second = x - 1.7e9
        return first + 2 * second, [], [first, second - first - 5, first + second - 4, 60 - second]

    found = examined({"function": plan}, [1.7e9, 1.7e9 + 5])
    assert (found.optimality[0], found.objective[0]) == ("strict", pytest.approx(10))
    assert found.binds[0, :4].tolist() == [True, True, False, False]
    assert abs(found.up[0, :4]) == pytest.approx([3, 2, 0, 0], abs=1e-3)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x[0] - 1) ** 4 + (x[1] - 2) ** 4 + 3,
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - 1) ** 4,
        lambda x: abs(x[0] - 1) + abs(x[0] - x[1]),
    ],
    ids=["quartic", "valley", "kinks"],
)
@pytest.mark.parametrize("error", [1e-4, 1e-8])
def test_the_error_of_a_run_is_not_taken_for_a_feature(function, error):
    best = minimize(function, [1, 1], method="Nelder-Mead", tol=1e-14).x.round(2)
    found = examined({"function": function}, best * (1 + error * np.array([1, -2])))
    assert found.optimality[0] == "strict" and found.sizes[0] == pytest.approx(best, rel=0.01)


def test_a_date_is_shown_with_the_digits_that_tell_it_apart(tmp_path, client, cli):
    table = {"variables": ["a", "b"], "start": [1.7e9, 1.7e9 + 100], "constraints": ["b - a >= 30"]}
    table["minimize"] = "(a - 1700000012.5)^2 + 2*(b - 1700000020)^2"
    studied(tmp_path / "out", table, client=client)
    assert "a = 1699999997.5, b = 1700000027.5" in cli("best", "out").output
    assert "b = 1700000100" in cli("show", "out").output
