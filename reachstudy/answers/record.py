"""What the examination of a problem found, with a row for each case."""

from collections.abc import Container
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

STRICT = "strict"
NOT_UNIQUE = "not unique"
UNBOUNDED = "unbounded"
NOISY = "noisy"
UNVERIFIED = "unverified"
INFEASIBLE = "infeasible"
LATE = "Examining it reached time_limit; raise that, and run the study again."


def failed(error: str) -> str:
    return (
        f"The function failed at or near the best run's point ({error}), so that is not examined."
    )


class Sources(NamedTuple):
    """The runs whose points are to be examined, with a row for each case."""

    x: np.ndarray
    x0: np.ndarray
    guesses: np.ndarray  # the variables' sizes, for where the problem gives none
    ran_off: np.ndarray  # as `guarded` has found
    has_diverged: np.ndarray  # with a fall that kept up
    is_singular: np.ndarray  # towards the edge of the domain
    is_constant: np.ndarray  # all the case's runs have one objective
    is_feasible: np.ndarray  # as `guarded` has found, or with no violation at all
    is_few: bool  # the problem has few cases, so that each may have profiles and residuals

    def of(self, cases: np.ndarray) -> "Sources":
        return Sources._make([*(array[cases] for array in self[:-1]), self.is_few])


def _each(blank: Any, *axes: str) -> Any:
    return field(metadata={"blank": blank, "axes": axes})


@dataclass
class Answers:
    """The limits are the constraints, the lower bounds and the upper bounds."""

    case_id: np.ndarray = _each(0)
    runs: np.ndarray = _each(0)  # that the case had, when it was examined
    run_id: np.ndarray = _each(-1)  # that led to the point
    calls: np.ndarray = _each(0)  # of a Python function
    optimality: np.ndarray = _each(UNVERIFIED)
    remarks: np.ndarray = _each("")
    x: np.ndarray = _each(np.nan, "variables")
    objective: np.ndarray = _each(np.nan)  # NaN if the point is not feasible
    violation: np.ndarray = _each(np.nan)
    violations: np.ndarray = _each(np.nan, "constraints")
    # What runs are judged by. The objective's size is NaN where the point was not examined.
    size: np.ndarray = _each(np.nan)
    sizes: np.ndarray = _each(np.nan, "variables")
    scales: np.ndarray = _each(np.nan, "constraints")
    noise: np.ndarray = _each(0.0)
    noises: np.ndarray = _each(0.0, "constraints")
    charges: np.ndarray = _each(0.0, "constraints")  # the most that a unit of violation gains
    has_no_scale: np.ndarray = _each(False)  # of its own, so that the starts gave the sizes
    is_loose: np.ndarray = _each(False, "variables")  # it can move at no cost
    # The best objective's slopes.
    slack: np.ndarray = _each(np.nan, "limits")
    binds: np.ndarray = _each(False, "limits")
    down: np.ndarray = _each(np.nan, "limits")
    up: np.ndarray = _each(np.nan, "limits")
    slopes: np.ndarray = _each(np.nan, "parameters")
    # Of a fit.
    squares: np.ndarray = _each(np.nan)
    freedom: np.ndarray = _each(np.nan)
    covariance: np.ndarray = _each(np.nan, "fitted", "fitted")
    low: np.ndarray = _each(np.nan, "fitted")
    high: np.ndarray = _each(np.nan, "fitted")
    is_profiled: np.ndarray = _each(False, "fitted")
    residuals: np.ndarray = _each(np.nan, "rows")  # of a Python function, if it has few cases
    outputs: dict[str, np.ndarray] = field(default_factory=dict)  # of a Python function

    @classmethod
    def blank(cls, cases: int, **lengths: int) -> "Answers":
        """Any axis that is left out is empty."""
        arrays = {}
        for each in fields(cls)[:-1]:
            blank, axes = each.metadata["blank"], each.metadata["axes"]
            shape = cases, *(lengths.get(axis, 0) for axis in axes)
            arrays[each.name] = np.full(shape, blank, object if isinstance(blank, str) else None)
        return cls(**arrays)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.case_id)

    @property
    def is_examined(self) -> np.ndarray:
        return ~np.isnan(self.size)

    @property
    def is_verified(self) -> np.ndarray:
        return (self.optimality == STRICT) | (self.optimality == NOT_UNIQUE)

    def put(
        self,
        cases: np.ndarray,
        other: "Answers",
        rows: np.ndarray | slice = slice(None),
        only: Container[str] | None = None,
    ) -> None:
        """A function's shape is known only once it is called, so an empty axis grows."""
        for each in (each for each in fields(self)[:-1] if not only or each.name in only):
            own, new = getattr(self, each.name), getattr(other, each.name)[rows]
            if not own.size and len(own) and new.size:
                own = np.full((len(own), *new.shape[1:]), each.metadata["blank"], new.dtype)
                setattr(self, each.name, own)
            own[cases] = new if new.shape[1:] == own.shape[1:] else each.metadata["blank"]
        for name in () if only else dict.fromkeys([*self.outputs, *other.outputs]):
            new = other.outputs.get(name, np.full(len(other), np.nan))[rows]
            self.outputs.setdefault(name, np.full(len(self), np.nan))[cases] = new

    def remark(self, cases: Any, text: str) -> None:
        for case in np.atleast_1d(cases):
            self.remarks[case] = f"{self.remarks[case]} {text}".lstrip()
