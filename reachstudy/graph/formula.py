"""Parse a formula into the expression graph.

The text never reaches Python's own parser, so it can name nothing but numbers and what its scope
holds.
"""

import math
import re
from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

from reachstudy import limits
from reachstudy.errors import InputError, located, suggest
from reachstudy.graph.scope import ARGUMENTS, Refusal, Scope, Value, normal_name

_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "√": "sqrt"}
_RELATIONS = ("==", "<=", ">=")
_SPELLINGS = {"**": "^", "=": "==", "<": "<=", ">": ">=", "=<": "<=", "=>": ">="}
_SPELLINGS |= dict.fromkeys("≤⩽≦", "<=") | dict.fromkeys("≥⩾≧", ">=")
_ONE_FOR_ONE = str.maketrans("−–—‐‑×·⋅∗÷∕ˆ\u200b", "-----****//^ ")
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789-")
NAME = rf"[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f])*"
# A member of a family may be named as modelling languages do: flow[a,2], or unit.size.
LONG_NAME = rf"{NAME}(?:\[[^\[\]]*\]|\.{NAME})*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{LONG_NAME}|√)"
    rf"|(?P<raised>⁻?[{_RAISED[:-1]}]+)|(?P<sign>\*\*|[<>=!]=|=[<>]|\S)"
)


class Comparison(NamedTuple):
    suffix: str  # what tells it from the others of its formula
    node: int
    is_equality: bool  # otherwise the node's value must be >= 0
    shift: float  # what a unit more on its right side, or on a range's bound, adds to that value


class _Token(NamedTuple):
    kind: str
    text: str
    column: int
    is_strict: bool = False


