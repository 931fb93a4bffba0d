"""All that can stand in a study's `schemes`."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from reachstudy.engine.state import Scheme
from reachstudy.errors import InputError, suggest
from reachstudy.methods.paper import PAPER_SCHEMES
from reachstudy.methods.referee import GaveUp
from reachstudy.methods.rivals import ipopt, nlopt, scipy
from reachstudy.problems.problem import Problem
from reachstudy.usercode.code import UserCode
from reachstudy.usercode.identity import pack_code

RIVALS: dict[str, Any] = {
    **{f"scipy:{name}": partial(scipy.solve, name) for name in scipy.METHODS},
    **{f"nlopt:{name}": partial(nlopt.solve, name) for name in nlopt.METHODS},
    "ipopt": ipopt.solve,
}
_LIBRARIES = {"scipy": "scipy", "nlopt": "nlopt", "ipopt": "casadi"}  # the keys name our extras
TAKE_DERIVATIVES = {"guarded", "scipy:SLSQP", "scipy:trust-constr", "ipopt"}
TAKE_DERIVATIVES |= {name for name in RIVALS if name.startswith("nlopt:LD_")}
BUILT_IN = [*PAPER_SCHEMES, "guarded", *RIVALS]
TABLE3_SCHEMES = BUILT_IN[:4]
DESCRIPTIONS = {
    "powell": "Powell's multiplier method (Table 3, column 1)",
    "quadratic-fit": "quadratic model of the reachability function (column 2)",
    "monotone-square": "signed square of the objective, linear model (column 3)",
    "monotone-cube": "cube of the objective, linear model (column 4)",
    "quadratic-penalty": "quadratic penalty, alpha grows tenfold",
    "absolute-penalty": "absolute penalty, alpha grows tenfold",
    "guarded": "recommended: any units, kinks and traps; stops only where stationary",
    "scipy:COBYLA": "SciPy's linear-model trust-region solver",
    "scipy:COBYQA": "SciPy's quadratic-model trust-region solver",
    "scipy:SLSQP": "SciPy's SQP solver",
    "scipy:trust-constr": "SciPy's interior-point trust-region solver",
    "nlopt:NAME": f"NLopt's {', '.join(nlopt.METHODS)} (the nlopt extra)",
    "ipopt": "Ipopt's interior-point solver (the ipopt extra)",
}


def built_in(name: str) -> Any:
    if name == "guarded":  # only on demand, since it needs Numba
        return import_module("reachstudy.methods.guarded.scheme").run_guarded
    return PAPER_SCHEMES.get(name) or RIVALS[name]


@dataclass(frozen=True, eq=False)
class Method:
    """A scheme for our search, or a whole solver."""

    name: str
    is_solver: bool
    code: UserCode | None = None
    base: str = ""  # the built-in one, if there is no code
    options: dict[str, Any] = field(default_factory=dict)
    derivatives: str = ""  # "exact" or "differences", once it is set to a problem, if it takes any

    def usual_derivatives(self, problem: Problem) -> str:
        """Where a study does not say."""
        if self.base not in TAKE_DERIVATIVES:
            return ""
        return "exact" if self.base == "guarded" and problem.graph else "differences"

    def variants(self, problem: Problem, derivatives: Sequence[str] = ()) -> list["Method"]:
        usual = self.usual_derivatives(problem)
        return [replace(self, derivatives=kind) for kind in (usual and derivatives) or [usual]]

    def identity(self, problem: Problem) -> dict[str, str]:
        """It enters each run's id. A default that is spelled out changes nothing."""
        is_usual = self.derivatives in ("", self.usual_derivatives(problem))
        return self.content | ({} if is_usual else {"derivatives": self.derivatives})

    @property
    def content(self) -> dict[str, str]:
        """What makes this method itself."""
        options = {f"option {key}": repr(value) for key, value in sorted(self.options.items())}
        return (self.code.hashes if self.code else {"name": self.base}) | options

    @property
    def library(self) -> str | None:
        return _LIBRARIES.get(self.base.partition(":")[0])

    @contextmanager
    def loaded(self) -> Iterator[Any]:
        if self.code:
            with self.code.loaded() as found:
                yield partial(found, **self.options) if self.options else found
        else:
            yield (
                partial(built_in(self.base), **self.options)
                if self.options
                else built_in(self.base)
            )


def build_method(entry: Any, folder: Path = Path()) -> Method:
    """From a built-in name, a reference to code in `folder`, a Scheme or a solver function."""
    family = entry.partition(":")[0].lower() if isinstance(entry, str) else ""
    if isinstance(entry, str) and (family in _LIBRARIES or not (":" in entry or ".py" in entry)):
        if entry not in BUILT_IN:
            raise InputError(f"unknown scheme '{entry}'; {suggest(entry, BUILT_IN)}")
        method = Method(entry, entry in RIVALS, base=entry)
        if method.library and not find_spec(method.library):
            raise InputError(
                f"{entry} needs {method.library}; install the '{family}' extra: "
                f'pip install ".[{family}]" in reachstudy\'s folder, '
                f"or pip install {method.library}"
            )
        return method
    code = pack_code(entry, folder)
    with code.loaded() as found:
        if not isinstance(found, Scheme) and not callable(found):
            raise InputError(f"{entry!r} is no scheme; give a name, a Scheme or a solver function")
        return Method(f"{code.home}:{code.name}", not isinstance(found, Scheme), code)


def try_options(method: Method) -> None:
    """On a small problem, so that a mistyped option is refused now, and not ignored in each run."""

    def bowl(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return x @ x, np.empty(0), np.empty(0)

    with method.loaded() as solver, warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "Unknown (solver )?option")
        try:
            if method.code:
                inspect.signature(solver).bind_partial()
                return
            with suppress(GaveUp):
                solver(bowl, np.ones(2), np.zeros(2), np.full(2, 2.0), tolerance=1e-2, precision=53)
        except Exception as error:
            reason = str(error).strip().rpartition("\n")[2]
            raise InputError(
                f"the solver refuses them ({reason}); see its manual for the names"
            ) from None


def scheme_order(name: str) -> tuple[int, str]:
    """A sort key: the paper's columns first, and users' schemes last."""
    base = name.partition(" (")[0]  # before its kind of derivatives
    return BUILT_IN.index(base) if base in BUILT_IN else len(BUILT_IN), name
