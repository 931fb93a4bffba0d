"""Sizes beyond which input is refused at once. docs/study-file.md states them."""

VARIABLES = 200
CONSTRAINTS = 500
FORMULA_LENGTH = 20_000
FORMULA_NESTING = 100
OPERATIONS = 50_000  # in a problem's graph; a sum over rows counts once
DATA_ROWS = 1_000_000
PARAMETERS = 1000
CASES = 1_000_000
AXIS_VALUES = 100_000
CYCLES = 10_000
RUNS = 10**9

# Filters and wide tables take parameters beside these columns.
RESERVED = {"alpha0", "precision", "step", "step_tolerance", "tolerance", "margin", "max_cycles"}
RESERVED |= {"max_evaluations", "run_id", "case_id", "start_id", "problem", "scheme", "parameters"}
RESERVED |= {"x0", "x", "objective", "violation", "violations", "status", "message", "solved"}
RESERVED |= {"share", "cycles", "cycle", "steps", "evaluations", "evaluations_to_solve", "wide"}
RESERVED |= {"alpha_max", "columns", "solved_tolerance", "binding"}
