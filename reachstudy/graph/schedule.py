"""An order in which to compute a graph's nodes, with its reductions in shared loops."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from reachstudy.graph.graph import LEAVES, Graph, in_order, operands
from reachstudy.graph.operations import REDUCTIONS


class Loop(NamedTuple):
    reductions: list[int]
    body: list[int]  # the nodes with rows that they need, operands first
    rows: int


def schedule(graph: Graph) -> Iterator[list[int | Loop]]:
    """For each output, the operations and loops that it needs and no earlier one did."""
    nodes, rows = graph.nodes, graph.rows
    is_due = [node[0] not in LEAVES for node in nodes]
    loops = _loops(graph) if graph.columns else {}

    def needed(roots: list[int]) -> Iterator[int | Loop]:
        for index in in_order(nodes, roots, is_due):
            if is_due[index] and index in loops:
                reductions = loops[index]
                yield from needed([k for each in reductions for k in nodes[each][1:]])
                bodies = [nodes[each][2] for each in reductions]
                yield Loop(reductions, in_order(nodes, bodies, rows), rows[bodies[0]])
                for each in reductions:
                    is_due[each] = False
            elif is_due[index] and not rows[index]:
                yield index
            is_due[index] = False

    return (list(needed([output])) for output in graph.outputs)


def _loops(graph: Graph) -> dict[int, list[int]]:
    """For each reduction, those that share its loop: they are as long, and none needs another."""
    depths: list[int] = []
    alike: dict[tuple[int, int], list[int]] = defaultdict(list)
    for index, node in enumerate(graph.nodes):
        depths.append(max((depths[k] for k in operands(node)), default=0) + (node[0] in REDUCTIONS))
        if node[0] in REDUCTIONS:
            alike[depths[index], graph.rows[node[2]]].append(index)
    return {index: reductions for reductions in alike.values() for index in reductions}
