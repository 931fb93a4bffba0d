"""Nodes with rows as a function of one row, so that lanes can hold rows in place of runs."""

from typing import NamedTuple

import numpy as np

from reachstudy.graph.graph import Builder, Graph, in_order


class RowFunction(NamedTuple):
    graph: Graph  # its variables are a row of the columns, and its parameters the shared nodes
    columns: np.ndarray
    shared: list[int]  # the nodes without rows that it needs


def row_function(source: Builder, roots: list[int]) -> RowFunction:
    builder, own = Builder(), dict[int, int]()
    columns, shared = list[np.ndarray](), list[int]()

    def node(index: int) -> int:
        if (constant := source.constant(index)) is not None:
            return builder.number(constant)
        if index not in own:
            own[index] = builder.input("parameter", len(shared))
            shared.append(index)
        return own[index]

    for index in in_order(source.nodes, roots, source.rows):
        name, *given = source.nodes[index]
        if name == "column":
            own[index] = builder.input("variable", len(columns))
            columns.append(source.columns[given[0]])
        else:
            own[index] = builder.apply(name, *map(node, given))
    return RowFunction(builder.graph(list(map(node, roots))), np.array(columns), shared)
