"""The residuals of a sum of squares, and their Jacobian, with a row of the data in each lane."""

import numpy as np

from reachstudy.compiler.functions import compiled
from reachstudy.graph.chain_rule import ChainRule
from reachstudy.graph.rows import row_function
from reachstudy.graph.symbols import Symbol

_MOST_NODES = 50_000


class Residuals:
    def __init__(self, residuals: list[Symbol], variables: int, parameters: int) -> None:
        """It raises TooLarge if their Jacobian would take long to compile."""
        algebra, self.variables = residuals[0].algebra, variables
        leaves = [Symbol(algebra, algebra.input("variable", k)) for k in range(variables)]
        chain = ChainRule(algebra, leaves)
        chain.most_nodes = len(algebra.nodes) + _MOST_NODES
        outputs: dict[int, int] = {}  # the nodes without rows that are needed, and their places
        self.count, self._blocks, singles = 0, [], []
        for residual, slopes in zip(residuals, chain.jacobian(residuals), strict=True):
            entries = {k: symbol.node for k, symbol in (slopes | {variables: residual}).items()}
            if residual.rows:
                graph, columns, shared = row_function(algebra, list(entries.values()))
                places = [outputs.setdefault(node, len(outputs)) for node in shared]
                function = compiled(graph, len(columns), len(shared))
                self._blocks.append((function, columns, places, list(entries), self.count))
            else:
                singles += [
                    (k, self.count, outputs.setdefault(node, len(outputs)))
                    for k, node in entries.items()
                ]
            self.count += residual.rows or 1
        self._singles = np.array(singles, int).reshape(-1, 3).T
        self._outer = compiled(outer := algebra.graph(list(outputs)), variables, parameters)
        self.work = outer.work + sum(f.graph.work * len(data.T) for f, data, *_ in self._blocks)

    def __call__(self, x: np.ndarray, parameters: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """For each column of x, the Jacobian's transpose, with the residuals as its last row."""
        found = np.zeros((len(runs), self.variables + 1, self.count))
        outer, (variables, rows, places) = self._outer(x, parameters, runs), self._singles
        found[:, variables, rows] = outer[places].T
        for function, columns, shared, entries, first in self._blocks:
            count = columns.shape[1]
            values = function(
                np.tile(columns, len(runs)), outer[shared], np.arange(len(runs)).repeat(count)
            )
            found[:, entries, first : first + count] = values.reshape(
                -1, len(runs), count
            ).swapaxes(0, 1)
        return found
