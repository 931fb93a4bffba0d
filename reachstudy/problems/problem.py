"""A problem, checked and ready to run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reachstudy.problems import formula
from reachstudy.problems.callables import from_object
from reachstudy.problems.usercode import UserCode, from_reference


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    variables: tuple[str, ...]
    maximize: bool
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    start: tuple[float, ...] | None
    optimum: float | None
    table: dict[str, Any]  # as the user gave it, for the manifest
    programs: tuple[formula.Program, ...] = ()  # objective, equalities, inequalities
    equalities: int = 0
    labels: tuple[str, ...] = ()  # each constraint as typed, in the order of `programs`
    code: UserCode | None = None
    twin: str = ""  # keeps apart the run ids of equal problems in one study

    @property
    def sign(self) -> float:
        """What turns the user's objective into the f0 that the engine maximises, and back."""
        return 1.0 if self.maximize else -1.0

    @property
    def content(self) -> dict[str, Any]:
        """All that determines a run on this problem, by part, so that a change can be named."""
        return {
            "sense": self.maximize,
            "box": (self.lower, self.upper),
            "objective": self.programs[:1],
            "constraints": (self.equalities, self.programs[1:]),
        } | (self.code.hashes if self.code else {})


def pack_code(value: Any, folder: Path) -> UserCode:
    """Pack a `file.py:name` reference or a live object."""
    if isinstance(value, UserCode):
        return value
    return from_reference(value, folder) if isinstance(value, str) else from_object(value)
