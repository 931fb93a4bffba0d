"""Parse a formula into a postfix program of whitelisted operations.

The text never reaches Python's own parser, so it can name nothing but numbers, the problem's
variables and the functions below.
"""

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from reachstudy import limits
from reachstudy.errors import InputError, suggest

# ("number", value), ("variable", index) or (operation, number of operands)
Instruction = tuple[str, Any]
Program = tuple[Instruction, ...]

_LIBM = "sqrt exp expm1 log log2 log10 log1p sin cos tan asin acos atan sinh cosh tanh erf"
_UNARY = {name: getattr(math, name) for name in [*_LIBM.split(), "asinh", "acosh", "atanh"]}
_UNARY["abs"] = abs
_BINARY = {"atan2": math.atan2, "hypot": math.hypot, "pow": math.pow, "min": min, "max": max}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}
_OPERATIONS: dict[str, Any] = _UNARY | _BINARY | ARITHMETIC
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "√": "sqrt"}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_RELATIONS = ("==", "<=", ">=")

_SPELLINGS = {"**": "^", "=": "==", "<": "<=", ">": ">=", "=<": "<=", "=>": ">="}
_SPELLINGS |= dict.fromkeys("≤⩽≦", "<=") | dict.fromkeys("≥⩾≧", ">=")
_ONE_FOR_ONE = str.maketrans("−–—‐‑×·⋅∗÷∕ˆ\u200b", "-----****//^ ")
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789-")
NAME = rf"[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f])*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME}|√)"
    rf"|(?P<raised>⁻?[{_RAISED[:-1]}]+)|(?P<sign>\*\*|[<>=!]=|=[<>]|\S)"
)


class Constraint(NamedTuple):
    program: Program
    is_equality: bool  # otherwise the program's value must be >= 0


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def normal_name(name: str) -> str:
    """One spelling for names that look alike: é composed or not, x₁ and x1."""
    return unicodedata.normalize("NFKC", name)


def parse_objective(text: str, variables: Sequence[str]) -> Program:
    parser = _Parser(text, variables)
    program = parser.sum()
    if parser.next.text in _RELATIONS:
        parser.fail("an objective has no comparison; put that under 'constraints'")
    parser.finish()
    return tuple(program)


