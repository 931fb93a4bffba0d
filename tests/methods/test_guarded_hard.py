"""Units, kinks, edges and flat starts."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog
from support import case, guarded_runs, outcomes, sobol

import reachstudy
from reachstudy.engine.outcome import Status
from reachstudy.methods.batch import solve_batch
from reachstudy.methods.registry import build_method

HARD = "micron-can faint-peak line-in-metres picofarad ad-budget-1e9 turnover-cap min-constraint"
HARD += " abs-equality sqrt-edge entropy-from-edge origin-volume math-domain"


@pytest.mark.parametrize("name", HARD.split())
@pytest.mark.slow
def test_users_cases(name):
    study = case(name)
    (table,) = study["problem"].values()
    for start in study.get("starts", {}).get("points", [table["start"]]):
        run = reachstudy.solve(table, start=start)
        assert (run.status, run.objective) == (
            "converged",
            pytest.approx(table["optimum"], rel=1e-5, abs=0),
        )


@pytest.mark.slow
def test_a_constraint_that_is_also_the_edge_of_the_domain_stops_no_run_early():
    (table,) = case("sqrt-edge")["problem"].values()
    for start in np.random.default_rng(0).uniform(-0.7, 0.7, (8, 2)):
        run = reachstudy.solve(table, start=start)
        assert (run.status, run.objective) == ("converged", pytest.approx(-(8**0.5), rel=1e-6))


def test_an_l1_fit_is_the_linear_programs_and_does_not_depend_on_its_batch():
    generator = np.random.default_rng(0)
    t, y = generator.normal(size=(2, 9))
    rows = np.column_stack([t, np.ones(9)])
    exact = linprog(
        [0, 0] + [1] * 9,
        np.block([[rows, -np.eye(9)], [-rows, -np.eye(9)]]),
        [*y, *-y],
        bounds=(None, None),
    )
    table = {"variables": 2, "data": {"t": t, "y": y}, "minimize": "sum(abs(x1*t + x2 - y))"}
    batch, found = outcomes(
        {"problem": {"p": table}, "schemes": "guarded", "starts": sobol(6, -3, 3)}
    )
    runs = found["guarded"].runs
    assert runs["objective"] == pytest.approx(exact.fun, rel=1e-6)
    for run in range(6):
        (alone,) = solve_batch(batch[run : run + 1], [build_method("guarded")])
        assert alone.runs["x"].tobytes() == runs["x"][run].tobytes()


@pytest.mark.parametrize(("a", "b"), [(1e-9, 1e9), (1e9, 1e9), (1e-9, 1e-9)])
def test_units_change_almost_nothing(a, b):
    def solved(a, b):
        table = {
            "minimize": f"{b}*(exp(x1/{a}) + (x2/{b} - 2)^4)",
            "constraints": f"{a}*(x1/{a}*x2/{b} - 1) >= 0",
        }
        return reachstudy.solve(table, start=[3 * a, 2.5 * b])

    plain, scaled = solved(1, 1), solved(a, b)
    assert scaled.x / [a, b] == pytest.approx(plain.x, rel=1e-5)
    assert (scaled.status, scaled.cycles) == ("converged", pytest.approx(plain.cycles, abs=1))


def test_a_variable_of_6e9_that_matters_to_1e3():
    run = reachstudy.solve(
        {"maximize": "exp(-((x1 - 6e9)/1e3)^2 - (x2 - 1)^2)", "start": [6e9 + 700, 0.5]}
    )
    assert (run.status, run.objective) == ("converged", pytest.approx(1, abs=1e-7))


@pytest.mark.parametrize("cycles", [1, 2, 3])
def test_it_never_ends_worse_than_a_feasible_start(cycles):
    table = {"minimize": "x1 + x2", "constraints": "x1^4 + exp(x2^2) <= 3", "start": [0.5, 0.5]}
    run = reachstudy.solve(table, max_cycles=cycles)
    assert run.violation < 1e-6
    assert run.objective <= 1


def test_domain_errors_are_undefined_points_even_at_the_start():
    calls = []

    def model(x):
        calls.append(1)
        return x[0] - math.log(x[0]), [], [x[0] - 2]

    run = reachstudy.solve(model, start=[0])
    assert (run.status, run.x[0], run.evaluations) == ("converged", pytest.approx(2), len(calls))
    assert "undefined by ValueError" in run.message
    assert reachstudy.solve(lambda x: int("a"), start=[0]).status == "error"


def ends_of(table, count):
    starts = {"kind": "sobol", "count": count}
    _, found = outcomes({"problem": {"p": table}, "schemes": "guarded", "starts": starts})
    runs = found["guarded"].runs
    return runs["objective"], runs["status"] == Status.CONVERGED


HS40 = {
    "minimize": "-x1*x2*x3*x4",
    "constraints": ["x1^3 + x2^2 == 1", "x1^2*x4 == x3", "x4^2 == x2"],
    "lower": -2,
    "upper": 2,
}
CUBIC = {"minimize": "(x1 - 2)^3 + (x2 - 1)^2", "lower": -1, "upper": 5}
RIPPLED = {"minimize": "(x1 - 1)^2 + (x2 - 2)^2 + 1e-8*sin(1e12*x1*x2)", "lower": -3, "upper": 6}


@pytest.mark.parametrize(("table", "optimum"), [(CUBIC, -27), (HS40, -0.25), (RIPPLED, 0)])
def test_it_stops_neither_at_an_inflection_nor_in_a_ripple(table, optimum):
    objective, is_converged = ends_of(table, 512)
    assert is_converged.mean() > 7 / 8
    assert objective[is_converged] == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_it_stops_at_the_flat_optimum_of_a_quartic(unit):
    table = {"minimize": f"{unit}*((x1/{unit})^4 + (x2 - 1)^4)"}
    objective, is_converged = ends_of(table | {"lower": [-unit, -1], "upper": [2 * unit, 2]}, 64)
    assert is_converged.all()
    assert objective.max() < 1e-9 * unit


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_it_does_not_stop_on_a_constraint_that_binds_at_no_price(unit):
    table = {"minimize": f"-x1 + x2/{unit}*(1 - x1) - (x2/{unit})^2/4"}
    table |= {"constraints": ["x2 >= 0", "x1 <= 1"], "lower": [-3, -3 * unit], "upper": [3, unit]}
    objective, is_converged = ends_of(table, 64)
    assert is_converged.all()
    assert objective == pytest.approx(-1.25)


def test_it_leaves_a_saddle_along_a_narrow_ridge():
    table = {"minimize": "-x1 + 8*x2*(1 - x1) - x2^2/8 + x3^2", "lower": [-3, -3, -1]}
    table |= {"constraints": ["x2 >= x3^2", "x1 + x3^2 <= 1"], "upper": [3, 1, 1]}
    objective, is_converged = ends_of(table, 64)
    assert is_converged.all()
    assert objective == pytest.approx(-1.125)


def test_a_large_constraint_is_met_to_its_last_bits():
    table = {"maximize": "1e5*(x1*(7*x2 - 5*x3 + 3) - 20)", "lower": [0, 1.2, 0.6]}
    table |= {"constraints": "1e5*x1*(x2 + 2*x3 - 1) <= 3.3e5", "upper": [1000, 2.4, 2]}
    starts = {"kind": "sobol", "count": 256}
    _, found = outcomes({"problem": {"p": table}, "schemes": "guarded", "starts": starts})
    assert found["guarded"].runs["violation"].max() < 1e-9 * 3.3e5


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
@pytest.mark.parametrize(("constant", "unit"), [(0, 1), (1e9, 1e-9), (1e-9, 1e9)])
def test_equations_with_a_constant_objective(constant, unit, derivatives):
    equations = [f"(x1/{unit})^2 + x2^2 == 25", f"x1/{unit}*x2 == 12"]
    table = {"minimize": str(constant), "constraints": equations, "start": [2 * unit, 1]}
    run = reachstudy.solve(table, derivatives=derivatives)
    assert (run.status, run.x / [unit, 1]) == ("converged", pytest.approx([4, 3]))


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
@pytest.mark.parametrize("bound", [1e-9, 0.01, -1])
def test_a_minimax_whose_bound_starts_far_too_low(bound, derivatives):
    pieces = [f"exp((x1 - {c})^2 + 3*x2^2 + x3^2) <= x4" for c in (2.5, -2.5)]
    table = {"minimize": "x4", "constraints": pieces, "start": [0.2, 0.2, 0.2, bound]}
    run = reachstudy.solve(table, derivatives=derivatives)
    assert (run.status, run.objective) == ("converged", pytest.approx(math.exp(6.25)))


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
@pytest.mark.parametrize("tiny", [1e-15, 1e-9, 1e-6])
@pytest.mark.parametrize("upper", [math.inf, 1e6])
def test_a_start_of_nearly_0_excuses_no_false_stop(upper, tiny, derivatives):
    table = {"minimize": "(x1 - 2*x2)^2 + (x3 - 1)^2", "constraints": "x1 + x2 + x3 == 4"}
    table |= {"lower": 0, "upper": upper, "start": [tiny, 1.3, 0.7]}
    run = reachstudy.solve(table, derivatives=derivatives)
    assert (run.status, run.x) == ("converged", pytest.approx([2, 1, 1]))


def test_a_run_that_goes_to_and_fro_in_a_trap_restarts():
    constraints = [
        "0.85*x3/x4 + 0.42*x1 + 1.36*x2^0.6 + 0.23*x4*x2 == 3.036",
        "0.22*x1/x4 - 0.31*x3^2 + 4.07*(x2 - x5)^2 + 0.8*x2^0.6 == 26.457",
        "3.04*sin(x3) - 0.22*x1 + 1.9*x2^0.6 <= 4.336",
    ]
    table = {"minimize": "4*sin(x3) + x5/x3", "constraints": constraints, "variables": 5}
    found = guarded_runs(table | {"lower": 0.1, "upper": 5}, sobol(256, 0.1, 4))
    assert found["steps"].max() < 1000
