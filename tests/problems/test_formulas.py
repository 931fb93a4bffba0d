import math

import numpy as np
import pytest

from reachstudy import InputError
from reachstudy.compiler.evaluator import FormulaEvaluator
from reachstudy.problems.table import build_problem

FUNCTIONS = "exp expm1 log2 log1p sin cos tan asin acos atan sinh cosh tanh erf asinh atanh"


def values(objective, constraints=(), variables=("x", "y"), at=(3.0, 0.5)):
    table = {"maximize": objective, "constraints": list(constraints), "variables": list(variables)}
    return FormulaEvaluator(build_problem("p", table), np.empty((0, 1))).at(0)(at)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 + x**2 + x²", 27),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x^-2 + x⁻²", 2 / 9),
        ("x^y + x^0 + 2^-y", 3**0.5 + 1 + 2**-0.5),
        ("x - y - 1", 1.5),
        ("x / y / 2", 3),
        ("1 − x × y", -0.5),
        ("ln(x) + log10(1e3) + π", math.log(3) + 3 + math.pi),
        ("min(x, y, 1) + max(x, 7) + abs(-x)", 10.5),
        ("atan2(y, x) + hypot(x, 4) + sqrt(x)", math.atan2(0.5, 3) + 5 + math.sqrt(3)),
        ("x\n  + .5e1", 8),
        ("7", 7),
    ],
)
def test_values(text, expected):
    assert values(text) == [pytest.approx(expected, rel=1e-15)]


@pytest.mark.parametrize("name", FUNCTIONS.split())
def test_functions_are_the_maths_librarys(name):
    assert values(f"{name}(y)") == [getattr(math, name)(0.5)]


@pytest.mark.parametrize("text", ["min(1, sqrt(-x))", "max(sqrt(-x), 1)", "(-x)^y"])
def test_undefined_stays_undefined(text):
    assert math.isnan(values(text)[0])


def test_constraints_come_as_equalities_then_inequalities():
    found = values("x", ["1 <= x + y <= 3", "x = 2", "x ≥ 10", "y ≤ 1", "x > y"])
    assert found[1:] == [1, 2.5, -0.5, -7, 0.5, 2.5]


def test_names_that_python_or_we_would_otherwise_take():
    assert values(
        "lambda + 2*e\u0301 + e + x₁", (), ("lambda", "é", "e", "x1"), (1, 10, 100, 1000)
    ) == [1121]


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("y + 2x", 6, "write \\* to multiply"),
        ("x + z", 5, "unknown name 'z'"),
        ("sqr(x)", 1, "did you mean 'sqrt'"),
        ("(x + 1", 7, "add '\\)'"),
        ("x + ", 5, "expected a number"),
        ("sin(x, y)", 1, "one argument"),
        ("9^9^9^9", 4, "limit"),
        ("x / (1/0)", 7, "undefined"),
        ("x <= 1", 3, "under 'constraints'"),
        ("1,5 * x", 2, "cannot stand here"),
    ],
)
def test_errors_point_at_the_place(text, column, words):
    with pytest.raises(InputError, match=words) as error:
        values(text)
    assert str(error.value).splitlines()[-2:] == [f"    {text}", f"    {' ' * (column - 1)}^"]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('pathlib').Path('MARK').touch()",
        "open('MARK', 'w')",
        "x.__class__",
        "x[0]",
        "(lambda: 1)()",
        "exec(x)",
        "x if y else 1",
    ],
)
def test_python_is_refused_and_nothing_runs(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        values(text)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text", ["(" * 101 + "x" + ")" * 101, "-" * 5000 + "x", "x+" * 10_001 + "x"]
)
def test_beyond_the_limits(text):
    with pytest.raises(InputError, match="limit"):
        values(text)


def test_just_within_the_limits():
    assert values("abs(" * 100 + "x" + ")" * 100) == [3]
    assert values("x+" * 2000 + "x") == [6003]
