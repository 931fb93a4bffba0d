"""What a worker does."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from reachstudy.clock import working_seconds
from reachstudy.errors import ReachstudyError
from reachstudy.methods.batch import Batch, runs_outside_code, solve_batch
from reachstudy.methods.fingerprints import numerics
from reachstudy.methods.registry import Method
from reachstudy.runner.isolated import solve_isolated
from reachstudy.store import provenance
from reachstudy.store.parts import Files, Origin, Part, encode_part, stage
from reachstudy.store.schema import DATASETS, Tables, to_tables
from reachstudy.study.hashing import Ids
from reachstudy.study.plan import Slice
from reachstudy.usercode import courier
from reachstudy.usercode.reads import Reads
from reachstudy.usercode.terms import Terms

PRELOAD = "reachstudy.runner.preload"
_MOST_SENT = 2**27  # bytes in one answer, from a worker that cannot write to the folder


@dataclass(frozen=True)
class Task:
    """A worker may do only its first runs: when they take `seconds`, or fill its memory."""

    runs: Slice | Batch
    methods: list[Method]
    terms: Terms
    seconds: float = np.inf
    largest_batch: int = 2**16
    label: str = ""  # the source's own note
    expected: dict[str, str] = field(default_factory=dict)  # the client's `fingerprint`

    def __post_init__(self) -> None:
        self.expected.update(self.expected or fingerprint(self.methods))

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, runs: slice | np.ndarray) -> "Task":
        return replace(self, runs=self.runs[runs])

    @property
    def batch(self) -> Batch:
        return (
            self.runs.block.batch(self.runs.numbers) if isinstance(self.runs, Slice) else self.runs
        )


@dataclass
class Done:
    runs: int = 0  # for each method
    seconds: float = 0.0
    evaluations: int = 0  # of users' code
    reads: Reads = field(default_factory=Reads)
    machine: dict[str, str] = field(default_factory=provenance.machine)
    parts: list[tuple[Part, Files]] = field(default_factory=list)  # with no files if staged
    tables: Tables = field(default_factory=dict)  # in place of parts, for a check


def fingerprint(methods: list[Method]) -> dict[str, str]:
    prints = {f"the fingerprint of {m.name}": " ".join(numerics(m).values()) for m in methods}
    return provenance.software() | prints


def _check_worker(task: Task) -> None:
    """In every task, so that a worker that joins late is caught too."""
    found = fingerprint(task.methods)
    if differing := provenance.differences(task.expected, found):
        details = [f"{key} is {found.get(key)}, not {task.expected.get(key)}" for key in differing]
        raise ReachstudyError(
            f"{courier.worker_name()} differs from this process: {'; '.join(details)}. "
            "Install the same versions on every worker, then run the same command again"
        )


def _next_batch(task: Task, done: Done) -> Iterator[Tables]:
    """Each method's tables for some more of the task's runs, which are added to `done`."""
    batch = task[done.runs : done.runs + task.largest_batch].batch
    if not any(runs_outside_code(batch.problem, method) for method in task.methods):
        done.runs += len(batch)
        # Through `map`, so that no variable keeps one method's traces while the next one runs.
        outcomes = solve_batch(batch, task.methods)
        return map(
            partial(to_tables, batch, ids=Ids(batch), traces_share=task.terms.traces),
            task.methods,
            outcomes,
        )
    (method,), pieces = task.methods, []
    outcomes_alike, reads = solve_isolated(batch, method, task.terms, task.seconds - done.seconds)
    done.reads = done.reads.joined(reads)
    for outcome in outcomes_alike:
        count = len(outcome)
        done.evaluations += int(outcome.runs["evaluations"].sum())
        pieces.append(
            to_tables(batch[:count], method, outcome, Ids(batch[:count]), task.terms.traces)
        )
        batch, done.runs = batch[count:], done.runs + count
    return iter([{name: pa.concat_tables(piece[name] for piece in pieces) for name in DATASETS}])


def compute_and_stage(task: Task) -> Done:
    """Compute and encode. A worker that sees the marker writes to the folder itself."""
    _check_worker(task)
    done, began, unsent = Done(), working_seconds(), 0
    while done.runs < len(task) and done.seconds < task.seconds and unsent < _MOST_SENT:
        tables = _next_batch(task, done)
        for method in task.methods:
            origin: Origin = {"numerics": numerics(method), "read": done.reads.hashes}
            origin |= {
                "software": [provenance.software()],
                "machines": [done.machine],
                "traces": task.terms.traces,
            }
            part, files = encode_part(next(tables), origin)
            try:
                if marker := task.terms.visible_marker:
                    stage(part, files, marker.parents[1])
                    files = {}
            except OSError:
                pass  # the client tries next, and reports it if it cannot write either
            done.parts.append((part, files))
            unsent += part.size * bool(files)
        done.seconds = working_seconds() - began
    return done


def compute_tables(task: Task) -> Done:
    """For a check, which stores nothing: one method's tables."""
    _check_worker(task)
    done, began = Done(), working_seconds()
    (tables,) = _next_batch(task, done)
    done.tables = {name: table.combine_chunks() for name, table in tables.items()}
    done.seconds = working_seconds() - began
    return done
