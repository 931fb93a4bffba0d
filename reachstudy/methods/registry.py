"""All that can stand in a study's `schemes`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reachstudy.engine.state import Scheme
from reachstudy.errors import InputError, suggest
from reachstudy.methods.guarded import GUARDED
from reachstudy.methods.paper import PAPER_SCHEMES
from reachstudy.methods.solvers import SCIPY_SOLVERS
from reachstudy.problems.problem import pack_code
from reachstudy.problems.usercode import UserCode

BUILT_IN: dict[str, Any] = {**PAPER_SCHEMES, "guarded": GUARDED, **SCIPY_SOLVERS}
TABLE3_SCHEMES = list(PAPER_SCHEMES)[:4]
DESCRIPTIONS = {
    "powell": "Powell's multiplier method (Table 3, column 1)",
    "quadratic-fit": "quadratic model of the reachability function (column 2)",
    "monotone-square": "signed square of the objective, linear model (column 3)",
    "monotone-cube": "cube of the objective, linear model (column 4)",
    "quadratic-penalty": "quadratic penalty, alpha grows tenfold",
    "absolute-penalty": "absolute penalty, alpha grows tenfold",
    "guarded": "recommended: scales itself, leaves traps, stops only where stationary",
    "scipy:COBYLA": "SciPy's linear-model trust-region solver",
    "scipy:COBYQA": "SciPy's quadratic-model trust-region solver",
    "scipy:SLSQP": "SciPy's SQP solver, with finite differences",
}


@dataclass(frozen=True, eq=False)
class Method:
    """A scheme for our search, or a whole solver."""

    name: str
    is_solver: bool
    code: UserCode | None = None

    @property
    def content(self) -> dict[str, str]:
        """What makes this method itself: it enters each run's id."""
        return self.code.hashes if self.code else {"name": self.name}


def build_method(entry: Any, folder: Path = Path()) -> Method:
    """From a built-in name, a `file.py:name` in `folder`, a Scheme or a solver function."""
    if isinstance(entry, str) and ".py" not in entry:
        if entry not in BUILT_IN:
            raise InputError(f"unknown scheme '{entry}'; {suggest(entry, BUILT_IN)}")
        return Method(entry, entry in SCIPY_SOLVERS)
    code = pack_code(entry, folder)
    with code.loaded() as found:
        if not isinstance(found, Scheme) and not callable(found):
            raise InputError(f"{entry!r} is no scheme; give a name, a Scheme or a solver function")
        name = f"{code.path.name if code.module else 'python'}:{code.name}"
        return Method(name, not isinstance(found, Scheme), code)


def scheme_order(name: str) -> tuple[int, str]:
    """A sort key: the paper's columns first, and users' schemes last."""
    return list(BUILT_IN).index(name) if name in BUILT_IN else len(BUILT_IN), name
