"""From a `[problem.*]` table to a problem."""

import inspect
import math
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from reachstudy import limits
from reachstudy.errors import InputError, located, suggest
from reachstudy.graph import formula
from reachstudy.graph.graph import Graph
from reachstudy.graph.scope import Scope
from reachstudy.problems.problem import Constraint, Problem
from reachstudy.text import counted, listed
from reachstudy.usercode.code import UserCode
from reachstudy.usercode.identity import pack_code
from reachstudy.validation import Many, Number, Positive, Table, Whole, validate

Bound = float | str | list[float | str] | dict[str, float | str]  # text is a formula
_Start = Number | str
OPEN = {"lower": -math.inf, "upper": math.inf}
_GIVEN_IN_PYTHON = "(given in Python)"


class ProblemTable(Table):
    variables: Annotated[list[str], Field(min_length=1)] | Annotated[Whole, Field(ge=1)] | None = (
        None
    )
    minimize: str | None = None
    maximize: str | None = None
    fit: str | None = None
    sigma: str | Positive | None = None
    absolute_sigma: bool = False
    missing: Literal["refuse", "drop"] = "refuse"
    outputs: Many[str] = Field(default_factory=list)
    constraints: dict[str, str] | Many[str] = Field(default_factory=list)
    define: dict[str, str | Number] = Field(default_factory=dict)
    data: Any = None
    function: Any = None
    files: Many[str] = Field(default_factory=list)
    compile: bool = False
    vectorized: bool = False
    residuals: bool = False
    sense: Literal["minimize", "maximize"] | None = None
    undefined_on: Many[str] = Field(default_factory=list)
    workdir: Literal["private", "shared"] = "private"
    start: Annotated[list[_Start], Field(min_length=1)] | _Start | dict[str, _Start] | None = None
    starts: Any = None
    lower: Bound = -math.inf
    upper: Bound = math.inf
    optimum: Number | str | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    cases: Any = None
    samples: Annotated[Whole, Field(ge=1, le=limits.CASES)] | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    choose: Many[str] = Field(default_factory=list)

    @property
    def formulas(self) -> str:
        """All its text that may name a column; none for a function."""
        texts = [self.minimize, self.maximize, self.fit, self.sigma, self.optimum]
        for group in (self.constraints, self.define, self.lower, self.upper, self.start):
            texts += (
                group.values() if isinstance(group, dict) else np.ravel(np.asarray(group)).tolist()
            )
        return "" if self.function is not None else " ".join(t for t in texts if isinstance(t, str))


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
    faults: Mapping[str, str] | None = None,
) -> Problem:
    """The caller has read its parameters and its data, and has the faults of columns of cases.

    A model's file is looked for in `folder`.
    """
    key, parameters = f"problem.{name}", dict(parameters or {})
    table = validate(ProblemTable, raw, key)
    with located(key):
        maximize, variables = _is_maximized(table), _variables(table)
        scope = Scope(variables, list(parameters), columns)
    with located(f"{key}.define"):
        formula.parse_definitions({k: str(text) for k, text in table.define.items()}, scope)
    scope.is_plain = True
    parts = (
        _function(key, table, folder, list(parameters), faults or {})
        if table.function is not None
        else _formulas(key, table, scope)
    )
    with located(key):
        sides = [sized(side, getattr(table, side), variables, OPEN[side]) for side in OPEN]
        bounds = of_parameters("lower or upper", [*sides[0], *sides[1]], scope)
        start = (
            None
            if table.start is None
            else of_parameters("start", sized("start", table.start, variables), scope)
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
    common = name, given, variables, parameters, maximize, bounds, start, optimum
    return Problem(*common, **parts, data=scope.data)


def with_traced(
    problem: Problem, graph: Graph, equalities: int, outputs: Sequence[str] = ()
) -> Problem:
    """The graph ends with the named outputs."""
    functions = len(graph.outputs) - len(outputs)
    return replace(
        problem,
        graph=graph.select(slice(functions)) if outputs else graph,
        outputs=graph.select(slice(functions, None)) if outputs else None,
        traced_outputs=tuple(outputs),
        equalities=equalities,
        is_plain=False,
        constraints=problem.all_constraints(functions - 1),
        code=None,
        traced=problem.code,
    )


def _formulas(key: str, table: ProblemTable, scope: Scope) -> dict[str, Any]:
    curve = None if table.fit is None else _curve(key, table, scope)
    if curve:
        residual = scope.apply("-", curve[0], curve[1])
        residual = residual if table.sigma is None else scope.apply("/", residual, curve[2])
        objective: Any = scope.call("sum", [scope.apply("*", residual, residual)])
    else:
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
    is_plain = scope.is_plain
    return {
        "outputs": _outputs(key, table, scope),
        "curve": curve and scope.builder.graph(curve),
        "graph": graph,
        "equalities": sum(each.is_equality for each, _ in found),
        "constraints": tuple(constraint for _, constraint in found),
        "is_plain": is_plain,
    }


def _curve(key: str, table: ProblemTable, scope: Scope) -> list[int]:
    """What is observed, the model of it, and sigma."""
    left, *right = re.split("[~∼˜]", table.fit or "")
    with located(f"{key}.fit"):
        if len(right) != 1 or not left.strip() or not right[0].strip():
            raise InputError('write it as "y ~ a*exp(-k*t)": what is observed, ~, and its model')
        if table.data is None:
            raise InputError('there is nothing to fit; add data = "file.csv"')
        observed = formula.parse_rows(left, scope)
        model = formula.parse_rows(" " * (len(left) + 1) + right[0], scope)
        if not scope.length(observed) or "variable" in scope.builder.inputs[observed]:
            raise InputError(f"'{left.strip()}' is not what was observed; put a column left of ~")
    with located(f"{key}.sigma"):
        sigma = formula.parse_rows(str(table.sigma or 1), scope)
        if "variable" in scope.builder.inputs[sigma]:
            raise InputError("depends on a variable; for that, maximize a likelihood")
    for name, node, least in (("sigma", sigma, 0), ("fit", observed, -math.inf)):
        if not scope.builder.inputs[node]:
            values = scope.builder.graph([node]).on_rows(np.empty((0, 1)))[0].ravel()
            for row in np.flatnonzero(~((least < values) & (values < math.inf)))[:1]:
                what = "it" if name == "sigma" else left.strip()
                raise InputError(
                    f"{key}.{name}: {what} is {values[row]:g} in row {row + 1} of the data; "
                    f"it must be finite{' and above 0' * (name == 'sigma')}"
                )
    return [observed, model, sigma]


def _outputs(key: str, table: ProblemTable, scope: Scope) -> Graph | None:
    nodes = []
    for name in table.outputs:
        with located(f"{key}.outputs"):
            if name not in table.define:
                cure = suggest(name, table.define) if table.define else "define it there"
                raise InputError(f"'{name}' is not in 'define'; {cure}")
            with located(name):
                nodes.append(formula.parse_number(name, scope))
    return scope.builder.graph(nodes) if nodes else None


def _constraint_texts(table: ProblemTable) -> dict[str, str]:
    given = table.constraints
    return given if isinstance(given, dict) else {str(k): text for k, text in enumerate(given, 1)}


def _function(
    key: str, table: ProblemTable, folder: Path, parameters: list[str], faults: Mapping[str, str]
) -> dict[str, Any]:
    with located(f"{key}.function"):
        code: UserCode = pack_code(table.function, folder)
        if not code.is_only_named:
            with code.loaded() as model:
                if not callable(model):
                    raise InputError(f"'{code.name}' is not a function; name one that takes x")
                _check_keywords(model, parameters, faults)
    return {"code": code}


def _check_keywords(model: Any, parameters: list[str], faults: Mapping[str, str]) -> None:
    try:
        signature = inspect.signature(model)
    except (ValueError, TypeError):
        return
    for name in faults.keys() & list(signature.parameters)[1:]:
        raise InputError(f"it takes '{name}' from 'cases', {faults[name]}")
    try:
        signature.bind(None, **dict.fromkeys(parameters))
    except TypeError as error:
        wanted = ", ".join(["x", *parameters])
        raise InputError(
            f"cannot be called with ({wanted}): {error}; make 'parameters' and its arguments agree"
        ) from None


def sized(key: str, value: Any, variables: tuple[str, ...], others: Any = None) -> list[Any]:
    """One value for each variable. A lone one stands for all, and `others` for any not named."""
    if isinstance(value, dict):
        for name in value.keys() - variables:
            raise InputError(f"{key}: '{name}' is not a variable; {suggest(name, variables)}")
        if others is None and (lacking := [name for name in variables if name not in value]):
            raise InputError(f"{key} has no value for {listed(lacking)}; name every variable")
        return list(map(value.get, variables, sized(key, others, variables)))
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
    given = [
        k for k in ("minimize", "maximize", "fit", "function") if getattr(table, k) is not None
    ]
    if len(given) != 1:
        found = " and ".join(given) or "no objective"
        raise InputError(f"has {found}; give one of minimize, maximize, fit and function")
    if table.sigma is not None and given != ["fit"]:
        raise InputError("'sigma' is only for 'fit'; divide the residuals by it, and remove it")
    if table.absolute_sigma and given == ["fit"] and table.sigma is None:
        raise InputError("absolute_sigma needs 'sigma'; add it")
    if given == ["function"]:
        if table.constraints:
            raise InputError("a function returns its own constraints; remove 'constraints'")
        if table.outputs:
            raise InputError("a function returns a dict of its outputs; remove 'outputs'")
        if table.data is not None:
            raise InputError("a function reads its own data; remove 'data'")
        if table.residuals and table.sense == "maximize":
            raise InputError("the squares of residuals are minimised; remove 'sense'")
        if table.compile and table.vectorized:
            raise InputError("compile and vectorized exclude each other; keep one")
    elif unfit := [
        key
        for key in ("files", "compile", "vectorized", "residuals", "undefined_on")
        if getattr(table, key)
    ] + ["workdir"] * (table.workdir == "shared"):
        raise InputError(f"'{unfit[0]}' is only for a function; remove it")
    elif table.sense not in (None, given[0].replace("fit", "minimize")):
        raise InputError(f"sense contradicts '{given[0]}'; remove 'sense'")
    return (table.sense or given[0]) == "maximize"


def _variables(table: ProblemTable) -> tuple[str, ...]:
    if table.variables is None and isinstance(table.start, dict):
        table = table.model_copy(update={"variables": list(table.start)})
    vectors = [v for v in (table.variables, table.start, table.lower, table.upper) if v]
    count = next((len(vector) for vector in vectors if isinstance(vector, list)), 0)
    if isinstance(table.variables, int):
        count = table.variables
    if not count:
        numbers = re.findall(r"\bx([0-9]{1,9})\b", table.formulas)
        count = max(map(int, numbers), default=int(table.start is not None))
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
