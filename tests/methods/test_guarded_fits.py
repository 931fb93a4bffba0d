"""Sums of squares, noise, many variables, and honest ends."""

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize
from support import CASES, case, guarded_runs, sobol

import reachstudy
from reachstudy.engine.outcome import Status

T = np.linspace(0, 10, 40)
Y = 5 * np.exp(-0.3 * T) + 2 * np.exp(-2 * T) + 0.01 * np.sin(37 * T)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def residuals(x):
    return x[0] * np.exp(-x[1] * T) + x[2] * np.exp(-x[3] * T) - Y


@pytest.mark.parametrize("form", ["sum({}^2)", "sqrt(mean(3*{0}*{0}))", "norm({})"])
def test_a_sum_of_squares_however_it_is_typed(form):
    table = {"variables": 4, "data": {"t": T, "y": Y}, "start": [1, 0.1, 1, 5]}
    run = reachstudy.solve(table | {"minimize": form.format("(x1*exp(-x2*t) + x3*exp(-x4*t) - y)")})
    expected = least_squares(residuals, table["start"], **TIGHT).x
    assert (run.status, run.x) == ("converged", pytest.approx(expected, rel=1e-6))
    assert run.steps < 25


def test_a_models_residuals_cost_about_as_many_calls_as_scipys():
    calls, start = [], [1, 0.1, 1, 5]
    expected = least_squares(lambda x: calls.append(1) or residuals(x), start, **TIGHT).x
    run = reachstudy.solve(residuals, start=start, residuals=True)
    assert (run.status, run.x) == ("converged", pytest.approx(expected, rel=1e-6))
    assert run.evaluations <= 1.5 * len(calls)


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
@pytest.mark.parametrize("name", ["growth-from-ones", "decay-floor", "arrhenius"])
@pytest.mark.slow
def test_a_bad_start_excuses_no_false_stop(tmp_path, name, derivatives):
    study = case(name, derivatives=derivatives)
    for table in study["problem"].values():
        table["data"] = CASES / table["data"]
    results = reachstudy.run(study, tmp_path)
    assert results.best()["optimality"].tolist() == ["strict"]
    runs = results.runs()
    assert runs["solved"].all()


@pytest.mark.parametrize("start", [[-4, 3], [5, 5], [0, 0]])
def test_it_converges_at_the_floor_of_a_slight_noise(start):
    def model(x):
        return (1 + (x[0] - 2) ** 2 + 3 * (x[1] - 1) ** 2) * (1 + 1e-6 * np.sin(1e12 * x @ [1, 3]))

    run = reachstudy.solve(model, start=start)
    assert (run.status, run.x) == ("converged", pytest.approx([2, 1], abs=3e-3))


def test_an_inconsistent_problem_ends_at_its_least_violation():
    table = {"minimize": "x1 + x2", "constraints": ["x1^2 + x2^2 <= 1", "x1 + x2 >= 1.4143"]}
    run = reachstudy.solve(table, start=[3, 0])
    assert (run.status, "feasible" in run.message) == ("cycle_limit", True)
    assert run.violation < 1e-4


@pytest.mark.slow
def test_two_hundred_variables():
    chain = " + ".join(f"(x{k} - x{k + 1}^2)^2 + (x{k} - 1)^2" for k in range(1, 200))
    run = reachstudy.solve({"minimize": chain, "constraints": "sum(x) == 150", "start": [2] * 200})

    def cost(x):
        return np.sum((x[:-1] - x[1:] ** 2) ** 2 + (x[:-1] - 1) ** 2)

    total = {"type": "eq", "fun": lambda x: x.sum() - 150}
    assert run.status == "converged"
    assert minimize(cost, run.x, constraints=total, tol=1e-12).fun > run.objective * (1 - 1e-9)


def test_noise_is_measured_where_its_square_would_overflow():
    def huge(x):
        return 1e200 * ((x[0] - 2) ** 2 + (x[1] - 3) ** 2 + 1) * (1 + 1e-6 * np.sin(1e12 * x.sum()))

    run = reachstudy.solve(huge, start=[1, 1])
    assert (run.status, run.x) == ("converged", pytest.approx([2, 3], abs=0.02))


def test_steps_that_fail_in_a_curved_valley_cost_no_measurements():
    t = np.linspace(0, 1.15, 24)

    def three_decays(x):
        return np.exp(-np.outer(t, x[1::2])) @ x[::2] - np.exp(-np.outer(t, [1, 3, 5])) @ [
            0.1,
            0.9,
            1.5,
        ]

    run = reachstudy.solve(three_decays, start=[1, 0.4, 5, 5, 6, 8], residuals=True)
    assert (run.status, run.objective) == ("converged", pytest.approx(0, abs=1e-20))
    assert run.evaluations <= 5 * run.steps  # 7 for a step that is taken, and 1 for one that fails


def test_plain_distances_need_no_factor_but_are_still_a_fit(tmp_path):
    y = np.array([1.0, 2, 4, 9])
    table = {"variables": ["mean_y"], "start": [100], "data": {"y": y}, "fit": "y ~ mean_y"}
    results = reachstudy.run({"schemes": "guarded", "problem": {"p": table}}, tmp_path)
    (row,) = results.fit().to_dict("records")
    assert (row["value"], row["standard_error"]) == pytest.approx((4, y.std(ddof=1) / 2))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_terms_that_the_data_cannot_tell_apart_do_not_run_off(unit):
    t, sizes = np.linspace(0.1, 4, 20), np.array([unit, 1, unit, unit])
    y = unit * (2 * np.exp(-t) + 0.5 * t + 0.01 * np.sin(37 * t))
    table = {"variables": 4, "data": {"t": t, "y": y}, "fit": "y ~ x1*exp(-x2*t) + x3*t + x4*t"}
    runs = guarded_runs(table, sobol(64, list(0.1 * sizes), list(5 * sizes)))
    assert (runs["status"] == Status.CONVERGED).all()
    assert abs(runs["x"]).max() < 100 * sizes.max()
