"""The entries of a graph's expansion, at many points at once."""

from functools import cache
from typing import NamedTuple

import numpy as np

from reachstudy.compiler import machine_code
from reachstudy.compiler.functions import Function
from reachstudy.compiler.jit import compiled
from reachstudy.compiler.lanes import LANES, plain, run
from reachstudy.graph.derivatives import Expansion

_NOWHERE = np.zeros(0, np.uint32)


class TapedDerivatives(NamedTuple):
    """As machine code takes them, for one thread. Those that are not constants are `varying`."""

    tape: int = 0
    table: np.ndarray = np.zeros((0, 0))
    directions: int = 0
    constants: np.ndarray = np.zeros(0)
    varying: np.ndarray = _NOWHERE
    sources: np.ndarray = _NOWHERE  # their rows of the table
    starts: np.ndarray = _NOWHERE  # of each direction's, among them


class Derivatives:
    def __init__(self, expansion: Expansion, variables: int, weights: int, parameters: int) -> None:
        load()
        self.expansion, graph, directions = expansion, expansion.graph, expansion.directions
        nodes = [graph.nodes[graph.outputs[k]] for k in expansion.outputs.tolist()]
        self._constants = np.array([node[1] if node[0] == "number" else 0.0 for node in nodes])
        varying = np.flatnonzero([node[0] != "number" for node in nodes])
        own = expansion.columns[varying] % max(1, directions)  # any gives the roundings
        varying = varying[own.argsort(kind="stable")]
        starts = np.append(0, np.bincount(own, minlength=max(1, directions)).cumsum())
        needed, sources = np.unique(expansion.outputs[varying], return_inverse=True)
        inputs = variables + weights + directions
        self.function = Function(graph.select(needed.tolist()), inputs, parameters)
        self._places = [
            a.astype(np.uint32) for a in (varying, sources + inputs + parameters, starts)
        ]

    def taped(self) -> TapedDerivatives:
        tape, table = self.function.address, self.function.new_table()
        return TapedDerivatives(
            tape, table, self.expansion.directions, self._constants, *self._places
        )

    def __call__(
        self, x: np.ndarray, weights: np.ndarray, parameters: np.ndarray, runs: np.ndarray
    ) -> np.ndarray:
        """A row for each column of x, with the expansion's entries."""
        inputs, entries = (
            plain(np.vstack([x, weights])),
            np.empty((len(runs), len(self._constants))),
        )
        differentiate(
            self.taped(), inputs, plain(parameters[:, runs]), np.arange(len(runs)), entries
        )
        return entries


@compiled
def differentiate(
    d: TapedDerivatives,
    inputs: np.ndarray,
    parameters: np.ndarray,
    runs: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Fills the runs' rows. The inputs have a column for each in turn: x, and then the weights.

    A lane takes one point, and one direction if the expansion has any.
    """
    table, width, given = d.table, np.uint32(max(1, d.directions)), len(inputs)
    total = len(runs) * max(1, d.directions)
    for first in range(0, total, LANES):
        busy = min(LANES, total - first)
        for lane in range(busy):
            place, direction = divmod(np.uint32(first + lane), width)
            own = np.uint32(runs[place])
            for k in range(given):
                table[k, lane] = inputs[k, place]
            for k in range(d.directions):
                table[given + k, lane] = k == direction
            for k in range(len(parameters)):
                table[given + d.directions + k, lane] = parameters[k, own]
            for entry in range(0 if direction else len(d.constants)):
                entries[own, entry] = d.constants[entry]
        run(d.tape, table, busy)
        for lane in range(busy):
            place, direction = divmod(np.uint32(first + lane), width)
            own = np.uint32(runs[place])
            for each in range(d.starts[direction], d.starts[direction + 1]):
                entries[own, d.varying[each]] = table[d.sources[each], lane]


@cache
def load() -> None:
    def on_no_runs() -> None:
        none = np.zeros((0, 0))
        differentiate(TapedDerivatives(), none, none, np.arange(0), none)

    machine_code.load("derivatives", [differentiate], on_no_runs)
