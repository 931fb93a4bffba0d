"""SciPy's call, and SciPy's result."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult, OptimizeWarning

from reachstudy.engine.outcome import STATUSES
from reachstudy.errors import InputError
from reachstudy.methods.registry import RIVALS, TAKE_DERIVATIVES, Method
from reachstudy.problems.calling import is_outside_domain
from reachstudy.problems.from_scipy import forward_differences, from_scipy, listed, stays_inside
from reachstudy.runner.single import Solution, one_run, solved
from reachstudy.study.axes import AXES
from reachstudy.usercode.code import UserCode

_OURS = {"maxfev": "max_evaluations", "maxfun": "max_evaluations"}
_OURS |= dict.fromkeys(("tol", "ftol"), "tolerance") | {axis: axis for axis in AXES}
# These take no constraints, and are handed to SciPy as they are. "powell" is the paper's scheme.
_SCIPYS = {"nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "dogleg"}
_SCIPYS |= {"trust-ncg", "trust-exact", "trust-krylov"}
_TAKE_JAC = TAKE_DERIVATIVES - {"ipopt"}  # which would need `hess` too
_MOST_CYCLES = 200  # one run can afford more than a study's default
_STOPPED = 99  # SciPy's status for it
_STEP, _BISECTIONS = 2.0**-26, 52


class _Raised(BaseException):
    """Carries the user's own exception through the engine, which would only record it."""


class _Model:
    """The user's functions, counted."""

    def __init__(self, fun: Callable[..., Any], jac: Any, *rest: Any) -> None:
        self.fun, self.jac, self.nfev, self.njev = fun, jac, 0, 0
        self.table = from_scipy(self._objective, *rest)
        self.lower, self.upper = np.array(self.table["lower"]), np.array(self.table["upper"])
        self.kept: list[Any] = []  # constraints outside which `fun` is not called
        self.start = np.clip(self.table["start"], self.lower, self.upper)
        self.last: tuple[Any, Any] = None, None  # the point, and all that `fun` returned there

    def keeps(self, x: np.ndarray) -> bool:
        return all(stays_inside(each, x) for each in self.kept)

    def _continued(self, function: Callable[[np.ndarray], Any], x: np.ndarray) -> Any:
        """Beyond a kept constraint, by odd reflection in its edge on the way from the start."""
        inner, outer = self.start + (x - self.start) / 2, x
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if self.keeps(middle) else (inner, middle)
        if not (self.keeps(inner) and self.keeps(mirrored := 2 * inner - x)):
            return np.nan
        return 2 * function(inner) - function(mirrored)

    def _objective(self, x: np.ndarray, *args: Any) -> Any:
        if not self.keeps(x):
            return self._continued(lambda y: self._objective(y, *args), x)
        self.nfev += 1
        self.last = x.copy(), self.fun(x, *args)
        return self.last[1][0] if self.jac is True else self.last[1]

    def carefully(self, function: Callable[[np.ndarray], Any], x: np.ndarray) -> Any:
        try:
            return function(x)
        except Exception as error:
            raise error if is_outside_domain(error) else _Raised(error) from None

    def __call__(self, x: np.ndarray) -> Any:
        return self.carefully(self.table["function"], x)

    def steps(self, x: np.ndarray) -> np.ndarray:
        sizes = np.maximum(abs(x), abs(self.start))
        steps = np.minimum(_STEP * np.where(sizes > 0, sizes, 1), (self.upper - self.lower) / 2)
        return (x + np.where(x + steps <= self.upper, steps, -steps)) - x

    def gradient(self, x: np.ndarray) -> np.ndarray:
        if not self.keeps(x):
            return self._continued(self.gradient, x) + np.zeros(len(x))
        args = self.table["function"].args
        if not np.array_equal(x, self.last[0]):  # `jac` may lean on what `fun` leaves behind
            self._objective(x.copy(), *args)
        if not self.jac:
            there = np.ravel(self.last[1])
            beside = lambda y: np.ravel(self._objective(y, *args))  # noqa: E731
            return forward_differences(beside, x, there, self.steps(x))[0]
        self.njev += 1
        return np.ravel(self.last[1][1] if self.jac is True else self.jac(x.copy(), *args))

    def gradients(self, x: np.ndarray) -> np.ndarray:
        def rows(x: np.ndarray) -> np.ndarray:
            return np.array([self.gradient(x), *self.table["function"].jacobian(x, self.steps(x))])

        try:
            return self.carefully(rows, x)
        except Exception:  # outside their domain
            return np.full((1, len(x)), np.nan)


