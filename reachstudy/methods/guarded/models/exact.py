"""A problem's graph, with its exact derivatives."""

import math
from contextlib import suppress
from functools import cache, lru_cache

import numpy as np

from reachstudy.clock import preparing
from reachstudy.compiler.derivatives import Derivatives
from reachstudy.compiler.functions import compiled
from reachstudy.compiler.lanes import LANES, new_table, plain
from reachstudy.compiler.packs import new_matrix
from reachstudy.compiler.residuals import Residuals, TapedResiduals
from reachstudy.engine.cycles import Runs
from reachstudy.engine.state import Evaluator
from reachstudy.graph.chain_rule import ChainRule, TooLarge
from reachstudy.graph.derivatives import Expansion, expand, switches
from reachstudy.graph.graph import Graph
from reachstudy.graph.squares import roots_of, squares_in
from reachstudy.graph.symbols import Algebra, Symbol
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.scatter import inside
from reachstudy.methods.guarded.sqp.taped import Tapes
from reachstudy.methods.guarded.state import Pattern, State
from reachstudy.methods.guarded.tunables import LINEAR_REACH, NUDGES
from reachstudy.problems.problem import Problem


class Code:
    """A function of a sum of squares becomes that sum, and a square that must be 0 its root."""

    def __init__(
        self,
        graph: Graph,
        equalities: int,
        sign: float,
        n: int,
        parameters: int,
        is_distorted: bool,
        defined: tuple[tuple[int, int], ...],
    ) -> None:
        """`defined` has the variables to eliminate, each with the equality that gives it."""
        algebra = Algebra()
        self.defined = {k: _solved_for(k, algebra, graph.select([1 + v])) for k, v in defined}
        typed, *constraints = algebra.symbols(graph, self.defined)
        for _, v in defined:
            constraints[v] = algebra.symbol(0)
        own = objective = curved = -typed if sign > 0 else typed
        self.residuals, self.factored = None, None  # the same, if a factor is worth its cost
        if squares := squares_in(typed, -sign):
            with suppress(TooLarge):
                self.residuals = Residuals(squares.residuals, n, parameters)
                objective = curved = squares.total
                if not self.residuals.are_distances:
                    self.factored, curved = self.residuals, squares.beyond_gauss_newton
        rows = []  # whether it is an inequality, its owner, and its function
        for v, function in enumerate(constraints):
            roots = roots_of(function, -1) or roots_of(function, 1) * (v < equalities)
            rows += [(False, v, root) for root in roots] or [(v >= equalities, v, function)]
        rows.sort(key=lambda row: row[0])
        functions, reported = [objective, *(row[2] for row in rows)], [own, *constraints]
        is_same = [each.node for each in functions] == [each.node for each in reported]
        self.reported = 0 if is_same and not is_distorted else len(functions)
        self.owners = np.array([row[1] for row in rows], int)
        outputs = [*functions, *reported * bool(self.reported), *self.defined.values()]
        self.values = compiled(algebra.graph_of(outputs), n, parameters)
        self.graph = algebra.graph_of(functions)
        self.has_kinks, self.has_roots = bool(switches(self.graph)[0]), _has_roots(self.graph)

        curved_graph = algebra.graph_of([curved, *functions[1:]])
        self.derivatives = second_derivatives(self.graph, curved_graph, n, parameters)
        expansion, own_equalities = self.derivatives.expansion, sum(not row[0] for row in rows)
        self.pattern = _pattern(expansion, len(functions), n, own_equalities, self.has_kinks)
        self.cost = expansion.evaluations(graph)
        self.jacobian_cost = (
            math.ceil(self.factored.work / max(graph.work, 1)) if self.factored else 0
        )
        self.cost += self.jacobian_cost


def _has_roots(graph: Graph) -> bool:
    """At 0, a product of them may have the slopes of a constant."""
    powers = (graph.nodes[node[2]] for node in graph.nodes if node[0] == "pow")
    is_fractional = any(power[0] != "number" or power[1] % 1 for power in powers)
    return is_fractional or any(node[0] in ("sqrt", "cbrt") for node in graph.nodes)


@lru_cache(maxsize=64)
def second_derivatives(graph: Graph, curved: Graph, n: int, parameters: int) -> Derivatives:
    """The gradients, the Hessian of the weighted sum of `curved`, and last the roundings."""
    expansion = expand(graph, n, curved=curved, roundings=True)
    order = np.argsort(expansion.columns == n, kind="stable")
    places = {name: getattr(expansion, name)[order] for name in ("rows", "columns", "outputs")}
    return Derivatives(expansion._replace(**places), n, len(graph.outputs), parameters)


