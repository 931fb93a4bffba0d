"""A problem, checked and ready to run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from reachstudy.graph.graph import Graph, column_hash
from reachstudy.usercode.code import UserCode

Box = tuple[np.ndarray, np.ndarray]  # (variables, cases) each, or one column for all


class Constraint(NamedTuple):
    name: str  # its number, if it has none
    label: str  # its name, or else its formula
    shift: float = -1.0  # what a unit more on its right side adds to its value

    @property
    def title(self) -> str:
        """Short enough for a sentence."""
        if self.label.startswith(self.name) and not self.name[0].isdigit():
            return self.name
        text = " ".join(self.label.split())
        return (
            f"`{text}`"
            if len(text) <= 40 and not text.endswith(f"t {self.name}")
            else f"constraint {self.name}"
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """`bounds`, `start` and `optimum` are functions of the parameters."""

    name: str
    table: dict[str, Any]  # as the user gave it, for the manifest
    variables: tuple[str, ...]
    parameters: dict[str, Callable[[float], float]]  # by sorted name: int or float, for a function
    maximize: bool
    bounds: Graph  # the lower ones, then the upper
    start: Graph | None
    optimum: Graph | None
    graph: Graph | None = None  # the objective, the equalities, the inequalities
    outputs: Graph | None = None  # those that the table names
    curve: Graph | None = None  # of `fit`: what is observed, the model of it, and sigma
    equalities: int = 0
    constraints: tuple[Constraint, ...] = ()
    is_plain: bool = True  # its formulas hold only numbers and variables
    data: dict[str, np.ndarray] = field(default_factory=dict)
    code: UserCode | None = None  # to call, where there is no graph
    traced: UserCode | None = None  # where the graph came from
    traced_outputs: tuple[str, ...] = ()
    traced_files: tuple[Path, ...] = ()  # and the data that went into it
    twin: str = ""  # keeps apart the run ids of equal problems in one study

    @property
    def sign(self) -> float:
        """What turns the user's objective into the f0 that the engine maximises, and back."""
        return 1.0 if self.maximize else -1.0

    @property
    def is_vectorized(self) -> bool:
        return self.code is not None and self.table.get("vectorized", False)

    @property
    def has_residuals(self) -> bool:
        """Its function returns them."""
        return self.table.get("residuals", False)

    @property
    def has_data(self) -> bool:
        """If so, a sum of squares is a fit."""
        return self.has_residuals or bool(
            self.data or (self.traced and self.graph and self.graph.columns)
        )

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.traced_outputs or tuple(self.table.get("outputs", ()))

    @property
    def functions(self) -> int:
        """As far as is known without calling a model."""
        return 1 + len(self.constraints)

    def all_constraints(self, count: int) -> tuple[Constraint, ...]:
        """A function's have only numbers, and how many there are shows only when it is called."""
        numbers = map(str, range(1, count + 1))
        return self.constraints or tuple(Constraint(k, f"constraint {k}") for k in numbers)

    def limit_names(self, constraints: int) -> list[str]:
        """In words: the constraints, the lower bounds and the upper bounds."""
        bounds = [f"the {side} bound of {v}" for side in ("lower", "upper") for v in self.variables]
        return [constraint.title for constraint in self.all_constraints(constraints)] + bounds

    def box(self, parameters: np.ndarray) -> Box:
        constants = self.bounds.constants
        bounds = np.array(constants)[:, None] if constants else self.bounds.evaluate(parameters)
        return bounds[: len(self.variables)], bounds[len(self.variables) :]

    @cached_property
    def content(self) -> dict[str, Any]:
        """All that determines a run but its case, by part, so that a change can be named."""
        n, bounds, graph = len(self.variables), self.bounds.constants, self.graph
        formulas: Any = ()
        if graph and self.is_plain:
            formulas = tuple(map(graph.postfix, range(self.functions)))
        elif graph:
            formulas = graph.select(slice(1)).key, graph.select(slice(1, None)).key
        parts = {
            "sense": self.maximize,
            "box": (bounds[:n], bounds[n:]) if bounds else self.bounds.key,
            "objective": formulas[:1],
            "constraints": (self.equalities, formulas[1:]),
        }
        extras = {
            "parameters": list(self.parameters),
            "data": sorted(map(column_hash, self.data.values())),
            "vectorized": self.is_vectorized,
            "residuals": self.has_residuals,
        }
        parts |= {key: value for key, value in extras.items() if value}
        return parts | (self.code.hashes if self.code else {})
