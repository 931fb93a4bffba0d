"""Fingerprints of the engine's files, which tell whether stored runs came from the same code."""

import ast
import hashlib
from functools import cache
from pathlib import Path
from typing import Any

# Today's fingerprint, and the released ones (None for a new file) that gave the same results.
_RELEASED_AS: dict[str, list[str | None]] = {
    "b6d3d599ce44": ["4521f3a080ec", "678b43e2c6df"],  # compiled
    "df5e577c4cc4": ["65a286ee7a5e", "da5ec8e11eaa"],  # cycles
    "9878ef23efc3": ["362fd62d4231"],  # interpreted
    "f81bed27e06a": [None],  # kernel
    "4a8da8ce4dad": ["1f2268a84d8d", "7ace1265443d"],  # lanes
    "2caf3e426dbd": ["01bbd64c36a9"],  # merit
    "cfb485e8dc24": ["d2411559f4d7", "4ccbaa1642f6"],  # outcome
    "973df4b8ac0a": ["1a3db80a2c17"],  # search
    "e7942a7355de": ["9b510b017c8a"],  # simd
    "d41c10c6dac5": ["42f6322edbe4"],  # state
}
SAME_RESULTS = {(then, now) for now, released in _RELEASED_AS.items() for then in released}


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
