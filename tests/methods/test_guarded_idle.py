"""Variables and constraints that make no difference, for a while or for good."""

import numpy as np
import pytest
from support import either_way, guarded_runs, sobol

from reachstudy.engine.outcome import Status


@pytest.mark.parametrize(
    ("table", "least"),
    [
        ({"minimize": "x1^4 + x2 + 6"}, 3),
        ({"minimize": "(x1 - (x1 - 3)) + (1.7*x1)^4"}, 3),
        ({"minimize": "max(x1 + 0.5, x2 - 4)"}, -2.5),
        ({"minimize": "max(0, x2 - 1)^2 + (x1 - 1)^2 + 1"}, 1),
        ({"minimize": "x1 + 2", "constraints": "x2*(x3 + 4) >= 3 + x1/9"}, -1),
        ({"minimize": "0*x1", "constraints": "abs(x1) + x1 + 3 <= x2*(x2 + 2)"}, 0),
    ],
)
@either_way
def test_what_is_truly_flat_is_no_plateau(table, least, derivatives):
    table = table | {"variables": 3, "lower": -3, "upper": 3}
    found = guarded_runs(table, sobol(16, -3, 3), derivatives)
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"].min() == pytest.approx(least, abs=1e-9)


def test_a_fit_with_kinks_leaves_its_plateau():
    misses = (f"abs(x1*exp(-x2*{t}) - {3 * np.exp(-t / 2)})" for t in range(5))
    table = {"variables": 2, "minimize": " + ".join(misses)}
    found = guarded_runs(table, {"kind": "points", "points": [[2.0, 90], [4, 400]]})
    assert found["x"] == pytest.approx(np.tile([3, 0.5], (2, 1)))


@pytest.mark.parametrize(
    "objective", ["exp((x1 - 2)^2) + sqrt(1 + x2^2)", "(x1 - x2)^4 + x2^2 + 2"]
)
def test_an_unused_variable_does_not_spoil_the_others_differences(objective):
    points = np.random.default_rng(0).uniform(-3, 3, (8, 3))
    without, found = (
        guarded_runs(
            {"variables": n, "minimize": objective},
            {"kind": "points", "points": points[:, :n].tolist()},
            "differences",
        )
        for n in (2, 3)
    )
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"] == pytest.approx(2)
    assert found["steps"].sum() < 1.5 * without["steps"].sum()


def test_the_error_of_a_slope_holds_no_variable_on_a_bound():
    """At 0, the cosine is at its top."""
    table = {"variables": 3, "minimize": "log(1 + exp(x1*x3))/2 + cos(x1) + sum(x^8)/100"}
    found = guarded_runs(table | {"lower": 0}, sobol(64, 0, 5), "differences")
    assert (found["x"][:, 0] > 1).all()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@either_way
def test_a_peak_whose_height_is_held_at_0_tries_another_place(unit, derivatives):
    t = np.linspace(0, 6, 30)
    y = np.exp(-((t - 4.5) ** 2)) - np.exp(-((t - 1.5) ** 2))
    table = {"variables": 2, "data": {"t": t, "y": unit * y}, "lower": 0}
    starts = {"kind": "points", "points": [[unit / 2, place] for place in (1.2, 1.5, 1.8)]}
    found = guarded_runs(table | {"fit": "y ~ x1*exp(-(t - x2)^2)"}, starts, derivatives)
    assert (found["status"] == Status.CONVERGED).all()
    assert found["x"] / [unit, 1] == pytest.approx(np.tile([1, 4.5], (3, 1)), 0.02)
