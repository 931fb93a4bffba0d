"""A graph's nodes as vector instructions."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from reachstudy.compiler.kernel import Table
from reachstudy.compiler.simd import Vector
from reachstudy.problems.graph import Graph, in_order
from reachstudy.problems.operations import ARITHMETIC, COMPARISONS, REDUCTIONS

_MULTIPLIED_POWERS = range(1, 17)  # faster than pow(), and the same on every CPU


def emit(
    graph: Graph, table: Table, x: Any, parameter: Callable[[int], Vector]
) -> Iterator[Vector]:
    """One output at a time, so that each can be used up before the next takes a register."""
    values: dict[int, Any] = {}
    anchor, done = x[0], 0

    def value(index: int) -> Any:
        name, which = graph.nodes[index][:2]
        if name == "number":
            return which
        return (
            x[which]
            if name == "variable"
            else parameter(which)
            if name == "parameter"
            else values[index]
        )

    def add_row(name: str, body: int, total: Vector, row: Any) -> Vector:
        for index in in_order(graph.nodes, [body], graph.rows):
            kind, *given = graph.nodes[index]
            values[index] = (
                anchor.from_memory(graph.columns[given[0]].ctypes.data, row)
                if kind == "column"
                else _operate(kind, anchor, *map(value, given))
            )
        return _operate(name, anchor, total, values[body])

    for output in graph.outputs:
        for index in range(done, output + 1):
            name, *given = graph.nodes[index]
            if name in REDUCTIONS:
                turn = partial(add_row, REDUCTIONS[name], given[1])
                values[index] = table.fold(anchor.like(value(given[0])), graph.rows[given[1]], turn)
            elif name not in ("number", "variable", "parameter") and not graph.rows[index]:
                values[index] = _operate(name, anchor, *map(value, given))
                table.keep_short()
        done = max(done, output + 1)
        yield anchor.like(value(output))


def _operate(name: str, anchor: Vector, *operands: Any) -> Vector:
    if name in ARITHMETIC:
        return ARITHMETIC[name](*operands)
    first, *others = map(anchor.like, operands)
    if name in COMPARISONS:
        return (Vector.equals if name == "==" else COMPARISONS[name])(first, *others).where(1, 0)
    if name == "where":
        return first.equals(0.0).where(others[1], others[0])
    if name in ("min", "max"):
        takes_second = others[0] < first if name == "min" else first < others[0]
        return others[0].is_nan().where(others[0], takes_second.where(others[0], first))
    exponent = operands[-1]
    if name == "pow" and isinstance(exponent, float) and abs(exponent) in _MULTIPLIED_POWERS:
        product = first
        for _ in range(abs(int(exponent)) - 1):
            product = product * first
        return product if exponent > 0 else 1.0 / product
    return first.call("fabs" if name == "abs" else name, *others)
