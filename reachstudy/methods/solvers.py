"""SciPy's solvers, in the form that the referee calls."""

from typing import Any

import numpy as np

from reachstudy.methods.referee import GaveUp, Solver

_MOST_REPEATS = 2000  # repeated points are free, so the budget alone would not end a loop on them


def scipy_solver(method: str, iterations_per_variable: int, **options: float) -> Solver:
    def solver(evaluate: Solver, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Any:
        from scipy.optimize import Bounds, minimize

        seen: dict[bytes, Any] = {}
        repeats = 0

        def part(index: int) -> Solver:
            # SciPy asks for the objective and the constraints in turn: that is one evaluation.
            def value(x: np.ndarray) -> Any:
                nonlocal repeats
                full = x0.copy()
                full[free] = x
                if (key := full.tobytes()) not in seen:
                    seen[key], repeats = evaluate(full), 0
                elif (repeats := repeats + 1) > _MOST_REPEATS:
                    raise GaveUp(full, f"{method} keeps asking for points that it has tried")
                return np.copy(seen[key][index])[()]

            return value

        free = lower < upper  # SciPy's methods mishandle fixed variables
        if not free.any():
            return x0
        kinds = {1: "eq", 2: "ineq"}
        result = minimize(
            part(0),
            x0[free],
            method=method,
            bounds=Bounds(lower[free], upper[free]),
            constraints=[
                {"type": kind, "fun": part(i)}
                for i, kind in kinds.items()
                if len(part(i)(x0[free]))
            ],
            options={"maxiter": iterations_per_variable * int(free.sum()), **options},
        )
        x = x0.copy()
        x[free] = result.x
        if not result.success:
            raise GaveUp(x, f"{method}: {result.message}")
        return x

    return solver


# Without limits of their own, a stalled run would spend hours on our budget.
SCIPY_OPTIONS: dict[str, dict[str, Any]] = {
    "scipy:COBYLA": {"iterations_per_variable": 500, "tol": 1e-6, "catol": 1e-6},
    "scipy:COBYQA": {"iterations_per_variable": 1000, "feasibility_tol": 1e-6},
    "scipy:SLSQP": {"iterations_per_variable": 100, "ftol": 1e-8},
}
SCIPY_SOLVERS = {
    name: scipy_solver(name.removeprefix("scipy:"), **options)
    for name, options in SCIPY_OPTIONS.items()
}
