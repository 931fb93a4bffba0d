"""Derivatives against CasADi's and SymPy's, which share no code with ours."""

import math

import casadi
import numpy as np
import pytest
import sympy

from reachstudy.compiler.derivatives import Derivatives
from reachstudy.graph import derivatives
from reachstudy.graph.derivatives import expand, switches
from reachstudy.graph.graph import Builder
from reachstudy.graph.operations import NAMED, OPERATIONS
from reachstudy.graph.squares import roots_of, squares_in
from reachstudy.graph.symbols import Algebra
from reachstudy.problems.table import build_problem, library

CASADI = {
    **{name: OPERATIONS[name].in_llvm for name in ("+", "-", "*", "/", "negate")},
    **{
        name: getattr(casadi, name) for name in ["exp", "log", "sin", "cos", "tanh", "atan", "sqrt"]
    },
    **{"pow": casadi.power, "min": casadi.fmin, "max": casadi.fmax, "abs": casadi.fabs},
    **{"<": casadi.lt, "where": casadi.if_else, "atan2": casadi.atan2, "erf": casadi.erf},
}


def graph_of(text, variables=("x", "y"), parameters=(), **columns):
    table = {"variables": list(variables), "minimize": text}
    columns = {name: np.array(values, float) for name, values in columns.items()}
    return build_problem(
        "p", table, parameters=dict.fromkeys(parameters, float), columns=columns
    ).graph


def ours(graph, x, parameters=(), weights=None):
    """The gradients, and the Lagrangian's Hessian, in the variables and then the parameters."""
    n, functions = len(x) + len(parameters), len(graph.outputs)
    expansion = expand(graph, len(x), parameters=len(parameters), curved=graph)
    given = x, np.ones(functions) if weights is None else weights, parameters
    function = Derivatives(expansion, len(x), functions, len(parameters))
    entries = function(*(np.array(v, float).reshape(-1, 1) for v in given), np.zeros(1, int))
    (matrix,) = expansion.as_matrices(entries, (functions + n, n))
    return matrix[:functions], matrix[functions:] + np.tril(matrix[functions:], -1).T


def casadis(graph, x, parameters, weights):
    inputs, values = casadi.SX.sym("z", len(x) + len(parameters)), []
    for name, *given in graph.nodes:
        if name in ("number", "column"):
            values.append(casadi.SX(given[0] if name == "number" else graph.columns[given[0]]))
        elif name in ("variable", "parameter"):
            values.append(inputs[given[0] + len(x) * (name == "parameter")])
        elif name.startswith("over"):
            values.append(values[given[0]])
            for row in casadi.vertsplit(values[given[1]]):
                values[-1] = CASADI[name[5:]](values[-1], row)
        else:
            values.append(CASADI[name](*(values[k] for k in given)))
    outputs = casadi.vertcat(*(values[k] for k in graph.outputs))
    wanted = [
        casadi.jacobian(outputs, inputs),
        casadi.hessian(casadi.dot(weights, outputs), inputs)[0],
    ]
    return [matrix.full() for matrix in casadi.Function("f", [inputs], wanted)([*x, *parameters])]


def random_graph(generator):
    builder = Builder()
    pool = [builder.input(kind, k) for kind in ("variable", "parameter") for k in range(3)]
    pool += [builder.column(generator.normal(size=4)), builder.number(1.5)]
    for _ in range(30):
        name, (a, b, c, d) = (
            generator.choice([*CASADI, "+", "*", "*"]),
            generator.choice(pool, 4).tolist(),
        )
        if name in ("log", "sqrt", "pow", "/", "atan2"):  # keep within the domain
            a = b = builder.apply("+", builder.apply("cos", a), builder.number(2))
        given = {"where": (builder.apply("<", d, builder.number(0.3)), a, b), "pow": (a, c)}
        given = given.get(name, (c, b) if len(OPERATIONS[name].slopes) > 1 else (a,))
        if name not in ("min", "max", "abs") or builder.nodes[c][0] == "+" != builder.nodes[b][0]:
            pool.append(builder.apply(str(name), *given))  # at a tie, CasADi takes the mean
        if builder.rows[pool[-1]] and generator.random() < 0.4:
            pool.append(builder.over_rows(str(generator.choice(["+", "*", "max"])), pool[-1]))
    return builder.graph([builder.over_rows("+", k) if builder.rows[k] else k for k in pool[-6:]])


