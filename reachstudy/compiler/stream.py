"""A graph as a kernel that goes once along the rows of many arrays, with a run in each lane."""

import hashlib
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from reachstudy.cache import remembered
from reachstudy.compiler.emit import emit
from reachstudy.compiler.kernel import Kernel, Table, object_code
from reachstudy.compiler.lane_arrays import emit_prefetch
from reachstudy.compiler.machine_code import cpu
from reachstudy.compiler.simd import INDEX, VECTOR, WIDTH, Vector, in_every_lane
from reachstudy.graph.graph import Graph

_DATA = object.__basicsize__  # where NumPy's C interface has an array's address; `ctypes` is slow
_ITEMS = {"float64": VECTOR.element, "int64": INDEX, "bool": ir.IntType(8)}
_AHEAD = 16  # runs: two cache lines


class Row(NamedTuple):
    array: int
    number: int
    dtype: str
    is_shared: bool = False  # it has one value for all runs


class Stream:
    def __init__(self, graph: Graph, sources: Sequence[Row], targets: Sequence[Row]) -> None:
        """Variable k is read from `sources[k]`, and output k is written to `targets[k]`."""

        def body(table: Table) -> None:
            rows = _Rows(table, sources)
            for target, value in zip(
                targets, emit(graph, table, rows.read, rows.read), strict=True
            ):
                rows.write(target, value)

        name = hashlib.sha256(repr((graph.key, sources, targets, cpu(), WIDTH)).encode())
        code = remembered(f"stream-{name.hexdigest()[:16]}", lambda: object_code(body).hex())
        self._kernel = Kernel(bytes.fromhex(code))

    def run(self, arrays: Sequence[np.ndarray], runs: int) -> None:
        """They must be contiguous and fit their rows, and there must be WIDTH runs or more."""
        addresses = np.array([*map(id, arrays)])
        self._kernel.function(addresses.ctypes.data, runs)


class _Rows:
    """Here the kernel's table lists the addresses of NumPy's arrays."""

    def __init__(self, table: Table, sources: Sequence[Row]) -> None:
        self.builder = builder = table.builder
        self.runs, self.arrays = table.lanes, builder.bitcast(table.address, INDEX.as_pointer())
        self.read = cache(partial(self._read, sources))
        # The last vector overlaps the one before it, so that nothing beyond a row is touched.
        first = builder.mul(table.stage.counter, INDEX(WIDTH))
        last = builder.sub(self.runs, INDEX(WIDTH))
        self.first = builder.select(builder.icmp_signed("<", first, last), first, last)

    def __getitem__(self, variable: int) -> Vector:
        return self.read(variable)

    def _place(self, row: Row) -> Any:
        builder, item = self.builder, _ITEMS[row.dtype]
        array = builder.load(builder.gep(self.arrays, [INDEX(row.array)]))
        data = builder.add(array, INDEX(_DATA))
        data = builder.load(builder.inttoptr(data, item.as_pointer().as_pointer()))
        if row.is_shared:
            return builder.gep(data, [INDEX(row.number)])
        offset = builder.add(builder.mul(self.runs, INDEX(row.number)), self.first)
        emit_prefetch(builder, builder.gep(place := builder.gep(data, [offset]), [INDEX(_AHEAD)]))
        return builder.bitcast(place, ir.VectorType(item, WIDTH).as_pointer())

    def _read(self, sources: Sequence[Row], variable: int) -> Vector:
        builder, row = self.builder, sources[variable]
        value = builder.load(self._place(row), align=1)
        value = in_every_lane(builder, value, WIDTH) if row.is_shared else value
        return Vector(builder, value if value.type == VECTOR else builder.sitofp(value, VECTOR))

    def write(self, row: Row, vector: Vector) -> None:
        kind, value = ir.VectorType(_ITEMS[row.dtype], WIDTH), vector.value
        value = value if kind == VECTOR else self.builder.fptosi(value, kind)
        self.builder.store(value, self._place(row), align=1)
