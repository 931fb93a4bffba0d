"""Runs that could be taken for converged, or for diverged, and are not."""

import subprocess
import sys

import numpy as np
import pytest
from support import PATIENCE, either_way, guarded_runs, sobol

import reachstudy
from reachstudy.engine.outcome import Status

BOWL = {"minimize": "(x1 - 1)^2 + (x2 - 2)^2"}


@pytest.mark.parametrize(
    ("table", "optimum"),
    [
        (BOWL, [1, 2]),
        (BOWL | {"constraints": "x1 == x2"}, [1.5, 1.5]),
        ({"minimize": "x1 + x2", "constraints": "x1*x2 >= 1", "lower": 0}, [1, 1]),
        ({"minimize": "x1*log(x1) + x2*log(x2)", "lower": 0}, [1 / np.e] * 2),
        ({"minimize": "1/x1 + x1 + 4/x2 + x2", "lower": 0}, [1, 2]),
    ],
)
@either_way
def test_a_start_that_is_0_but_for_rounding(table, optimum, derivatives):
    points = [[tiny, other] for tiny in (1e-12, 1e-17, 1e-30) for other in (2 * tiny, 0.6)]
    found = guarded_runs(
        table | {"variables": 2}, {"kind": "points", "points": points}, derivatives
    )
    assert (found["status"] == Status.CONVERGED).all()
    assert found["x"] == pytest.approx(np.tile(optimum, (6, 1)), 1e-4)


def test_a_model_in_small_units_is_not_tried_at_0():
    def model(x):
        assert x[0] != 0
        return (x[0] / 1e-12 - 3) ** 2

    run = reachstudy.solve({"function": model, "start": [1e-12]})
    assert (run.status, run.x) == ("converged", pytest.approx([3e-12], 1e-4, 0))


@either_way
def test_small_variables_that_are_tied_to_each_other_are_still_sized(derivatives):
    table = {"minimize": "(x1 - 1)^2 + (x2 - 2)^2 + (1e9*x3 - 1)^2", "constraints": "x1 == x2"}
    run = reachstudy.solve(table, start=[1e-17, 1e-17, 3e-9], derivatives=derivatives)
    assert (run.status, run.x) == ("converged", pytest.approx([1.5, 1.5, 1e-9], 1e-4, 0))


@either_way
def test_a_constraint_that_is_met_exactly_is_no_such_tie(derivatives):
    table = {"minimize": "x3", "constraints": "x1^2 - x1 + (1e9*x2)^2 <= x3 + 1", "lower": -2}
    run = reachstudy.solve(table, start=[1e-18, 1e-9, 1], derivatives=derivatives)
    assert (run.status, run.objective) == ("converged", pytest.approx(-1.25))


@either_way
def test_a_constraint_in_small_units_is_not_met_by_anothers_scale(derivatives):
    constraints = ["1e-9*(3*x1 - 2*x2^2) == 7e-9", "1e5*(4*x1 - x3^2) == 11e5"]
    table = {"minimize": "4*x1^2 + 2*x2^2 + 2*x3^2 - 33*x1 + 16*x2 - 24*x3", "variables": 3}
    found = guarded_runs(table | {"constraints": constraints}, sobol(64, -4e-7, 4e-7), derivatives)
    x1, x2, _ = found["x"][found["status"] == Status.CONVERGED].T
    assert len(x1) > 48 and 3 * x1 - 2 * x2**2 == pytest.approx(7)


def test_multipliers_that_run_away_excuse_no_stop():
    table = {"minimize": "(x2 - 1)^2", "constraints": ["x1^2 == 0", "x1^3 == 0"], "variables": 2}
    found = guarded_runs(table, sobol(64, -0.5, 1.5), "exact")
    x2 = found["x"][found["status"] == Status.CONVERGED, 1]
    assert len(x2) == 64 and x2 == pytest.approx(1, 1e-4)


@pytest.mark.parametrize("kink", ["min(x1, 0)", "min(0, x1)"])
@pytest.mark.parametrize("start", [[0, 0], [1, 0], [0, 1]])
def test_one_pieces_optimum_on_a_kink_is_not_enough(start, kink):
    run = reachstudy.solve({"minimize": f"x1^2 + {kink} + x2^2", "start": start})
    assert (run.status, run.objective) == ("converged", pytest.approx(-1 / 4))


@either_way
def test_a_kick_has_time_to_leave_a_saddle(derivatives):
    """Two equal rates fit as one decay does, and parting them gains only in the second order."""
    data = np.exp(-0.7 * np.arange(7)) + np.exp(-0.9 * np.arange(7))
    squares = " + ".join(f"({y} - exp(-{t}*x1) - exp(-{t}*x2))^2" for t, y in enumerate(data))
    table = {"minimize": "x3", "constraints": [f"{squares} <= x3", "x1 <= x2"], "variables": 3}
    found = guarded_runs(table | {"lower": 0}, sobol(64, 0, 20), derivatives)
    x = found["x"][(found["status"] == Status.CONVERGED) & (found["x"][:, 1] < 10)]
    assert len(x) > 32 and (x[:, 2] < 1e-8).all()


