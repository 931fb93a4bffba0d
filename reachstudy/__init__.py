"""Distributed parameter studies of constrained direct-search schemes.

The public interface is what this module, `reachstudy.analysis` and `reachstudy.report` export.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reachstudy.analysis.compare import compare
    from reachstudy.answers.results import load
    from reachstudy.engine.state import Scheme
    from reachstudy.errors import DamagedResults, InputError, ReachstudyError
    from reachstudy.nightly.check import check
    from reachstudy.problems.from_pyomo import from_pyomo
    from reachstudy.problems.from_scipy import from_scipy
    from reachstudy.runner.minimize import minimize
    from reachstudy.runner.single import solve
    from reachstudy.runner.sweep import run

__version__ = "0.1.0"
__all__ = [
    "DamagedResults",
    "InputError",
    "ReachstudyError",
    "Scheme",
    "check",
    "compare",
    "from_pyomo",
    "from_scipy",
    "load",
    "minimize",
    "run",
    "solve",
]

_HOMES = {
    "DamagedResults": "errors",
    "InputError": "errors",
    "ReachstudyError": "errors",
    "Scheme": "engine.state",
    "check": "nightly.check",
    "compare": "analysis.compare",
    "from_pyomo": "problems.from_pyomo",
    "from_scipy": "problems.from_scipy",
    "minimize": "runner.minimize",
    "load": "answers.results",
    "run": "runner.sweep",
    "solve": "runner.single",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `--help` and workers do not pay for what they never call.
    if name not in _HOMES:
        raise AttributeError(f"module 'reachstudy' has no attribute {name!r}")
    return getattr(import_module(f"reachstudy.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
