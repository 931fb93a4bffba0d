"""Start designs, from the `[starts]` table. Each gives its i-th point by arithmetic."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from reachstudy import limits
from reachstudy.errors import InputError, located, suggest
from reachstudy.problems.problem import Problem, box, sized
from reachstudy.study.hashing import mix
from reachstudy.study.sobol import sobol_points
from reachstudy.study.starts_file import read_starts
from reachstudy.text import counted
from reachstudy.validation import Many, Number, Positive, Table, Whole, validate


@dataclass(frozen=True, eq=False)
class Listed:
    columns: np.ndarray  # (variables, starts)

    @property
    def count(self) -> int:
        return self.columns.shape[1]

    def points(self, indices: np.ndarray) -> np.ndarray:
        return self.columns.take(indices, axis=1)


@dataclass(frozen=True, eq=False)
class Spread:
    """Points over a box. A longer Sobol or random design begins with the shorter one."""

    kind: str
    count: int
    lower: np.ndarray
    upper: np.ndarray
    seed: int = 0
    levels: tuple[int, ...] = ()  # of a grid

    def points(self, indices: np.ndarray) -> np.ndarray:
        unit = getattr(self, f"_{self.kind}")(indices)
        lower, upper = self.lower[:, None], self.upper[:, None]
        return np.where(unit < 1, np.minimum(lower + (upper - lower) * unit, upper), upper)

    def _grid(self, indices: np.ndarray) -> np.ndarray:
        rows = []
        for levels in self.levels:
            indices, level = np.divmod(indices, levels)
            rows.append(level / (levels - 1) if levels > 1 else level + 0.5)
        return np.array(rows)

    def _random(self, indices: np.ndarray) -> np.ndarray:
        streams = mix(
            mix(np.array([self.seed], np.uint64)) + np.arange(len(self.lower), dtype="u8")
        )
        return (mix(streams[:, None] ^ mix(indices.astype(np.uint64))) >> np.uint64(11)) * 2.0**-53

    def _sobol(self, indices: np.ndarray) -> np.ndarray:
        return sobol_points(len(self.lower), self.seed, indices)


Starts = Listed | Spread


log = logging.getLogger("reachstudy")
_Count = Annotated[Whole, Field(ge=1)]


class _Region(Table):
    kind: Literal["sobol", "random", "grid"]
    count: _Count | list[_Count]
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    lower: Number | list[Number] | None = None
    upper: Number | list[Number] | None = None
    radius: Positive | list[Positive] | None = None


class _Points(Table):
    kind: str
    points: Annotated[list[Many[Number]], Field(min_length=1)]


class _File(Table):
    kind: str
    path: str


_KINDS: dict[str, type[_Region | _Points | _File]] = {
    **dict.fromkeys(("sobol", "random", "grid"), _Region),
    "points": _Points,
    "file": _File,
}


def build_starts(raw: Any, problems: list[Problem], folder: Path) -> dict[str, Starts]:
    """Each problem's starts, from the `[starts]` table or else from its own `start`."""
    table = None if raw is None else _checked(raw)
    designs: dict[str, Starts] = {}
    clipped = repeated = 0
    narrowed = []
    for problem in problems:
        with located(f"starts, for problem '{problem.name}'"):
            if isinstance(table, _Region):
                designs[problem.name], was_narrowed = _spread(table, problem)
                narrowed += [problem.name] * was_narrowed
                continue
            given = _listed(table, problem, folder)
        inside = np.clip(given, problem.lower, problem.upper) + 0.0
        distinct = np.unique(inside, axis=0)
        clipped += int((inside != given).any(axis=1).sum())
        repeated += len(given) - len(distinct)
        designs[problem.name] = Listed(distinct.T)
    if clipped:
        log.warning("%s outside the box: clipped to it", counted(clipped, "start"))
    if narrowed:
        log.warning("the region of starts is clipped to the box of %s", ", ".join(narrowed))
    if repeated:
        log.warning("%s: each distinct start is run once", counted(repeated, "repeated start"))
    return designs


def _checked(raw: Any) -> _Region | _Points | _File:
    if not isinstance(raw, dict):
        raise InputError("starts: should be a [starts] table; docs/study-file.md shows its keys")
    implied = "points" if "points" in raw else "file" if "path" in raw else None
    kind = raw.get("kind", implied)
    if kind is None:
        raise InputError(f"starts.kind: is missing; choose from {', '.join(_KINDS)}")
    if str(kind) not in _KINDS:
        raise InputError(f"starts.kind: unknown kind '{kind}'; {suggest(str(kind), _KINDS)}")
    return validate(_KINDS[kind], raw | {"kind": kind}, "starts")


def _own_start(problem: Problem) -> np.ndarray:
    if problem.start is None:
        raise InputError("the problem has no 'start'; add one, or give [starts] lower and upper")
    return np.array(problem.start)


def _listed(table: _Points | _File | None, problem: Problem, folder: Path) -> np.ndarray:
    if isinstance(table, _File):
        return read_starts(folder / Path(table.path).expanduser(), problem.variables)
    if isinstance(table, _Points):
        numbered = enumerate(table.points, 1)
        return np.array([sized(f"points: point {i}", p, problem.variables) for i, p in numbered])
    return _own_start(problem)[None]


def _spread(table: _Region, problem: Problem) -> tuple[Spread, bool]:
    """The design, and whether its region had to be cut down to the problem's box."""
    names = problem.variables
    if table.radius is None:
        low = list(problem.lower) if table.lower is None else table.lower
        high = list(problem.upper) if table.upper is None else table.upper
        asked = np.array(box(low, high, names))
    elif table.lower is None and table.upper is None:
        radius = np.array(sized("radius", table.radius, names))
        centre = np.clip(_own_start(problem), problem.lower, problem.upper)
        asked = np.array([centre - radius, centre + radius])
    else:
        raise InputError("give either radius, or lower and upper")
    # Clipping the region, not its points, keeps them distinct and evenly spread.
    lower, upper = region = np.clip(asked, problem.lower, problem.upper)
    with np.errstate(over="ignore"):
        if not np.isfinite(upper - lower).all():
            raise InputError("the region has no bounds; give lower and upper, or radius")

    levels: tuple[int, ...] = ()
    if table.kind == "grid":
        wanted = table.count if isinstance(table.count, list) else [table.count] * len(names)
        sized("count", list(map(float, wanted)), names)
        levels = tuple(k if wide else 1 for k, wide in zip(wanted, lower < upper, strict=True))
        count = math.prod(levels)
    elif isinstance(table.count, list):
        raise InputError(f"count: {table.kind} starts take one number, not a list")
    else:
        count = table.count if (lower < upper).any() else 1
    if count > limits.RUNS:
        raise InputError(
            f"count: about 1e{math.log10(count):.0f} starts is over the limit of "
            f'{limits.RUNS:,} runs; use fewer, or kind = "sobol" with a total count'
        )
    was_narrowed = not np.array_equal(region, asked)
    return Spread(table.kind, count, lower, upper, table.seed, levels), was_narrowed
