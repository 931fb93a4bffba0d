"""The expression graph that formulas, traced functions and Pyomo models all become.

Equal expressions are one node, so a shared part is computed once. A node that depends on a column
of data has a value for each row, until a reduction joins them.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from reachstudy.graph.operations import OPERATIONS, REDUCTIONS

# (leaf, its value or index), or (operation, the numbers of its operands' nodes)
Node = tuple[Any, ...]
LEAVES = ("number", "variable", "parameter", "column")
_NEEDS = {name: frozenset([name]) & {"variable", "parameter"} for name in LEAVES}


def operands(node: Node) -> tuple[int, ...]:
    return () if node[0] in LEAVES else node[1:]


def column_hash(column: np.ndarray) -> str:
    return hashlib.sha256(column.tobytes()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class Graph:
    """Each node comes after its operands, and each output as early as it can."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    columns: tuple[np.ndarray, ...] = ()

    @cached_property
    def key(self) -> str:
        """Run ids hold it, and they know `xlogy` as a product with a `where`."""
        graph = self
        if any(node[0] == "xlogy" for node in self.nodes):
            graph = (builder := _XlogySpelledOut()).graph(builder.copy(self))
        parts = graph.nodes, graph.outputs, list(map(column_hash, graph.columns))
        return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self.key == other.key

    @cached_property
    def rows(self) -> list[int]:
        """Of each node; 0 for a single number."""
        rows: list[int] = []
        for node in self.nodes:
            rows.append(_rows(node, rows, self.columns))
        return rows

    @cached_property
    def cost(self) -> int:
        return sum(max(1, rows) for rows in self.rows)

    @cached_property
    def work(self) -> int:
        """The operations in one evaluation."""
        rows, counted = self.rows.__getitem__, (n for n in self.nodes if n[0] not in LEAVES)
        return sum(max(1, *map(rows, node[1:])) for node in counted)

    @property
    def constants(self) -> tuple[float, ...] | None:
        """The outputs, if all are plain numbers."""
        nodes = [self.nodes[output] for output in self.outputs]
        return tuple(node[1] for node in nodes) if all(n[0] == "number" for n in nodes) else None

    def select(self, outputs: slice | list[int]) -> "Graph":
        return _reachable(self.nodes, self.columns, np.array(self.outputs, int)[outputs].tolist())

    def postfix(self, output: int) -> tuple[Node, ...]:
        """An output as a tree, which is what a plain formula's runs are identified by."""
        reversed_program, waiting = [], [self.outputs[output]]
        while waiting:
            node = self.nodes[waiting.pop()]
            reversed_program.append(node if node[0] in LEAVES else (node[0], len(node) - 1))
            waiting += operands(node)
        return tuple(reversed(reversed_program))

    def evaluate(self, parameters: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """Without the compiler: a row for each output, with the same bits on every CPU."""
        return np.array(
            [np.broadcast_to(v, parameters.shape[1:]) for v in self.on_rows(parameters, x)]
        )

    @np.errstate(all="ignore")
    def on_rows(self, parameters: np.ndarray, x: np.ndarray | None = None) -> list[np.ndarray]:
        """Each output, in a shape that broadcasts to (rows of the data, points)."""
        values: list[np.ndarray] = []
        inputs = {"parameter": parameters, "variable": parameters[:0] if x is None else x}
        for name, *given in self.nodes:
            if name == "number":
                values.append(np.array(given[0]))
            elif name == "column":
                values.append(self.columns[given[0]][:, None])
            elif name in LEAVES:
                values.append(inputs[name][given[0]])
            else:
                values.append(_on_arrays(name, *(values[index] for index in given)))
        return [values[output] for output in self.outputs]


def _on_arrays(name: str, *arrays: np.ndarray) -> np.ndarray:
    if name not in REDUCTIONS:
        return OPERATIONS[name].on_arrays(*arrays)
    first, body = np.broadcast_arrays(*arrays)
    joined = {"+": np.add, "*": np.multiply, "min": np.minimum, "max": np.maximum}
    return joined[REDUCTIONS[name]].accumulate(np.vstack([first[:1], body]))[-1]


def _rows(node: Node, rows: Sequence[int], columns: Sequence[np.ndarray]) -> int:
    if node[0] == "column":
        return len(columns[node[1]])
    if not columns or node[0] in REDUCTIONS or node[0] in LEAVES:
        return 0
    return max(map(rows.__getitem__, node[1:]))


def in_order(
    nodes: Sequence[Node], roots: Iterable[int], within: Sequence[int] | None = None
) -> list[int]:
    """The nodes that the roots need, operands first; only those for which `within` is true."""
    order: dict[int, None] = {}
    waiting = list(roots)[::-1]
    while waiting:
        index = waiting.pop()
        if index < 0:  # its operands are done
            order[~index] = None
        elif index not in order and (within is None or within[index]):
            waiting.append(~index)
            if (node := nodes[index])[0] not in LEAVES:
                waiting += node[:0:-1]
    return list(order)


def _reachable(nodes: Sequence[Node], columns: Sequence[np.ndarray], roots: Sequence[int]) -> Graph:
    numbers = {old: new for new, old in enumerate(in_order(nodes, roots))}
    kept, used = [], []
    for node in map(nodes.__getitem__, numbers):
        if node[0] == "column":
            used.append(columns[node[1]])
            node = "column", len(used) - 1
        kept.append(node if node[0] in LEAVES else (node[0], *map(numbers.get, node[1:])))
    return Graph(tuple(kept), tuple(numbers[root] for root in roots), tuple(used))


class Builder:
    """Makes nodes, which are known by their numbers. Constants are folded."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.rows: list[int] = []
        self.inputs: list[frozenset[str]] = []  # which of "variable" and "parameter" each needs
        self.columns: list[np.ndarray] = []
        self._known: dict[object, int] = {}

    def _add(self, node: Node, key: object = None) -> int:
        if (index := self._known.setdefault(key or node, len(self.nodes))) == len(self.nodes):
            needs = _NEEDS.get(node[0], _NEEDS["number"])
            for operand in operands(node):
                if not (theirs := self.inputs[operand]) <= needs:
                    needs = needs | theirs if needs else theirs
            self.nodes.append(node)
            self.rows.append(_rows(node, self.rows, self.columns))
            self.inputs.append(needs)
        return index

    def number(self, value: float) -> int:
        return self._add(("number", float(value)), float(value).hex())  # 0.0 is not -0.0

    def input(self, kind: str, index: int) -> int:
        return self._add((kind, index))

    def column(self, values: np.ndarray) -> int:
        values = np.ascontiguousarray(values, float)
        if (key := column_hash(values)) not in self._known:
            self.columns.append(values)
        return self._add(("column", len(self.columns) - 1), key)

    def constant(self, index: int) -> float | None:
        return self.nodes[index][1] if self.nodes[index][0] == "number" else None

    def apply(self, name: str, *given: int) -> int:
        for index in given:
            if self.nodes[index][0] != "number":
                return self._add((name, *given))
        return self.number(OPERATIONS[name].on_floats(*(self.nodes[k][1] for k in given)))

    def copy(self, graph: Graph, variables: Mapping[int, int] | None = None) -> list[int]:
        """Returns its outputs. `variables` has nodes to put in the place of some."""
        own: list[int] = []
        for name, *given in graph.nodes:
            if name == "number":
                own.append(self.number(given[0]))
            elif name == "column":
                own.append(self.column(graph.columns[given[0]]))
            elif name == "variable" and variables and given[0] in variables:
                own.append(variables[given[0]])
            elif name in LEAVES:
                own.append(self.input(name, given[0]))
            elif name in REDUCTIONS:
                own.append(self._add((name, own[given[0]], own[given[1]])))
            else:
                own.append(self.apply(name, *map(own.__getitem__, given)))
        return [own[output] for output in graph.outputs]

    def join(self, name: str, terms: Sequence[int]) -> int:
        return reduce(lambda a, b: self.apply(name, a, b), terms)

    def over_rows(self, name: str, body: int, first: int | None = None) -> int:
        if first is None:
            first = self.number({"+": 0, "*": 1, "min": math.inf, "max": -math.inf}[name])
        joined = self._add((f"over {name}", first, body))
        if self.inputs[joined]:
            return joined
        return self.number(self.graph([joined]).evaluate(np.empty((0, 1)))[0, 0])

    def each_row(self, body: int) -> list[int]:
        order, found = in_order(self.nodes, [body], self.rows), []
        for row in range(self.rows[body]):
            own: dict[int, int] = {}
            for index in order:
                name, *given = self.nodes[index]
                own[index] = (
                    self.number(self.columns[given[0]][row])
                    if name == "column"
                    else self.apply(name, *(own[k] if self.rows[k] else k for k in given))
                )
            found.append(own[body])
        return found

    def graph(self, outputs: Sequence[int]) -> Graph:
        return _reachable(self.nodes, self.columns, outputs)


class _XlogySpelledOut(Builder):
    def apply(self, name: str, *given: int) -> int:
        if name != "xlogy":
            return super().apply(name, *given)
        (x, y), zero = given, self.number(0)
        logarithm = self.apply("where", self.apply("==", x, zero), zero, self.apply("log", y))
        return self.apply("*", x, logarithm)
