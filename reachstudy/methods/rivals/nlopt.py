"""NLopt's local methods that take constraints."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reachstudy.methods.referee import GaveUp
from reachstudy.methods.rivals.adapter import STEP_SHARE, Adapter, Exact, Parts

METHODS = ["LN_COBYLA", "LD_SLSQP", "LD_MMA", "LD_CCSAQ", "LN_AUGLAG", "LD_AUGLAG"]
METHODS += ["LN_AUGLAG_EQ", "LD_AUGLAG_EQ"]
_NO_EQUALITIES = ("LD_MMA", "LD_CCSAQ")
_SETTERS = ["xtol_rel", "xtol_abs", "ftol_rel", "ftol_abs", "maxeval", "initial_step", "stopval"]
_SETTERS += ["vector_storage"]
_PARAMETERS = ["inner_maxeval", "dual_ftol_rel", "dual_maxeval", "rho_init", "inner_gradients"]
_WORST = 1e100
_MOST_CALLS = 5000  # for each variable: a stalled run would otherwise spend all our budget


def _finite(values: Any, instead: float) -> Any:
    """On NaN its COBYLA would loop for ever, without calling us."""
    return np.where(np.isfinite(values), values, instead)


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
    import nlopt

    if unknown := options.keys() - {*_SETTERS, *_PARAMETERS}:
        raise ValueError(
            f"unknown option {min(unknown)}; choose from {', '.join(_SETTERS + _PARAMETERS)}"
        )
    problem = Adapter(evaluate, x0, lower, upper, exact)
    if not len(x0 := problem.x0) or not np.isfinite(np.hstack(problem.at(x0))).all():
        return problem.whole
    solver, last, raised = nlopt.opt(getattr(nlopt, method), len(x0)), x0, list[BaseException]()

    def function(index: int, sign: float) -> Callable[..., float]:
        def call(*arguments: np.ndarray) -> float:
            nonlocal last
            *result, x, gradient = arguments
            try:
                last, value = x.copy(), _finite(sign * problem.anywhere(x)[index], _WORST)
                if gradient.size:
                    gradient[:] = _finite(sign * problem.slopes(x, precision)[index], 0)
            except BaseException as error:  # its C code cannot carry ours
                raised.append(error)
                solver.force_stop()
                return 0.0
            for values in result:
                values[:] = value
            return 0.0 if result else float(value)

        return call

    _, equalities, inequalities = (
        np.full(np.size(part), tolerance / STEP_SHARE) for part in problem.at(x0)
    )
    if len(equalities) and method in _NO_EQUALITIES:
        raise ValueError(f"{method} takes no equality constraints; try nlopt:LD_SLSQP")
    solver.set_min_objective(function(0, 1))
    if len(equalities):
        solver.add_equality_mconstraint(function(1, 1), equalities)
    if len(inequalities):
        solver.add_inequality_mconstraint(function(2, -1), inequalities)  # its own are <= 0
    solver.set_lower_bounds(problem.lower)
    solver.set_upper_bounds(problem.upper)
    # The relative test alone never ends at a solution of 0.
    step = tolerance / STEP_SHARE
    usual = {
        "xtol_rel": step,
        "xtol_abs": step * step * np.where(x0 == 0, 1, abs(x0)),
        "maxeval": _MOST_CALLS * len(x0),
    }
    for name, value in (usual | options).items():
        getattr(solver, f"set_{name}")(value) if name in _SETTERS else solver.set_param(name, value)
    try:
        x, fault = solver.optimize(x0), ""
        fault = "maxeval was reached" * (solver.last_optimize_result() == nlopt.MAXEVAL_REACHED)
    except nlopt.RoundoffLimited:
        x, fault = last, "rounding limited its progress"
    except Exception as error:
        x, fault = last, f"it failed ({type(error).__name__})"
    if raised:
        raise raised[0]
    if fault:
        raise GaveUp(problem.expanded(x), f"{method}: {fault}")
    return problem.expanded(x)
