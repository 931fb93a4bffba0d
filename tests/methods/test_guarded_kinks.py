"""Optima where several smooth pieces meet."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from support import either_way, guarded_runs, outcomes, sobol

from reachstudy.engine.outcome import Status
from reachstudy.methods.batch import solve_batch
from reachstudy.methods.registry import build_method

_RANDOM = np.random.default_rng(3)
ROWS, N = 40, 6
A = _RANDOM.normal(size=(ROWS, N)).round(3)
Y = (A @ _RANDOM.normal(size=N) + _RANDOM.standard_t(2, ROWS)).round(3)
MISSES = [
    " + ".join(f"({a})*x{k + 1}" for k, a in enumerate(row)) + f" - ({y})"
    for row, y in zip(A, Y, strict=True)
]


def solved(objective, count, derivatives="exact", variables=N):
    study = {"problem": {"p": {"minimize": objective, "variables": variables}}}
    study |= {"schemes": "guarded", "derivatives": derivatives, "starts": sobol(count, -5, 5)}
    batch, found = outcomes(study)
    return batch, found["guarded"].runs


DEVIATIONS = " + ".join(f"abs({miss})" for miss in MISSES)


def least_deviations():
    each = np.eye(ROWS)
    rows, costs = np.block([[A, -each], [-A, -each]]), np.append(np.zeros(N), np.ones(ROWS))
    return linprog(costs, rows, np.append(Y, -Y), bounds=(None, None)).fun


@pytest.mark.parametrize("derivatives", ["exact", "differences"])
def test_least_absolute_deviations_agree_with_a_linear_program(derivatives):
    _, runs = solved(DEVIATIONS, 8, derivatives)
    objectives = runs["objective"][runs["status"] == Status.CONVERGED]
    assert len(objectives) > 4 and objectives == pytest.approx(least_deviations(), 1e-5)


def test_kinks_that_pass_for_noise_from_afar_do_not_keep_the_sizes_large():
    starts = 1e5 * np.array([[-4, 4, -7, -13, -22, -8], [-6, -1, 0, 11, -5, 6]])
    table = {"minimize": DEVIATIONS, "variables": N}
    runs = guarded_runs(table, {"points": starts.tolist()}, "differences")
    assert (runs["status"] == Status.CONVERGED).all()
    assert runs["objective"] == pytest.approx(least_deviations(), 1e-5)


def test_a_lasso_converges_where_its_conditions_hold():
    _, runs = solved(" + ".join(f"({miss})^2" for miss in MISSES) + " + 40*sum(abs(x))", 16)
    assert (runs["status"] == Status.CONVERGED).all()
    x = runs["x"]
    pulls, is_zero = 2 * (Y - x @ A.T) @ A, abs(x) < 1e-9
    assert is_zero.any() and (abs(pulls[is_zero]) < 40).all()
    assert pulls[~is_zero] == pytest.approx(40 * np.sign(x[~is_zero]), 1e-4)


def test_a_cut_from_afar_feigns_no_optimum_on_a_curved_kink():
    """Nesterov's Chebyshev-Rosenbrock function has no other stationary point."""
    objective = "abs(x1 - 1)/4 + abs(x2 - 2*x1^2 + 1) + abs(x3 - 2*x2^2 + 1)"
    _, runs = solved(objective, 6, variables=3)
    objectives = runs["objective"][runs["status"] == Status.CONVERGED]
    assert len(objectives) and (objectives < 1e-6).all()


def test_a_run_among_kinks_does_not_depend_on_its_neighbours():
    objective = " + ".join(f"abs({miss})" for miss in MISSES[:12]) + " + sum(x^2)"
    batch, together = solved(objective, 4, "differences")
    method = replace(build_method("guarded"), derivatives="differences")
    for run in range(4):
        (alone,) = solve_batch(batch[run : run + 1], [method])
        assert alone.runs["x"][0].tolist() == together["x"][run].tolist()


def test_by_differences_a_lasso_that_keeps_nothing_converges_at_0():
    """A second difference across its kinks is huge, and must not excuse the gains that are left."""
    objective = "(x1 - 0.4)^2 + (x1 + 2*x2 + 0.3)^2 + 14 + 6*sum(abs(x))"
    _, runs = solved(objective, 8, "differences", variables=2)
    assert (runs["status"] == Status.CONVERGED).all()
    assert runs["objective"] == pytest.approx(14.25, 1e-7)


@pytest.mark.parametrize(
    ("objective", "least"),
    [
        ("10*(x1 + x3) + 1.7*abs(x2)", -60),
        ("5.1*abs(x1 - 0.5)", 0),
        ("0.1*abs(x1) + x2^2", 0),
        ("abs(abs(x1) + x2) + min(abs(x3) - 3, -2)", -3),
        ("max(abs(x1), x2*(x2 - 5)) + x2 + x3", -3),
    ],
)
def test_a_run_that_lands_on_its_kink_converges(objective, least):
    table = {"variables": 3, "minimize": objective, "lower": -3, "upper": 3}
    found = guarded_runs(table, sobol(32, -3, 3))
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"].min() == pytest.approx(least, abs=1e-9)


