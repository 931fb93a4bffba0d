"""Optima on the edge of a formula's domain, and poles that could pass for optima."""

import numpy as np
import pytest
from support import guarded_runs, outcomes, sobol, studied

from reachstudy.engine.outcome import Status

ROOT = {"variables": 1, "minimize": "exp(x1 - 10)/2 + sqrt(2*x1 - 1.7)"}
STRICT = {
    "root": (ROOT, 0.85),
    "curved": (
        {"variables": 1, "minimize": "sqrt(x1^4 + 2*x1 - 5) + x1"},
        np.roots([1, 0, 0, 2, -5]).real.max(),
    ),
    "open": ({"variables": 1, "minimize": "exp(x1) + sin(x1)/x1", "lower": 0}, 0),
}
POLES = {
    "at-0": {"variables": 2, "minimize": "x2/x1 + x2^2"},
    "off-0": {"variables": 2, "minimize": "(x2^2 + 1)/(0.1 - x1) + x2"},
    "on-a-bound": {"variables": 2, "minimize": "log(x2) + (x1 - 1)^2 + x2^2", "lower": 0},
    "of-squares": {"variables": 1, "minimize": "log(x1^2)"},
}


def answers(client, folder, problems):
    box = {"lower": -5, "upper": 5}
    problems = {name: box | table for name, table in problems.items()}
    results = studied(folder, None, problem=problems, starts=sobol(8, 0.5, 3), client=client)
    return {name: results.answers(name) for name in problems}


def test_an_optimum_on_an_edge_is_verified(client, tmp_path):
    problems = {name: table | {"lower": 0} for name, (table, _) in STRICT.items()}
    for name, answer in answers(client, tmp_path, problems).items():
        assert answer.optimality[0] == "strict", name
        assert answer.x[0] == pytest.approx([STRICT[name][1]], abs=1e-6), name


def test_a_group_of_variables_at_the_tip_of_a_cone_is_strict(client, tmp_path):
    objective = "(x1 + x2 - 0.5)^2 + (x3 - x1 - 2)^2 + 4*sqrt(x1^2 + x2^2)"
    answer = answers(client, tmp_path, {"p": {"variables": 3, "minimize": objective}})["p"]
    assert (answer.optimality[0], answer.x[0]) == ("strict", pytest.approx([0, 0, 2], abs=1e-6))


def test_a_pole_is_no_optimum_and_nothing_runs_off_to_it(client, tmp_path):
    for name, answer in answers(client, tmp_path, POLES).items():
        assert answer.optimality[0] == "unbounded", name
        assert "towards the edge of its domain" in answer.remarks[0], name


def test_no_run_converges_beside_a_pole():
    found = guarded_runs(POLES["off-0"] | {"lower": -5, "upper": 5}, sobol(32, 0.5, 3))
    assert not (found["status"] == Status.CONVERGED).any()


def test_an_optimum_far_below_the_start_is_no_pole():
    table = {"variables": 3, "minimize": "log(x1/1e-9)^2 + (x2 - 1)^4", "lower": 0}
    found = guarded_runs(table, sobol(16, [1e8, 0, 0], [1e9, 3, 1]))
    assert (found["status"] == Status.CONVERGED).all()
    assert found["x"][:, 0] == pytest.approx(np.full(16, 1e-9))


def test_what_is_huge_in_a_box_is_not_called_unbounded(client, tmp_path):
    table = {"variables": 1, "maximize": "exp(x1)", "upper": 400}
    answer = answers(client, tmp_path, {"p": table})["p"]
    assert answer.optimality[0] == "unverified"
    assert "use its logarithm" in answer.remarks[0]


def test_a_budget_that_ends_during_a_safeguard_proves_nothing():
    study = {"problem": {"p": ROOT | {"start": [2]}}, "schemes": "guarded"}
    whole = outcomes(study)[1]["guarded"].runs
    assert (whole["status"][0], whole["x"][0, 0]) == (Status.CONVERGED, pytest.approx(0.85))
    for budget in np.linspace(0.1, 0.99, 12) * whole["evaluations"][0]:
        found = outcomes(study | {"max_evaluations": int(budget)})[1]["guarded"].runs
        assert found["status"][0] == Status.EVALUATION_LIMIT


@pytest.mark.parametrize(
    ("objective", "least"), [("x1^0.01 + (x2 - 1)^2", 0), ("((x1 - 1)^0.01 + 1)^2 + (x2 - 1)^2", 1)]
)
def test_a_small_power_is_no_logarithm(objective, least):
    runs = guarded_runs({"minimize": objective}, sobol(4, 1.1, 5))
    assert (runs["status"] == Status.CONVERGED).all()
    assert runs["objective"] == pytest.approx([least] * 4, abs=1e-12)


def test_a_sum_of_squares_is_never_unbounded():
    t = np.linspace(0.1, 4, 20)
    table = {"variables": 2, "data": {"t": t, "y": -1 - t / 10}}
    runs = guarded_runs(table | {"fit": "y ~ x2*(t - 2) + (t/x1)^-0.03"}, sobol(4, 0.1, 5))
    assert not (runs["status"] == Status.DIVERGED).any()
    assert runs["objective"] == pytest.approx(
        [np.linalg.lstsq(t[:, None] - 2, -1 - t / 10)[1][0]] * 4
    )


def test_a_ridge_along_a_kink_is_told_from_a_point(client, tmp_path):
    ridges = {
        "arc": {"minimize": "1 + abs(x1^2 + x2^2 - 4)"},
        "line": {"function": lambda x: 1 + abs(x[0] + x[1] - 4)},
        "dead-zone": {"function": lambda x: max(abs(x[0] - 2) - 1, 0) + (x[1] - 1) ** 2},
    }
    point = {"function": lambda x: max(x[0] + x[1], x[0] - x[1], 2 - x[0])}
    problems = {name: table | {"variables": 2} for name, table in (ridges | {"p": point}).items()}
    found = answers(client, tmp_path, problems)
    assert {name: answer.optimality[0] for name, answer in found.items()} == {
        name: "not unique" if name in ridges else "strict" for name in problems
    }
    assert found["arc"].is_loose.all() and found["line"].is_loose.all()
    assert "determined" not in found["line"].remarks[0]
