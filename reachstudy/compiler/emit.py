"""A graph's nodes as vector instructions."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from llvmlite import ir

from reachstudy.compiler.kernel import Table
from reachstudy.compiler.simd import Vector
from reachstudy.graph.graph import LEAVES, Graph, in_order, operands
from reachstudy.graph.operations import OPERATIONS, REDUCTIONS

Read = Callable[[int], Vector]


def emit(graph: Graph, table: Table, variable: Read, parameter: Read) -> Iterator[Vector]:
    """One output at a time, so that each can be used up before the next takes a register."""
    nodes, anchor, loops = graph.nodes, variable(0), _loops(graph)
    leaves: dict[str, Read] = {"number": anchor.like, "variable": variable, "parameter": parameter}
    values: dict[int, Vector] = {}
    is_due = [node[0] not in LEAVES for node in nodes]

    def value(index: int) -> Vector:
        return values[index] if index in values else leaves[nodes[index][0]](nodes[index][1])

    def operate(index: int) -> None:
        name, *given = nodes[index]
        values[index] = OPERATIONS[name].in_llvm(*map(value, given))
        table.keep_short()

    def loop(reductions: list[int]) -> None:
        compute([k for index in reductions for k in nodes[index][1:]])
        bodies = [nodes[index][2] for index in reductions]

        def turn(totals: list[Vector], row: ir.Value) -> list[Vector]:
            for index in in_order(nodes, bodies, graph.rows):
                if nodes[index][0] == "column":
                    column = graph.columns[nodes[index][1]]
                    values[index] = anchor.from_memory(column.ctypes.data, row)
                else:
                    operate(index)
            joins = (OPERATIONS[REDUCTIONS[nodes[index][0]]].in_llvm for index in reductions)
            return [j(t, values[body]) for j, t, body in zip(joins, totals, bodies, strict=True)]

        first = [value(nodes[index][1]) for index in reductions]
        values.update(zip(reductions, table.fold(first, graph.rows[bodies[0]], turn), strict=True))

    def compute(roots: list[int]) -> None:
        """All that they need outside a loop's turn."""
        for index in in_order(nodes, roots, is_due):
            if is_due[index] and not graph.rows[index] and index not in values:
                loop(loops[index]) if index in loops else operate(index)
            is_due[index] = False

    for output in graph.outputs:
        compute([output])
        yield value(output)


def _loops(graph: Graph) -> dict[int, list[int]]:
    """For each reduction, those that share its loop: they are as long, and none needs another."""
    depths: list[int] = []
    alike: dict[tuple[int, int], list[int]] = defaultdict(list)
    for index, node in enumerate(graph.nodes):
        depths.append(max((depths[k] for k in operands(node)), default=0) + (node[0] in REDUCTIONS))
        if node[0] in REDUCTIONS:
            alike[depths[index], graph.rows[node[2]]].append(index)
    return {index: reductions for reductions in alike.values() for index in reductions}
