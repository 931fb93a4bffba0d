"""The numeric axes of a study: their defaults, limits and ranges."""

import math
from decimal import Decimal
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from reachstudy import limits
from reachstudy.errors import InputError
from reachstudy.methods.registry import Method
from reachstudy.validation import Many, Number, Positive, Table, Whole, validate

_FILLED = Field(min_length=1, max_length=limits.AXIS_VALUES)
_Reals = Annotated[Many[Positive], _FILLED]
_Bits = Annotated[Many[Annotated[Whole, Field(ge=8, le=53)]], _FILLED]
_Cycles = Annotated[Many[Annotated[Whole, Field(ge=1, le=limits.CYCLES)]], _FILLED]
_Evaluations = Annotated[Many[Annotated[Whole, Field(ge=1, le=10**12)]], _FILLED]


class Axes(Table):
    alpha0: _Reals = Field([2.0])
    precision: _Bits = Field([53])
    step: _Reals = Field([0.2])
    step_tolerance: _Reals = Field([1e-6])
    tolerance: _Reals = Field([1e-5])
    margin: _Reals = Field([40.0])
    max_cycles: _Cycles = Field([40])
    max_evaluations: _Evaluations = Field([200_000])
    noise: Annotated[Many[Annotated[Number, Field(ge=0, le=1)]], _FILLED] = Field([0.0])


AXES = list(Axes.model_fields)
SETTINGS = [axis for axis in AXES if axis != "precision"]  # these may differ within a batch
WHOLE_AXES = ("precision", "max_cycles", "max_evaluations")
SOLVER_SETTINGS = ["tolerance", "max_evaluations", "noise"]  # those that outside solvers have too


def settings_of(method: Method) -> list[str]:
    return SOLVER_SETTINGS if method.is_solver else SETTINGS


class _Range(Table):
    linear: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    log: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    count: Annotated[Whole, Field(ge=2, le=limits.AXIS_VALUES)]


def twelve_digits(value: float) -> float:
    """A value then equals the same one typed, and is alike on every CPU."""
    return float(f"{value:.12g}")


def expand_range(key: str, raw: dict[str, Any]) -> list[float]:
    """Spell out `{ linear = [a, b], count = n }`, or the same with `log`."""
    span = validate(_Range, raw, key)
    if span.log and not span.linear:
        exponents = np.linspace(math.log10(span.log[0]), math.log10(span.log[1]), span.count)
        return [twelve_digits(10**exponent) for exponent in exponents]
    if span.linear and not span.log:
        first, last = (Decimal(repr(end)) for end in span.linear)
        # Twelve digits of the span: the values may be 6e9, and 1e-3 apart.
        digit = Decimal(1).scaleb((last - first).adjusted() - 12)
        moves = ((last - first) * k / (span.count - 1) for k in range(span.count))
        return [float(first + move.quantize(digit)) + 0.0 for move in moves]
    raise InputError(f"{key}: give one of linear = [first, last] and log = [first, last]")


def expand_ranges(document: dict[str, Any]) -> dict[str, Any]:
    expanded = dict(document)
    for axis in AXES:
        if isinstance(document.get(axis), dict):
            values = expand_range(axis, document[axis])
            expanded[axis] = [round(value) for value in values] if axis in WHOLE_AXES else values
    return expanded