def _pattern(
    expansion: Expansion, functions: int, n: int, equalities: int, has_kinks: bool
) -> Pattern:
    firsts = np.searchsorted(expansion.rows[:-functions], np.arange(functions + n + 1))
    is_curved, in_hessian = np.full(n, has_kinks), expansion.rows >= functions
    is_curved[expansion.columns[in_hessian]] = True
    is_curved[expansion.rows[in_hessian] - functions] = True
    starts, columns = (np.asarray(each, np.uint32) for each in (firsts, expansion.columns))
    return Pattern(starts, columns, equalities, np.where(is_curved, 1, LINEAR_REACH))


@lru_cache(maxsize=64)
def _definable(graph: Graph, equalities: int, n: int) -> list[tuple[int, int]]:
    """Variables of the objective that one equality gives and no other constraint has, as in
    `minimise t with t == f(x)`; each with that equality."""
    algebra, found = Algebra(), []
    objective, *constraints = algebra.symbols(graph)
    leaves = [Symbol(algebra, algebra.input("variable", k)) for k in range(n)]
    chain = ChainRule(algebra, leaves)
    wanted, *uses = (set(chain.order([function])) for function in (objective, *constraints))
    gradient = cache(lambda v: chain.gradient(constraints[v]))
    for k, leaf in enumerate(leaves):
        users = [v for v, nodes in enumerate(uses) if leaf.node in nodes]
        if leaf.node in wanted and len(users) == 1 and (v := users[0]) < equalities:
            slope = gradient(v).get(k)
            if slope and slope.constant and not switches(graph.select([1 + v]))[0]:
                found.append((k, v))
    return found


def _defined_variables(problem: Problem, is_free: np.ndarray) -> tuple[tuple[int, int], ...]:
    """Those that have no bounds, and one at most for each equality."""
    firsts: dict[int, int] = {}
    if problem.equalities and is_free.any():
        for k, v in _definable(problem.graph, problem.equalities, len(is_free)):
            if is_free[k]:
                firsts.setdefault(v, k)
    return tuple((k, v) for v, k in firsts.items())


def _solved_for(k: int, algebra: Algebra, equality: Graph) -> Symbol:
    """Variable k, in which the equality is linear."""
    chain = ChainRule(algebra, [Symbol(algebra, algebra.input("variable", k))])
    slope = chain.gradient(algebra.symbols(equality)[0])[0].constant
    assert slope
    return algebra.symbols(equality, {k: algebra.symbol(0)})[0] * (-1 / slope)


code_for = lru_cache(maxsize=64)(Code)


class Exact(Program):
    is_exact = True

    def __init__(
        self, runs: Runs, evaluator: Evaluator, problem: Problem, parameters: np.ndarray
    ) -> None:
        super().__init__(runs, evaluator)
        shape = problem.equalities, problem.sign, len(problem.variables), len(parameters)
        is_free = np.isinf(np.hstack(runs.box)).all(axis=1) & (problem.bounds.constants is not None)
        with preparing():
            defined = _defined_variables(problem, is_free)
            self.code = code = code_for(problem.graph, *shape, bool(self.is_distorted), defined)
        self.parameters, self.has_factor = parameters, code.factored is not None
        self.pattern, self.owners, self.reported = code.pattern, code.owners, code.reported
        self.is_kinked[:] = self.has_hinges = code.has_kinks
        self.may_crease = code.has_roots
        self.defined = list(code.defined)
        n, squares = len(problem.variables), code.factored.count if code.factored else 0
        self.tapes = Tapes(
            code.values.address,
            code.values.new_table(),
            code.derivatives.taped(),
            code.factored.taped() if code.factored else TapedResiduals(),
            plain(parameters),
            code.cost,
            code.jacobian_cost,
            rounding=2.0**-runs.precision * self.is_distorted,
            squares=squares,
            chosen=np.zeros(LANES, int),
            inputs=new_table(n + self.functions),
            jacobian=new_matrix(n + 1, squares),
            other_jacobian=new_matrix(n + 1, squares),
        )

    def evaluate(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        return self.code.values(x, self.parameters, runs)

    def compile_if_due(self) -> None:
        code, more = self.code, self.code.factored.functions if self.code.factored else []
        for function in (code.values, code.derivatives.function, *more):
            function.compile_if_due()

    def slopes(
        self, s: State, x: np.ndarray, values: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        entries = np.zeros((len(runs), self.pattern.starts[-1] + self.functions))
        weights, odd = np.zeros((self.functions, len(runs))), np.arange(len(runs))
        for nudge in (nudge for nudge, is_for_all in NUDGES if is_for_all):
            self.charge(own := runs[odd], self.code.cost)
            beside = inside(s, own, x[odd], nudge * s.sizes[own])
            entries[odd] = self.code.derivatives(beside.T, weights[:, odd], self.parameters, own)
            if not len(odd := np.flatnonzero(~np.isfinite(entries).all(axis=1))):
                break
        return x, values, self.pattern.gradients(entries, self.functions)
