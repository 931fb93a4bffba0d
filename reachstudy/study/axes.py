"""The numeric axes of a study."""

from reachstudy.engine.methods import Method

AXES = [
    *("alpha0", "precision", "step", "step_tolerance", "tolerance", "margin"),
    *("max_cycles", "max_evaluations"),
]
SETTINGS = [axis for axis in AXES if axis != "precision"]  # these may differ within a batch
WHOLE_AXES = ("precision", "max_cycles", "max_evaluations")
SOLVER_SETTINGS = ["tolerance", "max_evaluations"]  # those that outside solvers have too


def settings_of(method: Method) -> list[str]:
    return SOLVER_SETTINGS if method.is_solver else SETTINGS