def test_no_run_converges_in_the_step_that_leaves_a_shared_scale():
    constraints = ["1e-6*(8*x1 + 14*x2 + 7*x3) == 56e-6", "2e7*(x1^2 + x2^2 + x3^2) == 50e7"]
    table = {"minimize": "-x1^2 - 2*x2^2 - x3^2 - x1*(x2 + x3)", "constraints": constraints}
    starts = sobol(256, [0, 500, 1], [1e-3, 3000, 3])
    found = guarded_runs(table | {"variables": 3, "lower": 0}, starts, "exact")
    x = found["x"][found["status"] == Status.CONVERGED]
    assert len(x) and x @ [8, 14, 7] == pytest.approx(56)


def test_restarts_leave_a_trap_that_every_point_near_a_bad_start_leads_to():
    constraints = ["8*x1 + 14*x2 + 7*x3 == 56", "x1^2 + x2^2 + x3^2 == 25"]
    table = {"minimize": "-x1^2 - 2*x2^2 - x3^2 - x1*(x2 + x3)", "constraints": constraints}
    starts = sobol(64, [0, 500, 1], [1e-3, 3000, 3])
    found = guarded_runs(table | {"variables": 3, "lower": 0}, starts, "exact")
    assert (found["status"] == Status.CONVERGED).all()
    assert found["x"] @ [8, 14, 7] == pytest.approx(56)


def test_a_run_ends_though_its_curvature_overflows():
    """In a process of its own, since nothing can interrupt a loop in machine code."""
    table = {"minimize": "x1 + x2 + 1e305*(x1 - 1)*(x2 - 1)", "constraints": "x1 + x2 <= 9"}
    table |= {"start": [1, 1], "lower": 0, "upper": 2}
    words = [sys.executable, "-c", f"import reachstudy; print(reachstudy.solve({table}).objective)"]
    assert float(subprocess.check_output(words, timeout=PATIENCE)) < -1e300


def test_a_constraint_that_comes_to_have_no_price_hides_no_saddle():
    table = {"minimize": "x1 - x2^2", "constraints": ["x1 >= 0", "x1 + x2 >= 0"], "upper": 4}
    points = [[k / 8, -k / 8] for k in range(1, 4)]
    found = guarded_runs(table | {"variables": 2}, {"kind": "points", "points": points})
    assert found["objective"] == pytest.approx(-16)


@either_way
@pytest.mark.parametrize("limit", ["x2^2 <= -1", "1e-9*(1 + 1/(1 + x2^2)) <= 0"])
def test_an_infeasible_problem_is_not_called_unbounded(limit, derivatives):
    table = {"minimize": "x1", "constraints": limit, "variables": 2}
    found = guarded_runs(table, sobol(8, -3, 3), derivatives)
    assert (found["status"] == Status.CYCLE_LIMIT).all()
    assert found["violation"] == pytest.approx(1 if "-1" in limit else 1e-9, 1e-3, 0)


@either_way
def test_a_fall_that_the_constraints_would_take_back_is_no_divergence(derivatives):
    limits = [f"exp(x1^2/1000 + (x2 {sign} 1)^2) <= x3" for sign in "+-"]
    table = {"minimize": "x3", "constraints": limits, "variables": 3}
    found = guarded_runs(table, sobol(16, [-790, -12, 1], [-700, -8, 20]), derivatives)
    assert not (found["status"] == Status.DIVERGED).any()
    assert found["objective"][found["status"] == Status.CONVERGED] == pytest.approx(np.e)


def test_multipliers_from_far_behind_make_no_vertex_an_optimum():
    table = {"minimize": "0.2*x3 - 0.8*x1", "constraints": ["x2 >= exp(x1)", "x3 >= exp(x2)"]}
    table |= {"variables": 3, "lower": 0, "upper": [100, 100, 10]}
    found = guarded_runs(table, sobol(256, [8, 80, 0], [10, 90, 1e-9]), "differences")
    ends = found["objective"][found["status"] == Status.CONVERGED]
    assert len(ends) > 250 and ends == pytest.approx(0.5181632741)