def test_a_cut_from_afar_feigns_no_kink():
    """The pieces meet where -30 x1 = (x1 + 5)(x1 - 5)."""
    objective = "max(10*x1*x3, (x1 + x2 + 2)*(x1 - 5)) + min(x1, x3)"
    table = {"variables": 3, "minimize": objective, "lower": -3, "upper": 3}
    found = guarded_runs(table, sobol(16, [0.5, 1, -3], [1.5, 3, -1]))
    assert (found["status"] == Status.CONVERGED).all()
    assert found["x"] == pytest.approx(np.tile([250**0.5 - 15, 3, -3], (16, 1)), abs=1e-8)


@pytest.mark.parametrize("names", [("x1", "x2"), ("x2", "x1")])
@pytest.mark.parametrize("tie", ["min(x1, x2)", "min(x2, x1)"])
def test_a_corner_that_only_one_piece_is_pressed_into(names, tie):
    first, second = names
    objective = f"{first} + {second}*({second} - 10) + 11*{tie}"
    table = {"variables": 2, "minimize": objective, "lower": 0, "upper": 10}
    found = guarded_runs(table, {"kind": "points", "points": [[0, 0]]})
    assert (found["status"][0], found["objective"][0]) == (Status.CONVERGED, pytest.approx(-25))


@pytest.mark.parametrize("margin", [0, 0.005])
def test_by_differences_many_kinks_pass_neither_for_noise_nor_for_an_optimum(margin):
    t = np.linspace(0.25, 5, 30)
    y, each = 1 + 2 * t + t * t / 2 + 0.01 * np.sin(50 * t * t), np.eye(len(t))
    powers, costs = np.vander(t, 3), np.append(np.zeros(3), np.ones(len(t)))
    rows, bounds = np.block([[powers, -each], [-powers, -each]]), [(0, None)] * len(costs)
    least = linprog(costs, rows, np.append(y, -y) + margin, bounds=bounds).fun
    miss = "abs(x1*t^2 + x2*t + x3 - y)"
    table = {"minimize": f"sum(where({miss} > {margin}, {miss} - {margin}, 0))"}
    runs = guarded_runs(table | {"data": {"t": t, "y": y}}, sobol(12, [0] * 3, 3), "differences")
    objectives = runs["objective"][runs["status"] == Status.CONVERGED]
    assert len(objectives) > 9 and objectives == pytest.approx(least, 1e-4)


# A heavy point holds the depot; and no coefficient of a group pays for its penalty.
TIPS = {
    "3*sqrt((x1 - 1)^2 + (x2 - 1)^2) + hypot(x1 - 4, x2 - 5) + hypot(x1 - 1, x2 - 3)": [1, 1, 2],
    "(x1 + x2 - 0.5)^2 + (x1 - x2)^2 + 4*sqrt(x1^2 + x2^2)": [0, 0, 2],
}


@pytest.mark.parametrize("objective", TIPS)
def test_the_tip_of_a_cone_is_an_optimum_whatever_its_neighbours(objective):
    batch, runs = solved(f"{objective} + (x3 - 2)^2", 8, variables=3)
    assert (runs["status"] == Status.CONVERGED).all()
    assert runs["x"] == pytest.approx(np.tile(TIPS[objective], (8, 1)), abs=1e-4)
    for run in range(3):
        (alone,) = solve_batch(batch[run : run + 1], [build_method("guarded")])
        assert alone.runs["x"][0].tolist() == runs["x"][run].tolist()


def test_a_start_on_a_tip_that_is_no_optimum_leaves_it():
    table = {"minimize": "sqrt(x1^2 + x2^2) + (x1 + 3)^2 + (x2 - 4)^2"}
    runs = guarded_runs(table, {"points": [[0, 0]]})
    assert (runs["status"][0], runs["x"][0]) == (Status.CONVERGED, pytest.approx([-2.7, 3.6], 1e-4))


@either_way
@pytest.mark.parametrize("output", ["min(a, b/2, 2*c)", "(a^0.25*(b/2)^0.5*(2*c)^0.25)"])
@pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1, 1e9)])
def test_inputs_that_only_pay_together_are_not_left_at_0(derivatives, output, units):
    """A unit of output costs 4 at best, and each input alone gives none."""
    define = {name: f"x{k + 1}/{units[k]}" for k, name in enumerate("abc")}
    table = {"variables": 3, "define": define, "lower": 0, "upper": [1e3 * u for u in units]}
    table["maximize"] = f"5*{output} - {output}^2 - a - b - 2*c"
    runs = guarded_runs(table, {"points": [[0, 0, 0], [units[0], 0, 0]]}, derivatives)
    assert (runs["status"] == Status.CONVERGED).all()
    assert runs["objective"] == pytest.approx([1 / 4, 1 / 4], 1e-4)


@either_way
@pytest.mark.parametrize("units", [(1e9, 1), (1e-9, 1e-9), (1e5, 1e-9)])
@pytest.mark.parametrize("box", [{}, {"lower": 0}])
def test_an_optimum_on_kinks_from_starts_that_are_wrong_by_powers_of_ten(derivatives, units, box):
    table = {"variables": 2, "define": {"a": f"x1/{units[0]}", "b": f"x2/{units[1]}"}}
    table["minimize"] = "3*abs(a - 2*b + 1) + abs(a + b - 5) + 1"
    runs = guarded_runs(table | box, {"points": [[1, 1], [0, 0]]}, derivatives)
    assert (runs["status"] == Status.CONVERGED).all()
    assert runs["x"] / units == pytest.approx(np.tile([3, 2], (2, 1)), 1e-4)
