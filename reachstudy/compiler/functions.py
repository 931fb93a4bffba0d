"""A graph, or its derivatives, as a function of many points at once."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from reachstudy.compiler.emit import emit
from reachstudy.compiler.kernel import Table, compile_kernel
from reachstudy.compiler.lanes import apply_to_all, new_table
from reachstudy.graph.derivatives import Expansion
from reachstudy.graph.graph import Graph

_MOST_INTERPRETED = 2**18  # values in a call


class Function:
    """Its kernel's table has the variables, the parameters, and then the outputs."""

    def __init__(self, graph: Graph, variables: int, parameters: int) -> None:
        self.graph = graph  # the kernel reads its columns where they lie
        self.variables, self.inputs = variables, variables + parameters

        def body(table: Table) -> None:
            values = emit(graph, table, table.__getitem__, lambda k: table.reread(variables + k))
            for row, value in enumerate(values, self.inputs):
                table[row] = value

        self.kernel = compile_kernel(body)

    def __call__(self, x: np.ndarray, parameters: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """A column for each of x. `runs` says which column of `parameters` goes with it."""
        return apply_to_all(self.kernel.function, x, parameters, runs, len(self.graph.outputs))

    def at(self, parameters: np.ndarray) -> Callable[[Sequence[float]], list[float]]:
        """For one point at a time, with less overhead."""
        table = new_table(self.inputs + len(self.graph.outputs))
        table[self.variables : self.inputs, 0], address = parameters, table.ctypes.data
        inputs, outputs = table[: self.variables, 0], table[self.inputs :, 0]

        def values(x: Sequence[float]) -> list[float]:
            inputs[:] = x
            self.kernel.function(address, 1)
            return outputs.tolist()

        return values


compiled = lru_cache(maxsize=256)(Function)


class Derivatives:
    def __init__(
        self,
        expansion: Expansion,
        variables: int,
        weights: int,
        parameters: int,
        points: float = np.inf,
    ) -> None:
        """For a few `points` at a time, and a few calls, they are not worth compiling."""
        self.expansion, graph = expansion, expansion.graph
        nodes = [graph.nodes[graph.outputs[k]] for k in expansion.outputs.tolist()]
        self._constants = np.array([node[1] if node[0] == "number" else 0.0 for node in nodes])
        self._varying = np.flatnonzero([node[0] != "number" for node in nodes])
        needed, self._sources = np.unique(expansion.outputs[self._varying], return_inverse=True)
        inputs = variables + weights + expansion.directions
        own = graph.select(needed.tolist())
        is_brief = points * max(1, expansion.directions) * own.cost <= _MOST_INTERPRETED
        self._function: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] = (
            (lambda x, given, runs: own.evaluate(given[:, runs], x).reshape(-1, len(runs)))
            if is_brief
            else compiled(own, inputs, parameters)
        )

    def __call__(
        self, x: np.ndarray, weights: np.ndarray, parameters: np.ndarray, runs: np.ndarray
    ) -> np.ndarray:
        """A row for each column of x, with the expansion's entries."""
        inputs, entries = np.vstack([x, weights]), np.tile(self._constants, (len(runs), 1))
        if not (n := self.expansion.directions):
            entries.T[self._varying] = self._function(inputs, parameters, runs)[self._sources]
            return entries
        columns = self.expansion.columns[self._varying] % n  # any direction gives the roundings
        for point, own in enumerate(entries):
            each = np.vstack([inputs[:, [point] * n], np.eye(n)])
            found = self._function(each, parameters, runs[[point] * n])
            own[self._varying] = found[self._sources, columns]
        return entries
