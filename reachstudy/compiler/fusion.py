"""A scheme's NumPy arithmetic in one pass over the runs, in place of a pass for each operation."""

import math
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from reachstudy.clock import preparing
from reachstudy.compiler import LOCK
from reachstudy.compiler.simd import WIDTH
from reachstudy.compiler.stand_ins import StandIn
from reachstudy.compiler.stream import Row, Stream
from reachstudy.engine.state import State
from reachstudy.graph.graph import Builder

Function = TypeVar("Function", bound=Callable[..., Any])
# To compile a scheme takes a second or more, which pays only for many runs of a small problem.
FEWEST_RUNS = 1024
_LARGEST = 2**14  # (functions + variables) * variables^2


def fused(function: Function) -> Function:
    """For a function of a state and of arrays, or tuples of them, that has no branch on values.

    It may set the state's arrays and return others, but not change what it is given in place. It is
    recorded once for each shape of problem, and gives the same numbers as without this decorator.
    """
    recordings: dict[object, _Recording] = {}
    names: dict[str, None] = {}  # what it has ever read from a state

    @wraps(function)
    def call(s: Any, *given: Any) -> Any:
        if isinstance(s, _Recorder):
            return function(s, *given)
        n, functions, runs = len(s.lower), 1 + s.evaluator.constraints, len(s.run)
        if s.batch_size < FEWEST_RUNS or runs < WIDTH or (functions + n) * n * n > _LARGEST:
            return function(s, *given)
        inputs = _inputs(s, names, given)
        if not (recording := recordings.get(_key(inputs, runs))):
            with preparing(), LOCK:
                recording = _Recording(function, s, given)
            names.update(recording.names)
            inputs = _inputs(s, names, given)
            recordings[_key(inputs, runs)] = recording
        return recording.play(s, inputs)

    return cast(Function, call)


def _read(s: State, name: str) -> Any:
    return np.array([s.cycle]) if name == "cycle" else getattr(s, name)


def _inputs(s: State, names: dict[str, None], given: tuple[Any, ...]) -> dict[Any, Any]:
    return {name: _read(s, name) for name in list(names)} | dict(enumerate(_leaves(given)))


def _key(inputs: dict[Any, Any], runs: int) -> object:
    is_shared = {1: True, runs: False}  # any other length must fail: a kernel checks no bounds
    return tuple(
        (a.shape[:-1], a.dtype, is_shared[a.shape[-1]]) if isinstance(a, np.ndarray) else a
        for a in inputs.values()
    )


def _leaves(tree: Any) -> Iterator[Any]:
    for item in tree:
        if isinstance(item, tuple):
            yield from _leaves(item)
        else:
            yield item


def _with_leaves(tree: Any, leaves: Iterator[Any]) -> Any:
    if not isinstance(tree, tuple):
        return next(leaves)
    return getattr(tree, "_make", tuple)(_with_leaves(item, leaves) for item in tree)


class _Recorder:
    """A stand-in for a state."""

    def __init__(self, read: Callable[[str], Any]) -> None:
        vars(self)["_read"] = read

    def __getattr__(self, name: str) -> Any:
        return self._read(name)


class _Recording:
    def __init__(self, function: Callable[..., Any], s: State, given: tuple[Any, ...]) -> None:
        builder, stand_ins, sources = Builder(), dict[Any, Any](), list[Row]()
        self.inputs: list[Any] = []  # of the stream: names in the state, and numbers of arguments

        def stand_in(key: Any, value: Any) -> Any:
            if key not in stand_ins and isinstance(value, np.ndarray):
                rows = range(math.prod(value.shape[:-1]))
                nodes = [builder.input("variable", len(sources) + row) for row in rows]
                kind = value.dtype.name, value.shape[-1] == 1
                sources.extend(Row(len(self.inputs), row, *kind) for row in rows)
                self.inputs.append(key)
                value = StandIn(builder, np.reshape(nodes, (*value.shape[:-1], 1)), value.dtype)
            return stand_ins.setdefault(key, value)

        recorder = _Recorder(lambda name: stand_in(name, _read(s, name)))
        arguments = (stand_in(*leaf) for leaf in enumerate(_leaves(given)))
        self.result = function(recorder, *_with_leaves(given, arguments))
        self.names = dict.fromkeys(key for key in stand_ins if isinstance(key, str))
        changes = {name: value for name, value in vars(recorder).items() if name != "_read"}
        self.changed = list(changes)

        # Each result is one of the stream's arrays: an input that is handed on, or a new one.
        places = {id(stand_ins[key]): place for place, key in enumerate(self.inputs)}
        self.new: list[tuple[tuple[int, ...], np.dtype]] = []
        self.places, outputs, targets = list[int | None](), list[int](), list[Row]()
        for value in _leaves([*changes.values(), self.result]):
            if value is not None and id(value) not in places:
                place = places[id(value)] = len(self.inputs) + len(self.new)
                self.new.append((value.shape[:-1], value.dtype))
                nodes = StandIn(builder, 0, float).nodes_of(value).ravel().tolist()
                outputs += nodes
                targets += [Row(place, row, value.dtype.name) for row in range(len(nodes))]
            self.places.append(places.get(id(value)))
        self.stream = Stream(builder.graph(outputs), sources, targets)
        self.result = _with_leaves(self.result, iter(self.places[len(changes) :]))

    def play(self, s: State, inputs: dict[Any, Any]) -> Any:
        runs = len(s.run)
        arrays = [np.ascontiguousarray(inputs[key]) for key in self.inputs]
        arrays += [np.empty((*shape, runs), dtype) for shape, dtype in self.new]
        self.stream.run(arrays, runs)
        results = (None if place is None else arrays[place] for place in self.places)
        for name in self.changed:
            setattr(s, name, next(results))
        return _with_leaves(self.result, results)
