"""A kernel: machine code that works on a table of doubles, with a column for each lane.

It is a chain of stages. Each stage is a short loop over the lanes, WIDTH at a time. Its turns do
not depend on each other, so the CPU overlaps them, and its values fit in the registers.
"""

from collections.abc import Callable, Iterator

from llvmlite import binding, ir

from reachstudy.clock import preparing
from reachstudy.compiler import LOCK
from reachstudy.compiler.lanes import ROW_LENGTH
from reachstudy.compiler.machine_code import cpu
from reachstudy.compiler.simd import INDEX, VECTOR, WIDTH, Vector
from reachstudy.internals import with_volatile_accesses

_LONGEST_STRETCH = 600


class Index:
    """A row number that is known only when the kernel runs."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def __add__(self, other: int) -> "Index":
        return Index(self.builder, self.builder.add(self.value, INDEX(other)))

    def __mul__(self, other: int) -> "Index":
        return Index(self.builder, self.builder.mul(self.value, INDEX(other)))


class Repetition:
    """What is emitted between its creation and `close` runs once or more."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        before = builder.block
        self.builder, self.body = builder, builder.append_basic_block()
        builder.branch(self.body)
        builder.position_at_end(self.body)
        self.counter = builder.phi(INDEX)
        self.counter.add_incoming(INDEX(0), before)

    def close(self, end: ir.Value) -> None:
        builder, after = self.builder, self.builder.append_basic_block()
        following = builder.add(self.counter, INDEX(1))
        self.counter.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, end), self.body, after)
        builder.position_at_end(after)


def vectors_for(builder: ir.IRBuilder, lanes: ir.Value) -> ir.Value:
    return builder.udiv(builder.add(lanes, INDEX(WIDTH - 1)), INDEX(WIDTH))


class Table:
    """A stand-in for the table. Rows stay in registers until their stage ends."""

    def __init__(self, builder: ir.IRBuilder, address: ir.Value, lanes: ir.Value) -> None:
        self.builder, self.address, self.lanes = builder, address, lanes
        self.vectors = vectors_for(builder, lanes)
        self.held: dict[int, Vector] = {}
        self.changed: set[int] = set()
        self.stage = Repetition(builder)

    def __getitem__(self, row: int | Index) -> Vector:
        if isinstance(row, Index):
            self._flush()
            return self._load(row)
        if row not in self.held:
            self.held[row] = self._load(row)
        return self.held[row]

    def __setitem__(self, row: int | Index, value: Vector) -> None:
        if isinstance(row, Index):
            self._forget()
            self._store(row, value)
        else:
            self.held[row] = value
            self.changed.add(row)

    def reread(self, row: int) -> Vector:
        """A row that never changes, read at each use so that it takes up no register."""
        return self._load(row, "reread")

    def _place(self, row: int | Index) -> ir.Value:
        offset = row * (ROW_LENGTH // WIDTH)
        column = self.builder.gep(self.address, [self.stage.counter])
        return self.builder.gep(
            column, [offset.value if isinstance(offset, Index) else INDEX(offset)]
        )

    def _load(self, row: int | Index, name: str = "") -> Vector:
        return Vector(self.builder, self.builder.load(self._place(row), name, align=8))

    def _store(self, row: int | Index, value: Vector) -> None:
        self.builder.store(value.value, self._place(row), align=8)

    def _flush(self) -> None:
        for row in sorted(self.changed):
            self._store(row, self.held[row])
        self.changed.clear()

    def _forget(self) -> None:
        self._flush()
        self.held.clear()

    def end_stage(self) -> None:
        self._forget()
        self.stage.close(self.vectors)

    def keep_short(self) -> None:
        """End a long stretch of straight code: LLVM's time grows with the square of its length."""
        builder = self.builder
        if len(builder.block.instructions) > _LONGEST_STRETCH:
            self._forget()
            # A branch that is never taken, but that LLVM cannot remove.
            with builder.if_then(
                builder.icmp_unsigned("==", self.address, self.address.type(None))
            ):
                builder.ret_void()

    def loop(self, count: int) -> Iterator[Index]:
        """Run the body of a `for` once, to emit a stage that will run `count` times."""
        self.end_stage()
        turns = Repetition(self.builder)
        self.stage = Repetition(self.builder)
        yield Index(self.builder, turns.counter)
        self.end_stage()
        turns.close(INDEX(count))
        self.stage = Repetition(self.builder)

    def fold(
        self,
        first: list[Vector],
        count: int,
        turn: Callable[[list[Vector], ir.Value], list[Vector]],
    ) -> list[Vector]:
        """A loop within the stage: each turn gets the last one's results, and its own number."""
        before, turns = self.builder.block, Repetition(self.builder)
        carried = [self.builder.phi(VECTOR) for _ in first]
        results = turn([Vector(self.builder, phi) for phi in carried], turns.counter)
        for phi, start, result in zip(carried, first, results, strict=True):
            phi.add_incoming(start.value, before)
            phi.add_incoming(result.value, self.builder.block)
        turns.close(INDEX(count))
        return results

    def unrolled(self, count: int) -> Iterator[int]:
        """As `loop`, with a stage for each turn: faster to run, and slower to compile."""
        for turn in range(count):
            yield turn
            self.end_stage()
            self.stage = Repetition(self.builder)


class Rows:
    """A stretch of a table's rows."""

    def __init__(self, table: Table, first: int, count: int) -> None:
        self.table, self.first, self.count = table, first, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, row: int | Index) -> Vector:
        return self.table[row + self.first]

    def __setitem__(self, row: int | Index, value: Vector) -> None:
        self.table[row + self.first] = value


def new_kernel() -> tuple[ir.IRBuilder, tuple[ir.Value, ...]]:
    """And its arguments: the table, the number of lanes in use, and a tape."""
    signature = ir.FunctionType(ir.VoidType(), [VECTOR.as_pointer(), INDEX, INDEX.as_pointer()])
    function = ir.Function(ir.Module(), signature, "kernel")
    function.attributes.alignstack = 64  # or spilled vectors straddle cache lines
    return ir.IRBuilder(function.append_basic_block()), function.args


def object_code(body: Callable[[Table], None]) -> bytes:
    """Of a kernel that does to a table what `body` does to its stand-in."""
    builder, (address, lanes, _) = new_kernel()
    body(table := Table(builder, address, lanes))
    table.end_stage()
    builder.ret_void()
    return assembled(builder.module)


def assembled(module: ir.Module) -> bytes:
    # Left free, LLVM would merge rereads, and make masked stores, which are slow on AMD's CPUs.
    code = with_volatile_accesses(str(module))
    machine, parsed = _machine(), binding.parse_assembly(code)
    parsed.triple, parsed.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_object(parsed)


class Kernel:
    """Object code, ready to call."""

    def __init__(self, code: bytes) -> None:
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address = self._engine.get_function_address("kernel")


def compile_kernel(body: Callable[[Table], None]) -> Kernel:
    with preparing(), LOCK:
        return Kernel(object_code(body))


def _machine() -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = cpu()
    return binding.Target.from_default_triple().create_target_machine(
        cpu=name, features=features, jit=True
    )
