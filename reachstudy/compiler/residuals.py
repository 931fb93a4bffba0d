"""The residuals of a sum of squares, and their Jacobian, with a row of the data in each lane."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba import typeof

from reachstudy.compiler import machine_code
from reachstudy.compiler.functions import compiled as function_of
from reachstudy.compiler.jit import compiled, inlined
from reachstudy.compiler.lanes import LANES, run
from reachstudy.graph.chain_rule import ChainRule
from reachstudy.graph.rows import row_function
from reachstudy.graph.symbols import Symbol

_MOST_NODES = 50_000
# A block is a residual with rows. Its table has its columns, what they share, and its entries.
_BLOCK = np.dtype(
    [(name, np.int64) for name in ("tape", "first", "rows", "columns", "shared", "entries")]
)


class TapedResiduals(NamedTuple):
    """As machine code takes them, for one thread."""

    tape: int = 0  # of all that has no rows
    outer: np.ndarray = np.zeros((0, 0))  # its table
    singles: np.ndarray = np.zeros((0, 3), np.uint32)  # each its variable, residual and row there
    blocks: np.ndarray = np.zeros(0, _BLOCK)
    inner: np.ndarray = np.zeros((0, 0))  # their table
    data: np.ndarray = np.zeros(0)  # their columns, end to end
    places: np.ndarray = np.zeros(0, np.uint32)  # what each shares, then its entries' variables


class Residuals:
    def __init__(self, residuals: list[Symbol], variables: int, parameters: int) -> None:
        """It raises TooLarge if their Jacobian would take long to compile."""
        algebra, self.variables = residuals[0].algebra, variables
        leaves = [Symbol(algebra, algebra.input("variable", k)) for k in range(variables)]
        chain = ChainRule(algebra, leaves)
        chain.most_nodes = len(algebra.nodes) + _MOST_NODES
        outputs: dict[int, int] = {}  # the nodes without rows that are needed, and their rows

        def row_of(node: int) -> int:
            return outputs.setdefault(node, variables + parameters + len(outputs))

        self.count, self.work, self.functions = 0, 0, []
        self.are_distances = True  # each of one variable from a constant, so that J'J is diagonal
        singles, blocks, data, places = [], [], [np.zeros(0)], []
        for residual, slopes in zip(residuals, chain.jacobian(residuals), strict=True):
            entries = {k: symbol.node for k, symbol in (slopes | {variables: residual}).items()}
            self.are_distances &= len(slopes) < 2 and not any(
                s.has_variables for s in slopes.values()
            )
            if residual.rows:
                graph, columns, shared = row_function(algebra, list(entries.values()))
                self.functions.append(function := function_of(graph, len(columns), len(shared)))
                sizes = residual.rows, len(columns), len(shared), len(entries)
                blocks.append((function.address, self.count, *sizes))
                data.append(columns.ravel())
                places += [*map(row_of, shared), *entries]
                self.work += graph.work * residual.rows
            else:
                singles += [(k, self.count, row_of(node)) for k, node in entries.items()]
            self.count += residual.rows or 1
        self.functions.append(
            outer := function_of(algebra.graph(list(outputs)), variables, parameters)
        )
        self.work += outer.graph.work
        self._layout = TapedResiduals(
            outer.address,
            singles=np.array(singles, np.uint32).reshape(-1, 3),
            blocks=np.array(blocks, _BLOCK),
            data=np.concatenate(data),
            places=np.array(places, np.uint32),
        )

    def taped(self) -> TapedResiduals:
        *blocks, outer = self.functions
        largest = max(blocks, key=lambda function: function.rows, default=outer)
        return self._layout._replace(outer=outer.new_table(), inner=largest.new_table())

    def __call__(self, x: np.ndarray, parameters: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """For each column of x, the Jacobian's transpose, with the residuals as its last row."""
        found, taped = np.empty((len(runs), self.variables + 1, self.count)), self.taped()
        load()
        for own, inputs in zip(found, np.vstack([x, parameters[:, runs]]).T, strict=True):
            taped.outer[: len(inputs), 0] = inputs
            _at_one_point(taped, own)
        return found


@inlined
def fill_jacobian(r: TapedResiduals, lane: int, found: np.ndarray) -> None:
    """The transpose, and then the residuals, of a lane in which the outer tape has run."""
    for k in range(found.shape[0]):
        for row in range(found.shape[1]):
            found[k, row] = 0.0
    for each in range(len(r.singles)):
        found[r.singles[each, 0], r.singles[each, 1]] = r.outer[r.singles[each, 2], lane]
    data = places = 0
    for block in r.blocks:
        for k in range(block.shared):
            value = r.outer[r.places[places + k], lane]
            for row in range(min(LANES, block.rows)):
                r.inner[np.uint32(block.columns + k), row] = value
        for first in range(0, block.rows, LANES):
            busy = min(LANES, block.rows - first)
            for k in range(block.columns):
                for row in range(busy):
                    r.inner[k, row] = r.data[np.uint64(data + k * block.rows + first + row)]
            run(block.tape, r.inner, busy)
            for k in range(block.entries):
                variable = r.places[places + block.shared + k]
                source = np.uint32(block.columns + block.shared + k)
                for row in range(busy):
                    found[variable, np.uint64(block.first + first + row)] = r.inner[source, row]
        data, places = data + block.columns * block.rows, places + block.shared + block.entries


@compiled
def _at_one_point(r: TapedResiduals, found: np.ndarray) -> None:
    run(r.tape, r.outer, 1)
    fill_jacobian(r, 0, found)


@cache
def load() -> None:
    kinds = typeof(TapedResiduals()), typeof(np.zeros((0, 0)))
    machine_code.load("residuals", [_at_one_point], lambda: _at_one_point.compile(kinds))
