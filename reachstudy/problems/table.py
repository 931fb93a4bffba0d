"""From a `[problem.*]` table to a problem."""

import inspect
import math
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from reachstudy import limits
from reachstudy.errors import InputError, located
from reachstudy.graph import formula
from reachstudy.graph.graph import Graph
from reachstudy.graph.scope import Scope
from reachstudy.problems.problem import Constraint, Problem
from reachstudy.text import counted
from reachstudy.usercode.code import UserCode
from reachstudy.usercode.identity import pack_code
from reachstudy.validation import Many, Number, Table, Whole, validate

Bound = float | str | list[float | str]  # text is a formula of the parameters
_GIVEN_IN_PYTHON = "(given in Python)"


class ProblemTable(Table):
    variables: Annotated[list[str], Field(min_length=1)] | Annotated[Whole, Field(ge=1)] | None = (
        None
    )
    minimize: str | None = None
    maximize: str | None = None
    constraints: dict[str, str] | Many[str] = Field(default_factory=list)
    define: dict[str, str | Number] = Field(default_factory=dict)
    data: Any = None
    function: Any = None
    files: Many[str] = Field(default_factory=list)
    compile: bool = False
    vectorized: bool = False
    residuals: bool = False
    sense: Literal["minimize", "maximize"] | None = None
    start: Annotated[Many[Number | str], Field(min_length=1)] | None = None
    lower: Bound = -math.inf
    upper: Bound = math.inf
    optimum: Number | str | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    cases: Any = None
    samples: Annotated[Whole, Field(ge=1, le=limits.CASES)] | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0


@cache
def library() -> dict[str, dict[str, Any]]:
    """The tables of the built-in problems."""
    data = files("reachstudy.problems") / "data"
    tables: dict[str, dict[str, Any]] = {}
    for name in ("paper.toml", "hock-schittkowski.toml"):
        tables |= tomllib.loads((data / name).read_text(encoding="utf-8"))["problem"]
    return tables


def build_problem(
    name: str,
    raw: Any,
    folder: Path = Path(),
    parameters: Mapping[str, Callable[[float], float]] | None = None,
    columns: Mapping[str, np.ndarray] | None = None,
) -> Problem:
    """The caller has read its parameters and its data. A model's file is looked for in `folder`."""
    key, parameters = f"problem.{name}", dict(parameters or {})
    table = validate(ProblemTable, raw, key)
    with located(key):
        maximize, variables = _is_maximized(table), _variables(table)
        scope = Scope(variables, list(parameters), columns)
    with located(f"{key}.define"):
        formula.parse_definitions({k: str(text) for k, text in table.define.items()}, scope)
    scope.is_plain = True
    parts = (
        _function(key, table, folder, list(parameters))
        if table.function is not None
        else _formulas(key, table, scope)
    )
    with located(key):
        sides = [sized(side, getattr(table, side), variables) for side in ("lower", "upper")]
        bounds = of_parameters("lower or upper", [*sides[0], *sides[1]], scope)
        start = table.start and of_parameters(
            "start", sized("start", table.start, variables), scope
        )
        optimum = (
            None if table.optimum is None else of_parameters("optimum", [table.optimum], scope)
        )
    given = {k: getattr(table, k) for k in ProblemTable.model_fields if k in table.model_fields_set}
    given |= {
        k: _GIVEN_IN_PYTHON for k in ("data", "cases") if not isinstance(given.get(k, ""), str)
    }
    if code := parts.get("code"):
        given["function"] = table.function if isinstance(table.function, str) else code.name
    common = name, given, variables, parameters, maximize, bounds, start or None, optimum
    return Problem(*common, **parts, data=scope.data)


def with_traced(problem: Problem, graph: Graph, equalities: int) -> Problem:
    constraints = problem.all_constraints(len(graph.outputs) - 1)
    formulas: dict[str, Any] = {"graph": graph, "equalities": equalities, "is_plain": False}
    return replace(problem, **formulas, constraints=constraints, code=None, traced=problem.code)


def _formulas(key: str, table: ProblemTable, scope: Scope) -> dict[str, Any]:
    with located(f"{key}.{'maximize' if table.maximize else 'minimize'}"):
        objective = formula.parse_number(table.maximize or table.minimize or "", scope)
    found: list[tuple[formula.Comparison, Constraint]] = []
    is_named = isinstance(table.constraints, dict)
    for name, text in _constraint_texts(table).items():
        with located(f"{key}.constraints" + f".{name}" * is_named):
            for each in formula.parse_constraints(text, scope):
                label = name + each.suffix if is_named else text
                found.append((each, Constraint(name + each.suffix, label, each.shift)))
            if len(found) > limits.CONSTRAINTS:
                raise InputError(f"more than the limit of {limits.CONSTRAINTS}; use fewer")
    names = [constraint.name for _, constraint in found]
    if clash := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"{key}.constraints: two are called '{clash}'; rename one")
    found.sort(key=lambda pair: not pair[0].is_equality)
    graph = scope.builder.graph([objective, *(each.node for each, _ in found)])
    if not scope.is_plain and len(graph.nodes) > limits.OPERATIONS:
        raise InputError(
            f"{key}: has {len(graph.nodes):,} operations and the limit is {limits.OPERATIONS:,}; "
            "put long sums into 'data', or write it as a Python function"
        )
    return {
        "graph": graph,
        "equalities": sum(each.is_equality for each, _ in found),
        "constraints": tuple(constraint for _, constraint in found),
        "is_plain": scope.is_plain,
    }


