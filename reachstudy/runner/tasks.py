"""What a worker does."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from reachstudy.errors import ReachstudyError
from reachstudy.methods.batch import Batch, load_compiler, runs_outside_code, solve_batch
from reachstudy.methods.fingerprints import numerics
from reachstudy.methods.registry import Method
from reachstudy.runner.sandbox import solve_in_sandbox
from reachstudy.store import provenance
from reachstudy.store.ledger import Files, Part, encode_part, stage
from reachstudy.store.schema import DATASETS, Tables, to_tables
from reachstudy.study.hashing import Ids
from reachstudy.study.plan import Slice

PRELOAD = "reachstudy.runner.preload"


@dataclass(frozen=True)
class Task:
    runs: Slice | Batch
    methods: list[Method]
    time_limit: float
    sweep: str
    expected: dict[str, str]  # the client's `fingerprint`

    @classmethod
    def of(
        cls, runs: Slice | Batch, methods: list[Method], time_limit: float, sweep: str
    ) -> "Task":
        return cls(runs, methods, time_limit, sweep, fingerprint(methods))

    def __len__(self) -> int:
        return len(self.runs) * len(self.methods)


class Stored(NamedTuple):
    parts: list[tuple[Part, Files]]  # with no files where the worker staged them
    seconds: float
    machine: dict[str, str]


def fingerprint(methods: list[Method]) -> dict[str, str]:
    prints = {f"the fingerprint of {m.name}": " ".join(numerics(m).values()) for m in methods}
    return provenance.software() | prints


def compute(task: Task) -> Iterator[Tables]:
    """The tables of each method's runs."""
    # Checked in every task, so that a worker that joins late is caught too.
    found = fingerprint(task.methods)
    if differing := provenance.differences(task.expected, found):
        details = [f"{key} is {found.get(key)}, not {task.expected.get(key)}" for key in differing]
        raise ReachstudyError(
            f"{_worker_name()} differs from this process: {'; '.join(details)}. "
            "Install the same versions on every worker, then run the same command again"
        )
    runs = task.runs
    batch = runs.block.batch(runs.numbers) if isinstance(runs, Slice) else runs
    if not any(runs_outside_code(batch.problem, method) for method in task.methods):
        # Through `map`, so that no variable keeps one method's traces while the next one runs.
        outcomes = solve_batch(batch, task.methods)
        yield from map(partial(to_tables, batch, ids=Ids(batch)), task.methods, outcomes)
        return
    for method in task.methods:
        pieces = [
            to_tables(piece, method, outcome, Ids(piece))
            for piece, outcome in solve_in_sandbox(batch, method, task.time_limit, task.sweep)
        ]
        yield {name: pa.concat_tables(piece[name] for piece in pieces) for name in DATASETS}


def compute_and_stage(task: Task, marker: Path | None) -> Stored:
    """Compute and encode. A worker that sees the `marker` writes to the folder itself."""
    clock = load_compiler().working_seconds
    began = clock()
    parts = []
    for part, files in map(encode_part, compute(task)):
        try:
            if marker and marker.exists():
                stage(part, files, marker.parents[1])
                files = {}
        except OSError:
            pass  # the client tries next, and reports it if it cannot write either
        parts.append((part, files))
    return Stored(parts, clock() - began, provenance.machine())


def compute_tables(task: Task) -> tuple[Tables, dict[str, str]]:
    """For a check, which stores nothing: one method's tables, and the machine that made them."""
    (tables,) = compute(task)
    return {name: table.combine_chunks() for name, table in tables.items()}, provenance.machine()


def _worker_name() -> str:
    from distributed import get_worker

    try:
        return f"worker {get_worker().address}"
    except ValueError:
        return "a worker"
