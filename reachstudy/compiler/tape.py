"""A graph as instructions for the interpreter, which needs no time to compile.

Their table has the variables, the parameters, the outputs, and rows for what lies between.
"""

from itertools import count
from typing import Any

import numpy as np

from reachstudy.graph.graph import Graph
from reachstudy.graph.operations import MULTIPLIED_POWERS, OPERATIONS, REDUCTIONS
from reachstudy.graph.schedule import Loop, schedule

# An instruction is its code, its result's row, and up to three operands' rows. These differ:
# FETCH has an array's address, and 1 if it has a number for each turn of the loop; REPEAT has how
# many instructions to go back, and the loop's turns.
LENGTH = 5
STOP, FETCH, REPEAT = range(3)
WHOLE_POWERS = [float(sign * power) for power in MULTIPLIED_POWERS for sign in (1, -1)]
_NAMES: list[str | float] = [*OPERATIONS, *WHOLE_POWERS]
CODES = {name: k for k, name in enumerate(_NAMES, 3)}


class Tape:
    def __init__(self, graph: Graph, variables: int, parameters: int) -> None:
        self.graph, nodes = graph, graph.nodes
        self._numbers = np.array([node[1] if node[0] == "number" else 0.0 for node in nodes])
        self._address = self._numbers.ctypes.data
        # Each step is a code, the node that it gives, those that it needs, and other operands.
        self._steps: list[tuple[int, int, Any, tuple[int, ...]]] = []
        self._unfetched = {k for k, node in enumerate(nodes) if node[0] == "number"}
        for steps in schedule(graph):
            for step in steps:
                self._repeat(step) if isinstance(step, Loop) else self._operate(step)
        self._fetch(graph.outputs)

        firsts = {"variable": 0, "parameter": variables}
        rows = {k: firsts[node[0]] + node[1] for k, node in enumerate(nodes) if node[0] in firsts}
        for row, output in enumerate(graph.outputs, variables + parameters):
            if rows.setdefault(output, row) != row:
                rows[copy := len(nodes) + row] = row
                self._steps.append((CODES["held"], copy, (output,), ()))
        self._allocate(rows, variables + parameters + len(graph.outputs))

    def _fetch(self, indices: Any) -> None:
        for index in indices:
            if index in self._unfetched:
                self._unfetched.remove(index)
                self._steps.append((FETCH, index, (), (self._address + 8 * index, 0)))

    def _operate(self, index: int) -> None:
        name, *given = self.graph.nodes[index]
        if name == "column":
            self._steps.append((FETCH, index, (), (self.graph.columns[given[0]].ctypes.data, 1)))
            return
        if name == "pow" and (exponent := self._numbers[given[1]]) in CODES:
            name, given = exponent, given[:1]
        self._fetch(given)
        self._steps.append((CODES[name], index, given, ()))

    def _repeat(self, loop: Loop) -> None:
        nodes, inner = self.graph.nodes, {*loop.body}
        needed = [k for index in loop.body if nodes[index][0] != "column" for k in nodes[index][1:]]
        outer = [k for k in needed if k not in inner]
        self._fetch(outer + [nodes[index][1] for index in loop.reductions])
        self._steps += [(CODES["held"], index, nodes[index][1:2], ()) for index in loop.reductions]
        first = len(self._steps)
        for index in loop.body:
            self._operate(index)
        for index in loop.reductions:
            name, _, body = nodes[index]
            self._steps.append((CODES[REDUCTIONS[name]], index, (index, body), ()))
        self._steps.append((REPEAT, -1, outer, (len(self._steps) - first, loop.rows)))

    def _allocate(self, rows: dict[int, int], fixed: int) -> None:
        """Backwards: a node takes a row at its last use, and gives it up where it is made."""
        fresh, free = count(fixed), list[int]()
        words: list[tuple[Any, ...]] = [(STOP, 0, 0, 0, 0)]
        for code, index, given, others in reversed(self._steps):
            row = rows.get(index, 0)
            if row >= fixed and index not in given:
                free.append(rows.pop(index))
            for k in given:
                if k not in rows:
                    rows[k] = free.pop() if free else next(fresh)
            words.append((code, row, *(others or map(rows.get, given)), 0, 0)[:LENGTH])
        # The first is left for `lanes.run`.
        self.words, self.rows = np.array([words[0], *reversed(words)], np.int64), next(fresh)
        del self._steps
