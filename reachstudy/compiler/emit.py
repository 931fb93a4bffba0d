"""A graph's nodes as vector instructions."""

from collections.abc import Callable, Iterator

from llvmlite import ir

from reachstudy.compiler.kernel import Table
from reachstudy.compiler.simd import INDEX, Vector
from reachstudy.graph.graph import Graph
from reachstudy.graph.operations import OPERATIONS, REDUCTIONS
from reachstudy.graph.schedule import Loop, schedule

Read = Callable[[int], Vector]


def emit(graph: Graph, table: Table, variable: Read, parameter: Read) -> Iterator[Vector]:
    """One output at a time, so that each can be used up before the next takes a register."""
    nodes, anchor = graph.nodes, variable(0)
    leaves: dict[str, Read] = {"number": anchor.like, "variable": variable, "parameter": parameter}
    values: dict[int, Vector] = {}

    def value(index: int) -> Vector:
        return values[index] if index in values else leaves[nodes[index][0]](nodes[index][1])

    def operate(index: int) -> None:
        name, *given = nodes[index]
        values[index] = OPERATIONS[name].in_llvm(*map(value, given))
        table.keep_short()

    def repeat(loop: Loop) -> None:
        names, firsts, bodies = zip(*(nodes[index] for index in loop.reductions), strict=True)

        def turn(totals: list[Vector], row: ir.Value) -> list[Vector]:
            for index in loop.body:
                if nodes[index][0] == "column":
                    address = INDEX(graph.columns[nodes[index][1]].ctypes.data)
                    values[index] = Vector.from_memory(table.builder, address, row)
                else:
                    operate(index)
            joins = (OPERATIONS[REDUCTIONS[name]].in_llvm for name in names)
            return [j(t, values[body]) for j, t, body in zip(joins, totals, bodies, strict=True)]

        totals = table.fold(list(map(value, firsts)), loop.rows, turn)
        values.update(zip(loop.reductions, totals, strict=True))

    for output, steps in zip(graph.outputs, schedule(graph), strict=True):
        for step in steps:
            repeat(step) if isinstance(step, Loop) else operate(step)
        yield value(output)
