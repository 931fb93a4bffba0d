"""A problem's graph, with its exact derivatives."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import numpy as np

from reachstudy.clock import preparing
from reachstudy.compiler.functions import Derivatives, compiled
from reachstudy.compiler.packs import new_matrix
from reachstudy.compiler.residuals import Residuals
from reachstudy.engine.cycles import Runs
from reachstudy.engine.state import Evaluator
from reachstudy.graph.chain_rule import ChainRule, TooLarge
from reachstudy.graph.derivatives import expand, switches
from reachstudy.graph.graph import Graph
from reachstudy.graph.squares import roots_of, squares_in
from reachstudy.graph.symbols import Algebra, Symbol
from reachstudy.methods.guarded.algebra import factorise
from reachstudy.methods.guarded.program import Program, row_sums
from reachstudy.methods.guarded.scatter import inside
from reachstudy.methods.guarded.state import Model, Pattern, State
from reachstudy.methods.guarded.tunables import EPSILON, LINEAR_REACH, NUDGE
from reachstudy.problems.problem import Problem

_MOST_ENTRIES = 2**17  # of Jacobians at once, which then stay in the CPU's cache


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
        self.residuals = None
        if squares := squares_in(typed, -sign):
            with suppress(TooLarge):
                self.residuals = Residuals(squares.residuals, n, parameters)
                objective, curved = squares.total, squares.beyond_gauss_newton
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
            math.ceil(self.residuals.work / max(graph.work, 1)) if self.residuals else 0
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
        self.parameters, self.has_factor = parameters, code.residuals is not None
        self.pattern, self.owners, self.reported = code.pattern, code.owners, code.reported
        self.is_kinked[:] = self.has_hinges = code.has_kinks
        self.defined = list(code.defined)

    def evaluate(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        return self.code.values(x, self.parameters, runs)

    def linearise(self, s: State, model: Model, runs: np.ndarray) -> None:
        runs = runs[self.charge(runs, self.code.cost)]
        weights = np.empty((self.functions, len(runs)))
        is_straight = self.has_factor and self.functions > 1  # or the step itself can leave it out
        weights[0] = ~s.memory["is_gauss_newton"][runs] if is_straight else 1
        np.negative(s.at.multipliers.take(runs, axis=0)[:, : self.functions - 1].T, out=weights[1:])
        x, entries = self._entries(s, s.at.x.take(runs, axis=0), weights, runs)
        noise = entries[:, self.pattern.starts[-1] :]
        noise *= EPSILON / 2
        if self.is_distorted:
            shares = 2.0**-self.runs.precision + self.runs.settings["noise"][runs, None]
            noise += shares * abs(s.at.values[runs, : self.functions])
        model.entries[runs] = entries
        for some, jacobians in self._jacobians(x, runs):
            factorise(
                jacobians[:, :-1].copy(), new_matrix(*jacobians.shape[1:]), model.factor, runs[some]
            )

    def _jacobians(self, x: np.ndarray, runs: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        if residuals := self.code.residuals:
            size = max(1, _MOST_ENTRIES // (residuals.count * x.shape[1]))
            for some in (slice(first, first + size) for first in range(0, len(runs), size)):
                yield some, residuals(x[some].T, self.parameters, runs[some])

    def pull(self, s: State, runs: np.ndarray) -> np.ndarray:
        self.charge(runs, 2 * self.code.jacobian_cost)
        pairs = zip(
            self._jacobians(s.at.x[runs], runs), self._jacobians(s.trial.x[runs], runs), strict=True
        )
        return np.concatenate(
            [2 * row_sums(here[:, :-1] * there[:, -1:]) for (_, here), (_, there) in pairs]
        )

    def _entries(
        self, s: State, x: np.ndarray, weights: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where a slope is infinite, as a root's is at 0, they are taken from just beside it."""
        entries = self.code.derivatives(x.T, weights, self.parameters, runs)
        for sign in (1, -1):
            if np.isfinite(entries.sum()):
                break
            odd = np.flatnonzero(~np.isfinite(entries).all(axis=1))
            odd = odd[self.charge(runs[odd], self.code.cost)]
            offsets = sign * NUDGE * s.sizes[runs[odd]] * (1 if sign > 0 else 2)
            x[odd] = inside(s, runs[odd], x[odd], offsets)
            entries[odd] = self.code.derivatives(
                x[odd].T, weights[:, odd], self.parameters, runs[odd]
            )
        return x, entries

    def slopes(
        self, s: State, x: np.ndarray, values: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        self.charge(runs, self.code.cost)
        _, entries = self._entries(s, x.copy(), np.zeros((self.functions, len(runs))), runs)
        return x, values, self.pattern.gradients(entries, self.functions)
