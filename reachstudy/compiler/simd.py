"""Turn ordinary arithmetic into SIMD machine code by running it on stand-ins for numbers.

This goes straight to Numba's LLVM: a formula compiles in milliseconds, is sure to be vectorised,
and no source text is generated or executed. Operations are strict IEEE, in the order written.
"""

from collections.abc import Callable
from functools import lru_cache

from llvmlite import binding, ir

WIDTH = 8 if binding.get_host_cpu_features().get("avx512f") else 4  # a register's worth
_DOUBLE, INDEX = ir.DoubleType(), ir.IntType(64)
VECTOR = ir.VectorType(_DOUBLE, WIDTH)


def in_every_lane(builder: ir.IRBuilder, number: ir.Value, width: int) -> ir.Value:
    nothing, first = ir.VectorType(number.type, width)(ir.Undefined), ir.IntType(32)(0)
    one = builder.insert_element(nothing, number, first)
    return builder.shuffle_vector(one, nothing, ir.VectorType(first.type, width)(None))


@lru_cache(maxsize=1024)
def _constant(digits: str) -> ir.Constant:
    """From hexadecimal, so that -0.0 is not 0.0. Its text is slow to make, and is kept with it."""
    return ir.Constant(VECTOR, [ir.Constant(_DOUBLE, float.fromhex(digits))] * WIDTH)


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

    def __init__(
        self, builder: ir.IRBuilder, value: ir.Value, constant: float | None = None
    ) -> None:
        self.builder, self.value, self.constant = builder, value, constant

    __add__, __radd__ = _operator("fadd"), _operator("fadd", reflected=True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", reflected=True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", reflected=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", reflected=True)
    __and__ = _operator("and_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals = _comparison("==")

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def like(self, value: "Vector | float") -> "Vector":
        if isinstance(value, Vector):
            return value
        return Vector(self.builder, _constant(float(value).hex()), value)

    @classmethod
    def from_memory(cls, builder: ir.IRBuilder, address: ir.Value, index: ir.Value) -> "Vector":
        """One double of an array, in every lane."""
        array = builder.inttoptr(address, _DOUBLE.as_pointer())
        number = builder.load(builder.gep(array, [index]))
        return cls(builder, in_every_lane(builder, number, WIDTH))

    def where(self, if_true: "Vector | float", if_false: "Vector | float") -> "Vector":
        chosen = self.builder.select(
            self.value, self.like(if_true).value, self.like(if_false).value
        )
        return Vector(self.builder, chosen)

    def call(self, name: str, *others: "Vector") -> "Vector":
        """A function of the C maths library; all but three of them go one number at a time."""
        operands = [self.value, *(other.value for other in others)]
        function = _vector_function(self.builder.module, name, len(operands))
        return Vector(self.builder, self.builder.call(function, operands))


def _vector_function(module: ir.Module, name: str, arity: int) -> ir.Function:
    is_built_in = name in ("fabs", "sqrt", "floor")
    symbol = f"llvm.{name}.v{WIDTH}f64" if is_built_in else f"{name}.lanes"
    if symbol in module.globals:
        return module.globals[symbol]
    function = ir.Function(module, ir.FunctionType(VECTOR, [VECTOR] * arity), symbol)
    if not is_built_in:
        scalar = ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE] * arity), name)
        builder = ir.IRBuilder(function.append_basic_block())
        result = ir.Constant(VECTOR, ir.Undefined)
        for lane in map(INDEX, range(WIDTH)):
            numbers = [builder.extract_element(operand, lane) for operand in function.args]
            result = builder.insert_element(result, builder.call(scalar, numbers), lane)
        builder.ret(result)
    return function
