"""Cut a plan into tasks of up to two seconds, by what its runs have cost so far."""

import math
from uuid import uuid4

from reachstudy.methods.batch import runs_in_lockstep
from reachstudy.runner.tasks import Task
from reachstudy.study.plan import Backlog, Group, Slice

_TASK_SECONDS = 2.0
_MOST_GROWTH = 64
_MOST_RUNS = 65_536
# Of a batch's traces or models, to keep a worker under 1 GB; and under 80% of that on a cluster,
# where Dask would pause it.
_MOST_VALUES, _MOST_VALUES_LOCALLY = 22_000_000, 32_000_000


class Chunker:
    def __init__(
        self, backlogs: list[Backlog], time_limit: float, chunk_size: int | None, is_local: bool
    ) -> None:
        self.time_limit, self.chunk_size, self.is_local = time_limit, chunk_size, is_local
        self.sweep = uuid4().hex
        self.sizes = {_key(backlog): _first_size(backlog) for backlog in backlogs}
        self.waiting = backlogs[::-1]

    def tasks_left(self) -> int:
        return sum(math.ceil(backlog.left / self._size(backlog)) for backlog in self.waiting)

    def _size(self, backlog: Backlog) -> int:
        return self.chunk_size or self.sizes[_key(backlog)]

    def next_task(self, capacity: int) -> Task | None:
        if not self.waiting:
            return None
        backlog = self.waiting[-1]
        size = min(self._size(backlog), largest_batch(backlog, self.is_local))
        if not self.chunk_size and len(self.waiting) <= capacity:
            size = min(size, _closing_size(backlog, size, capacity))
        runs = backlog.take(size)
        if not backlog.left:
            self.waiting.pop()
        return Task.of(runs, backlog.methods, self.time_limit, self.sweep)

    def learn(self, task: Task, seconds: float) -> None:
        shared = task.runs.block if isinstance(task.runs, Slice) else task.runs
        key = shared.problem.name, task.methods[0].name, shared.precision
        fitting = len(task.runs) * min(_TASK_SECONDS / max(seconds, 1e-6), _MOST_GROWTH)
        # A small task is mostly overhead, so only a slow one may lower the size.
        is_news = seconds > _TASK_SECONDS or fitting > self.sizes[key]
        self.sizes[key] = max(1, int(fitting)) if is_news else self.sizes[key]


def _key(backlog: Backlog) -> Group:
    return backlog.block.group(backlog.methods[0])


def _is_fast(backlog: Backlog) -> bool:
    return runs_in_lockstep(backlog.block.problem, backlog.methods[0])


def _closing_size(backlog: Backlog, usual: int, capacity: int) -> int:
    """Tasks shrink towards the end, so that all workers finish together.

    In lock-step they shrink less: their cost is steady, and a small one is mostly overhead.
    """
    if _is_fast(backlog):
        least = max(usual // 4, _first_size(backlog))
        size = max(least, backlog.left // capacity)
        return size if backlog.left - size >= least // 2 else backlog.left
    return max(1, backlog.left // (2 * capacity))


def _first_size(backlog: Backlog) -> int:
    """A guess from the formulas' length, or one run of a model whose cost is unknown."""
    problem = backlog.block.problem
    sweep_cost = len(problem.variables) * sum(map(len, problem.programs))
    return min(2048, max(8, 200_000 // sweep_cost)) if _is_fast(backlog) else 1


def largest_batch(backlog: Backlog, is_local: bool) -> int:
    problem, axes = backlog.block.problem, backlog.block.axes
    n, functions = len(problem.variables), max(len(problem.programs), 1)
    values = int(max(axes.get("max_cycles", [1]))) * (n + 3 * functions + 4)
    if any(method.name == "guarded" for method in backlog.methods):
        values += (3 * functions + 8) * n * n
    return max(1, min(_MOST_RUNS, (_MOST_VALUES_LOCALLY if is_local else _MOST_VALUES) // values))
