"""Cut runs into tasks of a few seconds, by what they have cost so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from reachstudy.methods.batch import Batch, runs_in_lockstep
from reachstudy.methods.registry import Method
from reachstudy.runner.tasks import Task
from reachstudy.study.plan import Group, Shape, Slice
from reachstudy.usercode.terms import Terms

_TASK_SECONDS = 2.0
_TASKS_A_SECOND = 25  # from all workers together: a task costs the client 10 to 20 ms
_OVERRUN = 3  # a worker hands back the rest of a task that takes this many times as long
_MOST_GROWTH = 64
_MOST_RUNS = 65_536
_FEWEST_VECTORIZED = 64  # fewer would take as many calls of the function
_WORKERS_FOR_EACH_BATCH = 8  # beyond this many, a task may hold more than one batch
# Of a batch's traces or models, to keep a worker under 80% of 1 GB, where Dask would pause it.
_MOST_VALUES = 22_000_000


class Source(Protocol):
    """Runs that are still to be handed out."""

    methods: list[Method]
    left: int
    label: str

    @property
    def shape(self) -> Shape: ...
    def take(self, count: int) -> Slice | Batch: ...


@dataclass
class _Leftover:
    runs: Slice | Batch
    methods: list[Method]
    left: int
    label: str
    shape: Shape

    def take(self, count: int) -> Slice | Batch:
        taken, self.runs = self.runs[:count], self.runs[count:]
        self.left = len(self.runs)
        return taken


class Chunker:
    def __init__(
        self, sources: Sequence[Source], terms: Terms, chunk_size: int | None = None
    ) -> None:
        self.terms, self.chunk_size = terms, chunk_size
        self.waiting = list(sources[::-1])
        self.shapes = {_key(source): source.shape for source in sources}
        self.sizes = {_key(source): _first_size(source) for source in sources}
        self.costs: dict[Group, float] = {}  # seconds a run, once a task was long enough to tell

    def tasks_left(self) -> int:
        sizes = (self.chunk_size or self.sizes[_key(source)] for source in self.waiting)
        return sum(math.ceil(s.left / size) for s, size in zip(self.waiting, sizes, strict=True))

    def next_task(self, capacity: int) -> Task | None:
        if not self.waiting:
            return None
        source, seconds = self.waiting[-1], max(_TASK_SECONDS, capacity / _TASKS_A_SECOND)
        largest, size = largest_batch(source), self.chunk_size
        if not size:
            size = self.sizes[key := _key(source)]
            size = max(size, int(seconds / self.costs.get(key, np.inf)))
            size = min(size, largest * math.ceil(capacity / _WORKERS_FOR_EACH_BATCH))
            if len(self.waiting) <= capacity:
                size = min(size, _closing_size(source, size, capacity))
        runs = source.take(size)
        if not source.left:
            self.waiting.pop()
        most = np.inf if self.chunk_size else _OVERRUN * seconds
        return Task(runs, source.methods, self.terms, most, largest, source.label)

    def give_back(self, task: Task) -> None:
        if len(task):
            shape = self.shapes[_task_key(task)]
            self.waiting.append(_Leftover(task.runs, task.methods, len(task), task.label, shape))

    def learn(self, task: Task, runs: int, seconds: float) -> None:
        """From a task whose first `runs` are done. The rest are handed out again."""
        self.give_back(task[runs:])
        key, seconds = _task_key(task), max(seconds, 1e-6)
        fitting = runs * min(_TASK_SECONDS / seconds, _MOST_GROWTH)
        # A small task is mostly overhead, so only a slow one may lower the size.
        if seconds > _TASK_SECONDS or fitting > self.sizes[key]:
            self.sizes[key] = max(
                _FEWEST_VECTORIZED
                if self.shapes[key].problem.is_vectorized and not task.methods[0].is_solver
                else 1,
                int(fitting),
            )
            self.costs[key] = seconds / runs if fitting < runs * _MOST_GROWTH else np.inf


def _key(source: Source) -> Group:
    method = source.methods[0]
    return source.shape.problem.name, method.name + method.derivatives, source.shape.precision


def _task_key(task: Task) -> Group:
    shared = task.runs.block if isinstance(task.runs, Slice) else task.runs
    return shared.problem.name, task.methods[0].name + task.methods[0].derivatives, shared.precision


def _is_fast(source: Source) -> bool:
    return runs_in_lockstep(source.shape.problem, source.methods[0])


def _closing_size(source: Source, usual: int, capacity: int) -> int:
    """Tasks shrink towards the end, so that all workers finish together.

    In lock-step they shrink less: their cost is steady, and a small one is mostly overhead. On a
    large cluster they stay long enough for the client to keep up.
    """
    if _is_fast(source):
        least = max(usual // 4, _first_size(source))
        size = max(least, source.left // capacity)
        return size if source.left - size >= least // 2 else source.left
    is_large = capacity > _TASK_SECONDS * _TASKS_A_SECOND
    return max(1, source.left // (2 * capacity), is_large * usual // 2)


def _first_size(source: Source) -> int:
    """A guess from the formulas' length, or one run of a model whose cost is unknown."""
    if not _is_fast(source):
        return 1
    problem = source.shape.problem
    if not problem.graph:
        return _FEWEST_VECTORIZED
    n, cost = len(problem.variables), problem.graph.cost
    if all(
        method.base == "guarded" and method.derivatives != "differences"
        for method in source.methods
    ):
        return min(2048, max(8, 30_000_000 // (n * n * (n + problem.functions) + 10 * cost)))
    return min(2048, max(8, 150_000 // (n * cost)))


def largest_batch(source: Source) -> int:
    problem, _, most_cycles = source.shape
    n, functions = len(problem.variables), problem.functions
    values = most_cycles * (n + 3 * functions + 4)
    if any(method.name == "guarded" for method in source.methods):
        values += 12 * n * (n + functions + 8)  # Hessians, Jacobians, stencils and cuts
    return max(1, min(_MOST_RUNS, _MOST_VALUES // values))