def assert_as_casadis(graph, x, parameters, generator):
    weights = generator.normal(size=len(graph.outputs))
    pairs = zip(
        ours(graph, x, parameters, weights), casadis(graph, x, parameters, weights), strict=True
    )
    for found, expected in pairs:
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-12 * (1 + abs(expected).max()))


@pytest.mark.parametrize("seed", range(40))
def test_random_graphs(seed, monkeypatch):
    if seed % 2:  # a column at a time
        monkeypatch.setattr(derivatives, "_MOST_NODES", -(10**6))
    generator = np.random.default_rng(seed)
    assert_as_casadis(random_graph(generator), *generator.uniform(-1, 1, (2, 3)), generator)


@pytest.mark.parametrize("name", library())
def test_built_in_problems(name):
    problem, generator = build_problem(name, library()[name]), np.random.default_rng(0)
    x = np.array(problem.start.constants) + generator.uniform(0.01, 0.1, len(problem.variables))
    assert_as_casadis(problem.graph, x, (), generator)


@pytest.mark.parametrize("name", sorted(NAMED.keys() - {"where", "min", "max"}))
def test_each_function(name):
    x, y = sympy.symbols("x y", real=True)
    theirs = {"lgamma": sympy.log(abs(sympy.gamma(x))).subs(abs(sympy.gamma(x)), sympy.gamma(x))}
    theirs |= {
        "abs": sympy.sqrt(x * x + 0.0, evaluate=False),
        "pow": x**y,
        "xlogy": x * sympy.log(y),
    }
    theirs |= {
        "expm1": sympy.exp(x) - 1,
        "log1p": sympy.log(1 + x),
        "hypot": sympy.sqrt(x * x + y * y),
    }
    theirs |= {"log2": sympy.log(x, 2), "log10": sympy.log(x, 10), "atan2": sympy.atan2(x, y)}
    formula = theirs[name] if name in theirs else getattr(sympy, name)(x)
    graph = graph_of(f"{name}({'x, y' if NAMED[name] > 1 else 'x'})")
    for at in {"acosh": [1.7], "gamma": [0.3, -2.4, 25], "lgamma": [1e-3, -2.4, 1e6]}.get(
        name, [0.3]
    ):
        point = {x: sympy.Float(at, 30), y: sympy.Float(1.25, 30)}
        gradient, hessian = ours(graph, [at, 1.25])
        assert gradient[0] == pytest.approx(
            [float(formula.diff(v).subs(point)) for v in point], rel=1e-13
        )
        expected = np.array(sympy.hessian(formula, (x, y)).subs(point), float)
        assert hessian == pytest.approx(expected, rel=1e-12, abs=1e-25)


@pytest.mark.parametrize(
    ("text", "at", "slope", "curvature"),
    [
        ("where(x > 0, sqrt(x), x^2)", -3, -6, 2),
        ("where(x < 0, x^3, log(x)*sqrt(x))", -1, 3, -6),
        ("max(x^2, where(x > 0, 1/x, -1))", 0, 0, 2),
        ("min(x^2, 5 - x) + abs(x - 4)", 3, -2, 0),
        ("sqrt(x)", 0, math.inf, -math.inf),
        ("xlogy(x, x)", 0, -math.inf, math.inf),
        ("x*log(x)", 0, -math.inf, math.inf),
        ("prod(x - t)", 1, -1, 0),
        ("prod(x - u)", 1, 0, -2),
    ],
)
def test_pieces_and_edges(text, at, slope, curvature):
    gradient, hessian = ours(graph_of(text, "x", t=[0, 1, 2], u=[1, 1, 2]), [at])
    assert (gradient.item(), hessian.item()) == (slope, curvature)


