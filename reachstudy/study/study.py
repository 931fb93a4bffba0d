"""A checked study, made from its file or from a dictionary of the same keys."""

import logging
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from reachstudy import limits
from reachstudy.errors import InputError, located, suggest
from reachstudy.methods.registry import TABLE3_SCHEMES, Method, build_method, scheme_order
from reachstudy.problems.problem import Problem
from reachstudy.problems.table import ProblemTable, build_problem, library
from reachstudy.study.axes import AXES, Axes, expand_ranges, settings_of
from reachstudy.study.cases import Cases, build_cases
from reachstudy.study.hashing import digest
from reachstudy.study.rivals import solver_variants
from reachstudy.study.starts import Starts, build_starts, check_box, refuse_cases
from reachstudy.study.tables.columns import Needs
from reachstudy.study.tables.reader import table_of
from reachstudy.text import read_toml
from reachstudy.usercode.site import Site
from reachstudy.validation import Many, Number, Positive, plain, validate


@dataclass(frozen=True)
class Study:
    problems: list[Problem]
    methods: list[Method]
    axes: dict[str, np.ndarray]
    starts: dict[str, Starts]  # by problem
    cases: dict[str, Cases]
    time_limit: float
    starts_table: Any
    site: Site | None  # if it has code of the user's
    derivatives: list[str]  # empty for each method's usual ones
    traces: float  # the share of starts whose runs' traces are stored

    def methods_for(self, problem: Problem) -> list[Method]:
        return [each for m in self.methods for each in m.variants(problem, self.derivatives)]

    @property
    def size(self) -> int:
        return sum(
            math.prod(len(self.axes[axis]) for axis in ("precision", *settings_of(method)))
            * self.starts[problem.name].count
            * self.cases[problem.name].count
            for problem in self.problems
            for method in self.methods_for(problem)
        )

    @property
    def document(self) -> dict[str, Any]:
        """The study with every default spelled out, for the manifest."""
        return {
            "problems": [problem.name for problem in self.problems],
            "schemes": [method.name for method in self.methods],
            **{axis: values.tolist() for axis, values in self.axes.items()},
            "derivatives": self.derivatives or None,
            "time_limit": self.time_limit,
            "traces": self.traces,
            "starts": self.starts_table,
            "problem": {problem.name: problem.table for problem in self.problems},
        }


log = logging.getLogger("reachstudy")
StudySource = str | PathLike[str] | Mapping[str, Any]


class _StudyFile(Axes):
    problems: Annotated[Many[str], Field(min_length=1)] | None = None
    schemes: Annotated[Many[Any], Field(min_length=1)] = Field(TABLE3_SCHEMES)
    derivatives: Annotated[Many[Literal["exact", "differences"]], Field(min_length=1)] | None = None
    time_limit: Annotated[Positive, Field(le=1e6)] = 3600.0
    traces: Annotated[Number, Field(ge=0, le=1)] = 1.0
    starts: Any = None
    problem: dict[str, Any] = Field(default_factory=dict)
    solver: dict[str, Any] = Field(default_factory=dict)


def load_study(source: StudySource) -> Study:
    if isinstance(source, Mapping):
        return _build(plain(source), Path())
    path = Path(source)
    document = read_toml(path)
    with located(path):
        return _build(document, path.parent)


def _build(document: dict[str, Any], folder: Path) -> Study:
    if isinstance(document.get("problem"), str | list):
        raise InputError("problem: takes [problem.NAME] tables; to choose by name write 'problems'")
    file = validate(_StudyFile, expand_ranges(document))
    problems, cases = _problems(file, folder)
    methods = _methods(file, folder)
    axes = {axis: np.array(sorted(_once(axis, getattr(file, axis)))) for axis in AXES}
    if axes["noise"].any() and any("noise" in (*p.parameters, *p.variables) for p in problems):
        raise InputError("noise: a parameter or a variable has this name too; rename that")
    starts = build_starts(file.starts, problems, cases, folder)
    problems = _told_apart([_compiled(p, starts[p.name], cases[p.name]) for p in problems])
    site = site_of(problems, methods, folder.resolve(), Path.cwd())
    derivatives = _derivatives(file, problems, methods)
    study = Study(
        problems,
        methods,
        axes,
        starts,
        cases,
        file.time_limit,
        file.starts,
        site,
        derivatives,
        file.traces,
    )
    is_exact = any(m.derivatives == "exact" for p in problems for m in study.methods_for(p))
    if is_exact and axes["noise"].any():
        log.warning(
            "noise: a noisy function has no exact derivatives, so its runs take differences"
        )
    if study.size > limits.RUNS:
        raise InputError(
            f"the study has {study.size:,} runs and the limit is {limits.RUNS:,}; "
            "use fewer starts, cases or axis values"
        )
    return study


def _derivatives(file: _StudyFile, problems: list[Problem], methods: list[Method]) -> list[str]:
    kinds = _once("derivatives", file.derivatives or [])
    for problem in problems if "exact" in kinds else ():
        if not problem.graph:
            raise InputError(
                f"derivatives: problem '{problem.name}' is a Python function, which has no exact "
                'ones; add compile = true to it, or use "differences"'
            )
    if kinds and not any(method.usual_derivatives(problems[0]) for method in methods):
        log.warning("derivatives: none of the schemes takes any, so this axis does nothing")
    return kinds


