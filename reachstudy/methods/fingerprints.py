"""Whether a method still gives the numbers that it gave: judged by what it computes."""

import hashlib
from functools import cache
from importlib.metadata import version
from typing import Any

from reachstudy.cache import remembered
from reachstudy.methods import probes
from reachstudy.methods.registry import BUILT_IN, Method
from reachstudy.methods.solvers import SCIPY_OPTIONS

Numerics = dict[str, str]
# Raise a method's number for a deliberate change that its probes might miss. "scheme" and "solver"
# stand for users' own.
REVISIONS: dict[str, int] = {}
# Format 1 stored hashes of source files. These are the probes' bits under that code.
_FORMAT_1 = {
    "powell": "dc289ac49d7b",
    "quadratic-fit": "840b5d56a47b",
    "monotone-square": "e67afc642b2f",
    "monotone-cube": "d13f843f5cc7",
    "quadratic-penalty": "963ed353a0c4",
    "absolute-penalty": "6967d6468b1f",
    "guarded": "8520fdee2213",
    "scheme": "c5b38cbee682",
    "solver": "96547593094b",
    "scipy:COBYLA": "6cf02e4d5865",
    "scipy:COBYQA": "13c13458b653",
    "scipy:SLSQP": "044835ec7d12",
}


def numerics(method: Method) -> Numerics:
    kind = _kind(method)
    found = {"probes": _probed(kind), "revision": str(REVISIONS.get(kind, 1))}
    return found | ({"scipy": version("scipy")} if kind in SCIPY_OPTIONS else {})


def changed_numerics(stored: Numerics, method: Method) -> list[str]:
    """Which of probes, revision and a library's version differ from those of stored runs."""
    if "probes" not in stored:
        stored = stored | {"probes": _FORMAT_1[_kind(method)], "revision": "1"}
    return [key for key, value in numerics(method).items() if stored.get(key) != value]


def _kind(method: Method) -> str:
    return ("solver" if method.is_solver else "scheme") if method.code else method.name


@cache
def _probed(kind: str) -> str:
    if kind in SCIPY_OPTIONS:  # SciPy's own bits depend on the CPU
        return hashlib.sha256(f"{_probed('solver')} {SCIPY_OPTIONS[kind]}".encode()).hexdigest()[
            :12
        ]
    stand_ins: dict[str, Any] = {"scheme": probes.ANY_SCHEME, "solver": probes.ANY_SOLVER}
    return remembered(kind, lambda: probes.bits(*stand_ins.get(kind) or [BUILT_IN[kind]]))
