"""Turn ordinary arithmetic into SIMD machine code by running it on stand-ins for numbers.

This goes straight to Numba's LLVM: a formula compiles in milliseconds, is sure to be vectorised,
and no source text is generated or executed. Operations are strict IEEE, in the order written.
"""

from collections.abc import Callable, Sequence
from functools import cache

from llvmlite import binding, ir
from numba import config

WIDTH = 8
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


def _operator(instruction: str, reflected: bool = False) -> Callable[..., "Vector"]:
    def method(self: "Vector", other: "Vector | float") -> "Vector":
        operands = [self.value, self.like(other).value]
        build = getattr(self.builder, instruction)
        return Vector(self.builder, build(*(operands[::-1] if reflected else operands)))

    return method


class Vector:
    """WIDTH doubles. Arithmetic on it emits the instructions that will do that arithmetic."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    __add__, __radd__ = _operator("fadd"), _operator("fadd", reflected=True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", reflected=True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", reflected=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", reflected=True)

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def __lt__(self, other: "Vector | float") -> "Vector":
        value = self.builder.fcmp_ordered("<", self.value, self.like(other).value)
        return Vector(self.builder, value)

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
        builder, operands = self.builder, [self.value, *(other.value for other in others)]
        if name in ("fabs", "sqrt"):
            function = _declare(builder, f"llvm.{name}.v{WIDTH}f64", _VECTOR, 1)
            return Vector(builder, builder.call(function, operands))
        function = _declare(builder, name, _DOUBLE, len(operands))
        result = ir.Constant(_VECTOR, ir.Undefined)
        for lane in map(_INDEX, range(WIDTH)):
            scalars = [builder.extract_element(operand, lane) for operand in operands]
            result = builder.insert_element(result, builder.call(function, scalars), lane)
        return Vector(builder, result)


def _declare(builder: ir.IRBuilder, name: str, kind: ir.Type, operands: int) -> ir.Function:
    module = builder.module
    signature = ir.FunctionType(kind, [kind] * operands)
    return module.globals.get(name) or ir.Function(module, signature, name)


Rows = Callable[[int], Vector]


class Kernel:
    """`void kernel(x, parameters, wanted, out[, columns])`, on arrays of rows by columns.

    `body(x, parameters)` reads rows by number and returns the rows of `out`. `columns` is a
    multiple of WIDTH, fixed here or else passed with each call. With `masked`, groups of columns
    of which none is wanted are skipped.
    """

    def __init__(
        self,
        body: Callable[[Rows, Rows], Sequence[Vector]],
        columns: int | None = None,
        masked: bool = False,
    ) -> None:
        module = ir.Module()
        arguments = [_DOUBLE.as_pointer()] * 4 + ([] if columns else [_INDEX])
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), "kernel")
        x, parameters, wanted, out = function.args[:4]
        stride = _INDEX(columns) if columns else function.args[4]
        entry, loop, work, advance, done = (function.append_basic_block() for _ in range(5))
        builder = ir.IRBuilder(entry)
        builder.branch(loop)
        builder.position_at_end(loop)
        column = builder.phi(_INDEX)

        def address(array: ir.Value, row: int) -> ir.Value:
            offset = builder.add(builder.mul(stride, _INDEX(row)), column)
            return builder.bitcast(builder.gep(array, [offset]), _VECTOR.as_pointer())

        def rows(array: ir.Value) -> Rows:
            return cache(lambda row: Vector(builder, builder.load(address(array, row), align=8)))

        if masked:
            flags = builder.bitcast((-rows(wanted)(0) < 0).value, ir.IntType(WIDTH))
            builder.cbranch(builder.icmp_unsigned("!=", flags, flags.type(0)), work, advance)
        else:
            builder.branch(work)
        builder.position_at_end(work)
        for row, result in enumerate(body(rows(x), rows(parameters))):
            builder.store(result.value, address(out, row), align=8)
        builder.branch(advance)
        builder.position_at_end(advance)
        following = builder.add(column, _INDEX(WIDTH))
        column.add_incoming(_INDEX(0), entry)
        column.add_incoming(following, advance)
        builder.cbranch(builder.icmp_signed("<", following, stride), loop, done)
        builder.position_at_end(done)
        builder.ret_void()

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
