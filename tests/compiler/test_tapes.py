"""Interpreted and compiled, against NumPy."""

import numpy as np
import pytest

from reachstudy.compiler.functions import Function
from reachstudy.compiler.interpreter import interpreter
from reachstudy.compiler.residuals import Residuals
from reachstudy.graph.squares import squares_in
from reachstudy.graph.symbols import Algebra
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study

T, X = np.linspace(0.1, 2, 150), np.random.default_rng(0).uniform(1, 2, (2, 70))
RUNS, NONE = np.arange(70), np.empty((0, 70))


def graph_of(objective, *constraints):
    table = {"start": [1, 1], "data": {"t": T}, "minimize": objective}
    study = {"schemes": "guarded", "problem": {"p": table | {"constraints": list(constraints)}}}
    (backlog,) = plan(load_study(study))
    return backlog.shape.problem.graph


def test_loops_over_rows_give_the_same_bits_before_and_after_compiling():
    graph = graph_of("sum((x1*t - mean(t*x2))^2)", "max(x1/t) >= x2", "x1 >= 0", "x1 >= 0")
    function = Function(graph, 2, 0)
    interpreted = function(X, NONE, RUNS)
    squares = np.square(X[0] * T[:, None] - T.mean() * X[1]).sum(axis=0)
    assert interpreted == pytest.approx(np.array([squares, X[0] / T[0] - X[1], X[0], X[0]]))
    function.compile()
    assert function(X, NONE, RUNS).tobytes() == interpreted.tobytes()


def test_a_function_is_compiled_only_when_it_has_been_called_often():
    function = Function(graph_of("sum((x1*t - x2)^2)"), 2, 0)
    function(X, NONE, RUNS)
    assert function._kernel is interpreter()
    for _ in range(5000):
        function(X, NONE, RUNS)
    assert function._kernel is not interpreter()


def test_the_jacobian_of_residuals_with_and_without_rows():
    (objective,) = Algebra().symbols(
        graph_of("sum((x1*exp(x2*t))^2) + (x1*x2)^2 + sum((x2 - t)^2)")
    )
    found = Residuals(squares_in(objective).residuals, 2, 0)(X, NONE, RUNS)
    for (a, b), own in zip(X.T, found, strict=True):
        curve = np.exp(b * T)
        blocks = [curve, a * T * curve, a * curve], [[b], [a], [a * b]], [0 * T, T / T, b - T]
        expected = np.hstack(blocks)
        assert own @ own.T == pytest.approx(expected @ expected.T)  # in any order
