"""A problem's graph, with its exact derivatives."""

import math
from contextlib import suppress
from functools import lru_cache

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
from reachstudy.graph.derivatives import expand, switches
from reachstudy.graph.graph import Graph
from reachstudy.graph.squares import roots_of, squares_in
from reachstudy.graph.symbols import Algebra, Symbol
from reachstudy.methods.guarded.program import Program
from reachstudy.methods.guarded.scatter import inside
from reachstudy.methods.guarded.state import Pattern, State
from reachstudy.methods.guarded.taped import Tapes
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
        free: tuple[bool, ...],
    ) -> None:
        algebra = Algebra()
        typed, *constraints = algebra.symbols(graph)
        self.defined = _defined_variables(
            typed, constraints[:equalities], constraints[equalities:], free
        )
        typed, *constraints = algebra.symbols(
            graph, {k: value for k, (_, value) in self.defined.items()}
        )
        for v, _ in self.defined.values():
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
        self.values = compiled(
            algebra.graph_of(
                functions
                + reported * bool(self.reported)
                + [value for _, value in self.defined.values()]
            ),
            n,
            parameters,
        )
        self.graph = algebra.graph_of(functions)
        self.has_kinks = bool(switches(self.graph)[0])

        expansion = expand(
            self.graph, n, curved=algebra.graph_of([curved, *functions[1:]]), roundings=True
        )
        order = np.argsort(expansion.columns == n, kind="stable")  # the roundings last
        places = {name: getattr(expansion, name)[order] for name in ("rows", "columns", "outputs")}
        self.derivatives = Derivatives(expansion._replace(**places), n, len(functions), parameters)
        starts = np.searchsorted(
            places["rows"][: -len(functions)], np.arange(len(functions) + n + 1)
        )
        is_curved = np.zeros(n, bool)
        in_hessian = expansion.rows >= len(functions)
        is_curved[expansion.columns[in_hessian]] = True
        is_curved[expansion.rows[in_hessian] - len(functions)] = True
        reaches = np.where(is_curved | self.has_kinks, 1, LINEAR_REACH)
        self.pattern = Pattern(
            np.asarray(starts, np.uint32),
            np.asarray(places["columns"], np.uint32),
            sum(not row[0] for row in rows),
            reaches,
        )
        self.cost = expansion.evaluations(graph)
        self.jacobian_cost = (
            math.ceil(self.factored.work / max(graph.work, 1)) if self.factored else 0
        )
        self.cost += self.jacobian_cost


def _defined_variables(
    objective: Symbol, equalities: list[Symbol], others: list[Symbol], free: tuple[bool, ...]
) -> dict[int, tuple[int, Symbol]]:
    """Free variables of the objective that one equality gives and no other constraint has, as in
    `minimise t with t == f(x)`: for each, that equality and its value."""
    algebra, found = objective.algebra, dict[int, tuple[int, Symbol]]()
    leaves = [Symbol(algebra, algebra.input("variable", k)) for k in range(len(free))]
    chain = ChainRule(algebra, leaves)
    wanted = [
        k for k, leaf in enumerate(leaves) if free[k] and leaf.node in chain.order([objective])
    ]
    uses = [set(chain.order([function])) for function in equalities + others] if wanted else []
    for k in wanted:
        users = [v for v, nodes in enumerate(uses) if leaves[k].node in nodes]
        if (
            len(users) == 1
            and users[0] < len(equalities)
            and all(v != users[0] for v, _ in found.values())
        ):
            equality = algebra.graph_of([equalities[users[0]]])
            if (
                (slope := chain.gradient(equalities[users[0]]).get(k))
                and slope.constant
                and not switches(equality)[0]
            ):
                found[k] = (
                    users[0],
                    algebra.symbols(equality, {k: algebra.symbol(0)})[0] * (-1 / slope.constant),
                )
    return found


code_for = lru_cache(maxsize=64)(Code)


class Exact(Program):
    is_exact = True

    def __init__(
        self, runs: Runs, evaluator: Evaluator, problem: Problem, parameters: np.ndarray
    ) -> None:
        super().__init__(runs, evaluator)
        shape = problem.equalities, problem.sign, len(problem.variables), len(parameters)
        is_free = np.isinf(np.hstack(runs.box)).all(axis=1) & (problem.bounds.constants is not None)
        is_free &= problem.equalities > 0  # or it cannot matter, and the code is shared
        with preparing():
            self.code = code = code_for(
                problem.graph, *shape, bool(self.is_distorted), tuple(is_free.tolist())
            )
        self.parameters, self.has_factor = parameters, code.factored is not None
        self.pattern, self.owners, self.reported = code.pattern, code.owners, code.reported
        self.is_kinked[:] = self.has_hinges = code.has_kinks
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
        for nudge in NUDGES:
            self.charge(own := runs[odd], self.code.cost)
            beside = inside(s, own, x[odd], nudge * s.sizes[own])
            entries[odd] = self.code.derivatives(beside.T, weights[:, odd], self.parameters, own)
            if not len(odd := np.flatnonzero(~np.isfinite(entries).all(axis=1))):
                break
        return x, values, self.pattern.gradients(entries, self.functions)
