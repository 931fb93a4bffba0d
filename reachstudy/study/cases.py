"""A problem's cases: each is one value of every parameter."""

import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import NormalDist
from typing import Annotated, Any

import numpy as np
from pydantic import Field, create_model

from reachstudy import limits
from reachstudy.errors import InputError, located
from reachstudy.graph.formula import LONG_NAME
from reachstudy.mixing import mix
from reachstudy.problems.table import ProblemTable
from reachstudy.study.axes import expand_range, twelve_digits
from reachstudy.study.hashing import case_ids, digest
from reachstudy.study.tables.columns import Columns, Needs
from reachstudy.study.tables.reader import table_of
from reachstudy.validation import Many, Number, Table, validate

log = logging.getLogger("reachstudy")
_Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]


class _Drawn(Table):
    uniform: _Pair | None = None
    normal: _Pair | None = None


@dataclass(frozen=True, eq=False)
class Cases:
    """The product of some factors. A factor has a row for each of its parameters."""

    factors: tuple[np.ndarray, ...] = ()
    names: tuple[str, ...] = ()  # of all those rows
    whole: frozenset[str] = frozenset()  # a function gets these as int
    drawn: frozenset[str] = frozenset()
    tabled: tuple[str, ...] = ()  # the parameters from `cases`, by sorted name
    labels: dict[str, dict[str, str]] = field(default_factory=dict)  # by title, and by a row's id
    faults: dict[str, str] = field(default_factory=dict)  # why each label is no parameter

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"labels": {}}  # workers need none

    @property
    def count(self) -> int:
        return math.prod(factor.shape[1] for factor in self.factors)

    @property
    def kinds(self) -> dict[str, Callable[[float], float]]:
        return {name: int if name in self.whole else float for name in sorted(self.names)}

    def values(self, indices: np.ndarray) -> np.ndarray:
        """A row for each parameter, by sorted name."""
        rows = [np.empty((0, len(indices)))]
        for factor in self.factors:
            indices, level = np.divmod(indices, factor.shape[1])
            rows.append(factor.take(level, axis=1))
        return np.concatenate(rows)[np.argsort(self.names)]


def build_cases(key: str, table: ProblemTable, folder: Path, expected: str) -> Cases:
    groups: list[dict[str, Any]] = []
    drawn, whole = {}, set()
    for name, given in table.parameters.items():
        place = f"{key}.parameters.{name}"
        if isinstance(given, dict) and (given.keys() & _Drawn.model_fields or "count" not in given):
            drawn[name] = _draw(place, name, given, table)
            continue
        values = (
            expand_range(place, given) if isinstance(given, dict) else _listed(key, name, given)
        )
        typed = (
            (given.get("linear") or given["log"])
            if isinstance(given, dict)
            else np.atleast_1d(given).tolist()
        )
        if all(isinstance(value, int) for value in typed) and all(v.is_integer() for v in values):
            whole.add(name)
        groups.append({name: values})
    if table.samples and not drawn:
        raise InputError(
            f"{key}.samples: no parameter is drawn; give one uniform or normal, or remove it"
        )
    groups += [drawn] * bool(drawn)
    tabled: dict[str, Any] = {}
    if table.cases is not None:
        with located(f"{key}.cases"):
            needs = Needs(expected, limits.CASES, table.missing == "drop", keeps_labels=True)
            columns = table_of(table.cases, folder, needs)
            groups.append({name: columns[name] for name in columns if not columns.is_label(name)})
            if not groups[-1]:
                raise InputError(next(iter((columns.faults | columns.gaps).values())))
        whole |= {name for name, values in groups[-1].items() if (values == values.round()).all()}
        tabled = _labels(columns, sorted(groups[-1]))
    names = [name for group in groups for name in group]
    cases = Cases(
        tuple(map(_distinct, groups)), tuple(names), frozenset(whole), frozenset(drawn), **tabled
    )
    with located(f"{key}.parameters"):
        _check(cases)
    return cases


def _labels(columns: Columns, names: list[str]) -> dict[str, Any]:
    """Rows with the same numbers are one case, which has all their labels."""
    ids, labels = case_ids(np.array([columns[name] for name in names])).tolist(), {}
    for title in filter(columns.is_label, columns):
        found: dict[str, list[str]] = {}
        for row, text in zip(ids, columns.texts[title], strict=True):
            found.setdefault(str(row), []).append(text)
        if any(columns.texts[title]):
            labels[title] = {row: " = ".join(dict.fromkeys(texts)) for row, texts in found.items()}
    return {"tabled": tuple(names), "labels": labels, "faults": columns.gaps | columns.faults}


def _listed(key: str, name: str, given: Any) -> list[float]:
    values = Annotated[Many[Number], Field(min_length=1, max_length=limits.CASES, alias=name)]
    model = create_model("Values", __base__=Table, values=(values, ...))
    return vars(validate(model, {name: given}, f"{key}.parameters"))["values"]


def _draw(place: str, name: str, given: dict[str, Any], table: ProblemTable) -> list[float]:
    """More samples begin with the fewer, and no parameter's values depend on another's."""
    if given.keys() & {"linear", "log"}:
        raise InputError(f"{place}.count: is missing; add it")
    law = validate(_Drawn, given, place)
    if bool(law.uniform) == bool(law.normal):
        raise InputError(f"{place}: give one of uniform = [low, high] and normal = [mean, sd]")
    if not table.samples:
        raise InputError(f"{place}: is drawn, but how often? Add samples = 100 to the problem")
    stream = mix(np.array([int(digest((name, table.seed)), 16)], np.uint64))
    words = mix(stream ^ mix(np.arange(table.samples, dtype=np.uint64))) >> np.uint64(12)
    units = ((words + 0.5) * 2.0**-52).tolist()
    first, second = law.uniform or law.normal or (0, 0)
    if second <= (first if law.uniform else 0):
        raise InputError(
            f"{place}: {'high must be above low' if law.uniform else 'sd must be above 0'}"
        )
    if law.uniform:
        return [first + (second - first) * unit for unit in units]
    return [first + second * twelve_digits(z) for z in map(NormalDist().inv_cdf, units)]


def _distinct(group: dict[str, Any]) -> np.ndarray:
    values = np.array(list(group.values()), float) + 0.0
    first = np.sort(np.unique(values, axis=1, return_index=True)[1])
    if len(first) < values.shape[1]:
        log.warning("%s: some values are repeated, and each is run once", ", ".join(group))
    return values[:, first]


def _check(cases: Cases) -> None:
    for name in cases.names:
        if not re.fullmatch(LONG_NAME, name):
            raise InputError(f"'{name}' is not a name; use letters, digits and _")
        if name in limits.RESERVED:
            raise InputError(f"'{name}' is also a column of the results; rename the parameter")
        if cases.names.count(name) > 1:
            raise InputError(f"'{name}' is also a column of 'cases'; remove one")
    if len(cases.names) > limits.PARAMETERS:
        raise InputError(
            f"{len(cases.names)} are over the limit of {limits.PARAMETERS}; use 'data'"
        )
    if cases.count > limits.CASES:
        raise InputError(
            f"{cases.count:,} cases are over the limit of {limits.CASES:,}; use fewer values"
        )
