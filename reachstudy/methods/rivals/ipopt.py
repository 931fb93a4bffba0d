"""Ipopt, as CasADi's wheel carries it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reachstudy.methods.referee import GaveUp
from reachstudy.methods.rivals.adapter import STEP_SHARE, Adapter, Exact, Parts

_OPTIONS = {
    "option_file_name": "",  # or an ipopt.opt in the folder would change its numbers
    "bound_relax_factor": 0.0,  # or it calls the model outside the box
    "max_iter": 500,
    "print_level": 0,
    "sb": "yes",  # no banner
}


def solve(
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
    import casadi

    problem = Adapter(evaluate, x0, lower, upper, exact)
    if not (n := len(problem.x0)):
        return problem.whole
    _, equalities, inequalities = map(np.size, problem.at(problem.x0))
    rows, raised = 1 + equalities + inequalities, list[BaseException]()

    dense = casadi.Sparsity.dense

    class Function(casadi.Callback):
        def __init__(self, compute: Callable[..., np.ndarray], result: Any, *inputs: int) -> None:
            super().__init__()
            self.compute, self.result, self.inputs = compute, result, inputs
            self.construct("function", {})

        def get_n_in(self) -> int:
            return len(self.inputs)

        def get_sparsity_in(self, index: int) -> Any:
            return dense(self.inputs[index], 1)

        def get_sparsity_out(self, index: int) -> Any:
            return self.result

        def has_jacobian(self) -> bool:
            return len(self.inputs) == 1

        def get_jacobian(self, *_: Any) -> Any:
            return jacobian

        def eval(self, arguments: Any) -> list[Any]:
            try:
                if not raised:
                    found = self.compute(*(argument.full().ravel() for argument in arguments))
                    return [casadi.project(casadi.DM(found), self.result)]
            except BaseException as error:  # its C code cannot carry ours; NaN soon ends it
                raised.append(error)
            return [casadi.DM(self.result, np.nan)]

    jacobian = Function(
        lambda x, _: np.vstack(problem.slopes(x, precision)), dense(rows, n), n, rows
    )
    function = Function(lambda x: np.hstack(problem.anywhere(x)), dense(rows, 1), n)
    x = casadi.MX.sym("x", n)
    values, step = function(x), tolerance / STEP_SHARE
    settings: dict[str, Any] = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
    }
    own: dict[str, Any] = {"tol": step, "constr_viol_tol": step}
    if exact:
        settings["hess_lag"] = Function(
            lambda x, _, *weights: problem.hessian(x, np.hstack(weights)).T,
            casadi.Sparsity.upper(n),
            *(n, 0, 1, rows - 1),
        )
    else:
        own["hessian_approximation"] = "limited-memory"
    settings["ipopt"] = _OPTIONS | own | options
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
