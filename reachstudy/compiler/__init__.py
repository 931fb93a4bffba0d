"""Formulas and the search as vector machine code. It has no mathematics of its own."""

import threading
from importlib import import_module
from types import ModuleType

from reachstudy.clock import preparing

LOCK = threading.RLock()  # LLVM has one context for all threads


def load_compiler() -> ModuleType:
    """Only on demand: Numba is slow to import, and neither a client nor a model needs it."""
    with preparing(), LOCK:
        import_module("reachstudy.compiler.lanes").load()
        return import_module("reachstudy.compiler.evaluator")
