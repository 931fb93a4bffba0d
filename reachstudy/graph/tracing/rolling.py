"""A long sum whose terms differ only in their numbers becomes a loop over columns of those."""

from collections import Counter
from itertools import groupby

import numpy as np

from reachstudy.graph.graph import LEAVES, Builder, Graph, operands
from reachstudy.graph.operations import REDUCTIONS

_FEWEST_ROWS = 64  # fewer compile quickly as they are, and run faster


def rolled(graph: Graph) -> Graph:
    nodes, builder = graph.nodes, Builder()
    uses = Counter([*graph.outputs, *(k for node in nodes for k in operands(node))])
    shapes: list[int] = []  # equal for nodes that differ only in their numbers
    numbering: dict[object, int] = {}
    for node in nodes:
        shape = node if node[0] in LEAVES else (node[0], *(shapes[k] for k in node[1:]))
        if node[0] == "pow" and nodes[node[2]][0] == "number":  # a square is not to call pow()
            shape += nodes[node[2]]
        shapes.append(numbering.setdefault("n" if node[0] == "number" else shape, len(numbering)))

    # Each job is a node in each row, or a single node. They are done operands first.
    made: dict[tuple[int, ...], int] = {}

    def alike(indices: tuple[int, ...]) -> tuple[int, ...]:
        return indices[:1] if indices.count(indices[0]) == len(indices) else indices

    def needs(job: tuple[int, ...]) -> list[tuple[int, ...]]:
        name = nodes[job[0]][0]
        if len(job) > 1 or name not in REDUCTIONS.values():
            return list(map(alike, zip(*(operands(nodes[k]) for k in job), strict=True)))
        first, terms = nodes[job[0]][1], [nodes[job[0]][2]]
        while nodes[first][0] == name and uses[first] == 1:
            terms.append(nodes[first][2])
            first = nodes[first][1]
        jobs: list[tuple[int, ...]] = [(first,)]
        for _, group in groupby(reversed(terms), shapes.__getitem__):
            is_long = len(alike(rows := tuple(group))) >= _FEWEST_ROWS
            jobs += [rows] if is_long else [(term,) for term in rows]
        return jobs

    def make(job: tuple[int, ...], parts: list[int]) -> int:
        name, value = nodes[job[0]][:2]
        if name == "number":
            values = np.array([nodes[k][1] for k in job])
            return builder.column(values) if len(job) > 1 else builder.number(value)
        if name in LEAVES:
            return builder.input(name, value)
        if len(job) > 1 or name not in REDUCTIONS.values():
            return builder.apply(name, *parts)
        total, *terms = parts
        for term in terms:
            is_loop = builder.rows[term]
            total = (
                builder.over_rows(name, term, total)
                if is_loop
                else builder.apply(name, total, term)
            )
        return total

    waiting: list[tuple[tuple[int, ...], list[tuple[int, ...]] | None]]
    waiting = [((output,), None) for output in graph.outputs]
    while waiting:
        job, needed = waiting.pop()
        if needed is not None:
            made[job] = make(job, [made[each] for each in needed])
        elif job not in made:
            parts = needs(job)
            waiting += [(job, parts), *((each, None) for each in parts)]
    return builder.graph([made[output,] for output in graph.outputs])
