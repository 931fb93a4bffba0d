"""Ipopt, as CasADi's wheel carries it."""

from typing import Any

import numpy as np

from reachstudy.methods.referee import GaveUp
from reachstudy.methods.rivals.adapter import STEP_SHARE, Adapter

_OPTIONS = {
    "hessian_approximation": "limited-memory",
    "bound_relax_factor": 0.0,  # or it calls the model outside the box
    "max_iter": 500,
    "print_level": 0,
    "sb": "yes",  # no banner
}


def solve(*given: Any, tolerance: float, precision: int, **options: Any) -> np.ndarray:
    import casadi

    problem = Adapter(*given)
    if not (n := len(problem.x0)):
        return problem.whole
    _, equalities, inequalities = map(np.size, problem.at(problem.x0))
    rows, raised = 1 + equalities + inequalities, list[BaseException]()

    class Function(casadi.Callback):
        """All the values; or their Jacobian, which also takes the values."""

        def __init__(self, is_jacobian: bool) -> None:
            super().__init__()
            self.is_jacobian = is_jacobian
            self.construct("slopes" if is_jacobian else "values", {})

        def get_n_in(self) -> int:
            return 1 + self.is_jacobian

        def get_sparsity_in(self, index: int) -> Any:
            return casadi.Sparsity.dense(rows if index else n)

        def get_sparsity_out(self, index: int) -> Any:
            return casadi.Sparsity.dense(rows, n if self.is_jacobian else 1)

        def has_jacobian(self) -> bool:
            return not self.is_jacobian

        def get_jacobian(self, *_: Any) -> Any:
            return jacobian

        def eval(self, arguments: Any) -> list[np.ndarray]:
            x = arguments[0].full().ravel()
            try:
                if not raised and self.is_jacobian:
                    return [np.vstack(problem.slopes(x, precision))]
                if not raised:
                    return [np.hstack(problem.anywhere(x))]
            except BaseException as error:  # its C code cannot carry ours; NaN soon ends it
                raised.append(error)
            return [np.full((rows, n if self.is_jacobian else 1), np.nan)]

    jacobian, function, x = Function(True), Function(False), casadi.MX.sym("x", n)
    values, step = function(x), tolerance / STEP_SHARE
    settings: dict[str, Any] = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
    }
    settings["ipopt"] = _OPTIONS | {"tol": step, "constr_viol_tol": step} | options
    program: dict[str, Any] = {"x": x, "f": values[0]} | ({"g": values[1:]} if rows > 1 else {})
    solver = casadi.nlpsol("ipopt", "ipopt", program, settings)
    upper = np.repeat([0, np.inf], [equalities, inequalities])
    found = solver(x0=problem.x0, lbx=problem.lower, ubx=problem.upper, lbg=0, ubg=upper)
    if raised:
        raise raised[0]
    end = problem.expanded(found["x"].full().ravel())
    if not solver.stats()["success"]:
        raise GaveUp(end, f"Ipopt: {solver.stats()['return_status']}")
    return end
