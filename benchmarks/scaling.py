"""A built-in problem in other units. The tests use this too."""

from typing import Any


def scaled(table: dict[str, Any], objective: float, constraint: float) -> dict[str, Any]:
    """Built-in constraints all end in `== 0` or `>= 0`. The first one is scaled."""
    first, *others = table["constraints"]
    return table | {
        "minimize": f"{objective} * ({table['minimize']})",
        "constraints": [f"{constraint} * ({first[:-5]}){first[-5:]}", *others],
        "optimum": objective * table["optimum"],
    }