def parse_constraints(text: str, variables: Sequence[str]) -> list[Constraint]:
    """One constraint per comparison, so `1 <= x <= 3` gives two."""
    parser = _Parser(text, variables)
    constraints = []
    left = parser.sum()
    while parser.next.text in _RELATIONS:
        relation = parser.take().text
        right = parser.sum()
        larger, smaller = (right, left) if relation == "<=" else (left, right)
        constraints.append(Constraint((*larger, *smaller, ("-", 2)), relation == "=="))
        left = right
    parser.finish()
    if not constraints:
        parser.fail("a constraint needs a comparison; add ==, <= or >= and a value")
    return constraints


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        if len(text) > limits.FORMULA_LENGTH:
            raise InputError(
                f"the formula has {len(text):,} characters and the limit is "
                f"{limits.FORMULA_LENGTH:,}; write it as a Python function"
            )
        self.text = re.sub(r"\s", " ", text)
        self.variables = {normal_name(name): index for index, name in enumerate(variables)}
        self.depth = 0
        tokens = [
            _Token(str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(text.translate(_ONE_FOR_ONE))
        ]
        self.unread = [_Token("end", "", len(text)), *reversed(tokens)]

    @property
    def next(self) -> _Token:
        return self.unread[-1]

    def take(self) -> _Token:
        return self.unread.pop()

    def fail(self, reason: str, token: _Token | None = None) -> NoReturn:
        column = (token or self.next).column
        first = max(0, column - 50)
        excerpt = self.text[first : column + 25]
        raise InputError(
            f"{reason} (column {column + 1})\n    {excerpt}\n    {' ' * (column - first)}^"
        )

    def finish(self, closing: str = "") -> None:
        token = self.next
        if token.text == closing:
            return
        if token.kind in ("name", "number") or token.text == "(":
            self.fail(f"an operator is missing before '{token.text}'; write * to multiply")
        if token.kind == "end":
            self.fail("a bracket is still open; add ')'")
        self.fail(f"'{token.text}' cannot stand here; use numbers, variables, + - * / ^ and ( )")

    def sum(self) -> list[Instruction]:
        return self.chain(("+", "-"), self.product)

    def product(self) -> list[Instruction]:
        return self.chain(("*", "/"), self.signed)

    def chain(
        self, signs: tuple[str, str], operand: Callable[[], list[Instruction]]
    ) -> list[Instruction]:
        program = operand()
        while self.next.text in signs:
            sign = self.take()
            program = self.apply(sign.text, sign, program, operand())
        return program

    def signed(self) -> list[Instruction]:
        if self.depth > limits.FORMULA_NESTING:
            self.fail(f"nested deeper than the limit of {limits.FORMULA_NESTING}; flatten it")
        self.depth += 1
        if self.next.text in ("+", "-"):
            sign = self.take()
            program = self.signed()
            if sign.text == "-":
                program = self.apply("negate", sign, program)
        else:
            program = self.power()
        self.depth -= 1
        return program

    def power(self) -> list[Instruction]:
        base = self.atom()
        if self.next.kind == "raised":
            raised = self.take()
            exponent = self.number(raised.text.translate(_LOWERED), raised)
            return self.apply("pow", raised, base, exponent)
        if self.next.text == "^":
            return self.apply("pow", self.take(), base, self.signed())
        return base

    def atom(self) -> list[Instruction]:
        token = self.take()
        if token.kind == "number":
            return self.number(token.text, token)
        if token.text == "(":
            program = self.sum()
            self.finish(")")
            self.take()
            return program
        if token.kind != "name":
            self.fail("expected a number, a variable or '(' here", token)
        name = normal_name(token.text)
        function = _ALIASES.get(name, name)
        is_function = function in _UNARY or function in _BINARY
        if is_function and self.next.text == "(":
            return self.call(function, token)
        if name in self.variables:
            return [("variable", self.variables[name])]
        if name in _CONSTANTS:
            return [("number", _CONSTANTS[name])]
        if is_function:
            self.fail(f"'{name}' is a function; write {name}(...)", token)
        if self.next.text == "(":
            self.fail(f"unknown function '{name}'; {suggest(name, [*_UNARY, *_BINARY])}", token)
        cure = f"{suggest(name, self.variables)} ('variables' sets the names)"
        self.fail(f"unknown name '{name}'; {cure}", token)

    def call(self, function: str, token: _Token) -> list[Instruction]:
        self.take()
        operands = [self.sum()]
        while self.next.text == ",":
            self.take()
            operands.append(self.sum())
        self.finish(")")
        self.take()
        while function in ("min", "max") and len(operands) > 2:
            operands[:2] = [self.apply(function, token, *operands[:2])]
        if len(operands) != (2 if function in _BINARY else 1):
            wanted = "two arguments" if function in _BINARY else "one argument"
            self.fail(f"'{token.text}' takes {wanted}, not {len(operands)}", token)
        return self.apply(function, token, *operands)

    def number(self, value: str | float, token: _Token) -> list[Instruction]:
        if not math.isfinite(float(value)):
            self.fail("this constant is undefined or beyond the limit of 1e308; mend it", token)
        return [("number", float(value))]

    def apply(self, name: str, token: _Token, *operands: list[Instruction]) -> list[Instruction]:
        """Join operands under an operation. Constants fold in floats, so 9^9^9^9 fails at once."""
        if all(len(operand) == 1 and operand[0][0] == "number" for operand in operands):
            try:
                value = _OPERATIONS[name](*(operand[0][1] for operand in operands))
            except (ArithmeticError, ValueError):
                value = math.nan
            return self.number(value, token)
        program = operands[0].copy()
        for operand in operands[1:]:
            program += operand
        program.append((name, len(operands)))
        return program
