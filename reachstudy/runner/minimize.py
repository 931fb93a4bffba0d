"""SciPy's call, and SciPy's result."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from reachstudy.engine.outcome import STATUSES
from reachstudy.engine.state import Scheme, State, SteeringScheme
from reachstudy.errors import InputError
from reachstudy.methods.registry import RIVALS, build_method, built_in
from reachstudy.problems.calling import is_outside_domain
from reachstudy.problems.from_scipy import from_scipy
from reachstudy.runner.single import solve
from reachstudy.study.axes import AXES
from reachstudy.usercode.code import UserCode

_OURS = {"maxiter": "max_cycles", "maxfev": "max_evaluations", "maxfun": "max_evaluations"}
_OURS |= dict.fromkeys(("tol", "ftol"), "tolerance") | {axis: axis for axis in AXES}
_MOST_CYCLES = 200  # one run can afford more than a study's default
_STOPPED = 99  # SciPy's status for it


class _Raised(BaseException):
    """Carries the user's own exception through the engine, which would only record it."""


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
    **more_options: Any,
) -> OptimizeResult:
    """As `scipy.optimize.minimize`, by `guarded` unless `method` names another of `schemes`.

    Derivatives are not used. It can also be that function's own `method`.
    """
    given = ({"tol": tol} if tol else {}) | (options or {}) | more_options
    is_shown = given.pop("disp", False)
    if unknown := sorted(given.keys() - _OURS):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=2
        )
    settings = {"max_cycles": _MOST_CYCLES} | {
        _OURS[k]: v for k, v in given.items() if k in _OURS and v
    }
    settings["max_cycles"] = min(settings["max_cycles"], 10_000)
    table = from_scipy(
        (lambda *a: fun(*a)[0]) if jac is True else fun, x0, args, bounds, constraints
    )
    model, stops = table["function"], list[bool]()

    def raising(x: np.ndarray) -> Any:
        try:
            return model(x)
        except Exception as error:
            raise error if is_outside_domain(error) else _Raised(error) from None

    def tell(x: np.ndarray, objective: float) -> bool:
        assert callback
        try:
            if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
                callback(intermediate_result=OptimizeResult(x=x.copy(), fun=objective))
            else:
                callback(x.copy())
        except StopIteration:
            stops.append(True)
        return bool(stops)

    name = {rival.lower(): rival for rival in RIVALS}.get(
        f"scipy:{method}".lower(), method or "guarded"
    )
    is_solver = build_method(name).is_solver
    scheme = _watched(built_in(name), tell) if callback and not is_solver else name
    table["start"] = np.clip(table["start"], table["lower"], table["upper"])
    try:
        run = solve(table | {"function": UserCode("fun", {}, live=raising)}, scheme, **settings)
    except _Raised as raised:
        raise raised.args[0] from None
    if run.status == "error":
        raise InputError(run.message)
    if callback and is_solver:
        tell(run.x, run.objective)
    status = _STOPPED if stops else STATUSES.index(run.status)
    message = "`callback` raised `StopIteration`." if stops else run.message or "converged"
    result = OptimizeResult(
        x=run.x, fun=run.objective, success=not status, status=status, message=message
    )
    result.update(nfev=run.evaluations, nit=run.cycles, maxcv=run.violation)
    if is_shown:
        print(result)
    return result


def _watched(scheme: Scheme, tell: Callable[[np.ndarray, float], bool]) -> UserCode:
    steering = (
        scheme
        if isinstance(scheme, SteeringScheme)
        else SteeringScheme(**vars(scheme), begin=lambda _: None)
    )

    def stop(s: State) -> np.ndarray:
        return steering.stop(s) | tell(s.x[:, 0], -float(s.unrounded[0, 0]))

    return UserCode("scheme", {}, live=replace(steering, stop=stop))
