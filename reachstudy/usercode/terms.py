"""What all tasks of a sweep have in common."""

from dataclasses import dataclass, field
from pathlib import Path
from uuid import uuid4

from reachstudy.usercode.site import Site


@dataclass(frozen=True)
class Terms:
    time_limit: float
    site: Site | None = None
    marker: Path | None = None  # a worker that sees this file shares the results folder's disk
    traces: float = 1.0  # the share of starts whose runs' traces are stored
    is_shared: bool = False  # the code works in the real folder, and not in a copy
    sweep: str = field(default_factory=lambda: f"reachstudy-{uuid4().hex}")

    @property
    def results(self) -> Path | None:
        return self.marker and self.marker.parents[1]

    @property
    def visible_marker(self) -> Path | None:
        try:
            return self.marker if self.marker and self.marker.exists() else None
        except OSError:
            return None
