"""The hard rival: NLopt's SLSQP, called from machine code, with exact gradients."""

import ctypes
import math
import time
from collections.abc import Callable
from typing import Any

import nlopt
import numpy as np
from numba import carray, cfunc, njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from reachstudy.graph.graph import Graph
from reachstudy.problems.problem import Problem

_LIBRARY = ctypes.CDLL(nlopt._nlopt.__file__)
_POINTER = types.CPointer(types.float64)
_SIGNATURE = types.float64(types.uintc, _POINTER, _POINTER, types.voidptr)
# An operation's value, and its derivative by each operand; v is the value.
_RULES = {
    "+": ("{a} + {b}", "1.0", "1.0"),
    "-": ("{a} - {b}", "1.0", "-1.0"),
    "*": ("{a} * {b}", "{b}", "{a}"),
    "/": ("{a} / {b}", "1 / {b}", "-{v} / {b}"),
    "negate": ("-{a}", "-1.0"),
    "exp": ("math.exp({a})", "{v}"),
    "log": ("math.log({a})", "1 / {a}"),
    "pow": ("{a} ** int({b})", "{b} * {a} ** (int({b}) - 1)"),  # only whole powers occur here
}


def _callback(graph: Graph, sign: float, n: int) -> Any:
    """One output and its gradient, by reverse differentiation, as a user would write them out."""
    forward, backward = [], [f"d{len(graph.nodes) - 1} = {sign}"]
    names = [
        repr(node[1]) if node[0] == "number" else f"v{k}" for k, node in enumerate(graph.nodes)
    ]
    for k, (name, *given) in reversed(list(enumerate(graph.nodes))):
        if name == "variable":
            forward.append(f"v{k} = x[{given[0]}]")
            backward.append(f"gradient[{given[0]}] = d{k}")
        elif name != "number":
            words = dict(zip("ab", (f"({names[i]})" for i in given), strict=False), v=names[k])
            value, *slopes = (rule.format(**words) for rule in _RULES[name])
            forward.append(f"v{k} = {value}")
            backward += [
                f"d{i} += d{k} * ({slope})" for i, slope in zip(given, slopes, strict=False)
            ]
    zeros = " = ".join(f"d{k}" for k in range(len(graph.nodes)))
    lines = [
        *forward[::-1],
        "if wanted:",
        f"    gradient = carray(slopes, {n})",
        "    gradient[:] = 0.0",
        f"    {zeros} = 0.0",
    ]
    lines += [f"    {line}" for line in backward] + [f"return {sign} * {names[-1]}"]
    space = {"math": math, "carray": carray}
    exec(
        "def f(n, x, slopes, _):\n    wanted = is_given(slopes)\n"
        + "".join(f"    {line}\n" for line in lines),
        space,
    )
    space["is_given"] = _is_given
    return cfunc(_SIGNATURE, error_model="numpy")(space["f"])


@intrinsic
def _is_given(context: Any, pointer: Any) -> Any:
    return types.boolean(pointer), lambda _, builder, __, given: cgutils.is_not_null(
        builder, given[0]
    )


def _function(name: str, result: Any, *arguments: Any) -> Any:
    function = getattr(_LIBRARY, f"nlopt_{name}")
    function.restype, function.argtypes = result, arguments
    return function


@njit
def _optimize_all(optimize: Any, solver: int, points: np.ndarray, values: np.ndarray) -> None:
    for run in range(len(points)):
        optimize(solver, points[run].ctypes.data, values[run:].ctypes.data)


def solver_for(problem: Problem) -> Callable[[np.ndarray], tuple[np.ndarray, float]]:
    """From starts, with a row for each, to the ends and the CPU seconds."""
    assert problem.graph
    n, address, number = len(problem.variables), ctypes.c_int64, ctypes.c_double
    solver = _function("create", address, ctypes.c_int, ctypes.c_uint)(nlopt.LD_SLSQP, n)
    signs = [-problem.sign] + [-1.0] * len(problem.constraints)
    callbacks = [
        _callback(problem.graph.select(slice(k, k + 1)), sign, n) for k, sign in enumerate(signs)
    ]
    _function("set_min_objective", None, address, address, address)(solver, callbacks[0].address, 0)
    for k, callback in enumerate(callbacks[1:]):
        kind = "equality" if k < problem.equalities else "inequality"
        _function(f"add_{kind}_constraint", None, address, address, address, number)(
            solver, callback.address, 0, 1e-6
        )
    for side, bounds in zip(("lower", "upper"), problem.box(np.empty((0, 1))), strict=True):
        _function(f"set_{side}_bounds", None, address, address)(solver, bounds.ctypes.data)
    _function("set_xtol_rel", None, address, number)(solver, 1e-6)
    _function("set_maxeval", None, address, ctypes.c_int)(solver, 100 * n)
    optimize = _function("optimize", ctypes.c_int, address, address, address)

    def solve(starts: np.ndarray, keep_alive: Any = callbacks) -> tuple[np.ndarray, float]:
        points, began = starts.copy(order="C"), time.process_time()
        _optimize_all(optimize, solver, points, np.empty(len(points)))
        return points, time.process_time() - began

    return solve
