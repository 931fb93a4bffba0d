"""SciPy's constrained methods."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reachstudy.methods.referee import GaveUp
from reachstudy.methods.rivals.adapter import (
    OBJECTIVE_SHARE,
    STEP_SHARE,
    Adapter,
    Exact,
    Parts,
    difference_step,
)

# Without limits of their own, a stalled run would spend hours on our budget.
_ITERATIONS_PER_VARIABLE = {"COBYLA": 500, "COBYQA": 1000, "SLSQP": 100, "trust-constr": 200}
METHODS = list(_ITERATIONS_PER_VARIABLE)
_OWN_STEPS = {"eps", "finite_diff_rel_step"}


def _options(method: str, tolerance: float, precision: int) -> dict[str, float]:
    step, objective = (
        float(f"{tolerance / share:.12g}") for share in (STEP_SHARE, OBJECTIVE_SHARE)
    )
    return {
        "COBYLA": {"tol": step, "catol": step},
        "COBYQA": {"feasibility_tol": step, "final_tr_radius": step},
        "SLSQP": {"ftol": objective, "eps": difference_step(precision)},
        "trust-constr": {"gtol": objective, "xtol": objective, "barrier_tol": objective},
    }[method]


def solve(
    method: str,
    evaluate: Callable[..., Parts],
    x0: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    tolerance: float,
    precision: int,
    exact: Exact | None = None,
    **options: Any,
) -> np.ndarray:
    from scipy.optimize import Bounds, minimize

    problem = Adapter(evaluate, x0, lower, upper, exact)
    if not len(x0 := problem.x0):
        return problem.whole
    at = problem.at if method == "SLSQP" else problem.anywhere

    # For SLSQP these are its own differences, at half the cost, unless an option sets the step.
    has_ours = method in ("SLSQP", "trust-constr") and (exact or not options.keys() & _OWN_STEPS)

    def slope(index: int) -> dict[str, Any]:
        return (
            {"jac": lambda x: problem.slopes(x, precision, method == "SLSQP")[index]}
            if has_ours
            else {}
        )

    result = minimize(
        lambda x: at(x)[0],
        x0,
        method=method,
        bounds=Bounds(problem.lower, problem.upper),
        constraints=[
            {"type": kind, "fun": lambda x, index=index: at(x)[index], **slope(index)}
            for index, kind in ((1, "eq"), (2, "ineq"))
            if len(at(x0)[index])
        ],
        options={"maxiter": _ITERATIONS_PER_VARIABLE[method] * len(x0)}
        | _options(method, tolerance, precision)
        | options,
        **slope(0),
    )
    if not result.success:
        raise GaveUp(problem.expanded(result.x), f"{method}: {result.message}")
    return problem.expanded(result.x)
