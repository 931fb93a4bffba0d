"""What a formula's names and functions mean, for numbers and for vectors."""

import math
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from reachstudy import limits
from reachstudy.errors import InputError
from reachstudy.graph.graph import Builder
from reachstudy.graph.operations import NAMED

# A node, which may have rows; or a node for each element, as for the variables.
Value = int | list[int]
_OF_A_VECTOR = {"sum": "+", "mean": "+", "prod": "*", "norm": "+", "min": "min", "max": "max"}
ARGUMENTS = dict.fromkeys(_OF_A_VECTOR, 1) | {"dot": 2} | NAMED
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}


class Refusal(Exception):
    """The parser adds the place."""


def normal_name(name: str) -> str:
    """One spelling for names that look alike: é composed or not, x₁ and x1."""
    return unicodedata.normalize("NFKC", name)


class Scope:
    def __init__(
        self,
        variables: Sequence[str] = (),
        parameters: Sequence[str] = (),
        columns: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.builder, self.columns = Builder(), columns or {}
        self.kinds: dict[str, str] = {}
        self.values: dict[str, Value] = {}
        self.data: dict[str, np.ndarray] = {}  # the columns that are used
        self.is_plain = True  # so far, the formulas are trees of numbers and variables
        for kind, names in (("variable", variables), ("parameter", parameters)):
            for index, name in enumerate(names):
                self.values[self.declare(name, kind)] = self.builder.input(kind, index)
        self.x = [self.values[normal_name(name)] for name in variables]
        for name in self.columns:
            self.declare(name, "column of the data")

    def declare(self, name: str, kind: str) -> str:
        if (earlier := self.kinds.get(name := normal_name(name))) == kind:
            raise InputError(f"the {kind} '{name}' appears twice; rename one")
        if earlier:
            raise InputError(f"'{name}' is both a {earlier} and a {kind}; rename one")
        self.kinds[name] = kind
        return name

    def find(self, name: str) -> Value | None:
        if name not in self.kinds and name in _CONSTANTS:
            return self.builder.number(_CONSTANTS[name])
        self.is_plain &= self.kinds.get(name) == "variable"
        if name in self.columns and name not in self.data:
            self.data[name] = self.columns[name]
            self.values[name] = self.builder.column(self.data[name])
        return self.values.get(name, self.x if name == "x" and self.x else None)  # type: ignore[arg-type]

    def length(self, value: Value) -> int:
        """0 for a number."""
        return len(value) if isinstance(value, list) else self.builder.rows[value]

    def elements(self, value: Value) -> list[int]:
        if (length := self.length(value)) > limits.CONSTRAINTS:
            raise Refusal(
                f"this makes {length:,} constraints and the limit is {limits.CONSTRAINTS}; "
                "put max(...) or min(...) around the vector"
            )
        if isinstance(value, list):
            return value
        return self.builder.each_row(value) if length else [value]

    def apply(self, name: str, *values: Value) -> Value:
        """Element by element."""
        if len(lengths := sorted(set(map(self.length, values)) - {0})) > 1:
            raise Refusal(
                f"vectors of {lengths[0]:,} and {lengths[1]:,} values meet here; "
                "make them equally long, or sum one first"
            )
        if any(isinstance(value, list) for value in values):
            spread = [self.elements(v) if self.length(v) else [v] * lengths[0] for v in values]
            return [self._apply(name, *each) for each in zip(*spread, strict=True)]
        return self._apply(name, *values)  # type: ignore[arg-type]

    def _apply(self, name: str, *nodes: int) -> int:
        node = self.builder.apply(name, *nodes)
        # A row's numbers may be undefined in a branch that `where` leaves out.
        if self.is_plain and not math.isfinite(self.builder.constant(node) or 0):
            raise Refusal("this constant is undefined or beyond the limit of 1e308; mend it")
        return node

    def call(self, function: str, values: list[Value]) -> Value:
        while function in ("min", "max") and len(values) > 2:
            values[:2] = [self.apply(function, *values[:2])]
        self.is_plain &= function in NAMED and function not in ("where", "xlogy")
        if function in _OF_A_VECTOR and len(values) == 1 and self.length(values[0]):
            return self._reduce(function, values[0])
        if len(values) != (wanted := ARGUMENTS[function]):
            words = ("one argument", "two arguments", "three arguments")[wanted - 1]
            raise Refusal(f"'{function}' takes {words}, not {len(values)}")
        if function == "dot" and all(map(self.length, values)):
            return self._reduce("sum", self.apply("*", *values))
        if function in ("sum", "mean", "prod", "norm", "dot"):
            raise Refusal(f"'{function}' needs a vector; give x, or a column of `data`")
        return self.apply(function, *values)

    def _reduce(self, function: str, vector: Value) -> Value:
        builder, name = self.builder, _OF_A_VECTOR[function]
        terms = self.apply("*", vector, vector) if function == "norm" else vector
        joined = (builder.join if isinstance(terms, list) else builder.over_rows)(name, terms)  # type: ignore[arg-type]
        if function == "mean":
            return builder.apply("/", joined, builder.number(self.length(vector)))
        return builder.apply("sqrt", joined) if function == "norm" else joined
