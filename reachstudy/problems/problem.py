"""A problem, checked and ready to run, made from its `[problem.*]` table."""

import math
import re
import tomllib
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from reachstudy import limits
from reachstudy.errors import InputError, located
from reachstudy.problems import formula
from reachstudy.problems.callables import from_object
from reachstudy.problems.usercode import UserCode, from_reference
from reachstudy.text import counted
from reachstudy.validation import Bound, Many, Number, Table, validate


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


class ProblemTable(Table):
    variables: Annotated[list[str], Field(min_length=1)] | None = None
    minimize: str | None = None
    maximize: str | None = None
    constraints: Many[str] = Field(default_factory=list)
    function: Any = None
    files: Many[str] = Field(default_factory=list)
    sense: Literal["minimize", "maximize"] | None = None
    start: Annotated[Many[Number], Field(min_length=1)] | None = None
    lower: Bound = -math.inf
    upper: Bound = math.inf
    optimum: Number | None = None


@cache
def library() -> dict[str, dict[str, Any]]:
    """The tables of the built-in problems."""
    data = files("reachstudy.problems") / "data"
    tables: dict[str, dict[str, Any]] = {}
    for name in ("paper.toml", "hock-schittkowski.toml"):
        tables |= tomllib.loads((data / name).read_text(encoding="utf-8"))["problem"]
    return tables


def build_problem(name: str, raw: Any, folder: Path = Path()) -> Problem:
    """Check a problem's table. A model's file is looked for in `folder`."""
    key = f"problem.{name}"
    table = validate(ProblemTable, raw, key)
    with located(key):
        maximize = _is_maximized(table)
        variables = _variables(table)
        lower, upper = box(table.lower, table.upper, variables)
        start = tuple(sized("start", table.start, variables)) if table.start else None
    given = table.model_dump(exclude_unset=True, exclude={"function"})
    common = (name, variables, maximize, lower, upper, start, table.optimum)
    if table.function is not None:
        with located(f"{key}.function"):
            code = _model(table.function, folder)
        reference = table.function if code.module else code.name
        return Problem(*common, given | {"function": reference}, code=code)

    with located(f"{key}.{'maximize' if maximize else 'minimize'}"):
        objective = formula.parse_objective(table.maximize or table.minimize or "", variables)
    with located(f"{key}.constraints"):
        constraints = []
        for text in table.constraints:
            constraints += [(c, text) for c in formula.parse_constraints(text, variables)]
            if len(constraints) > limits.CONSTRAINTS:
                raise InputError(f"more than the limit of {limits.CONSTRAINTS}; use fewer")
    constraints.sort(key=lambda pair: not pair[0].is_equality)
    return Problem(
        *common,
        given,
        programs=(objective, *(constraint.program for constraint, _ in constraints)),
        equalities=sum(constraint.is_equality for constraint, _ in constraints),
        labels=tuple(text for _, text in constraints),
    )


def sized(key: str, value: float | list[float], variables: tuple[str, ...]) -> list[float]:
    """One number for each variable; a lone number stands for all."""
    values = value if isinstance(value, list) else [value] * len(variables)
    if len(values) != len(variables):
        raise InputError(
            f"{key} has {counted(len(values), 'value')} for "
            f"{counted(len(variables), 'variable')}; give one for each of {', '.join(variables)}"
        )
    return [value + 0.0 for value in values]  # -0.0 and 0.0 must hash alike


def box(
    lower: float | list[float], upper: float | list[float], variables: tuple[str, ...]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    lows, highs = sized("lower", lower, variables), sized("upper", upper, variables)
    for name, low, high in zip(variables, lows, highs, strict=True):
        if low > high:
            raise InputError(f"lower is above upper for {name} ({low:g} > {high:g}); swap them")
        if not (low < math.inf and high > -math.inf):
            raise InputError(f"lower = {low} and upper = {high} leave {name} no value; mend them")
    return tuple(lows), tuple(highs)


def _is_maximized(table: ProblemTable) -> bool:
    given = [k for k in ("minimize", "maximize", "function") if getattr(table, k) is not None]
    if len(given) != 1:
        found = " and ".join(given) or "no objective"
        raise InputError(f"has {found}; give one of minimize, maximize and function")
    if given == ["function"] and table.constraints:
        raise InputError("a function returns its own constraints; remove 'constraints'")
    if given != ["function"] and table.files:
        raise InputError("only a function reads files; remove 'files'")
    if given != ["function"] and table.sense not in (None, given[0]):
        raise InputError(f"sense contradicts '{given[0]}'; remove 'sense'")
    return (table.sense or given[0]) == "maximize"


def _variables(table: ProblemTable) -> tuple[str, ...]:
    vectors = [v for v in (table.variables, table.start, table.lower, table.upper) if v]
    count = next((len(vector) for vector in vectors if isinstance(vector, list)), 0)
    if not count:
        text = " ".join([table.minimize or table.maximize or "", *table.constraints])
        count = max(map(int, re.findall(r"\bx([0-9]{1,9})\b", text)), default=0)
    if not count:
        raise InputError("cannot tell how many variables there are; add 'start' or 'variables'")
    if count > limits.VARIABLES:
        raise InputError(f"{count:,} variables is over the limit of {limits.VARIABLES}; use fewer")
    names = [name.strip() for name in table.variables or (f"x{k + 1}" for k in range(count))]
    seen = set()
    for name in names:
        if table.function is None and not re.fullmatch(formula.NAME, name):
            raise InputError(f"variables: '{name}' is not a name; use letters, digits and _")
        if formula.normal_name(name) in seen:
            raise InputError(f"variables: '{name}' appears twice; rename one")
        seen.add(formula.normal_name(name))
    return tuple(names)


def _model(function: Any, folder: Path) -> UserCode:
    code = pack_code(function, folder)
    if not (code.sources or code.pickled):  # only named, by a reader that must not run it
        return code
    with code.loaded() as model:
        if not callable(model):
            raise InputError(f"'{code.name}' is not a function; name one that takes x")
    return code