def test_switches_say_which_pieces_meet():
    names, distances = switches(graph_of("abs(x - 1) + max(x, y) + max(t*y)", t=[1, 2, 3]))
    assert names == ["abs", "max", "max"]
    points = np.array([[1.0, 3.0], [3.0, 0.0]])
    assert distances.evaluate(points[:0], points).T.tolist() == [[0, 2, 3], [2, 3, 0]]


def test_a_gradient_costs_a_few_evaluations_and_zeros_cost_nothing():
    names = [f"x{k}" for k in range(200)]
    chained = graph_of("exp(prod(x)) + norm(x)", names)
    assert expand(chained, 200).evaluations(chained) <= 4
    separable = graph_of("sum(exp(x))", names)
    assert len(expand(separable, 200, curved=separable).rows) == 400


def test_rows_do_not_grow_the_graph():
    graphs = [graph_of("sum((y*exp(-x*t) - t)^2)", t=np.arange(rows)) for rows in (3, 10**6)]
    assert len({len(expand(graph, 2, curved=graph).graph.nodes) for graph in graphs}) == 1


@pytest.mark.slow
def test_a_dense_hessian_of_200_variables_stays_small():
    graph, x = graph_of("log(sum(exp(x)))", [f"x{k}" for k in range(200)]), np.linspace(-1, 1, 200)
    assert len(expand(graph, 200, curved=graph).graph.nodes) < 10 * len(graph.nodes)
    shares = np.exp(x) / np.exp(x).sum()
    assert ours(graph, x)[1] == pytest.approx(np.diag(shares) - np.outer(shares, shares))


@pytest.mark.parametrize(
    "text",
    [
        "sum((t - x*t^y)^2)",
        "sqrt(mean((t - x*t^y)^2)) + 3",
        "norm(t - x*t^y)",
        "p*sum(t*(t - x*t^y)*(t - x*t^y))/2",
        "sum(abs(t - x*t^y)^2/t) + (x - 2)^2",
        "-(5 - log(dot(t - x*t^y, t - x*t^y)))",
        "norm(t - x*t^y)^2",
    ],
)
def test_a_sum_of_squares_however_it_is_typed(text):
    algebra = Algebra()
    squares = squares_in(algebra.symbols(graph_of(text, parameters="p", t=[1, 2, 4]))[0])
    own = sum(
        ((r * r).over("+") if r.rows else r * r for r in squares.residuals), algebra.symbol(0)
    )
    total, summed = algebra.graph_of([squares.total, own]).evaluate(
        np.ones((1, 1)) * 3, np.array([[0.5], [2.0]])
    )
    assert summed == pytest.approx(total)
    assert total > 0


@pytest.mark.parametrize(
    "text", ["x^2 - y^2", "x^2 + y", "(x^2 + y^2 - 1)^4", "-norm(x)", "x*y", "p*norm(x)"]
)
def test_what_is_no_sum_of_squares(text):
    assert (
        squares_in(Algebra().symbols(graph_of(text, "xy" if "y" in text else "ab", "p"))[0]) is None
    )


@pytest.mark.parametrize(
    ("text", "sign", "count"),
    [("(x - y)^2 - 0", 1, 1), ("0 - (x^2 + 2*y^2)", -1, 2), ("x^2 - 1", 1, 0), ("x^2", -1, 0)],
)
def test_squares_that_must_be_zero(text, sign, count):
    assert len(roots_of(Algebra().symbols(graph_of(text))[0], sign)) == count


def test_a_sum_over_pairs_of_points_keeps_a_cheap_hessian():
    def distance(i, j):
        return " + ".join(f"(x{3 * i + k} - x{3 * j + k})^2" for k in (1, 2, 3))

    energy = " + ".join(f"1/sqrt({distance(i, j)})" for i in range(20) for j in range(i))
    graph = build_problem("p", {"variables": 60, "minimize": energy}).graph
    assert expand(graph, 60, curved=graph, roundings=True).evaluations(graph) < 25
