"""The `[solver.NAME]` tables: a solver with options. A list makes a variant of each value."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from reachstudy.errors import InputError, located
from reachstudy.methods.registry import BUILT_IN, Method, build_method, try_options
from reachstudy.validation import Many, Table, validate

_MOST_VARIANTS = 100


class _SolverTable(Table):
    method: Any
    options: dict[str, Annotated[Many[bool | int | float | str], Field(min_length=1)]] = Field(
        default_factory=dict
    )


def solver_variants(name: str, raw: Any, folder: Path) -> list[Method]:
    key = f"solver.{name}"
    table = validate(_SolverTable, raw, key)
    if name in BUILT_IN or not name.isprintable():
        raise InputError(
            f"{key}: a built-in scheme has that name, or it cannot be printed; rename it"
        )
    with located(f"{key}.method"):
        if not (method := build_method(table.method, folder)).is_solver:
            raise InputError(
                f"{method.name} is a scheme, whose settings are the study's axes; name a solver"
            )
    swept = [option for option, values in table.options.items() if len(values) > 1]
    variants = list[Method]()
    with located(f"{key}.options"):
        for values in product(*table.options.values()):
            if len(variants) == _MOST_VARIANTS:
                raise InputError(
                    f"more variants than the limit of {_MOST_VARIANTS}; list fewer values"
                )
            options = dict(zip(table.options, values, strict=True))
            label = ", ".join(f"{option}={options[option]}" for option in sorted(swept))
            variants.append(
                replace(method, name=name + f"({label})" * bool(swept), options=options)
            )
            try_options(variants[-1])
    return variants