def _constraint_texts(table: ProblemTable) -> dict[str, str]:
    given = table.constraints
    return given if isinstance(given, dict) else {str(k): text for k, text in enumerate(given, 1)}


def _function(key: str, table: ProblemTable, folder: Path, parameters: list[str]) -> dict[str, Any]:
    with located(f"{key}.function"):
        code: UserCode = pack_code(table.function, folder)
        if not code.is_only_named:
            with code.loaded() as model:
                if not callable(model):
                    raise InputError(f"'{code.name}' is not a function; name one that takes x")
                _check_keywords(model, parameters)
    return {"code": code}


def _check_keywords(model: Any, parameters: list[str]) -> None:
    try:
        signature = inspect.signature(model)
    except (ValueError, TypeError):
        return
    try:
        signature.bind(None, **dict.fromkeys(parameters))
    except TypeError as error:
        wanted = ", ".join(["x", *parameters])
        raise InputError(
            f"cannot be called with ({wanted}): {error}; make 'parameters' and its arguments agree"
        ) from None


def sized(key: str, value: Any, variables: tuple[str, ...]) -> list[Any]:
    """One value for each variable; a lone one stands for all."""
    values = value if isinstance(value, list) else [value] * len(variables)
    if len(values) != len(variables):
        raise InputError(
            f"{key} has {counted(len(values), 'value')} for "
            f"{counted(len(variables), 'variable')}; give one for each of {', '.join(variables)}"
        )
    return values


def of_parameters(key: str, values: list[float | str], scope: Scope) -> Graph:
    """Numbers, or formulas that need no variable."""
    nodes, builder = [], scope.builder
    for value in values:
        with located(key):
            if isinstance(value, str) and value.strip() not in ("inf", "-inf"):
                nodes.append(formula.parse_number(value, scope))
            else:
                nodes.append(builder.number(float(value) + 0.0))  # -0.0 and 0.0 must hash alike
            if "variable" in builder.inputs[nodes[-1]]:
                raise InputError(f"'{value}' depends on a variable; make it a constraint")
    return builder.graph(nodes)


def _is_maximized(table: ProblemTable) -> bool:
    given = [k for k in ("minimize", "maximize", "function") if getattr(table, k) is not None]
    if len(given) != 1:
        found = " and ".join(given) or "no objective"
        raise InputError(f"has {found}; give one of minimize, maximize and function")
    if given == ["function"]:
        if table.constraints:
            raise InputError("a function returns its own constraints; remove 'constraints'")
        if table.data is not None:
            raise InputError("a function reads its own data; remove 'data'")
        if table.residuals and table.sense == "maximize":
            raise InputError("the squares of residuals are minimised; remove 'sense'")
        if table.compile and table.vectorized:
            raise InputError("compile and vectorized exclude each other; keep one")
    elif unfit := [
        key for key in ("files", "compile", "vectorized", "residuals") if getattr(table, key)
    ]:
        raise InputError(f"'{unfit[0]}' is only for a function; remove it")
    elif table.sense not in (None, given[0]):
        raise InputError(f"sense contradicts '{given[0]}'; remove 'sense'")
    return (table.sense or given[0]) == "maximize"


def _variables(table: ProblemTable) -> tuple[str, ...]:
    vectors = [v for v in (table.variables, table.start, table.lower, table.upper) if v]
    count = next((len(vector) for vector in vectors if isinstance(vector, list)), 0)
    if isinstance(table.variables, int):
        count = table.variables
    if not count:
        texts = [table.minimize or table.maximize, *_constraint_texts(table).values()]
        text = " ".join(map(str, [*texts, *table.define.values()]))
        count = max(map(int, re.findall(r"\bx([0-9]{1,9})\b", text)), default=0)
    if not count:
        raise InputError("cannot tell how many variables there are; add 'start' or 'variables'")
    if count > limits.VARIABLES:
        raise InputError(f"{count:,} variables is over the limit of {limits.VARIABLES}; use fewer")
    if not isinstance(table.variables, list):
        return tuple(f"x{k + 1}" for k in range(count))
    for name in table.variables if table.function is None else ():
        if not re.fullmatch(formula.LONG_NAME, name.strip()):
            raise InputError(f"variables: '{name}' is not a name; use letters, digits and _")
    return tuple(name.strip() for name in table.variables)
