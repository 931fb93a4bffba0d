"""Whether a method still gives the numbers that it gave: judged by what it computes."""

from functools import cache
from importlib.metadata import version
from typing import Any

from reachstudy.cache import remembered
from reachstudy.methods import probes
from reachstudy.methods.registry import Method, built_in

Numerics = dict[str, str]
# Raise a method's number for a deliberate change that its probes might miss. "scheme" and "solver"
# stand for users' own.
REVISIONS: dict[str, int] = {"solver": 2, "scipy": 2, "guarded": 3}
# Format 1 stored hashes of source files. These are the probes' bits under that code, for the
# methods whose numbers have stayed the same.
_FORMAT_1 = {
    "powell": "dc289ac49d7b",
    "quadratic-fit": "840b5d56a47b",
    "monotone-square": "e67afc642b2f",
    "monotone-cube": "d13f843f5cc7",
    "quadratic-penalty": "963ed353a0c4",
    "absolute-penalty": "6967d6468b1f",
    "scheme": "c5b38cbee682",
}


def numerics(method: Method) -> Numerics:
    """A rival's own bits depend on the CPU, so the probes try only our part, the referee."""
    kind = _kind(method)
    probed = _probed("solver" if method.is_solver else kind)
    found = {"probes": probed, "revision": str(REVISIONS.get(kind, 1))}
    return found | ({method.library: version(method.library)} if method.library else {})


def changed_numerics(stored: Numerics, method: Method) -> list[str]:
    """Which of probes, revision and a library's version differ from those of stored runs."""
    if "probes" not in stored:
        stored = stored | {"probes": _FORMAT_1.get(_kind(method), ""), "revision": "1"}
    return [key for key, value in numerics(method).items() if stored.get(key) != value]


def _kind(method: Method) -> str:
    if method.code:
        return "solver" if method.is_solver else "scheme"
    return method.base.partition(":")[0]


@cache
def _probed(kind: str) -> str:
    stand_ins: dict[str, Any] = {
        "scheme": probes.ANY_SCHEME,
        "solver": probes.ANY_SOLVER,
        "guarded": [kind],
    }
    modules = [probes.__name__, "reachstudy.compiler.evaluator"]
    modules += ["reachstudy.methods.guarded.scheme"] * (kind == "guarded")
    return remembered(kind, modules, lambda: probes.bits(*stand_ins.get(kind) or [built_in(kind)]))
