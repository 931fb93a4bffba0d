"""Fingerprints of the engine's files, which tell whether stored runs came from the same code."""

import ast
import hashlib
from functools import cache
from pathlib import Path
from typing import Any

# A released fingerprint (None for a new file) and today's, where the edit changed no result.
SAME_RESULTS: set[tuple[str | None, str | None]] = {
    ("4521f3a080ec", "678b43e2c6df"),  # compiled
    ("65a286ee7a5e", "da5ec8e11eaa"),  # cycles
    ("362fd62d4231", "9878ef23efc3"),  # interpreted
    (None, "f81bed27e06a"),  # kernel
    ("1f2268a84d8d", "7ace1265443d"),  # lanes
    ("01bbd64c36a9", "2caf3e426dbd"),  # merit
    ("d2411559f4d7", "4ccbaa1642f6"),  # outcome
    ("1a3db80a2c17", "973df4b8ac0a"),  # search
    ("9b510b017c8a", "e7942a7355de"),  # simd
    ("42f6322edbe4", "d41c10c6dac5"),  # state
}


@cache
def of_file(file: str) -> str:
    """A hash of a file's syntax, blind to comments, docstrings, layout and Python's version."""
    tree = ast.parse(Path(__file__).with_name(f"{file}.py").read_bytes())
    parts: list[Any] = []
    pending: list[ast.AST] = [tree]
    while pending:
        node = pending.pop()
        is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        if not is_docstring and not isinstance(node, ast.JoinedStr):
            leaves = [v for _, v in ast.iter_fields(node) if isinstance(v, str | int | float)]
            parts += [type(node).__name__, *leaves]
            pending += ast.iter_child_nodes(node)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
