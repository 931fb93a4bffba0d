"""Functions that jump: price breaks, fixed charges, and a large number for a failure."""

import math
import sys

import numpy as np
import pytest
from support import examined, guarded_runs, jitter, sobol

import reachstudy
from reachstudy.engine.outcome import Status

BOX = {"variables": 2, "lower": 0, "upper": 1e6}
BEST = 2 * math.sqrt(8)  # of x1 + 2 x2 with x1 x2 >= 4


def failing(value, unit=1.0, factor=1.0, noise=0.0):
    def model(x):
        a, b = x[0] / unit, x[1] / unit
        return value if a * b < 4 else factor * (a + 2 * b + noise * jitter(x))

    return model


def solved(table, start, **options):
    run = reachstudy.solve(table, start=start, **options)
    assert run.status == "converged", run.message
    return run


@pytest.mark.parametrize("value", [20.0, 1e10, sys.float_info.max])
def test_a_large_number_for_a_failure_is_an_edge(value):
    assert solved(BOX | {"function": failing(value)}, [5, 3]).objective == pytest.approx(BEST)


@pytest.mark.parametrize(("unit", "factor"), [(1e-9, 1e9), (1e9, 1e-9)])
def test_a_jump_in_any_units(unit, factor):
    table = {"variables": 2, "lower": 0, "function": failing(1e3 * factor, unit, factor)}
    assert solved(table, [5 * unit, 3 * unit]).objective / factor == pytest.approx(BEST)


def test_a_jump_under_noise():
    run = solved(BOX | {"function": failing(1e10, noise=1e-8)}, [5, 3])
    assert run.objective == pytest.approx(BEST, abs=1e-5)


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
def test_a_small_surcharge_is_followed(derivatives):
    table = {"variables": 2, "minimize": "(x1 - 1)^2 + (x2 - 1)^2 + where(x1 + x2 < 2.5, 0.2, 0)"}
    assert solved(table, [1.15, 1.36], derivatives=derivatives).objective == pytest.approx(0.125)


def test_a_constraint_that_only_says_yes_or_no():
    table = {"variables": 2, "minimize": "(x1 - 3)^2 + (x2 - 3)^2"}
    run = solved(table | {"constraints": ["where(x1 + 2*x2 < 6, 1, -1) >= 0"]}, [1, 1])
    assert run.x == pytest.approx([2.4, 1.8], abs=1e-6)


def test_a_fit_whose_residuals_are_large_for_a_failure():
    def residuals(x):
        return np.full(2, 1e6) if x[0] + x[1] < 4 else np.array([x[0] - 1, 2 * (x[1] - 1)])

    run = solved(BOX | {"function": residuals, "residuals": True}, [5, 3])
    assert run.x == pytest.approx([2.6, 1.4], abs=1e-5)


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
def test_thresholds_are_met_exactly_and_cheaply(derivatives):
    objective = "where(min(x1, x2 - 1.5) < 0, 1e10, x1 + x2^2 + (x3 - 1)^2)"
    found = guarded_runs({"variables": 3, "minimize": objective}, sobol(8, 2, 5), derivatives)
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"] == pytest.approx(2.25, abs=1e-12)
    assert found["evaluations"].max() < 1000


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
def test_a_fixed_charge_keeps_a_variable_at_0(derivatives):
    table = BOX | {"minimize": "where(x1 > 0, 40, 0) + (x1 - 3)^2 + (x2 - x1 - 2)^2"}
    assert solved(table, [0, 1], derivatives=derivatives).x == pytest.approx([0, 2], abs=1e-6)


def test_a_threshold_holds_only_where_the_model_jumps():
    table = {"variables": 2, "minimize": "where(max(x1, x2) < 2, 1e6, (x1 - 1)^2 + (x2 - 4)^2/999)"}
    assert solved(table, [2.0001, -0.5]).x == pytest.approx([1, 4], abs=1e-6)


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
def test_a_jump_is_climbed_to_meet_a_constraint(derivatives):
    table = {"variables": 1, "minimize": "where(x1 < 2, 5e3, 0) + x1", "lower": 1}
    run = solved(table | {"constraints": ["x1^2 <= 3"]}, [2.0001], derivatives=derivatives)
    assert run.x == pytest.approx([1])


def test_a_start_on_top_of_a_failure_finds_its_way_down():
    table = BOX | {"function": lambda x: 1e10 if min(x) < 2 else (x[0] - 5) ** 2 + (x[1] - 4) ** 2}
    assert solved(table, [1, 0.5]).x == pytest.approx([5, 4])


def valley(x):
    return 1 + 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_failures_at_odd_points_are_stepped_over():
    table = BOX | {"function": lambda x: 1e10 if jitter(x) > 0.9 else valley(x)}
    found = guarded_runs(table, sobol(8, 0.3, 3), "differences")
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("start", [[0, 0], [2, 3], [0.5, 2.5]])
def test_a_start_that_is_such_a_point(start):
    def model(x):
        return 1e10 if list(x) == start or jitter(x) > 0.7 else valley(x)

    assert solved(BOX | {"function": model}, start).objective == pytest.approx(1, abs=1e-8)


def test_the_small_jumps_of_an_adaptive_solver_are_noise():
    jump = 1e-4
    table = BOX | {"function": lambda x: valley(x) + jump * (211 * sum(x) % 1)}
    found = guarded_runs(table, sobol(8, 0.3, 3), "differences")
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"] == pytest.approx(1, abs=16 * jump)
    assert found["evaluations"].mean() < 1000


def test_the_answer_at_a_corner_of_two_steps_is_strict_and_says_where_they_are():
    def cost(x):
        return 30 * math.ceil(x[0] / 10) + 20 * math.ceil(x[1] / 7) + 4e4 / x[0] / x[1]

    answer = examined({"variables": ["a", "b"], "lower": 1, "function": cost}, [60, 21])
    assert (answer.optimality[0], answer.x[0].tolist()) == ("strict", [60, 21])
    assert "jumps just above a = 60 and just above b = 21" in answer.remarks[0]


@pytest.mark.parametrize(
    "model", [{"function": failing(1e10)}, {"minimize": "where(x1*x2 < 4, 1e10, x1 + 2*x2)"}]
)
def test_the_answer_on_a_slanted_jump_is_strict_with_a_size_of_its_own(model):
    answer = examined(BOX | model, [2.5, 1.6000001])
    assert (answer.optimality[0], answer.objective[0]) == ("strict", pytest.approx(BEST))
    assert 1 < answer.size[0] < 4 * BEST
    assert "state it as a constraint" in answer.remarks[0]


def test_an_answer_clear_of_a_jump_has_no_remark():
    answer = examined(BOX | {"minimize": "where(x1 < 2, 1e10, abs(x1 - 3) + (x2 - 1)^2)"}, [3, 1])
    assert (answer.optimality[0], answer.remarks[0]) == ("strict", "")
