"""Stored runs computed again: for a check, or for the traces that were not stored."""

import logging
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.methods.batch import Batch
from reachstudy.methods.registry import Method
from reachstudy.runner.chunking import Chunker
from reachstudy.runner.dispatch import Dispatcher
from reachstudy.runner.tasks import compute_tables
from reachstudy.store.ledger import Contents
from reachstudy.store.parts import Part
from reachstudy.store.reading import read_part, read_whole
from reachstudy.store.schema import INPUTS, as_rows, has_status, to_batch
from reachstudy.store.writer import Writer
from reachstudy.study.hashing import is_traced
from reachstudy.study.plan import Shape
from reachstudy.study.study import Study
from reachstudy.text import counted

log = logging.getLogger("reachstudy")


@dataclass
class Reruns:
    """Stored runs as a source of tasks. They are read only as workers become free."""

    contents: Contents
    part: Part
    rows: np.ndarray
    methods: list[Method]
    shape: Shape
    left: int
    label: str

    def take(self, count: int) -> Batch:
        rows, self.rows = self.rows[:count], self.rows[count:]
        self.left = len(self.rows)
        runs = read_part(self.contents, self.part, "runs", INPUTS).take(rows)
        return replace(to_batch(runs, self.shape.problem, self.methods[0]), numbers=rows)


def ends_alike(stored: pa.Table, again: pa.Table) -> np.ndarray:
    def ends(runs: pa.Table) -> np.ndarray:
        return np.column_stack([as_rows(runs["x"]), runs["objective"], runs["evaluations"]])

    then, now = ends(stored), ends(again)
    return ((then == now) | (np.isnan(then) & np.isnan(now))).all(axis=1)


def lacking_traces(study: Study, contents: Contents) -> list[Reruns]:
    """The runs of the study's problems and schemes that its share of traces newly takes in."""
    problems, methods = {p.name: p for p in study.problems}, {m.name: m for m in study.methods}
    found = []
    for part in contents.parts.values():
        if part.traces < study.traces and part.problem in problems and part.scheme in methods:
            runs = read_part(contents, part, "runs", ["start_id", "status"])
            now, then = (
                is_traced(runs["start_id"].to_numpy(), s) for s in (study.traces, part.traces)
            )
            rows = np.flatnonzero(now & ~then & ~has_status(runs, ["timeout", "crashed"]))
            shape = Shape(
                problems[part.problem], part.precision, int(max(study.axes["max_cycles"]))
            )
            method = replace(methods[part.scheme], derivatives=part.derivatives)
            found.append(Reruns(contents, part, rows, [method], shape, len(rows), part.name))
    return found


def fill_in_traces(sources: list[Reruns], writer: Writer, dispatcher: Dispatcher) -> None:
    """The stored runs stay as they are, so a trace is taken only if it leads to the same end."""
    share, left, unlike = dispatcher.terms.traces, {s.label: s.left for s in sources}, 0
    found: dict[str, list[pa.Table]] = defaultdict(list)
    log.info("filling in the traces of %s", counted(sum(left.values()), "run"))

    def store(part: Part) -> None:
        tables = read_whole(writer.contents, part)
        tables["traces"] = pa.concat_tables([tables["traces"], *found.pop(part.name, [])])
        writer.replace([replace(part, traces=share)], tables)

    for source in (source for source in sources if not source.left):
        store(source.part)
    for task, done in dispatcher.map(
        Chunker([s for s in sources if s.left], dispatcher.terms), compute_tables
    ):
        part, (runs, traces) = writer.contents.parts[task.label], done.tables.values()
        stored = read_part(
            writer.contents, part, "runs", ["run_id", "x", "objective", "evaluations"]
        )
        is_alike = ends_alike(stored.take(task.runs.numbers), runs)
        found[part.name].append(
            traces.filter(pc.is_in(traces["run_id"], runs["run_id"].filter(is_alike)))
        )
        left[part.name] -= len(task)
        unlike += int(np.count_nonzero(~is_alike))
        if not left[part.name]:
            store(part)
    if unlike:
        log.warning("%s ended elsewhere than before, and got no trace", counted(unlike, "run"))
