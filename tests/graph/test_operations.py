"""Every back end against the emulator, and the emulator against NumPy and SciPy."""

import itertools
import math

import numpy as np
import pytest
from scipy import special

from reachstudy.compiler.functions import Function, compiled
from reachstudy.graph.graph import Builder
from reachstudy.graph.operations import OPERATIONS
from reachstudy.problems.table import build_problem

EDGES = [0.0, 1.0, 2.0, 0.5, 3.0, 1 + 2**-52, 1 - 2**-53, 5e-324, 1e-300, 171.0, 1000.0, 1e308]
EDGES = [*EDGES, *(-value for value in EDGES), math.inf, -math.inf, math.nan]
THEIRS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "negate": np.negative}
THEIRS |= {"<": np.less, "<=": np.less_equal, "==": np.equal, "min": np.minimum, "max": np.maximum}
THEIRS |= {name: getattr(special, name) for name in ("erf", "erfc", "gamma", "xlogy")}
THEIRS |= {"lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x))}
NOBODYS = np.empty((0, 1))


def arguments(name):
    arity = len(OPERATIONS[name].slopes)
    generator = np.random.default_rng(list(name.encode()))
    drawn = generator.normal(size=(arity, 400)) * 10.0 ** generator.integers(-3, 3, (arity, 400))
    edges = np.array(list(itertools.product(EDGES[:: 1 + (arity > 2)], repeat=arity))).T
    return np.hstack([edges, drawn])


def in_lanes(graph, x):
    """Interpreted, which must be the same as compiled."""
    function, runs = Function(graph, len(x), 0), np.zeros(x.shape[1], int)
    interpreted = function(x, NOBODYS, runs)
    function.compile()
    assert_same(interpreted, function(x, NOBODYS, runs))
    return interpreted[0]


def assert_same(found, expected, ulps=0):
    np.testing.assert_allclose(found, expected, rtol=ulps * 2.0**-52, atol=0)
    is_number = ~np.isnan(expected)
    assert (np.signbit(found) == np.signbit(expected))[is_number].all()


@pytest.mark.parametrize("name", OPERATIONS)
@np.errstate(all="ignore")
def test_back_ends_agree_with_the_emulator(name):
    x, builder = arguments(name), Builder()
    emulated = np.array([OPERATIONS[name].on_floats(*point) for point in x.T.tolist()])
    graph = builder.graph(
        [builder.apply(name, *(builder.input("variable", k) for k in range(len(x))))]
    )
    assert_same(graph.evaluate(x[:0], x)[0], emulated)
    assert_same(in_lanes(graph, x), emulated, ulps=name == "hypot")


@pytest.mark.parametrize("name", sorted(OPERATIONS.keys() - {"times", "held"}))
@np.errstate(all="ignore")
def test_the_emulator_is_numpys(name):
    x = arguments(name)
    if name == "lgamma":  # SciPy's overflows below 1e-308, and is inexact beside its root at 1
        x = x[:, (abs(x[0]) != 5e-324) & ~(abs(x[0] - 1) < 1e-9)]
    emulated = [OPERATIONS[name].on_floats(*point) for point in x.T.tolist()]
    theirs = (THEIRS.get(name) or getattr(np, name))(*x) * 1.0
    np.testing.assert_allclose(emulated, theirs, rtol=1e-11, atol=1e-300)


@pytest.mark.parametrize("exponent", [-16, -3, -2, -1, 1, 2, 3, 16])
@np.errstate(all="ignore")
def test_whole_powers_are_pows_but_for_the_last_bits(exponent):
    x, builder = arguments("exp"), Builder()
    graph = builder.graph(
        [builder.apply("pow", builder.input("variable", 0), builder.number(exponent))]
    )
    assert_same(in_lanes(graph, x), graph.evaluate(x[:0], x)[0], ulps=abs(exponent))


@pytest.mark.parametrize(
    ("text", "at", "expected"),
    [
        ("atan(sinh(p))", -1000, -math.pi / 2),
        ("p^-1", 0, math.inf),
        ("log1p(p)", -1, -math.inf),
        ("atanh(p)", 1, math.inf),
        ("gamma(p)", 5, 24),
    ],
)
def test_a_bound_and_an_objective_agree(text, at, expected):
    table = {"variables": 1, "minimize": text, "upper": text}
    problem, case = build_problem("p", table, parameters={"p": float}), np.array([[1.0 * at]])
    assert problem.box(case)[1].item() == expected
    assert compiled(problem.graph, 1, 1)(case, case, np.zeros(1, int)).item() == expected
