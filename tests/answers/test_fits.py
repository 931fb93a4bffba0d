"""Fits, with their errors."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq, curve_fit, minimize_scalar
from support import examined, studied, write_model

from reachstudy.answers import fits
from reachstudy.answers.profiles import trace

T = np.linspace(0, 4, 15)
SD = 0.02 + 0.02 * T
Y = 3 * np.exp(-0.7 * T) + SD * np.random.default_rng(1).normal(size=15)
DECAY = {"variables": ["a", "k"], "data": {"t": T, "y": Y, "sd": SD}, "start": [1, 1]}
FIT = DECAY | {"fit": "y ~ a*exp(-k*t)"}


def scipys(**options):
    tight = {"xtol": 1e-14, "ftol": 1e-14}
    values, covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), T, Y, **tight, **options)
    return [*values, *np.sqrt(covariance.diagonal())]


def ours(results):
    return [*results.fit()["value"], *results.fit()["standard_error"]]


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (FIT, {}),
        (DECAY | {"minimize": "sum((y - a*exp(-k*t))^2)"}, {}),
        (DECAY | {"minimize": "sqrt(mean((y - a*exp(-k*t))^2))"}, {}),
        (FIT | {"sigma": "sd"}, {"sigma": SD}),
        (FIT | {"sigma": "sd", "absolute_sigma": True}, {"sigma": SD, "absolute_sigma": True}),
    ],
)
def test_errors_are_scipys(tmp_path, table, options):
    assert ours(studied(tmp_path, table)) == pytest.approx(scipys(**options), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_errors_follow_the_units(tmp_path, unit):
    table = FIT | {"data": {"t": T / unit, "y": Y * unit}, "start": [unit, 5 * unit]}
    assert np.divide(ours(studied(tmp_path, table)), unit) == pytest.approx(scipys(), rel=1e-5)


def test_a_model_with_residuals(client, tmp_path):
    source = f"from numpy import array, exp\ndef f(x): return {Y!r} - x[0]*exp(-x[1]*{T!r})"
    table = {"function": f"{write_model(tmp_path, source)}:f", "residuals": True, "start": [1, 1]}
    assert ours(studied(tmp_path / "out", table, client=client)) == pytest.approx(scipys(), 1e-4)


def test_no_false_error_at_a_bound_or_for_what_is_undetermined(tmp_path):
    table = FIT | {"variables": ["a", "b", "k", "c"], "fit": "y ~ a*b*exp(-k*t) + c", "start": 1}
    found = studied(tmp_path, table | {"lower": {"c": 0.5}}).fit().set_index("variable")
    assert found["standard_error"].isna().tolist() == [True, True, False, True]
    assert "bound" in found["remarks"]["c"]


def test_a_misleading_interval_is_the_profiles(tmp_path):
    t, y = np.array([1.0, 2, 3, 4, 6]), np.array([1.2, 2.2, 2.5, 3.2, 3.6])
    table = {"variables": ["v", "K"], "data": {"t": t, "y": y}, "fit": "y ~ v*t/(K + t)"}
    row = studied(tmp_path, table | {"start": 5}).fit().iloc[1]

    def squares(K):
        return np.linalg.lstsq((t / (K + t))[:, None], y)[1][0]

    level = squares(row.value) * (1 + stats.t.ppf(0.975, 3) ** 2 / 3)
    ends = [brentq(lambda K: squares(K) - level, row.value, far) for far in (0.1, 1e5)]
    assert [row.low, row.high] == pytest.approx(ends, rel=0.01)


def profile_ends(squares, value, freedom, brackets):
    level = squares(value) * (1 + stats.t.ppf(0.975, freedom) ** 2 / freedom)
    return [brentq(lambda x: squares(x) - level, value, far) for far in brackets]


def least(function, grid):
    k = np.clip(np.argmin([function(x) for x in grid]), 1, len(grid) - 2)
    return minimize_scalar(function, bounds=grid[[k - 1, k + 1]], options={"xatol": 1e-9}).fun


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_an_interval_may_span_many_decades(tmp_path, unit):
    t = np.linspace(300, 330, 7)
    y = 1e11 * np.exp(-8000 / t) * (1 + 0.3 * np.sin(t * t))
    table = {"variables": ["A", "E"], "data": {"t": t, "y": y * unit}, "fit": "y ~ A*exp(-E/t)"}
    row = studied(tmp_path, table | {"start": [1e11 * unit, 8000]}).fit().iloc[0]

    def squares(log):
        return least(lambda E: np.sum((y - np.exp(log - E / t)) ** 2), np.linspace(0, 2e4, 200))

    ends = profile_ends(squares, np.log(row.value / unit), 5, (5, 50))
    assert np.log([row.low / unit, row.high / unit]) == pytest.approx(ends, abs=0.05)


def test_a_profile_keeps_to_its_valley(tmp_path):
    t = np.linspace(0.1, 4, 12)
    y = 1 + 2 * np.exp(-((t / 2) ** 0.8)) + 0.05 * np.sin(37 * t * t)
    table = {"variables": 4, "data": {"t": t, "y": y}, "fit": "y ~ x1 + x2*exp(-(t/x3)^x4)"}
    row = studied(tmp_path, table | {"start": [1, 2, 2, 0.8]}).fit().iloc[3]

    def squares(power):
        def at(log):
            columns = np.column_stack([t**0, np.expm1(-((t / np.exp(log)) ** power))])
            return np.linalg.lstsq(columns, y)[1][0]

        return least(at, np.linspace(-1, 12, 53))

    ends = profile_ends(squares, row.value, 8, (0.1, 2))
    assert [row.low, row.high] == pytest.approx(ends, rel=0.01)


def test_a_constraint_may_end_an_interval(tmp_path):
    t, y = np.array([1.0, 2, 3, 4, 6]), np.array([1.2, 2.2, 2.5, 3.2, 3.6])
    table = {"variables": ["v", "K"], "data": {"t": t, "y": y}, "fit": "y ~ v*t/(K + t)"}
    found = studied(tmp_path, table | {"start": 4, "constraints": "K^2 <= 20"}).fit()
    assert found["high"][1] == pytest.approx(20**0.5, rel=0.002)


def test_a_better_fit_that_a_profile_meets_is_told(tmp_path):
    t = np.linspace(0.1, 4, 12)
    y = np.exp(-(((t - 1.5) / 0.4) ** 2)) + 1.15 * np.exp(-(((t - 2.8) / 0.4) ** 2))
    y += 0.1 * np.sin(37 * t * t)
    table = {"variables": 2, "data": {"t": t, "y": y}, "fit": "y ~ x1*exp(-((t - x2)/0.4)^2)"}
    remarks = [
        studied(tmp_path / str(x2), table | {"start": [1, x2]}).best()["remarks"][0]
        for x2 in (1.5, 2.8)
    ]
    assert "better fit" in remarks[0]
    assert "x2 = 2." in remarks[0]
    assert remarks[1] == ""


def test_time_that_runs_out_for_an_interval_leaves_the_answer(monkeypatch):
    def residuals(x):
        return Y - x[0] * np.exp(-x[1] * T)

    def slow_trace(point, *rest):
        point.subject.seconds += 1e9
        return trace(point, *rest)

    monkeypatch.setattr(fits, "trace", slow_trace)
    found = examined({"function": residuals, "residuals": True}, [3, 0.7])
    assert found.optimality.tolist() == ["strict"]
    assert np.sqrt(found.covariance[0].diagonal()) == pytest.approx(scipys()[2:], rel=1e-4)
    assert np.isnan([found.low, found.high]).all()


def test_intervals_cover(tmp_path):
    """Each case is another draw of the noise, a parameter for each row."""
    noise = {f"e{k}": {"normal": [0, 0.1]} for k in range(8)}
    table = FIT | {"data": {"t": T[::2], "row": np.arange(8.0)}, "parameters": noise}
    drawn = " + ".join(f"where(abs(row - {k}) < 0.5, e{k}, 0)" for k in range(8))
    table |= {"define": {"y": f"3*exp(-0.7*t) + {drawn}"}, "samples": 600}
    found = studied(tmp_path, table).fit()
    truth = found["variable"].map({"a": 3, "k": 0.7})
    assert len(found) == 1200
    assert truth.between(found["low"], found["high"]).mean() == pytest.approx(0.95, abs=0.022)


def test_the_starter_fit_in_a_terminal(cli):
    cli("init", "--kind", "fit")
    shown = cli("run", "study.toml").stdout
    for words in ("standard error", "degrees of freedom", "residual standard deviation"):
        assert words in shown
    assert max(map(len, shown.splitlines())) <= 100
