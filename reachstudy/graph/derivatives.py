"""Derivatives of a problem's functions, as graphs that compile and run like any other."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from reachstudy.graph.chain_rule import ChainRule, Slopes, TooLarge
from reachstudy.graph.graph import Graph
from reachstudy.graph.operations import OPERATIONS, REDUCTIONS
from reachstudy.graph.symbols import Algebra, Symbol

# A dense Hessian has n²/2 entries, which would take minutes to compile. Beyond this many nodes,
# and as many for each of the problem's own, one column is compiled and is evaluated n times. A sum
# of terms in a few variables each, as of distances in space, takes about 15 for each.
_MOST_NODES, _MOST_NODES_EACH = 5000, 24


class Expansion(NamedTuple):
    """The entries that are not always 0, of a matrix with a column for each input.

    It has a row for each function's gradient, and then any rows of the Lagrangian's Hessian, up to
    the diagonal. One more column may hold each function's rounding error, in units of the last bit.
    The graph's variables are the problem's, then a weight for each function, then any direction.
    """

    graph: Graph
    rows: np.ndarray
    columns: np.ndarray
    outputs: np.ndarray  # which of the graph's gives each entry
    directions: int  # if not 0, an entry needs the unit vector of its column as the direction

    def as_matrices(self, entries: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """One for each row of entries."""
        matrices = np.zeros((len(entries), *shape))
        matrices[:, self.rows, self.columns] = entries
        return matrices

    def evaluations(self, values: Graph) -> int:
        """Its work, in evaluations of the functions themselves."""
        return max(1, -(-self.graph.work * max(1, self.directions) // max(1, values.work)))


def expand(
    graph: Graph,
    variables: int,
    *,
    parameters: int = 0,
    curved: Graph | None = None,
    roundings: bool = False,
) -> Expansion:
    """The inputs are the variables, and then so many parameters.

    The Lagrangian, if there is to be a Hessian, is the weighted sum of the outputs of `curved`.
    """
    algebra = Algebra()
    functions = algebra.symbols(graph)

    def leaves(kind: str, first: int, count: int) -> list[Symbol]:
        return [Symbol(algebra, algebra.input(kind, first + k)) for k in range(count)]

    inputs = leaves("variable", 0, variables) + leaves("parameter", 0, parameters)
    chain, n, zero = ChainRule(algebra, inputs), len(inputs), algebra.symbol(0)
    errors = chain.roundings(functions) if roundings else []
    pulls: list[Symbol] = []  # the Lagrangian's gradient
    if curved:
        weights = leaves("variable", variables, len(functions))
        gradient = chain.gradient(sum(map(Symbol.__mul__, weights, algebra.symbols(curved)), zero))
        pulls = [gradient.get(k, zero) for k in range(n)]

    chain.most_nodes = len(algebra.nodes) + _MOST_NODES + _MOST_NODES_EACH * len(graph.nodes)
    with suppress(TooLarge):
        return _entries(
            algebra,
            [*map(chain.gradient, functions), *chain.jacobian(pulls)],
            errors,
            n,
            len(functions),
        )
    chain.most_nodes, direction = np.inf, leaves("variable", variables + len(functions), n)
    along = chain.tangents(functions + pulls, {k: {0: leaf} for k, leaf in enumerate(direction)})
    dense = [dict.fromkeys(range(n), slopes[0]) if slopes else {} for slopes in along]
    return _entries(algebra, dense, errors, n, len(functions))._replace(directions=n)


def _entries(
    algebra: Algebra, matrix: list[Slopes], errors: Sequence[Symbol], n: int, functions: int
) -> Expansion:
    for slopes, error in zip(matrix, errors, strict=False):
        slopes[n] = error
    entries = [
        (row, column, symbol.node)
        for row, slopes in enumerate(matrix)
        for column, symbol in slopes.items()
        if row < functions or column <= row - functions
    ]
    rows, columns, nodes = np.array(entries, int).reshape(-1, 3).T.copy()
    distinct = {node: k for k, node in enumerate(dict.fromkeys(nodes.tolist()))}
    outputs = np.array([distinct[node] for node in nodes.tolist()], int)
    return Expansion(algebra.graph(list(distinct)), rows, columns, outputs, 0)


def switches(graph: Graph) -> tuple[list[str], Graph]:
    """The piecewise operations on variables, and for each a distance that is 0 at its switch."""
    algebra, names, distances = Algebra(), [], []
    algebra.copy(graph)
    for symbol in [Symbol(algebra, node) for node in range(len(algebra.nodes))]:
        name = REDUCTIONS.get(symbol.name, symbol.name)
        if symbol.has_variables and name in OPERATIONS and (switch := OPERATIONS[name].switch):
            given = symbol.operands
            if symbol.name in REDUCTIONS:  # how far the runner-up is behind
                is_it = given[1].equals(symbol)
                distance = is_it.where(
                    is_it.over("+").equals(1).where(np.inf, 0), given[1] - symbol
                )
            else:
                distance = algebra.symbol(switch(*given))
            names.append(name)
            distances.append(abs(distance).over("min") if distance.rows else abs(distance))
    return names, algebra.graph_of(distances)
