"""Automatic differentiation, from nodes to nodes (Griewank and Walther, Evaluating Derivatives).

What is always 0 is never built, and the derivative of a loop over rows is a loop over rows.
"""

from collections.abc import Iterable, Mapping, Sequence

from reachstudy.graph.graph import LEAVES, in_order, operands
from reachstudy.graph.operations import OPERATIONS, REDUCTIONS, Rule
from reachstudy.graph.symbols import Algebra, Symbol

Slopes = dict[int, Symbol]  # by the number of an input or a direction


class TooLarge(Exception):
    """The derivative has outgrown the nodes that it was allowed."""


class ChainRule:
    def __init__(self, algebra: Algebra, inputs: Sequence[Symbol]) -> None:
        """Derivatives are in these leaves."""
        self.algebra, self.inputs = algebra, {leaf.node: k for k, leaf in enumerate(inputs)}
        self.most_nodes = float("inf")
        self._depends: list[bool] = []
        self._partials: dict[int, list[tuple[int, Symbol]]] = {}

    def order(self, roots: Iterable[Symbol]) -> list[int]:
        """The nodes between the inputs and the roots, operands first."""
        nodes, depends = self.algebra.nodes, self._depends
        for index in range(len(depends), len(nodes)):
            depends.append(
                index in self.inputs or any(map(depends.__getitem__, operands(nodes[index])))
            )
        return in_order(nodes, [root.node for root in roots], depends)

    def partials(self, index: int) -> list[tuple[int, Symbol]]:
        """Each operand that depends on an input, with the node's slope in it."""
        if len(self.algebra.nodes) > self.most_nodes:
            raise TooLarge
        if index not in self._partials:
            result = Symbol(self.algebra, index)
            name, given = result.name, result.operands
            rules = () if name in LEAVES else _OVER_ROWS.get(name) or OPERATIONS[name].slopes
            slopes = (
                (operand.node, self.algebra.symbol(rule(result, *given)))
                for operand, rule in zip(given, rules, strict=True)
                if self._depends[operand.node]
            )
            self._partials[index] = [pair for pair in slopes if pair[1].constant != 0]
        return self._partials[index]

    def gradient(self, root: Symbol) -> Slopes:
        """Reverse mode: a few times the root's own cost, whatever the number of inputs."""
        rows, adjoints = self.algebra.rows, {root.node: self.algebra.symbol(1)}
        order = self.order([root])
        for index in reversed(order):
            for operand, slope in self.partials(index) if index in adjoints else ():
                part = adjoints[index] * slope
                part = part.summed(rows[index]) if rows[index] and not rows[operand] else part
                adjoints[operand] = adjoints[operand] + part if operand in adjoints else part
        found = {self.inputs[k]: adjoints[k] for k in order if k in self.inputs and k in adjoints}
        return {k: found[k] for k in sorted(found) if found[k].constant != 0}

    def tangents(self, roots: Sequence[Symbol], seeds: Mapping[int, Slopes]) -> list[Slopes]:
        """Forward mode, for many roots or for those with rows. `seeds` has each input's own."""
        rows, known = self.algebra.rows, {node: seeds[k] for node, k in self.inputs.items()}
        for index in self.order(roots):
            own = known.setdefault(index, {})
            for operand, slope in self.partials(index):
                is_summed = rows[operand] and not rows[index]
                for k, tangent in known[operand].items():
                    part = tangent if slope.constant == 1 else tangent * slope
                    part = part.summed(rows[operand]) if is_summed else part
                    own[k] = own[k] + part if k in own else part
        found = (sorted(known.get(root.node, {}).items()) for root in roots)
        return [{k: slope for k, slope in slopes if slope.constant != 0} for slopes in found]

    def jacobian(self, roots: Sequence[Symbol]) -> list[Slopes]:
        return self.tangents(roots, {k: {k: self.algebra.symbol(1)} for k in self.inputs.values()})

    def roundings(self, roots: Sequence[Symbol]) -> list[Symbol]:
        """A running error bound for each, in units of the last bit, the inputs' own included."""
        algebra, known = self.algebra, dict[int, Symbol]()

        def bound(symbol: Symbol) -> Symbol:
            return known.get(symbol.node) or abs(symbol)

        for index in self.order(roots):
            result = Symbol(algebra, index)
            if result.name in ("+", "-", "negate"):
                known[index] = sum(map(bound, result.operands), algebra.symbol(0))
            elif result.name == "over +":
                known[index] = bound(result.operands[0]) + bound(result.operands[1]).over("+")
            elif result.name not in ("*", "/") or known.keys() & algebra.nodes[index][1:]:
                if slopes := self.partials(index):  # a product of plain factors needs none
                    known[index] = abs(result)
                for operand, slope in slopes:
                    part = abs(slope) * bound(Symbol(algebra, operand))
                    known[index] += part.over("+") if result.name in REDUCTIONS else part
        return list(map(bound, roots))


def _of_the_others(first: Symbol, body: Symbol) -> Symbol:
    """For each row, the product of the other rows. It is right, with its slope, among zeros too."""
    is_zero = body.equals(0)
    zeros, their_sum = is_zero.over("+"), is_zero.where(body, 0).over("+")
    others = zeros - is_zero
    factor = others.equals(0).where(1, others.equals(1).where(their_sum - is_zero * body, 0))
    return first * (rest := is_zero.where(1, body)).over("*") / rest * factor


def _share_of_the_extreme(result: Symbol, first: Symbol, body: Symbol) -> Symbol:
    """Rows that tie share the slope."""
    is_it = body.equals(result)
    return (1 - first.equals(result)) * (is_it / is_it.over("+"))


_OVER_ROWS: dict[str, tuple[Rule, ...]] = {
    "over +": (lambda *_: 1.0, lambda *_: 1.0),
    "over *": (lambda r, first, body: body.over("*"), lambda r, *given: _of_the_others(*given)),
    **dict.fromkeys(
        ("over min", "over max"), (lambda r, first, body: first.equals(r), _share_of_the_extreme)
    ),
}