def test_a_faint_curvature_along_the_constraints_still_limits_the_step():
    """Or it stalls in the flat valley at its optimum, and may restart towards a worse one."""
    table = {"minimize": "(x1 - x2)^2 + (x3 - 1)^2 + (x4 - 1)^4 + (x5 - 1)^6"}
    table["constraints"] = ["x1^2*x4 + sin(x4 - x5) == 1", "x2 + x3^4*x4^2 == 2"]
    table["start"] = [0.7071, 1.75, 0.5, 2, 2]
    found = guarded_runs(table, {"kind": "sobol", "count": 256, "radius": 0.5}, "exact")
    assert (found["status"] == Status.CONVERGED).all() and found["objective"].max() < 1e-12


@pytest.mark.parametrize("limit", ["(x1 - x2)^2 == 0", "(x1 - x2)^2 <= 0"])
def test_by_differences_a_vanishing_gradient_hides_no_slope(limit):
    table = {"minimize": "(x1 - 1)^2 + (x2 - 3)^2 + (x3 - 2)^2", "constraints": limit}
    found = guarded_runs(table | {"variables": 3}, sobol(32, -4, 5), "differences")
    ends = found["objective"][found["status"] == Status.CONVERGED]
    assert len(ends) > 24 and ends == pytest.approx(2, abs=1e-3)


@either_way
def test_a_load_that_is_lost_in_the_rounding_makes_no_truss_unbounded(derivatives):
    limits = ["x1 + x2 <= 1", "x1*x3 + x2*(x3 - x4) == 0", "x2*(x4 - x3) == 1"]
    table = {"minimize": "x4", "constraints": limits, "lower": [0, 0, -np.inf, -np.inf]}
    found = guarded_runs(table, sobol(32, [0, 0, -100, -100], [30, 30, 100, 100]), derivatives)
    assert not (found["status"] == Status.DIVERGED).any()
    assert found["objective"][found["status"] == Status.CONVERGED] == pytest.approx(4)


@either_way
@pytest.mark.parametrize("limits", [["x1 - x2 == 1e-9"], ["x1 - x2 == 1", "x1 >= 1e9"]])
def test_a_fall_is_believed_where_the_constants_still_show(limits, derivatives):
    found = guarded_runs({"minimize": "-x1", "constraints": limits}, sobol(4), derivatives)
    assert (found["status"] == Status.DIVERGED).all() and (found["violation"] < 0.1).all()


@pytest.mark.parametrize(
    ("table", "optimum"),
    [
        ({"variables": 1, "minimize": "x1 + sin(x1)"}, -1 - np.sin(1)),
        ({"variables": 2, "minimize": "x1 + sin(x2)", "constraints": "x1 == x2"}, -1 - np.sin(1)),
        ({"variables": 2, "minimize": "x1 + sin(x1) + (x2 - 1)^2/1e6"}, -1 - np.sin(1)),
    ],
)
@either_way
def test_an_inflection_that_summed_steps_land_on_is_no_optimum(table, optimum, derivatives):
    found = guarded_runs(table | {"lower": -1}, sobol(64, lower=4, upper=8), derivatives)
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"] == pytest.approx(optimum)


def test_variables_that_run_off_along_a_constraint_to_a_limit_have_not_diverged():
    table = {"variables": 3, "minimize": "3 + x3", "lower": [-np.inf, -np.inf, 0]}
    table["constraints"] = ["x1 + x2 == 1", "x3^4*x1 >= 1"]
    found = guarded_runs(table, sobol(16, lower=0.5, upper=3))
    assert (found["status"] != Status.DIVERGED).all()
    assert found["objective"] == pytest.approx(3, abs=0.01)


def test_restarts_that_find_no_defined_point_do_not_hide_why_a_run_ended():
    def model(x):
        if abs(x - 1).max() > 0.3:
            return np.nan, [], [np.nan]
        return x.sum(), [], [-1 - ((x - 1) ** 2).sum()]

    table = {"function": model, "start": [1.0] * 8}
    run = reachstudy.solve(table, derivatives="differences")
    assert (run.status, run.violation) == ("cycle_limit", pytest.approx(1))
    assert "found no feasible point" in run.message


def test_a_roots_infinite_slope_does_not_bias_the_other_variables():
    run = reachstudy.solve({"minimize": "sqrt(x1) + (x2 - 1)^2", "lower": 0}, start=[0.7, 1.3])
    assert (run.status, run.x) == ("converged", pytest.approx([0, 1], 1e-10))


@pytest.mark.parametrize("stiff", ["1e9*x3", "1e9*(x3 - 2)^2"])
@either_way
def test_a_steep_term_at_rest_does_not_stop_steps_along_a_curve(stiff, derivatives):
    table = {"minimize": f"x1 + x2 + {stiff}", "constraints": "x1^2 + x2^2 == 2", "variables": 3}
    found = guarded_runs(table | {"lower": {"x3": 1}}, sobol(32, 1, 3), derivatives)
    assert (found["status"] == Status.CONVERGED).all()
    assert found["x"][:, :2] == pytest.approx(-np.ones((32, 2)), 0.02)
