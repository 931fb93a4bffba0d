"""Start designs, from the `[starts]` table. Each gives its i-th point by arithmetic."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from reachstudy import limits
from reachstudy.errors import InputError, located, suggest
from reachstudy.graph.graph import Graph
from reachstudy.graph.scope import Scope
from reachstudy.mixing import mix
from reachstudy.problems.problem import Box, Problem
from reachstudy.problems.table import OPEN, of_parameters, sized
from reachstudy.study.cases import Cases
from reachstudy.study.sobol import sobol_points
from reachstudy.study.tables.reader import read_table
from reachstudy.text import counted
from reachstudy.validation import Many, Number, Positive, Table, Whole, validate


@dataclass(frozen=True, eq=False)
class Listed:
    problem: Problem
    columns: np.ndarray | Graph  # (variables, starts); or formulas, start after start

    @property
    def count(self) -> int:
        if isinstance(self.columns, Graph):
            return len(self.columns.outputs) // len(self.problem.variables)
        return self.columns.shape[1]

    def points(self, indices: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        if isinstance(self.columns, Graph):
            every = self.columns.evaluate(parameters).reshape(self.count, -1, len(indices))
            points = every[indices, :, np.arange(len(indices))].T
        else:
            points = self.columns.take(indices, axis=1)
        return np.ascontiguousarray(np.clip(points, *self.problem.box(parameters)) + 0.0)


@dataclass(frozen=True, eq=False)
class Spread:
    """Points over a region. A longer Sobol or random design begins with the shorter one."""

    problem: Problem
    kind: str
    count: int
    sides: tuple[Graph, Graph] | Graph  # lower and upper; or the radius around the own start
    is_log: bool
    seed: int = 0
    levels: tuple[int, ...] = ()  # of a grid

    def asked(self, parameters: np.ndarray) -> Box:
        def values(graph: Any) -> np.ndarray:
            return graph.evaluate(parameters[:, :1] if graph.constants else parameters)

        if isinstance(self.sides, tuple):
            return values(self.sides[0]), values(self.sides[1])
        centre = np.clip(values(self.problem.start), *self.problem.box(parameters))
        radius = values(self.sides)
        return (
            (centre / radius, centre * radius)
            if self.is_log
            else (centre - radius, centre + radius)
        )

    def region(self, parameters: np.ndarray) -> Box:
        """Clipping the region, not its points, keeps them distinct and evenly spread."""
        (lower, upper), box = self.asked(parameters), self.problem.box(parameters)
        return np.clip(lower, *box), np.clip(upper, *box)

    def points(self, indices: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        unit, (lower, upper) = getattr(self, f"_{self.kind}")(indices), self.region(parameters)
        points = (
            lower * _power(upper / lower, unit) if self.is_log else lower + (upper - lower) * unit
        )
        return np.where(unit < 1, np.minimum(points, upper), upper)

    def _grid(self, indices: np.ndarray) -> np.ndarray:
        rows = []
        for levels in self.levels:
            indices, level = np.divmod(indices, levels)
            rows.append(level / (levels - 1) if levels > 1 else level + 0.5)
        return np.array(rows)

    def _random(self, indices: np.ndarray) -> np.ndarray:
        streams = mix(
            mix(np.array([self.seed], np.uint64))
            + np.arange(len(self.problem.variables), dtype="u8")
        )
        return (mix(streams[:, None] ^ mix(indices.astype(np.uint64))) >> np.uint64(11)) * 2.0**-53

    def _sobol(self, indices: np.ndarray) -> np.ndarray:
        return sobol_points(len(self.problem.variables), self.seed, indices)


Starts = Listed | Spread


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """For exponents from 0 to 1, by square roots alone, whose bits are the same on every CPU."""
    result = np.ones(exponent.shape)
    for _ in range(48):
        base, (exponent, bit) = np.sqrt(base), np.modf(2 * exponent)
        result *= np.where(bit > 0, base, 1)
    return result


log = logging.getLogger("reachstudy")
_Count = Annotated[Whole, Field(ge=1)]
_Side = Number | str | list[Number | str] | dict[str, Number | str] | None


class _Region(Table):
    kind: Literal["sobol", "random", "grid"]
    count: _Count | list[_Count]
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    lower: _Side = None
    upper: _Side = None
    radius: Positive | str | list[Positive | str] | None = None
    scale: Literal["linear", "log"] = "linear"


class _Points(Table):
    kind: str
    points: Annotated[list[Many[Number | str]], Field(min_length=1)]


class _File(Table):
    kind: str
    path: str


_KINDS: dict[str, type[_Region | _Points | _File]] = {
    **dict.fromkeys(("sobol", "random", "grid"), _Region),
    "points": _Points,
    "file": _File,
}


def build_starts(
    raw: Any, problems: list[Problem], cases: dict[str, Cases], folder: Path
) -> dict[str, Starts]:
    """Each problem's starts: from its own `starts`, the study's, or else its `start`."""
    shared = None if raw is None else _checked(raw)
    designs: dict[str, Starts] = {}
    clipped = repeated = 0
    narrowed = []
    for problem in problems:
        parameters = cases[problem.name].values(np.arange(cases[problem.name].count))
        with located(f"problem.{problem.name}"):
            table = _checked(problem.table["starts"]) if "starts" in problem.table else shared
        with located(f"starts, for problem '{problem.name}'"):
            if isinstance(table, _Region):
                designs[problem.name], was_narrowed = _spread(table, problem, parameters)
                narrowed += [problem.name] * was_narrowed
                continue
            given = _listed(table, problem, folder)
            if isinstance(given, Graph) or not problem.bounds.constants:
                designs[problem.name] = _for_each_case(Listed(problem, given), parameters)
                continue
        inside = np.clip(given, *problem.box(parameters)) + 0.0
        clipped += int((inside != given).any(axis=0).sum())
        designs[problem.name] = Listed(problem, _distinct(inside))
        repeated += given.shape[1] - designs[problem.name].count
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


def _distinct(points: np.ndarray) -> np.ndarray:
    points = points[:, np.lexsort(points[::-1])]
    return points[:, np.append(True, (points[:, 1:] != points[:, :-1]).any(axis=0))]


def _own_start(problem: Problem) -> Graph:
    if problem.start is None:
        raise InputError("the problem has no 'start'; add one, or give [starts] lower and upper")
    return problem.start


def _formulas(key: str, values: list[Any], problem: Problem) -> Graph:
    return of_parameters(key, values, Scope((), list(problem.parameters)))


def _listed(table: _Points | _File | None, problem: Problem, folder: Path) -> np.ndarray | Graph:
    names = problem.variables
    if isinstance(table, _File):
        columns = read_table(folder / Path(table.path).expanduser(), names)
        return np.array([columns[name] for name in names])
    if isinstance(table, _Points):
        values = [
            v for i, p in enumerate(table.points, 1) for v in sized(f"points: point {i}", p, names)
        ]
        graph = _formulas("points", values, problem)
    else:
        graph = _own_start(problem)
    return np.reshape(graph.constants, (-1, len(names))).T if graph.constants else graph


def _for_each_case(design: Listed, parameters: np.ndarray) -> Listed:
    """Two starts that are one in some case would be one run, stored twice."""
    if not isinstance(design.columns, Graph):
        design = Listed(design.problem, _distinct(design.columns + 0.0))
    step = max(1, 2**18 // design.count)
    for first in range(0, parameters.shape[1], step):
        cases = parameters[:, first : first + step].repeat(design.count, axis=1)
        points = design.points(np.arange(cases.shape[1]) % design.count, cases)
        refuse_cases(
            design.problem, cases, ~np.isfinite(points).all(axis=0), "a start is undefined; mend it"
        )
        if _distinct(np.vstack([cases, points])).shape[1] < cases.shape[1]:
            raise InputError(
                "in some case two starts are the same, once clipped to its box; move one"
            )
    return design


def refuse_cases(
    problem: Problem, parameters: np.ndarray, is_wrong: np.ndarray, fault: str
) -> None:
    if is_wrong.any():
        values = zip(problem.parameters, parameters[:, is_wrong.argmax()], strict=True)
        case = ", ".join(f"{name} = {value:g}" for name, value in values)
        raise InputError(f"for {case}, {fault}" if case and len(is_wrong) > 1 else fault)


def check_box(problem: Problem, parameters: np.ndarray, box: Box) -> None:
    for name, low, high in zip(problem.variables, *box, strict=True):
        refuse_cases(problem, parameters, low > high, f"lower is above upper for {name}; swap them")
        is_empty = ~((low < math.inf) & (high > -math.inf))
        refuse_cases(
            problem, parameters, is_empty, f"lower and upper leave {name} no value; mend them"
        )


def _spread(table: _Region, problem: Problem, parameters: np.ndarray) -> tuple[Spread, bool]:
    """The design, and whether its region had to be cut down to the problem's box."""
    names, n = problem.variables, len(problem.variables)

    def side(key: str, own: slice) -> Graph:
        if (value := getattr(table, key)) is None:
            return problem.bounds.select(own)
        others = sized(key, problem.table.get(key, {}), names, OPEN.get(key, 0.0))
        return _formulas(key, sized(key, value, names, others), problem)

    sides: tuple[Graph, Graph] | Graph
    if table.radius is None:
        sides = side("lower", slice(n)), side("upper", slice(n, None))
    elif table.lower is None and table.upper is None and _own_start(problem):
        sides = side("radius", slice(0))
    else:
        raise InputError("give either radius, or lower and upper")
    design = Spread(problem, table.kind, 1, sides, table.scale == "log", table.seed)
    lower, upper = region = np.array(np.broadcast_arrays(*design.region(parameters)))
    if design.is_log and not (np.sign(lower) * np.sign(upper) > 0).all():
        raise InputError('scale = "log" needs a region that keeps away from 0; give lower above 0')
    check_box(problem, parameters, asked := design.asked(parameters))
    with np.errstate(all="ignore"):
        if not np.isfinite(upper - lower).all():
            raise InputError("the region has no bounds; give lower and upper, or radius")
    is_wide = (lower < upper).any(axis=1)
    is_flat = (lower == upper)[is_wide]
    is_lost = is_flat.any(axis=0) if table.kind == "grid" else is_flat.all(axis=0) & is_wide.any()
    refuse_cases(problem, parameters, is_lost, "the region of starts has no width; widen it")

    levels: tuple[int, ...] = ()
    if table.kind == "grid":
        wanted = table.count if isinstance(table.count, list) else [table.count] * len(names)
        sized("count", list(map(float, wanted)), names)
        levels = tuple(k if wide else 1 for k, wide in zip(wanted, is_wide, strict=True))
        count = math.prod(levels)
    elif isinstance(table.count, list):
        raise InputError(f"count: {table.kind} starts take one number, not a list")
    else:
        count = table.count if is_wide.any() else 1
    if count > limits.RUNS:
        raise InputError(
            f"count: about 1e{math.log10(count):.0f} starts is over the limit of "
            f'{limits.RUNS:,} runs; use fewer, or kind = "sobol" with a total count'
        )
    was_narrowed = any((side != whole).any() for side, whole in zip(region, asked, strict=True))
    return replace(design, count=count, levels=levels), was_narrowed
