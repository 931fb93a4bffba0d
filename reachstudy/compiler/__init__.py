"""Formulas and the search as vector machine code. It has no mathematics of its own."""

from importlib import import_module
from types import ModuleType


def load_compiler() -> ModuleType:
    """Only on demand: Numba is slow to import, and neither a client nor a model needs it."""
    import_module("reachstudy.compiler.lanes").load()
    return import_module("reachstudy.compiler.evaluator")
