"""The plan: which runs are still to do, as arithmetic on their numbers rather than as a list."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reachstudy.methods.batch import Batch, pick, runs_outside_code
from reachstudy.methods.registry import Method
from reachstudy.problems.problem import Problem
from reachstudy.study.axes import settings_of
from reachstudy.study.cases import Cases
from reachstudy.study.hashing import Ids
from reachstudy.study.starts import Listed, Starts
from reachstudy.study.study import Study

_WINDOW = 2**17  # runs looked at in one go; a multiple of 8, for packed bits
Group = tuple[str, str, int]  # problem, scheme and precision
StoredIds = Callable[[Group], np.ndarray]  # sorted


@dataclass(frozen=True)
class Block:
    """The runs of one problem at one precision, numbered with the settings changing fastest.

    Then come the starts, and then the cases. So every stretch of runs has about the same cost,
    and an unfinished study is a fair sample of each case that it has reached.
    """

    problem: Problem
    precision: int
    axes: dict[str, np.ndarray]
    starts: Starts
    cases: Cases

    @property
    def size(self) -> int:
        return self.cases.count * self.starts.count * math.prod(map(len, self.axes.values()))

    def group(self, method: Method) -> Group:
        return self.problem.name, method.name, self.precision

    def batch(self, numbers: range | np.ndarray) -> Batch:
        index = np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers
        settings = {}
        for name, values in self.axes.items():
            if len(values) == 1:
                settings[name] = np.full(len(index), values[0])
            else:
                index, level = np.divmod(index, len(values))
                settings[name] = values[level]
        case, start = np.divmod(index, self.starts.count) if self.cases.names else (index, index)
        parameters = self.cases.values(case)
        x0 = self.starts.points(start, parameters)
        return Batch(self.problem, self.precision, x0, parameters, settings, numbers)


@dataclass(frozen=True)
class Slice:
    """Some runs of a block: small to send, and built into a batch by the worker."""

    block: Block
    numbers: range | np.ndarray

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, runs: slice | np.ndarray) -> "Slice":
        return Slice(self.block, pick(self.numbers, runs))


class Shape(NamedTuple):
    """What the size of a task depends on, beside its methods."""

    problem: Problem
    precision: int
    most_cycles: int


@dataclass
class Backlog:
    """The runs of a block that some methods still lack."""

    block: Block
    methods: list[Method]
    left: int  # for each method
    missing: np.ndarray | None  # a packed bit for each run, or None if all are missing
    position: int = 0

    label = ""

    @property
    def shape(self) -> Shape:
        block = self.block
        return Shape(block.problem, block.precision, int(max(block.axes.get("max_cycles", [1]))))

    def take(self, count: int) -> Slice | Batch:
        numbers: range | np.ndarray
        if self.missing is None:
            numbers = range(self.position, self.position + min(count, self.left))
        else:
            numbers = np.empty(0, int)
            first = self.position - self.position % 8
            while not len(numbers):
                bits = np.unpackbits(self.missing[first // 8 : (first + _WINDOW) // 8])
                numbers = first + np.flatnonzero(bits)
                numbers = numbers[numbers >= self.position][:count]
                first += _WINDOW
        self.position = int(numbers[-1]) + 1
        self.left -= len(numbers)
        is_long = sum(factor.size for factor in self.block.cases.factors) > _WINDOW
        if is_long or isinstance(self.block.starts, Listed):  # do not send a list with every task
            return self.block.batch(numbers)
        return Slice(self.block, numbers)


def plan(study: Study, stored_ids: StoredIds | None = None) -> list[Backlog]:
    """Methods that lack the same runs share a backlog, and so can share their first cycle."""
    backlogs = []
    for block, methods in _blocks(study):
        shared: dict[tuple[bytes, Method | None], Backlog] = {}
        lacking = _missing(block, methods, stored_ids) if stored_ids else {}
        for method in methods:
            missing = lacking.get(method)
            left = block.size if missing is None else int(np.bitwise_count(missing).sum())
            alone = runs_outside_code(block.problem, method)
            key = b"" if missing is None else missing.tobytes(), method if alone else None
            shared.setdefault(key, Backlog(block, [], left, missing)).methods.append(method)
        backlogs += [backlog for backlog in shared.values() if backlog.left]
    return backlogs


def _blocks(study: Study) -> Iterator[tuple[Block, list[Method]]]:
    for problem in study.problems:
        for precision in study.axes["precision"][::-1].tolist():
            for is_solver in (False, True):
                if methods := [m for m in study.methods_for(problem) if m.is_solver == is_solver]:
                    axes = {name: study.axes[name] for name in settings_of(methods[0])}
                    yield (
                        Block(
                            problem,
                            precision,
                            axes,
                            study.starts[problem.name],
                            study.cases[problem.name],
                        ),
                        methods,
                    )


def planned_among(study: Study, group: Group, ids: np.ndarray) -> np.ndarray:
    """Those of a group's run ids that belong to the study."""
    found = [np.empty(0, np.int64)]
    for block, methods in _blocks(study):
        for method in methods:
            if block.group(method) == group:
                found += [np.intersect1d(ids, window.runs(method)) for window in _windows(block)]
    return np.concatenate(found)


def _windows(block: Block) -> Iterator[Ids]:
    for first in range(0, block.size, _WINDOW):
        yield Ids(block.batch(range(first, min(first + _WINDOW, block.size))))


def _missing(
    block: Block, methods: list[Method], stored_ids: StoredIds
) -> dict[Method, np.ndarray]:
    """Packed bits, for those methods that have any runs stored."""
    stored = {m: stored_ids(block.group(m)) for m in methods}
    packed: dict[Method, list[np.ndarray]] = {m: [] for m in methods if len(stored[m])}
    for window in _windows(block) if packed else ():
        for method, pieces in packed.items():
            ids = window.runs(method)
            pieces.append(np.packbits(_is_absent(ids, stored[method])))
    return {method: np.concatenate(pieces) for method, pieces in packed.items()}


def _is_absent(ids: np.ndarray, stored: np.ndarray) -> np.ndarray:
    order = ids.argsort()  # sorted look-ups stay in the CPU's cache
    absent = np.empty(len(ids), bool)
    absent[order] = stored.take(stored.searchsorted(ids[order]), mode="clip") != ids[order]
    return absent
