"""A problem under examination: its values, its derivatives, and local solves, for many cases.

As in `guarded`, the objective is minimised, and arrays have a row for each case.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from reachstudy.compiler.derivatives import Derivatives
from reachstudy.compiler.evaluator import FormulaEvaluator
from reachstudy.compiler.functions import compiled
from reachstudy.engine.cycles import Runs
from reachstudy.engine.state import Evaluator
from reachstudy.graph.derivatives import expand, switches
from reachstudy.graph.graph import Graph
from reachstudy.graph.squares import squares_in
from reachstudy.graph.symbols import Algebra
from reachstudy.methods.guarded.models.exact import Exact, second_derivatives
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.tips import is_sharp
from reachstudy.methods.guarded.scatter import direction
from reachstudy.methods.guarded.solver import Solver
from reachstudy.methods.guarded.state import Verdict
from reachstudy.methods.guarded.tunables import EPSILON
from reachstudy.problems.problem import Problem

_SETTINGS = {"alpha0": 2.0, "step": 0.2, "noise": 0.0, "max_cycles": 30}
_AT_A_SWITCH = 2.0**-20  # of each variable's size


class Solved(NamedTuple):
    x: np.ndarray
    values: np.ndarray  # the objective, the equalities and the inequalities
    status: np.ndarray
    messages: np.ndarray


class Effort(NamedTuple):
    """Of a local solve."""

    evaluations_per_variable: int
    tolerance: float = 0.0


class Slopes(NamedTuple):
    gradients: np.ndarray  # (cases, functions, variables)
    hessian: np.ndarray  # the Lagrangian's
    noise: np.ndarray  # of each function
    curvature_errors: np.ndarray  # of each diagonal entry of the Hessian
    curvatures: np.ndarray  # the objective's own along the axes, if no multipliers were given
    slope_errors: np.ndarray  # of the Lagrangian, beyond their rounding


class Subject(ABC):
    accuracy: float  # of a slope, as a share of the largest
    effort = Effort(5000)
    equalities: int
    guesses: np.ndarray  # of the sizes, where the points give none: the solver's, and the starts'

    def __init__(self, problem: Problem, parameters: np.ndarray) -> None:
        """`parameters` has a column for each case."""
        self.problem, self.parameters = problem, np.ascontiguousarray(parameters)
        self.everyone = np.arange(parameters.shape[1])
        shape = len(self.everyone), len(problem.variables)
        self.lower, self.upper = (np.broadcast_to(b.T, shape) for b in problem.box(parameters))
        # The diagonal of the Hessian's inverse, where only `refine` could measure it; else NaN.
        self.spreads = np.full(shape, np.nan)
        self.spans = np.full(shape, np.inf)  # of variables far from 0, in place of their values
        self.seconds, self.time_limit = np.zeros(len(self.everyone)), np.inf  # of a model's calls

    @property
    def is_late(self) -> np.ndarray:
        return self.seconds > self.time_limit

    @abstractmethod
    def evaluator(self, parameters: np.ndarray, cases: np.ndarray) -> Evaluator:
        """Its runs are those cases, with these parameters."""

    @abstractmethod
    def program(
        self, runs: Runs, parameters: np.ndarray, cases: np.ndarray, shifts: np.ndarray | None
    ) -> Program:
        """The shifts are added to the constraints."""

    @abstractmethod
    def slopes(self, x: np.ndarray, multipliers: np.ndarray) -> Slopes:
        """At the points that `refine` gave."""

    @abstractmethod
    def is_kinked(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def residuals(self, x: np.ndarray) -> np.ndarray | None:
        """Of a sum of squares: its Jacobian's transpose, with the residuals as the last row."""

    @abstractmethod
    def squares(self, solved: Solved, cases: np.ndarray) -> np.ndarray:
        """Their sum."""

    def rise_with_squares(self, x: np.ndarray) -> np.ndarray:
        """The objective's slope in its sum of squares, of which it may be any rising function."""
        return np.ones(len(x))

    def values(
        self, x: np.ndarray, cases: np.ndarray, parameters: np.ndarray | None = None
    ) -> np.ndarray:
        own = self.parameters[:, cases] if parameters is None else parameters
        found = self.evaluator(own, cases).evaluate(x.T, np.arange(len(cases))).T.copy()
        found[:, 0] *= -1
        return found

    def changes(self, x: np.ndarray, values: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Of each function, over some moves of each case; NaN where there is no room."""
        points, lower, upper = x[:, None] + moves, self.lower[:, None], self.upper[:, None]
        is_inside = ((lower <= points) & (points <= upper)).all(axis=2)
        cases, rows = np.nonzero(is_inside & moves.any(axis=2))
        found = np.full((*moves.shape[:2], values.shape[1]), np.nan)
        found[cases, rows] = self.values(points[cases, rows], cases) - values[cases]
        return found

    def along_the_axes(self, at: Solved, lengths: np.ndarray) -> np.ndarray:
        """The changes over a move up each, and then down."""
        moves = lengths[:, :, None] * np.eye(lengths.shape[1])
        return np.array([self.changes(at.x, at.values, sign * moves) for sign in (1, -1)])

    def from_nearby(self, x: np.ndarray) -> np.ndarray:
        """Each variable as measured from 0; or, if it is far from that, from its span away."""
        return np.clip(x, -self.spans, self.spans)

    def unmet(self, values: np.ndarray) -> np.ndarray:
        own = values[..., 1:]
        is_equality = np.arange(own.shape[-1]) < self.equalities
        return np.where(is_equality, abs(own), np.maximum(0.0 - own, 0))

    def refine(self, x: np.ndarray, guesses: np.ndarray, is_zero: np.ndarray) -> Solved:
        """Each case's point, taken as near to a local optimum as rounding allows."""
        sizes, box = guesses * is_zero, (self.lower, self.upper)
        found, self.solver = self._solve(x, self.everyone, box, self.parameters, sizes, False)
        self.guesses = np.array([np.where(x == 0, self.solver.its.s.first_sizes, guesses), guesses])
        return found

    def cliffs(self) -> tuple[np.ndarray, np.ndarray]:
        """Where `refine` ended beside a jump: whether each variable's fall would cross one, and
        its rise; and whether there is one that no single variable marks."""
        its = self.solver.its
        is_on_an_edge = np.isin(
            its.verdicts, (Verdict.OPTIMAL_ON_AN_EDGE, Verdict.STUCK_ON_AN_EDGE)
        )
        return its.walls.are_touched(self.everyone), is_on_an_edge & (its.program.cliffs.jumps != 0)

    def pinned(
        self,
        x: np.ndarray,
        cases: np.ndarray,
        sizes: np.ndarray,
        variables: np.ndarray,
        effort: Effort | None = None,
    ) -> Solved:
        """The same from other points, each with one variable held where it is."""
        is_held = np.arange(x.shape[1]) == variables[:, None]
        box = np.where(is_held, x, self.lower[cases]), np.where(is_held, x, self.upper[cases])
        return self._solve(x, cases, box, self.parameters[:, cases], sizes, effort=effort)[0]

    def shifted(
        self,
        x: np.ndarray,
        cases: np.ndarray,
        sizes: np.ndarray,
        shifts: np.ndarray,
        parameters: np.ndarray,
    ) -> Solved:
        """The shifts are added to the constraints, to x - lower, and to upper - x."""
        own, below, above = np.split(shifts, [-2 * x.shape[1], -x.shape[1]], axis=1)
        lower, upper = self.problem.box(parameters)
        lower, upper = lower.T - below, upper.T + above
        x = np.clip(x, lower, upper)
        found, _ = self._solve(
            x, cases, (lower, upper), parameters, sizes, shifts=own if own.any() else None
        )
        found.values[:, 1:] += own
        found.values[(lower > upper).any(axis=1)] = np.nan
        return found

    def _solve(
        self,
        x: np.ndarray,
        cases: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
        parameters: np.ndarray,
        sizes: np.ndarray,
        is_sized: bool = True,
        shifts: np.ndarray | None = None,
        effort: Effort | None = None,
    ) -> tuple[Solved, Solver]:
        each, tolerance = effort or self.effort
        given = _SETTINGS | {"max_evaluations": each * (x.shape[1] + 1), "tolerance": tolerance}
        settings = {name: np.full(len(x), value) for name, value in given.items()}
        runs = Runs(x.T.copy(), (box[0].T, box[1].T), settings, 53, self.problem.sign)
        program = self.program(runs, parameters, cases, shifts)
        sizes, spans = np.maximum(sizes, abs(x)), self.spans[cases]
        solver = Solver(program, sizes, is_local=True, is_sized=is_sized, spans=spans)
        its, messages = solver.run(), np.full(len(x), "", object)
        messages[list(its.messages)] = list(its.messages.values())
        x = solver.program.points(its.s.at.x, its.s.at.values)
        return Solved(x, self.values(x, cases, parameters), its.status, messages), solver


class Formulas(Subject):
    accuracy = 2.0**-32
    effort = Effort(50_000)  # along an edge, each point costs over a hundred

    def __init__(self, problem: Problem, parameters: np.ndarray) -> None:
        super().__init__(problem, parameters)
        assert problem.graph
        self.graph, self.equalities = problem.graph, problem.equalities
        self.shape = len(problem.variables), len(parameters)
        self.signs = np.append(-problem.sign, np.ones(len(problem.constraints)))

    def evaluator(self, parameters: np.ndarray, cases: np.ndarray) -> Evaluator:
        return FormulaEvaluator(self.problem, np.ascontiguousarray(parameters))

    def program(
        self, runs: Runs, parameters: np.ndarray, cases: np.ndarray, shifts: np.ndarray | None
    ) -> Program:
        problem = self.problem
        if shifts is not None:
            problem, parameters = self._shiftable, np.vstack([parameters, shifts.T])
        parameters = np.ascontiguousarray(parameters)
        return Exact(runs, FormulaEvaluator(problem, parameters), problem, parameters)

    @cached_property
    def _shiftable(self) -> Problem:
        """The shifts are more parameters, so all the shifted problems are one batch."""
        nodes, outputs = list(self.graph.nodes), list(self.graph.outputs)
        for v in range(1, len(outputs)):
            nodes += [("parameter", len(self.parameters) + v - 1), ("+", outputs[v], len(nodes))]
            outputs[v] = len(nodes) - 1
        return replace(self.problem, graph=Graph(tuple(nodes), tuple(outputs), self.graph.columns))

    @cached_property
    def _derivatives(self) -> Derivatives:
        """With the objective minimised, so that they are often the solver's own."""
        algebra = Algebra()
        objective, *constraints = algebra.symbols(self.graph)
        graph = algebra.graph_of([objective if self.signs[0] > 0 else -objective, *constraints])
        return second_derivatives(graph, graph, *self.shape)

    def slopes(self, x: np.ndarray, multipliers: np.ndarray) -> Slopes:
        (n, _), functions = self.shape, len(self.signs)
        derivatives, weights = self._derivatives, np.vstack([np.ones(len(x)), -multipliers.T])
        entries = derivatives(x.T, weights, self.parameters, self.everyone)
        whole = derivatives.expansion.as_matrices(entries, (functions + n, n + 1))
        lower, program = whole[:, functions:, :n], self.solver.program
        if not program.has_hinges and program.is_kinked.any():
            s = self.solver.its.s
            sharp = is_sharp(lower, s.sizes, s.memory["steepest"])
            lower[(sharp[:, None] | sharp[..., None]) & program.is_kinked[:, None, None]] = 0
        return Slopes(
            whole[:, :functions, :n],
            lower + np.tril(lower, -1).swapaxes(1, 2),
            whole[:, :functions, n] * EPSILON,
            np.zeros(x.shape),
            lower.diagonal(0, 1, 2),
            np.zeros(x.shape),
        )

    def is_kinked(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        if not self.solver.program.has_hinges:
            return self.solver.program.is_kinked  # at a cone's tip
        distances = compiled(switches(self.graph)[1], *self.shape)
        beside = x + _AT_A_SWITCH * sizes * direction(1, x.shape[1])
        here, there = (distances(y.T, self.parameters, self.everyone) for y in (x, beside))
        return (here < abs(there - here)).any(axis=0)

    def residuals(self, x: np.ndarray, cases: np.ndarray | None = None) -> np.ndarray | None:
        program = self.solver.program
        assert isinstance(program, Exact)
        found = program.code.residuals
        cases = self.everyone if cases is None else cases
        return found(x.T, self.parameters, cases) if found else None

    def rise_with_squares(self, x: np.ndarray) -> np.ndarray:
        algebra = Algebra()
        squares = squares_in(algebra.symbols(self.graph)[0], self.signs[0])
        assert squares
        if squares.slope.constant:
            return np.full(len(x), squares.slope.constant)
        slope = compiled(algebra.graph_of([squares.slope]), *self.shape)
        return slope(x.T, self.parameters, self.everyone)[0]

    def squares(self, solved: Solved, cases: np.ndarray) -> np.ndarray:
        found = self.residuals(solved.x, cases)
        assert found is not None
        return np.square(found[:, -1]).sum(axis=1)

    def parameter_slopes(self, x: np.ndarray, cases: np.ndarray) -> np.ndarray:
        """(cases, functions, parameters)"""
        (n, count), functions = self.shape, len(self.signs)
        derivatives = _in_parameters(self.graph, n, count)
        entries = derivatives(x.T, np.zeros((functions, len(x))), self.parameters, cases)
        whole = derivatives.expansion.as_matrices(entries, (functions, n + count))
        return whole[..., n:] * self.signs[:, None]


@lru_cache(maxsize=64)
def _in_parameters(graph: Graph, n: int, parameters: int) -> Derivatives:
    return Derivatives(expand(graph, n, parameters=parameters), n, len(graph.outputs), parameters)
