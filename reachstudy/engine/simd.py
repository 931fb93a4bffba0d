"""Turn ordinary arithmetic into SIMD machine code by running it on stand-ins for numbers.

This goes straight to Numba's LLVM: a formula compiles in milliseconds, is sure to be vectorised,
and no source text is generated or executed. Operations are strict IEEE, in the order written.
"""

from collections.abc import Callable, Iterator

from llvmlite import binding, ir
from numba import config

from reachstudy.engine.lanes import WIDTH

_LONGEST_STRETCH = 600
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


def _operator(instruction: str, reflected: bool = False) -> Callable[..., "Vector"]:
    def method(self: "Vector", other: "Vector | float") -> "Vector":
        operands = [self.value, self.like(other).value]
        build = getattr(self.builder, instruction)
        return Vector(self.builder, build(*(operands[::-1] if reflected else operands)))

    return method


def _comparison(sign: str) -> Callable[..., "Vector"]:
    def method(self: "Vector", other: "Vector | float") -> "Vector":
        result = self.builder.fcmp_ordered(sign, self.value, self.like(other).value)
        return Vector(self.builder, result)

    return method


class Vector:
    """WIDTH doubles. Arithmetic on it emits the instructions that will do that arithmetic."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    __add__, __radd__ = _operator("fadd"), _operator("fadd", reflected=True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", reflected=True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", reflected=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", reflected=True)
    __and__, __or__ = _operator("and_"), _operator("or_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def is_nan(self) -> "Vector":
        return Vector(self.builder, self.builder.fcmp_unordered("uno", self.value, self.value))

    def like(self, value: "Vector | float") -> "Vector":
        if isinstance(value, Vector):
            return value
        return Vector(self.builder, ir.Constant(_VECTOR, [float(value)] * WIDTH))

    def where(self, if_true: "Vector | float", if_false: "Vector | float") -> "Vector":
        chosen = self.builder.select(
            self.value, self.like(if_true).value, self.like(if_false).value
        )
        return Vector(self.builder, chosen)

    def call(self, name: str, *others: "Vector") -> "Vector":
        """A function of the C maths library; all but two of them go one number at a time."""
        operands = [self.value, *(other.value for other in others)]
        function = _vector_function(self.builder.module, name, len(operands))
        return Vector(self.builder, self.builder.call(function, operands))


def _vector_function(module: ir.Module, name: str, arity: int) -> ir.Function:
    is_built_in = name in ("fabs", "sqrt")
    symbol = f"llvm.{name}.v{WIDTH}f64" if is_built_in else f"{name}.lanes"
    if symbol in module.globals:
        return module.globals[symbol]
    function = ir.Function(module, ir.FunctionType(_VECTOR, [_VECTOR] * arity), symbol)
    if not is_built_in:
        scalar = ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE] * arity), name)
        builder = ir.IRBuilder(function.append_basic_block())
        result = ir.Constant(_VECTOR, ir.Undefined)
        for lane in map(_INDEX, range(WIDTH)):
            numbers = [builder.extract_element(operand, lane) for operand in function.args]
            result = builder.insert_element(result, builder.call(scalar, numbers), lane)
        builder.ret(result)
    return function


class Block:
    """The memory that a kernel works on: rows of WIDTH doubles.

    Values stay in registers until a loop or the kernel's end needs them in memory.
    """

    def __init__(self, builder: ir.IRBuilder, address: ir.Value) -> None:
        self.builder, self.address = builder, address
        self.held: dict[int, Vector] = {}
        self.changed: set[int] = set()

    def _place(self, row: "int | Index") -> ir.Value:
        return self.builder.gep(
            self.address, [row.value if isinstance(row, Index) else _INDEX(row)]
        )

    def __getitem__(self, row: "int | Index") -> Vector:
        if isinstance(row, Index):
            self.flush()
            return Vector(self.builder, self.builder.load(self._place(row), align=8))
        if row not in self.held:
            self.held[row] = Vector(self.builder, self.builder.load(self._place(row), align=8))
        return self.held[row]

    def __setitem__(self, row: "int | Index", value: Vector) -> None:
        if isinstance(row, Index):
            self.forget()
            self.builder.store(value.value, self._place(row), align=8)
        else:
            self.held[row] = value
            self.changed.add(row)

    def flush(self) -> None:
        for row in sorted(self.changed):
            self.builder.store(self.held[row].value, self._place(row), align=8)
        self.changed.clear()

    def forget(self) -> None:
        self.flush()
        self.held.clear()

    def keep_short(self) -> None:
        """End a long stretch of straight code: LLVM's time grows with the square of its length."""
        builder = self.builder
        if len(builder.block.instructions) > _LONGEST_STRETCH:
            self.forget()
            # A branch that is never taken, but that LLVM cannot remove.
            with builder.if_then(
                builder.icmp_unsigned("==", self.address, self.address.type(None))
            ):
                builder.ret_void()

    def loop(self, count: int) -> Iterator["Index"]:
        """Run the body of a `for` once, to emit a loop that will run it `count` times."""
        builder = self.builder
        self.forget()
        before, body, after = (
            builder.block,
            builder.append_basic_block(),
            builder.append_basic_block(),
        )
        builder.branch(body)
        builder.position_at_end(body)
        counter = builder.phi(_INDEX)
        yield Index(builder, counter)
        self.forget()
        following = builder.add(counter, _INDEX(1))
        counter.add_incoming(_INDEX(0), before)
        counter.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, _INDEX(count)), body, after)
        builder.position_at_end(after)


class Index:
    """A row number that is known only when the kernel runs."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def __add__(self, other: int) -> "Index":
        return Index(self.builder, self.builder.add(self.value, _INDEX(other)))

    def __mul__(self, other: int) -> "Index":
        return Index(self.builder, self.builder.mul(self.value, _INDEX(other)))


class Rows:
    """A stretch of a block's rows."""

    def __init__(self, block: Block, first: int, count: int) -> None:
        self.block, self.first, self.count = block, first, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, row: "int | Index") -> Vector:
        return self.block[row + self.first]

    def __setitem__(self, row: "int | Index", value: Vector) -> None:
        self.block[row + self.first] = value


class Kernel:
    """Machine code that does to a block what `body` does to its stand-in."""

    def __init__(self, body: Callable[[Block], None]) -> None:
        module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [_VECTOR.as_pointer()])
        function = ir.Function(module, signature, "kernel")
        block = Block(ir.IRBuilder(function.append_basic_block()), function.args[0])
        body(block)
        block.flush()
        block.builder.ret_void()
        self._code = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), _machine())
        self._code.finalize_object()
        self.address: int = self._code.get_function_address("kernel")


def _machine() -> binding.TargetMachine:
    """The CPU that Numba compiles for, so that NUMBA_CPU_NAME governs all our machine code."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    settings = vars(config)
    name, features = settings["CPU_NAME"], settings["CPU_FEATURES"]
    return binding.Target.from_default_triple().create_target_machine(
        cpu=binding.get_host_cpu_name() if name is None else name,
        features=binding.get_host_cpu_features().flatten() if features is None else features,
        jit=True,
    )