def site_of(problems: list[Problem], methods: list[Method], folder: Path, cwd: Path) -> Site | None:
    codes = [
        code
        for code in (*(p.code or p.traced for p in problems), *(m.code for m in methods))
        if code
    ]
    declared = {problem.name: _declared_files(problem, folder) for problem in problems}
    return Site.of(folder, cwd, [c.path for c in codes if c.path], declared) if codes else None


def _declared_files(problem: Problem, folder: Path) -> list[Path]:
    files = list(problem.traced_files)
    for name in problem.table.get("files", []):
        path = Path(os.path.normpath(folder / Path(name).expanduser()))
        if not path.exists():
            raise InputError(f"problem.{problem.name}.files: {path} is not there; check the path")
        files += [file for file in (path, *sorted(path.rglob("*"))) if file.is_file()]
    return files


def _once(key: str, values: list[Any]) -> list[Any]:
    distinct = list(dict.fromkeys(values))
    if len(distinct) < len(values):
        log.warning("%s has repeated values: each is run once", key)
    return distinct


def _problems(file: _StudyFile, folder: Path) -> tuple[list[Problem], dict[str, Cases]]:
    tables = library() | file.problem
    names = _once("problems", file.problems or list(file.problem))
    if not names:
        raise InputError('problems: none is given; add problems = ["paper"] or a [problem.NAME]')
    problems, cases = [], {}
    for name in names:
        if name not in tables:
            raise InputError(f"problems: unknown problem '{name}'; {suggest(name, tables)}")
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"problem: {name!r} cannot be a name; use printable characters")
        problem, cases[name] = _problem(name, tables[name], folder)
        problems.append(problem)
    return problems, cases


def _problem(name: str, raw: Any, folder: Path) -> tuple[Problem, Cases]:
    table, columns = validate(ProblemTable, raw, key := f"problem.{name}"), None
    cases = build_cases(key, table, folder, table.formulas)
    with located(f"{key}.data"):
        if table.data is not None:
            needs = Needs(table.formulas, limits.DATA_ROWS, table.missing == "drop")
            columns = table_of(table.data, folder, needs)
    problem = build_problem(name, raw, folder, cases.kinds, columns, cases.faults)
    for chosen in table.choose:
        if chosen not in (names := [*cases.names, *cases.labels]):
            cure = suggest(chosen, names) if names else "add it to 'parameters'"
            raise InputError(f"{key}.choose: '{chosen}' is no parameter or label; {cure}")
        if chosen in cases.drawn:
            raise InputError(f"{key}.choose: '{chosen}' is drawn at random; list its values")
    parameters = cases.values(np.arange(cases.count))
    with located(key):
        check_box(problem, parameters, problem.box(parameters))
        if problem.optimum:
            is_undefined = ~np.isfinite(problem.optimum.evaluate(parameters)[0])
            refuse_cases(problem, parameters, is_undefined, "optimum is undefined; mend it")
    return problem, cases


def _compiled(problem: Problem, starts: Starts, cases: Cases) -> Problem:
    if not problem.table.get("compile"):
        return problem
    from reachstudy.problems.compiled import compile_function

    some = np.linspace(0, 1, max(7, min(cases.count, 1024)))
    parameters = cases.values((some * (cases.count - 1)).round().astype(int))
    with located(f"problem.{problem.name}.function"):
        return compile_function(
            problem, starts.points((some * (starts.count - 1)).astype(int), parameters), parameters
        )


def _told_apart(problems: list[Problem]) -> list[Problem]:
    first: dict[str, str] = {}
    for problem in sorted(problems, key=lambda problem: problem.name):
        first.setdefault(digest(problem.content), problem.name)
    return [p if p.name in first.values() else replace(p, twin=p.name) for p in problems]


def _methods(file: _StudyFile, folder: Path) -> list[Method]:
    built = []
    is_chosen = "schemes" in file.model_fields_set or not file.solver
    for entry in file.schemes if is_chosen else file.solver:
        if isinstance(entry, str) and entry in file.solver:
            built += solver_variants(entry, file.solver[entry], folder)
        else:
            with located("schemes"):
                built.append(build_method(entry, folder))
    for name in file.solver if is_chosen else ():
        if name not in file.schemes:
            log.warning("solver.%s is not in 'schemes', and is not run", name)
    first = {digest(m.content): m.code.details for m in reversed(built) if m.code}
    for k, method in enumerate(built):  # two functions may differ only in their details
        if (code := method.code) and code.details != first[digest(method.content)]:
            built[k] = replace(
                method, code=replace(code, description=code.description + code.details)
            )
    by_content = {digest(method.content): method for method in built}
    _once("schemes", [digest(method.content) for method in built])
    names = [method.name for method in by_content.values()]
    if clash := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"schemes: two different schemes are called '{clash}'; rename one")
    return sorted(by_content.values(), key=lambda method: scheme_order(method.name))
