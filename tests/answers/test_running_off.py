"""Problems with no finite optimum. Only some of them are without bound, and none is infeasible."""

import numpy as np
import pytest
from support import either_way, sobol, studied

SLOWING = {
    "reciprocal": {"variables": 1, "minimize": "1/x1", "lower": 1e-9},
    "stiffness": {"variables": 1, "minimize": "1e9/x1^3", "lower": 1e-9},
    "faint-power": {"variables": 1, "maximize": "-3 - x1^-0.05", "lower": 1e-9},
    "hyperbola": {"variables": 2, "minimize": "x2", "constraints": "x1*x2 >= 1", "lower": 0},
}
ENDLESS = {
    "logarithm": {"variables": 1, "minimize": "100 - log(x1)", "lower": 0},
    "root": {"variables": 2, "maximize": "x2", "constraints": "x2^2 <= x1"},
}


@either_way
def test_only_a_fall_that_keeps_up_is_without_bound(client, tmp_path, derivatives):
    starts = sobol(2, lower=0.5, upper=3)
    problems = SLOWING | ENDLESS
    results = studied(
        tmp_path, None, problem=problems, starts=starts, derivatives=derivatives, client=client
    )
    for name in problems:
        answer, runs = results.answers(name), results.runs().query("problem == @name")
        assert answer.optimality[0] == "unbounded", name
        assert ("without bound" in answer.remarks[0]) == (name in ENDLESS), name
        assert ("ever more slowly" in answer.remarks[0]) == (name in SLOWING), name
        assert set(runs["status"]) == {"diverged" if name in ENDLESS else "cycle_limit"}, name


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ({"minimize": "x2", "constraints": "x2 >= exp(-x1)"}, "no finite optimum"),
        ({"minimize": "(x2 - 1)^2 - atan(x1)"}, "only tends to -1.570796 as x1 runs off"),
    ],
)
def test_a_run_that_levels_off_far_out(client, tmp_path, table, said):
    answer = studied(tmp_path, table | {"variables": 2, "start": [1, 2]}, client=client).answers(
        "p"
    )
    assert answer.optimality[0] == "unbounded"
    assert said in answer.remarks[0]


def logistic(*rows):
    """Of two features, with a label of 1 or -1."""
    losses = (f"log(1 + exp({-label}*({a}*x1 + {b}*x2 + x3)))" for a, b, label in rows)
    return {"variables": 3, "minimize": " + ".join(losses), "start": [0.7, 1.3, 0.9]}


LEVEL = {
    "one-weight": {"minimize": "log(1 + exp(-x1)) + log(1 + exp(-2*x1))", "start": [0.7]},
    "underflow": {"minimize": "exp(x1)", "start": [0.7]},
    "separable": logistic((1, 2, 1), (2, 1, 1), (3, -1, 1), (-1, 0, -1), (0, -2, -1), (1, -1, -1)),
    "in-part": logistic((1, 1, 1), (2, 1, 1), (3, 0, 1), (-1, 0, -1), (0, 0, 1), (1, 0, -1)),
}


@pytest.mark.parametrize("box", [{}, {"lower": -1e6, "upper": 1e6}])
@either_way
def test_gains_that_are_lost_in_the_rounding_make_no_optimum(client, tmp_path, derivatives, box):
    mixed = logistic((1, 2, 1), (1, 2, -1), (3, -1, 1), (3, -1, -1), (0, 1, 1), (0, 1, -1))
    problems = {name: table | box for name, table in (LEVEL | {"mixed": mixed}).items()}
    results = studied(tmp_path, None, problem=problems, derivatives=derivatives, client=client)
    for name in LEVEL:
        assert "no finite optimum" in results.answers(name).remarks[0], name
    assert results.answers("mixed").optimality[0] == "strict"


@either_way
def test_a_variable_with_a_bound_does_not_run_off(client, tmp_path, derivatives):
    table = {"maximize": "x1", "upper": 1e25, "start": [1]}
    answer = studied(tmp_path, table, derivatives=derivatives, client=client).answers("p")
    assert (answer.optimality[0], answer.objective[0]) == ("strict", 1e25)


def test_a_penalty_that_is_met_has_not_run_off(client, tmp_path):
    table = {"function": lambda x: max(0, 5 - x[0]) ** 2, "start": [1]}
    answer = studied(tmp_path, table, client=client).answers("p")
    assert (answer.optimality[0], answer.objective[0]) == ("not unique", pytest.approx(0))


def test_a_variable_that_runs_off_while_another_follows(client, tmp_path):
    """The data curve upward, so the best saturating curve is a line, which none reaches."""
    t = np.linspace(0.25, 5, 20)
    y = 2 * t + 0.02 * t * t + 0.01 * np.sin(50 * t * t)
    valleys = {
        "formula": {"fit": "y ~ x1*(1 - exp(-x2*t))", "data": {"t": t, "y": y}},
        "function": {"function": lambda x: x[0] * np.tanh(x[1] * t) - y, "residuals": True},
        "constraint": {"minimize": "x2 + 1", "constraints": "x1*x2 == 1"},
    }
    ridges = {
        "in-parallel": {"minimize": "1 + (x1*x2/(x1 + x2) - 0.4)^2"},
        "to-a-bound": {"minimize": "1 + (x1*x2 - 2)^2", "upper": [1e9, 100]},
    }
    problems = {name: {"lower": 0, "start": [2, 1]} | p for name, p in (valleys | ridges).items()}
    results = studied(tmp_path, None, problem=problems, client=client)
    for name in problems:
        answer = results.answers(name)
        assert answer.optimality[0] == ("unbounded" if name in valleys else "not unique"), name
        assert ("as x1 runs off" in answer.remarks[0]) == (name in valleys), name


@either_way
def test_a_linear_fall_that_stalls_in_its_rounding_is_without_bound(client, tmp_path, derivatives):
    table = {"minimize": "x1 - 1.001*x2", "constraints": "x1 - x2 >= 1", "lower": 0}
    function = {"function": lambda x: (x[0] - 1.001 * x[1], [], [x[0] - x[1] - 1]), "lower": 0}
    table = (table if derivatives == "exact" else function) | {"variables": 2}
    answer = studied(tmp_path, table, starts=sobol(8, 0, 5), client=client).answers("p")
    assert "without bound" in answer.remarks[0]


def test_a_hinge_further_in_is_no_asymptote(client, tmp_path):
    hinges = {
        "squared": {"function": lambda x: 3 + max(0, 1 - x[0]) ** 2 + (x[1] - 1) ** 2},
        "linear": {"function": lambda x: max(0, 1 - x[0]) + (x[1] - 1) ** 2},
    }
    tail = {"minimize": "max(3 + exp(-x1), 1) + (x2 - 1)^2"}
    problems = {name: p | {"start": [4, 2]} for name, p in (hinges | {"tail": tail}).items()}
    results = studied(tmp_path, None, problem=problems, client=client)
    for name in problems:
        expected = "not unique" if name in hinges else "unbounded"
        assert results.answers(name).optimality[0] == expected, name
