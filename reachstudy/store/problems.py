"""A problem as a folder keeps it: a record in the manifest, and a file for its data or trace."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from reachstudy.errors import DamagedResults
from reachstudy.graph.graph import Builder, Graph, column_hash
from reachstudy.problems.problem import Problem
from reachstudy.problems.table import build_problem, with_traced
from reachstudy.study.hashing import digest
from reachstudy.usercode.code import UserCode

INPUTS = "inputs"


def content_hashes(problem: Problem) -> dict[str, str]:
    return {part: digest(value) for part, value in problem.content.items()}


def inputs_file(problem: Problem) -> str | None:
    """Named by what it holds."""
    if problem.traced and problem.graph:
        named = (problem.outputs.key, problem.output_names) if problem.outputs else ()
        return f"{INPUTS}/{digest((problem.graph.key, problem.equalities, *named))}.parquet"
    hashes = sorted((name, column_hash(values)) for name, values in problem.data.items())
    return f"{INPUTS}/{digest(hashes)}.parquet" if hashes else None


def encode_inputs(problem: Problem) -> bytes:
    """The columns of `data`; or a traced function's graph, with a row for each of its columns."""
    table = pa.table(problem.data)
    if problem.traced and (graph := problem.graph):
        if problem.outputs:
            graph = (both := Builder()).graph(both.copy(graph) + both.copy(problem.outputs))
        notes = {"graph": json.dumps([graph.nodes, graph.outputs, problem.equalities])}
        notes |= {"outputs": json.dumps(problem.output_names)} if problem.outputs else {}
        table = pa.table(
            {"column": pa.array(graph.columns, pa.list_(pa.float64()))}, metadata=notes
        )
    pq.write_table(table, sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def stored_problem(
    name: str, manifest: dict[str, Any], folder: Path, code: UserCode | None = None
) -> Problem:
    """Without its `code`, one given by a function cannot be run, unless that was traced."""
    record = manifest["problems"][name]
    table = dict(record["table"])
    if "function" in table:
        table["function"] = code or UserCode(table["function"], {})
    kinds: Any = {n: int if n in record["whole"] else float for n in record.get("parameters", ())}
    if not (file := record.get("inputs")) or code:
        return build_problem(name, table, parameters=kinds)
    try:
        inputs = pq.ParquetFile(folder / file).read()
        if "function" in table:
            nodes, outputs, equalities = json.loads(inputs.schema.metadata[b"graph"])
            columns = tuple(np.array(row) for row in inputs["column"].to_pylist())
            graph = Graph(tuple(map(tuple, nodes)), tuple(outputs), columns)
            names = json.loads(inputs.schema.metadata.get(b"outputs", "[]"))
            problem = with_traced(
                build_problem(name, table, parameters=kinds), graph, equalities, names
            )
        else:
            data = {title: inputs[title].to_numpy() for title in inputs.column_names}
            problem = build_problem(name, table, parameters=kinds, columns=data)
        if inputs_file(problem) == file:
            return problem
    except (OSError, ValueError, LookupError, TypeError, pa.ArrowException):
        pass
    raise DamagedResults(
        f"{folder / file} is missing or damaged; run the study again with the same --out"
    )