class _Watch:
    """Counts the iterations, and tells the callback of each."""

    def __init__(self, callback: Callable[..., Any] | None, most: float) -> None:
        self.callback, self.most, self.nit, self.is_stopped = callback, most, 0, False

    def __call__(self, x: np.ndarray, f0: np.ndarray) -> bool:
        self.nit += 1
        state = OptimizeResult(x=x[:, 0].copy(), fun=-float(f0[0]), nit=self.nit)
        try:
            self.is_stopped = bool(self.callback and _call_back(self.callback, state))
        except StopIteration:
            self.is_stopped = True
        return self.is_stopped or self.nit >= self.most


def _call_back(callback: Callable[..., Any], state: OptimizeResult) -> bool:
    """In any of SciPy's three forms. Says whether it asks for a stop."""
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:
        parameters = {}  # type: ignore[assignment]
    needed = [p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    if set(parameters) == {"intermediate_result"}:
        callback(intermediate_result=state)
    elif len(needed) == 2:
        return bool(callback(state.x, state))
    else:
        callback(state.x)
    return False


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

    It can also be that function's own `method`.
    """
    given = (options or {}) | more_options
    if str(method).lower() in _SCIPYS and method != "powell":
        same = args, method, jac, hess, hessp, bounds, constraints, tol, callback, given
        return scipy.optimize.minimize(fun, x0, *same)
    given, name = ({"tol": tol} if tol else {}) | given, method or "guarded"
    name = {rival.lower(): rival for rival in RIVALS}.get(f"scipy:{name}".lower(), name)
    is_shown, maxiter = given.pop("disp", False), given.pop("maxiter", None)
    jac = jac if jac is True or callable(jac) else None
    model = _Model(fun, jac, x0, args, bounds, constraints)
    settings = {_OURS[key]: value for key, value in given.items() if key in _OURS and value}
    settings["max_cycles"] = min(
        settings.get("max_cycles", max(maxiter or 0, _MOST_CYCLES)), 10_000
    )
    table = model.table | {"function": UserCode("fun", {}, live=model), "start": model.start}
    batch, found, time_limit = one_run(table, name, settings)
    if maxiter is not None and found.is_solver:
        if found.library == "scipy":
            found = replace(found, options={"maxiter": maxiter})
        else:
            given["maxiter"] = maxiter
    kept = [each for each in listed(constraints) if np.any(getattr(each, "keep_feasible", False))]
    model.kept = kept * (found.base == "guarded")
    if not model.keeps(model.start):
        raise InputError("x0 is outside a constraint with `keep_feasible`; start inside it")
    _warn_of_the_unused(found, given.keys() - _OURS, jac, hess or hessp, kept != model.kept)
    model.jac = jac = jac if jac is True or found.base in _TAKE_JAC else None
    watch = _Watch(callback, np.inf if maxiter is None else maxiter)
    is_exact = jac and found.base in _TAKE_JAC
    batch = replace(batch, watch=watch, gradients=model.gradients if is_exact else None)
    try:
        run = solved(batch, found, time_limit)
        if found.is_solver and run.status != "error":
            watch(run.x[:, None], -np.array([run.objective]))
        result = _result(run, model, watch, batch.settings["max_evaluations"][0])
    except _Raised as raised:
        raise raised.args[0] from None
    if is_shown:
        print(result)
    return result


def _warn_of_the_unused(
    method: Method, unknown: set[str], jac: Any, hess: Any, is_kept: bool
) -> None:
    is_unused = jac and method.base not in _TAKE_JAC
    name = f"Method {method.name}"
    for applies, text, kind in (
        (unknown, f"Unknown solver options: {', '.join(sorted(unknown))}", OptimizeWarning),
        (is_kept, f"{name} ignores a constraint's `keep_feasible`; bounds hold.", OptimizeWarning),
        (is_unused, f"{name} does not use gradient information (jac).", RuntimeWarning),
        (hess, f"{name} does not use Hessian information (hess, hessp).", RuntimeWarning),
    ):
        if applies:
            warnings.warn(text, kind, stacklevel=3)


def _result(run: Solution, model: _Model, watch: _Watch, budget: int) -> OptimizeResult:
    if run.status == "error":
        raise InputError(run.message)
    status, message = STATUSES.index(run.status), run.message or "converged"
    if watch.is_stopped:
        status, message = _STOPPED, "`callback` raised `StopIteration`."
    elif run.status == "cycle_limit" and watch.nit >= watch.most:
        message = "Iteration limit reached"
    gradient = np.full(len(run.x), np.nan)
    if np.isfinite(run.objective) and model.nfev + 1 + len(run.x) * (not model.jac) <= budget:
        with suppress(Exception):  # outside its domain
            gradient = model.carefully(model.gradient, run.x)
    result = OptimizeResult(x=run.x, fun=run.objective, jac=gradient, success=not status)
    result.update(status=status, message=message, nit=watch.nit, nfev=model.nfev, njev=model.njev)
    result.update(maxcv=run.violation, constr_violation=run.violation)
    return result
