"""Differences in narrow valleys, as where a predictor or a variable is far from 0."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.optimize import least_squares, minimize, rosen
from support import examined, guarded_runs, jitter, sobol

import reachstudy

CENTRED = np.linspace(-1, 1, 40)
PREDICTORS = {  # with the degree of each polynomial
    "years": (2000 + 20 * CENTRED, 3),
    "seconds": (1.7e9 + 3600 * CENTRED, 1),
    "milliseconds": (1.7e12 + 3e4 * CENTRED, 1),
}
DRAWS = np.random.default_rng(5)
TREND = 0.4 + CENTRED - CENTRED**3 / 2
MEASURED = TREND + 0.1 * DRAWS.normal(size=40)
COUNTS, EVENTS = DRAWS.poisson(np.exp(2 + TREND)), DRAWS.random(40) < 1 / (1 + np.exp(-TREND))
LOSSES = {
    "squares": lambda fitted: np.square(MEASURED - fitted).sum(),
    "poisson": lambda fitted: (np.exp(fitted) - COUNTS * fitted).sum(),
    "logistic": lambda fitted: (np.logaddexp(0, fitted) - EVENTS * fitted).sum(),
}


def regression(loss, predictor, unit=1.0):
    """The function, a fair start, and the optimum, which is easy to find about the centre."""
    t, degree = PREDICTORS[predictor]
    easy, raw = np.vander(CENTRED, degree + 1, True), np.vander(t, degree + 1, True) / unit
    best = minimize(lambda q: LOSSES[loss](easy @ q), np.zeros(degree + 1), tol=1e-9)
    start = Polynomial(best.x / 3 + 0.2, domain=t[[0, -1]]).convert().coef * unit
    return lambda x: LOSSES[loss](raw @ x), start, best.fun


@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("share", "unit"), [(0, 1), (1, 1e-9), (1, 1e9)])
def test_a_regression_reaches_the_floor(loss, predictor, share, unit):
    function, start, best = regression(loss, predictor, unit)
    run = reachstudy.solve(function, start=share * start)
    assert (run.status, run.objective) == ("converged", pytest.approx(best, abs=1e-5))


@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize("loss", LOSSES)
def test_its_answer_is_strict(loss, predictor):
    function, start, best = regression(loss, predictor)
    found = examined({"function": function}, reachstudy.solve(function, start=start).x)
    assert (found.optimality[0], found.objective[0]) == ("strict", pytest.approx(best, abs=1e-5))


def test_residuals_in_years_get_their_errors():
    t, _ = PREDICTORS["years"]
    table = {"function": lambda x: np.vander(t, 4) @ x - MEASURED, "residuals": True}
    found = examined(table, reachstudy.solve(table, start=[1, 1, 1, 1]).x)
    values, covariance = np.polyfit(t - 2000, MEASURED, 3, cov=True)  # the same cubic term
    assert found.optimality[0] == "strict"
    assert found.x[0, 0] == pytest.approx(values[0], rel=1e-4)
    assert found.covariance[0, 0, 0] == pytest.approx(covariance[0, 0], rel=1e-3)


def test_a_constraint_that_is_clear_of_the_floor_changes_nothing():
    function, start, best = regression("logistic", "seconds")
    run = reachstudy.solve(lambda x: (function(x), [], [5 - x[0] - 1.7e9 * x[1]]), start=start)
    assert (run.status, run.objective) == ("converged", pytest.approx(best, abs=1e-5))


def limited(loss, limit, unit=1.0):
    """The cubic in years under a limit, with its optimum and price by SLSQP about the centre."""
    (t, _), (function, *_) = PREDICTORS["years"], regression(loss, "years", unit)
    easy, raw = np.vander(CENTRED, 4, True), np.vander(t, 4, True) / unit
    powers = (Polynomial.basis(k, t[[0, -1]]).convert().coef for k in range(4))
    to_raw = unit * np.transpose([np.pad(each, (0, 4 - len(each))) for each in powers])
    free = minimize(lambda q: LOSSES[loss](easy @ q), np.zeros(4), tol=1e-9).x
    cubic, forecast = (to_raw @ free)[3], easy[30] @ free
    lower, upper = np.full(4, -np.inf), np.full(4, np.inf)
    slack = {
        "equality": lambda fitted, x: fitted[30] - forecast - 0.3,
        "curved": lambda fitted, x: 0.09 - (fitted[30] - forecast - 0.6) ** 2 - fitted[5] ** 2 / 99,
        "bound": lambda fitted, x: 0.6 - x[3] / cubic,
        "sign": lambda fitted, x: x[3] / cubic,
    }[limit]
    inner, outer = (lower, upper) if cubic > 0 else (upper, lower)
    if limit == "bound":
        outer[3] = 0.6 * cubic
    elif limit == "sign":
        inner[3] = 0

    def model(x):
        assert ((lower <= x) & (x <= upper)).all()
        own = [slack(raw @ x, x)]
        return function(x), own * (limit == "equality"), own * (limit == "curved")

    def least(shift):
        kind = "eq" if limit == "equality" else "ineq"
        moved = {"type": kind, "fun": lambda q: slack(easy @ q, to_raw @ q) + shift}
        return minimize(lambda q: LOSSES[loss](easy @ q), free, constraints=moved, tol=1e-12).fun

    price = (least(1e-3) - least(-1e-3)) / 2e-3 / (cubic if limit == "bound" else 1)
    return {"function": model, "lower": list(lower), "upper": list(upper)}, least(0), abs(price)


@pytest.mark.parametrize("limit", ["equality", "curved", "bound", "sign"])
@pytest.mark.parametrize(("loss", "unit"), [("squares", 1), ("poisson", 1e-9), ("logistic", 1e9)])
def test_a_limit_across_the_valley(loss, limit, unit):
    table, best, price = limited(loss, limit, unit)
    run = reachstudy.solve(table, start=[0, 0, 0, 0])
    assert (run.status, run.objective) == ("converged", pytest.approx(best, abs=1e-5))
    found = examined(table, run.x)
    assert found.optimality[0] == "strict"
    if limit != "sign":
        assert abs(found.up[0, found.binds[0]]) == pytest.approx([price], rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_sum_of_squares_reaches_the_floor(seed):
    celsius, truth = np.linspace(10, 100, 12), np.array([8.07, 1730, 233])
    draws = np.random.default_rng(seed)

    def antoine(x):
        return 10 ** (x[0] - x[1] / (x[2] + celsius))

    def squares(x):
        return np.square(antoine(x) - measured).sum()

    measured = antoine(truth) + 0.07 * draws.normal(size=12)
    least = 2 * least_squares(lambda x: antoine(x) - measured, truth, x_scale=truth).cost
    start = truth * np.exp(0.1 * draws.normal(size=3))
    run = reachstudy.solve(lambda x: squares(x) * (1 + 1e-4 * jitter(x)), start=start)
    assert (run.status, squares(run.x)) == ("converged", pytest.approx(least, rel=1e-2))


def test_a_level_valley_is_still_not_unique():
    function, start, best = regression("squares", "seconds")
    table = {"function": lambda x: function([x[0] + x[2], x[1]])}
    found = examined(table, reachstudy.solve(table, start=[*start, 1e3]).x)
    assert (found.optimality[0], found.objective[0]) == ("not unique", pytest.approx(best, 1e-4))


@pytest.mark.parametrize(
    "limits", [{}, {"constraints": ["x1 + 2e3*x2 + 4e6*x3 <= 0"], "lower": -1}]
)
def test_runs_in_a_valley_keep_their_bits_in_any_batch(limits):
    data = {"t": PREDICTORS["years"][0], "y": MEASURED}
    table = {"variables": 3, "data": data, "minimize": "sum(sqrt(1 + (x1 + x2*t + x3*t^2 - y)^2))"}
    table |= limits
    few, many = (guarded_runs(table, sobol(n, -1e-3, 1e-3), "differences") for n in (1, 8))
    assert few["x"][0].tolist() in many["x"].tolist()


def test_a_stall_from_wide_differences_is_not_put_down_to_noise():
    table = {"variables": 2, "define": {"u": "x1 - 3000"}, "constraints": ["x2 >= 1.5"]}
    table["minimize"] = "exp(u) - 2*u + (x2 - 1)^2 + x2*u/2"
    runs = guarded_runs(table, sobol(32, [2999, 1], [3001, 2]), "differences")
    assert runs["objective"] == pytest.approx([1.5 - 1.25 * np.log(1.25)] * 32, rel=1e-7)


def test_a_kick_far_off_a_resonance_leaves_no_sizes_behind():
    hertz = 5e9 + np.linspace(-5e6, 5e6, 61)
    measured = 1 / (1 + ((hertz - 5.0003e9) / 8e5) ** 2) + 1e-3 * np.sin(np.arange(61))
    table = {"variables": 3, "data": {"t": hertz, "y": measured}, "constraints": ["x1 <= 0.99"]}
    table["minimize"] = "sum((x1/(1 + ((t - x3)/x2)^2) - y)^2)"
    table["start"] = [0.9552855174988508, 883143.8073888421, 5000291566.0001335]
    found = reachstudy.solve(table, derivatives="differences")
    assert found.objective == pytest.approx(reachstudy.solve(table).objective, rel=1e-4)


@pytest.mark.parametrize(("height", "frequency"), [(1e-8, 1e5), (1e-11, 1e9), (1e-6, 1e7)])
def test_a_ripples_curvature_does_not_widen_what_counts_as_solved(height, frequency):
    def model(x):
        return 1e-4 + rosen(x) + height * np.sin(frequency * x[0]) * np.cos(1.3 * frequency * x[1])

    for start in np.random.default_rng(0).uniform(0.2, 3, (4, 2)):
        assert examined({"function": model}, reachstudy.solve(model, start=start).x).size[0] < 10
