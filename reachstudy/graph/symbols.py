"""Arithmetic that adds nodes to a graph, and leaves out what is always 0 or 1."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from reachstudy.graph.graph import Builder, Graph, Node, operands

_KEEP_FINITE = {"variable", "parameter", "+", "-", "*", "negate", "abs", "min", "max", "sin", "cos"}
_KEEP_FINITE |= {"floor", "where", "times", "held", "over +", "tanh", "atan", "erf", "erfc"}


class Algebra(Builder):
    """A builder that knows which nodes are finite wherever its inputs are, short of overflow."""

    def __init__(self) -> None:
        super().__init__()
        self._is_finite: list[bool] = []

    def symbols(self, graph: Graph, given: Mapping[int, "Symbol"] | None = None) -> list["Symbol"]:
        """Its outputs, with any variables that are given in the place of its own."""
        nodes = self.copy(graph, {k: symbol.node for k, symbol in (given or {}).items()})
        return [Symbol(self, node) for node in nodes]

    def symbol(self, value: "Symbol | float") -> "Symbol":
        return value if isinstance(value, Symbol) else Symbol(self, self.number(value))

    def graph_of(self, outputs: list["Symbol"]) -> Graph:
        return self.graph([output.node for output in outputs])

    def is_finite(self, index: int) -> bool:
        for node in self.nodes[len(self._is_finite) : index + 1]:
            self._is_finite.append(self._stays_finite(node))
        return self._is_finite[index]

    def _stays_finite(self, node: Node) -> bool:
        name = node[0]
        if name == "number":
            return math.isfinite(node[1])
        if name == "column":
            return bool(np.isfinite(self.columns[node[1]]).all())
        if name in ("/", "pow") and (second := self.constant(node[2])):
            is_fit = name == "/" or (second > 0 and second.is_integer())
            return is_fit and self._is_finite[node[1]]
        is_closed = name in _KEEP_FINITE and all(map(self._is_finite.__getitem__, operands(node)))
        return is_closed or name in ("<", "<=", "==")


def _reflected(method: Callable[..., "Symbol"]) -> Callable[["Symbol", "Symbol | float"], "Symbol"]:
    return lambda self, other: method(self.algebra.symbol(other), self)


class Symbol:
    """A node. Flags are 1 or 0, and a product with 0 is 0 whatever the other factor."""

    __slots__ = ("algebra", "constant", "node")

    def __init__(self, algebra: Algebra, node: int) -> None:
        self.algebra, self.node, self.constant = algebra, node, algebra.constant(node)

    @property
    def name(self) -> str:
        return self.algebra.nodes[self.node][0]

    @property
    def operands(self) -> list["Symbol"]:
        return [Symbol(self.algebra, k) for k in operands(self.algebra.nodes[self.node])]

    @property
    def rows(self) -> int:
        return self.algebra.rows[self.node]

    @property
    def has_variables(self) -> bool:
        return "variable" in self.algebra.inputs[self.node]

    def call(self, name: str, /, *others: "Symbol | float") -> "Symbol":
        algebra = self.algebra
        given = [algebra.symbol(other).node for other in others]
        if name == "pow" and (exponent := algebra.constant(given[0])) in (0, 1):
            return self if exponent else algebra.symbol(1)
        return Symbol(algebra, algebra.apply(name, self.node, *given))

    def over(self, name: str) -> "Symbol":
        return Symbol(self.algebra, self.algebra.over_rows(name, self.node))

    def summed(self, rows: int) -> "Symbol":
        """Over so many rows, even if it is the same in each."""
        return self.over("+") if self.rows else self * rows

    def __add__(self, other: "Symbol | float") -> "Symbol":
        other = self.algebra.symbol(other)
        if self.constant == 0 or other.constant == 0:
            return other if self.constant == 0 else self
        return self.call("+", other)

    def __sub__(self, other: "Symbol | float") -> "Symbol":
        other = self.algebra.symbol(other)
        return self + -other if 0 in (self.constant, other.constant) else self.call("-", other)

    def __mul__(self, other: "Symbol | float") -> "Symbol":
        other, is_finite = self.algebra.symbol(other), self.algebra.is_finite
        for factor, rest in ((self, other), (other, self)):
            if factor.constant in (0, 1, -1):
                return factor if factor.constant == 0 else rest if factor.constant > 0 else -rest
        is_plain = (other.constant or is_finite(self.node)) and (
            self.constant or is_finite(other.node)
        )
        first, second = (self, other) if self.node < other.node else (other, self)
        return first.call("*" if is_plain else "times", second)

    def __truediv__(self, other: "Symbol | float") -> "Symbol":
        other = self.algebra.symbol(other)
        return self if other.constant == 1 or self.constant == 0 else self.call("/", other)

    def __neg__(self) -> "Symbol":
        return self.operands[0] if self.name == "negate" else self.call("negate")

    def __abs__(self) -> "Symbol":
        return self if self.name == "abs" else self.call("abs")

    def __lt__(self, other: "Symbol | float") -> "Symbol":
        return self.call("<", other)

    def __le__(self, other: "Symbol | float") -> "Symbol":
        return self.call("<=", other)

    def equals(self, other: "Symbol | float") -> "Symbol":
        return self.call("==", other)

    def where(self, if_true: "Symbol | float", if_false: "Symbol | float") -> "Symbol":
        return self.call("where", if_true, if_false)

    __radd__, __rsub__, __rmul__ = map(_reflected, (__add__, __sub__, __mul__))
    __rtruediv__, __gt__, __ge__ = map(_reflected, (__truediv__, __lt__, __le__))
    __and__ = __mul__
