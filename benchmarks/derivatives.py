"""Building exact derivatives, beside CasADi: python benchmarks/derivatives.py"""

import operator
import time
from typing import Any

import casadi
import numpy as np
from common import heading, show

from reachstudy.compiler.derivatives import Derivatives
from reachstudy.graph.derivatives import expand
from reachstudy.problems.problem import Problem
from reachstudy.problems.table import build_problem

POINTS = 256
OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
OPERATORS |= {"negate": operator.neg, "pow": operator.pow}


def chain(n: int) -> dict[str, Any]:
    """A chain of curved terms and constraints, and one constraint on all the variables."""
    links = [f"(x{k} - x{k + 1}^2)^2 + exp(-x{k}*x{k + 1})" for k in range(1, n)]
    rows = [f"x{k}*x{k + 1} + sin(x{k + 2}) >= 1" for k in range(1, n - 1, 2)]
    return {
        "variables": n,
        "minimize": " + ".join(links),
        "constraints": [*rows, f"sum(x^2) == {n}"],
    }


def in_casadi(problem: Problem) -> tuple[Any, Any]:
    """The variables, and the objective followed by the constraints."""
    assert problem.graph
    x, values = casadi.SX.sym("x", len(problem.variables)), []
    for name, *given in problem.graph.nodes:
        if name in ("number", "variable"):
            values.append(given[0] if name == "number" else x[given[0]])
        else:
            rule = OPERATORS.get(name) or getattr(casadi, name)
            values.append(rule(*(values[k] for k in given)))
    return x, casadi.vertcat(*(values[k] for k in problem.graph.outputs))


def timed(work: Any) -> tuple[float, Any]:
    began, result = time.process_time(), work()
    return time.process_time() - began, result


def compare(n: int) -> None:
    problem = build_problem("chain", chain(n))
    graph, m = problem.graph, problem.functions
    assert graph
    built, expansion = timed(lambda: expand(graph, n, curved=graph))
    taped, ours = timed(lambda: Derivatives(expansion, n, m, 0))

    def casadis() -> Any:
        (x, functions), weights = in_casadi(problem), casadi.SX.sym("w", m)
        hessian = casadi.tril(casadi.hessian(casadi.dot(weights, functions), x)[0])
        return casadi.Function("d", [x, weights], [casadi.jacobian(functions, x), hessian])

    rival, theirs = timed(casadis)
    x, weights = np.random.default_rng(0).uniform(1, 2, (n, POINTS)), np.ones((m, POINTS))

    def call() -> float:
        return timed(lambda: ours(x, weights, np.empty((0, POINTS)), np.arange(POINTS)))[0] / POINTS

    interpreted, (compiling, _), compiled = call(), timed(ours.function.compile), call()
    batch = theirs.map(POINTS)
    their_call = timed(lambda: batch(x, weights))[0] / POINTS
    label = f"{n} variables: {built + taped:.3f} s to build, {compiling:.3f} to compile"
    show(f"{label}; CasADi {rival:.3f}", f"{(built + taped) / rival:.0f} times")
    label = f"  µs for a point: {1e6 * interpreted:.1f}, compiled {1e6 * compiled:.1f}"
    show(f"{label}; CasADi {1e6 * their_call:.1f}", f"{compiled / their_call:.2f} times")
    objective = graph.select(slice(1))
    show("  a gradient's charge", f"{expand(objective, n).evaluations(objective)} evaluations")


if __name__ == "__main__":
    heading("The Jacobian and the Lagrangian's Hessian")
    first = build_problem("chain", chain(3)).graph  # loads LLVM
    Derivatives(expand(first, 3), 3, 0, 0).function.compile()
    for count in (10, 50, 200):
        compare(count)
