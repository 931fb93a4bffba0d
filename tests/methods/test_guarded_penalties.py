"""Limits that are typed as large penalties, whose kinks dwarf the rest of the objective."""

import pytest
from support import either_way, examined, guarded_runs, sobol

import reachstudy
from reachstudy.engine.outcome import Status

COST = "1 + (x1 - 1)^2 + 2*(x2 - 1)^2 + (x3 - 2)^2"
BEST = 5 / 3  # with x1 + x2 at 3


def penalised(penalty, factor=1):
    return {"variables": 3, "minimize": f"{factor}*({COST} + {penalty})"}


@pytest.mark.parametrize(
    ("penalty", "derivatives", "factor"),
    [
        ("1e6*abs(x1*x2 - 2)", "exact", 1e-9),
        ("1e6*abs(x1*x2 - 2)", "differences", 1),
        ("1e9*max(0, 2 - x1*x2)", "differences", 1e9),
    ],
)
def test_no_run_converges_at_just_any_point_along_it(penalty, derivatives, factor):
    limit = {"constraints": ["x1*x2 == 2"]}
    best = reachstudy.solve(penalised(0) | limit, start=[2, 1, 1]).objective
    found = guarded_runs(penalised(penalty, factor), sobol(2, 1, 4), derivatives)
    converged = found["objective"][found["status"] == Status.CONVERGED]
    assert converged / factor == pytest.approx(best, rel=1e-3)


def test_a_run_and_its_answer_name_the_cure():
    table = penalised("1e9*abs(x1*x2 - 2)")
    run = reachstudy.solve(table, start=[4, 0.5, 1])
    answer = examined(table, run.x)
    assert (run.status, answer.optimality[0]) == ("cycle_limit", "unverified")
    assert "state its limit as a constraint" in run.message
    assert "state its limit as a constraint" in answer.remarks[0]


@either_way
def test_an_objective_that_is_0_along_its_kinks_is_no_penalty(derivatives):
    table = {"variables": 3, "minimize": "abs(x1^2 + x2^2 - 2) + abs(x3 - x1)"}
    found = guarded_runs(table, sobol(4, 0.2, 3), derivatives)
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"].max() < 1e-12


def test_the_penalty_neither_hides_a_strict_optimum_nor_sets_the_size():
    def cost(x):
        return 1 + (x[0] - 1) ** 2 + 2 * (x[1] - 1) ** 2 + 1e6 * abs(3 - x[0] - x[1])

    answer = examined({"variables": 2, "function": cost}, [1.6, 1.4])
    assert (answer.optimality[0], answer.remarks[0]) == ("strict", "")
    assert answer.objective[0] == pytest.approx(BEST, rel=1e-4)
    assert answer.size[0] < 11 * BEST


def test_a_level_floor_is_not_unique():
    answer = examined({"variables": 2, "minimize": "1 + 1e6*abs(3 - x1 - x2)"}, [1.6, 1.4])
    assert answer.optimality[0] == "not unique"


def test_an_answer_under_a_far_larger_penalty_has_a_remark():
    answer = examined(penalised("1e10*max(0, 3 - x1 - x2)"), [5 / 3, 4 / 3, 2])
    assert (answer.optimality[0], answer.objective[0]) == ("strict", pytest.approx(BEST))
    assert "If that is a penalty" in answer.remarks[0]
