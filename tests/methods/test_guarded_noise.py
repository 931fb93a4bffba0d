"""Noise in some of a model's functions must not spoil the differences of the others."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import guarded_runs, jitter, outcomes, sobol

import reachstudy
from reachstudy.engine.outcome import Status
from reachstudy.methods.guarded.models import noise

STARTS = np.random.default_rng(0).uniform(0.3, 3, (4, 3))
BOUNDS = [(None, None), (None, None), (0.01, None)]
BEST_X3 = (200 / 3) ** 0.2


def wall(x):
    return 100 / x[2] ** 2 + x[2] ** 3


def noisy(function, level):
    return lambda x: function(x) + level * jitter(x)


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


def test_the_rounding_of_a_printed_value_shows_at_any_slope():
    slopes = np.linspace(1, 9, 801)[:, None, None]  # in last digits, from one point to the next
    assert noise._level(np.round(0.3 + slopes * noise._PLACES[:, None])).min() > 0.05


def test_a_model_that_prints_seven_decimals():
    x = ends(
        lambda x: round((x[0] - 1) ** 2 + (x[1] - 3) ** 2 + wall(x), 7),
        lambda x: round(2.5 - x[0] ** 2 - x[1] ** 2, 7),
    )
    assert x == pytest.approx(np.tile([0.5, 1.5, BEST_X3], (4, 1)), abs=2e-3)


def test_a_fit_in_single_precision_does_not_stop_where_its_differences_are_0():
    t = np.linspace(0.5, 6, 10)

    def model(b):
        return np.exp(-b[0] * t) / (b[1] + b[2] * t)

    y = model([0.2, 0.005, 0.012]) + np.sin(7 * t)
    best = least_squares(lambda b: model(b) - y, [0.2, 0.005, 0.012], x_scale="jac").x
    table = {"function": lambda b: np.float32(model(b)) - y, "residuals": True}
    for start in np.random.default_rng(0).uniform(0.3, 3, (24, 3)) * [0.1, 0.01, 0.02]:
        run = reachstudy.solve(table, start=list(start))
        assert (run.status, run.x) == ("converged", pytest.approx(best, 1e-2))


def test_the_noise_of_a_value_of_0_is_no_size_for_a_start_of_0():
    run = reachstudy.minimize(
        noisy(lambda x: x[0] ** 2 + x[1] ** 2 - 6 * x[0], 1e-7),
        [0.0, 0.0],
        constraints={"type": "eq", "fun": noisy(lambda x: x[0] - 2 * x[1], 1e-7)},
    )
    assert run.success and run.x == pytest.approx([2.4, 1.2], 1e-2)


@pytest.mark.parametrize("start", np.random.default_rng(1).uniform([0.5, -0.5], [1.5, 0.5], (8, 2)))
def test_multipliers_that_drown_the_objective_in_noise_are_taken_anew(start):
    square, cube = noisy(lambda x: x[0] ** 2, 1e-6), noisy(lambda x: x[0] ** 3, 1e-6)
    limits = {"type": "eq", "fun": lambda x: [square(x), cube(-x)]}
    run = reachstudy.minimize(lambda x: (x[1] - 1) ** 2, start, constraints=limits)
    assert (run.success, run.x) == (True, pytest.approx([0, 1], abs=0.02))


def test_variables_that_go_to_their_bounds_in_turn_do_not_run_off():
    random = np.random.default_rng(0)

    def model(x):
        cost = -(x[0] ** 2) - x[1] ** 2 / 100 - x[2] ** 2 / 1e4
        return cost + 1e-6 * random.normal(), [], [x[3] + x[0] - 1]

    table = {"function": model, "variables": 4, "lower": 0, "upper": 20}
    found = guarded_runs(table, sobol(64, 0.1, 1), "differences")
    assert (found["status"] == Status.CONVERGED).all()


def test_noise_in_proportion_to_the_constraints_is_not_taken_for_a_kink():
    study = {"problems": ["hs52"], "schemes": "guarded", "noise": 1e-4}
    study["starts"] = {"kind": "sobol", "count": 16, "radius": 0.5}
    found = outcomes(study)[1]["guarded"].runs["objective"]
    assert np.count_nonzero(abs(found / (1859 / 349) - 1) < 1e-4) >= 14
