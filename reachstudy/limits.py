"""Sizes beyond which input is refused at once. docs/study-file.md states them."""

VARIABLES = 200
CONSTRAINTS = 500
FORMULA_LENGTH = 20_000
FORMULA_NESTING = 100
AXIS_VALUES = 100_000
CYCLES = 10_000
RUNS = 10**9