def parse_definitions(texts: Mapping[str, str], scope: Scope) -> None:
    """In any order, so long as none needs itself."""
    parsers = {}
    for name, text in texts.items():
        with located(name):
            if not re.fullmatch(LONG_NAME, name):
                raise InputError("is not a name; use letters, digits and _")
            parsers[scope.declare(name, "definition")] = _Parser(text, scope)
    needs = {name: sorted(parser.names() & parsers.keys()) for name, parser in parsers.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " needs ".join(reversed(error.args[1]))
        raise InputError(f"{circle}, in a circle; write one of them without the next") from None
    for name in order:
        with located(name):
            scope.values[name] = parsers[name].whole()


def parse_number(text: str, scope: Scope) -> int:
    value = _Parser(text, scope).whole()
    if isinstance(value, list) or scope.length(value):
        raise InputError(
            f"is a vector of {scope.length(value):,} values; put sum(...) or the like around it"
        )
    return value


def parse_rows(text: str, scope: Scope) -> int:
    """One number, or one for each row of the data."""
    if isinstance(value := _Parser(text, scope).whole(), list):
        raise InputError("is a vector of the variables, not of the data's rows; name them singly")
    return value


def parse_constraints(text: str, scope: Scope) -> list[Comparison]:
    """One for each comparison and row, so `1 <= x <= 3` gives two."""
    parser = _Parser(text, scope)
    sides, signs = parser.comparisons(_RELATIONS)
    parser.finish()
    if not signs:
        parser.fail("a constraint needs a comparison; add ==, <= or >= and a value")
    found = []
    for index, (sign, (left, right)) in enumerate(zip(signs, pairwise(sides), strict=True)):
        is_below, suffix = sign.text == "<=", f"_{index + 1}" * (len(signs) > 1)
        shift = 1.0 if is_below else -1.0
        if [other.text for other in signs] in (["<="] * 2, [">="] * 2):
            suffix = "_lower" if is_below == (index == 0) else "_upper"
            shift = -1.0 if suffix == "_lower" else 1.0
        value = parser.apply("-", sign, *((right, left) if is_below else (left, right)))
        for row, node in enumerate(parser.at(sign, scope.elements, value), 1):
            own = suffix + f"_{row}" * bool(scope.length(value))
            found.append(Comparison(own, node, sign.text == "==", shift))
    return found


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, scope: Scope) -> None:
        if len(text) > limits.FORMULA_LENGTH:
            raise InputError(
                f"the formula has {len(text):,} characters and the limit is "
                f"{limits.FORMULA_LENGTH:,}; name its parts under 'define'"
            )
        self.text, self.scope, self.depth = re.sub(r"\s", " ", text), scope, 0
        tokens = [
            _Token(str(m.lastgroup), _SPELLINGS.get(m[0], m[0]), m.start(), m[0] in ("<", ">"))
            for m in _TOKEN.finditer(text.translate(_ONE_FOR_ONE))
        ]
        self.unread = [_Token("end", "", len(text)), *reversed(tokens)]

    def names(self) -> set[str]:
        """Those that are not called."""
        pairs = pairwise(self.unread)
        return {normal_name(t.text) for after, t in pairs if t.kind == "name" and after.text != "("}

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

    def whole(self) -> Value:
        value = self.sum()
        if self.next.text in _RELATIONS:
            self.fail("a comparison cannot stand here; put it under 'constraints', or in where()")
        self.finish()
        return value

    def comparisons(self, relations: tuple[str, ...]) -> tuple[list[Value], list[_Token]]:
        sides, signs = [self.sum()], []
        while self.next.text in relations:
            signs.append(self.take())
            sides.append(self.sum())
        return sides, signs

    def condition(self) -> Value:
        """1 where all its comparisons hold, and otherwise 0."""
        sides, signs = self.comparisons((*_RELATIONS, "!="))
        if not signs:
            self.fail("where() begins with a comparison; write it like where(x < 1, a, b)")
        truths = []
        for sign, pair in zip(signs, pairwise(sides), strict=True):
            name = "==" if sign.text in ("==", "!=") else "<" if sign.is_strict else "<="
            truth = self.apply(name, sign, *(pair[::-1] if sign.text == ">=" else pair))
            is_denied = sign.text == "!="
            truths.append(
                self.apply("-", sign, self.number(1, sign), truth) if is_denied else truth
            )
        while len(truths) > 1:
            truths[:2] = [self.apply("*", signs[0], *truths[:2])]
        return truths[0]

    def sum(self) -> Value:
        return self.chain(("+", "-"), self.product)

    def product(self) -> Value:
        return self.chain(("*", "/"), self.signed)

    def chain(self, signs: tuple[str, str], operand: Callable[[], Value]) -> Value:
        value = operand()
        while self.next.text in signs:
            sign = self.take()
            value = self.apply(sign.text, sign, value, operand())
        return value

    def signed(self) -> Value:
        if self.depth > limits.FORMULA_NESTING:
            self.fail(f"nested deeper than the limit of {limits.FORMULA_NESTING}; flatten it")
        self.depth += 1
        if self.next.text in ("+", "-"):
            sign = self.take()
            value = self.signed()
            if sign.text == "-":
                value = self.apply("negate", sign, value)
        else:
            value = self.power()
        self.depth -= 1
        return value

    def power(self) -> Value:
        base = self.atom()
        if self.next.kind == "raised":
            raised = self.take()
            exponent = self.number(raised.text.translate(_LOWERED), raised)
            return self.apply("pow", raised, base, exponent)
        if self.next.text == "^":
            return self.apply("pow", self.take(), base, self.signed())
        return base

    def atom(self) -> Value:
        token = self.take()
        if token.kind == "number":
            return self.number(token.text, token)
        if token.text == "(":
            inner = self.sum()
            self.finish(")")
            self.take()
            return inner
        if token.kind != "name":
            self.fail("expected a number, a variable or '(' here", token)
        name = normal_name(token.text)
        function = _ALIASES.get(name, name)
        if function in ARGUMENTS and self.next.text == "(":
            return self.call(function, token)
        if (value := self.scope.find(name)) is not None:
            return value
        if function in ARGUMENTS:
            self.fail(f"'{name}' is a function; write {name}(...)", token)
        if self.next.text == "(":
            self.fail(f"unknown function '{name}'; {suggest(name, ARGUMENTS)}", token)
        known = suggest(name, list(self.scope.kinds)[:300]) if self.scope.kinds else "use numbers"
        self.fail(f"unknown name '{name}'; {known} ('variables' sets the names)", token)

    def call(self, function: str, token: _Token) -> Value:
        self.take()
        values = [self.condition() if function == "where" else self.sum()]
        while self.next.text == ",":
            self.take()
            values.append(self.sum())
        self.finish(")")
        self.take()
        return self.at(token, self.scope.call, function, values)

    def number(self, value: str | float, token: _Token) -> int:
        if not math.isfinite(float(value)):
            self.fail("this constant is undefined or beyond the limit of 1e308; mend it", token)
        return self.scope.builder.number(float(value))

    def apply(self, name: str, token: _Token, *values: Value) -> Value:
        return self.at(token, self.scope.apply, name, *values)

    def at(self, token: _Token, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Refusal as refusal:
            self.fail(str(refusal), token)
