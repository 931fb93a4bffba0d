"""A graph as a function of many points at once."""

import ctypes
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from reachstudy.compiler import LOCK
from reachstudy.compiler.emit import emit
from reachstudy.compiler.interpreter import interpreter
from reachstudy.compiler.kernel import Kernel, Table, compile_kernel
from reachstudy.compiler.lanes import CALLS, KERNEL, apply_to_all, new_table
from reachstudy.compiler.tape import Tape
from reachstudy.graph.graph import Graph

# Compiling takes as long as interpreting so many operations: for each node, and to begin with.
_EACH_NODE, _OUTSET = 2**14, 2**21
_CALL = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)


class Function:
    """It is interpreted until that has taken as long as compiling would.

    Its table has the variables, the parameters, and then the outputs.
    """

    def __init__(self, graph: Graph, variables: int, parameters: int) -> None:
        self.graph = graph  # its columns are read where they lie
        self.variables, self.inputs = variables, variables + parameters
        self._tape, self._kernel = Tape(graph, variables, parameters), interpreter()
        self._head, self.address = self._tape.words[0], self._tape.words.ctypes.data
        self._head[KERNEL], self.rows = self._kernel.address, self._tape.rows
        self._most_calls = (_EACH_NODE * len(graph.nodes) + _OUTSET) / max(1, graph.work)

    def compile_if_due(self) -> None:
        if self._head[CALLS] > self._most_calls:
            self.compile()

    def new_table(self) -> np.ndarray:
        self.compile_if_due()
        return new_table(self.rows)

    def compile(self) -> Kernel:
        def body(table: Table) -> None:
            first = self.variables
            values = emit(self.graph, table, table.__getitem__, lambda k: table.reread(first + k))
            for row, value in enumerate(values, self.inputs):
                table[row] = value

        with LOCK:
            if self._kernel is interpreter():
                self._kernel = compile_kernel(body)
                self._head[KERNEL], self._most_calls = self._kernel.address, np.inf
        return self._kernel

    def __call__(self, x: np.ndarray, parameters: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """A column for each of x. `runs` says which column of `parameters` goes with it."""
        outputs = len(self.graph.outputs)
        return apply_to_all(self.address, self.new_table(), x, parameters, runs, outputs)

    def at(self, parameters: np.ndarray) -> Callable[[Sequence[float]], list[float]]:
        """For one point at a time, with less overhead."""
        kernel, table = _CALL(self.compile().address), self.new_table()
        table[self.variables : self.inputs, 0], address = parameters, table.ctypes.data
        inputs = table[: self.variables, 0]
        outputs = table[self.inputs : self.inputs + len(self.graph.outputs), 0]

        def values(x: Sequence[float]) -> list[float]:
            inputs[:] = x
            kernel(address, 1, self.address)
            return outputs.tolist()

        return values


compiled = lru_cache(maxsize=256)(Function)
