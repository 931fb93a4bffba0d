"""Answers as text, for the page and the terminal."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from reachstudy.answers.designs import Designs
from reachstudy.answers.record import INFEASIBLE, NOT_UNIQUE, STRICT, UNBOUNDED
from reachstudy.text import counted, named, percent, short

_NO_DESIGN = {INFEASIBLE: "no feasible point was found", UNBOUNDED: "the objective has no bound"}
_STATUS = {STRICT: "a verified local optimum", NOT_UNIQUE: "a verified local optimum, not unique"}
_STRONG, _MOST_PAIRS = 0.8, 6  # correlations


def evenly(table: pd.DataFrame, most: int) -> pd.DataFrame:
    return table.iloc[np.linspace(0, len(table) - 1, min(most, len(table))).round().astype(int)]


def number(value: float | str, digits: int = 6) -> str:
    if isinstance(value, str):
        return value
    return f"{value + 0.0:.{digits}g}" if np.isfinite(value) else short(value)


def _values(row: pd.Series, names: list[str], digits: int = 6) -> str:
    return ", ".join(f"{name} = {number(row[name], digits)}" for name in names)


def _price(designs: Designs, case: int, limit: int, digits: int) -> str:
    down, up = (side[case, limit] for side in (designs.answers.down, designs.answers.up))
    if (
        designs.has_one_price[case, limit]
        or np.isnan([down, up]).all()
        or not designs.has_design[case]
    ):
        return number(up if designs.has_design[case] else np.nan, digits)
    return f"{number(down, digits)} down, {number(up, digits)} up"


def _shown_choices(designs: Designs) -> list[str]:
    return [name for name in designs.keys if name in designs.choices]


def constants(designs: Designs) -> str:
    return _values(designs.cases.iloc[0], designs.constants)


def as_text(designs: Designs, table: pd.DataFrame, with_ids: bool = False) -> pd.DataFrame:
    """Without what is constant, and the prices of constraints that never bind."""
    answers, cases = designs.answers, table.index
    keys = sorted(designs.keys, key=lambda name: name in designs.choices)
    columns = {name: list(map(number, table[name])) for name in keys}
    columns["objective"] = [number(value, 8) for value in table["objective"]]
    for name in [designs.margin] * bool(designs.choices):
        columns[name] = [number(value, 4) for value in table[name]]
    columns |= {
        name: list(map(number, table[name])) for name in designs.variables + designs.outputs
    }
    for k, name in enumerate(designs.variables if designs.is_fit else ()):
        errors = np.sqrt(answers.covariance[cases, k, k])
        columns[name] = [
            text + f" ± {number(e, 2)}" * bool(e >= 0)
            for text, e in zip(columns[name], errors, strict=True)
        ]
    for k, name in enumerate(designs.prices if answers.down.size else ()):
        if (answers.binds[cases, k] & designs.has_design[cases]).any():
            columns[name] = [_price(designs, case, k, 4) for case in cases]
    if designs.best["binding"].nunique() > 1:
        columns["binding"] = table["binding"].tolist()
    if (table[designs.optimality] != STRICT).any():
        columns[designs.optimality] = table[designs.optimality].tolist()
    if (designs.best["share"] < 1).any():
        columns["share"] = list(map(percent, table["share"]))
    return pd.DataFrame(columns | ({"run_id": list(map(str, table["run_id"]))} if with_ids else {}))


def all_designs(designs: Designs) -> Iterator[str]:
    """Lines with what many cases have in common."""
    best, count = designs.best, len(designs.best)
    verified = designs.answers.is_verified[best.index].sum()
    some = "all" if verified == count else f"{verified:,} of"
    is_always = (best["share"] == 1).all() and not designs.results.is_judged_by_itself(
        designs.problem.name
    )
    yield f"a verified local optimum in {some} {count:,} cases" + ", reached by every run" * int(
        is_always
    )
    if best["binding"].nunique() == 1 and best["binding"].iloc[0]:
        yield f"binding in all: {best['binding'].iloc[0]}"
    if designs.constants:
        yield f"for {constants(designs)}"


def one_design(designs: Designs) -> Iterator[str]:
    """Lines."""
    (case,), row, answers = designs.best.index, designs.best.iloc[0], designs.answers
    if np.isnan(row["objective"]):
        least = f"; the least violation is {short(row['violation'])}, from run {row['run_id']}"
        lead = _NO_DESIGN.get(row[designs.optimality], "no run ended at a feasible point")
        yield lead + least * bool(row["violation"] > 0 and row[designs.optimality] != UNBOUNDED)
        return
    x = named(
        designs.problem.variables, answers.x[case], 7, len(designs.variables), answers.sizes[case]
    )
    yield f"the best objective is {row['objective']:.10g}" + f", at {x}" * (not designs.is_fit)
    if choices := _shown_choices(designs):
        others = designs.every_case.drop(case)[designs.margin].dropna()
        lead = (
            f", ahead of {designs.case_name(others.idxmax(), choices)} by "
            f"{short(row[designs.margin])}"
            if len(others)
            else ""
        )
        yield f"chosen: {designs.case_name(case, choices)}{lead}"
    if designs.outputs:
        yield f"outputs: {_values(row, designs.outputs, 7)}"
    if designs.constants:
        yield f"for {constants(designs)}"
    if row["binding"]:
        binding = np.flatnonzero(answers.binds[case, : len(designs.prices)])
        binding = binding[~np.isnan(answers.up[case, binding])]
        prices = "; ".join(f"{designs.prices[k]} = {_price(designs, case, k, 6)}" for k in binding)
        yield f"binding: {row['binding']}" + f"; {prices}" * bool(prices)
    share = f", reached by {percent(row['share'])} of the runs"
    share *= not designs.results.is_judged_by_itself(designs.problem.name)
    status = _STATUS.get(row[designs.optimality], f"optimality: {row[designs.optimality]}")
    yield f"{status}; from run {row['run_id']}, violation {short(row['violation'])}{share}"


def price_text(designs: Designs) -> pd.DataFrame:
    """Of one case: what binds."""
    table = (
        designs.price_table.loc[designs.best.index[:1]]
        if len(designs.price_table)
        else designs.price_table
    )
    table = table[table["slack"] == 0]
    sides = {
        f"Slope as it {move}": [number(v, 6) for v in table[side]]
        for move, side in (("falls", "down"), ("rises", "up"))
    }
    return pd.DataFrame({"Binding limit": table["name"].tolist(), **sides})


def fit_text(designs: Designs, case: int) -> pd.DataFrame:
    rows = []
    for row in designs.fit.loc[[case]].to_dict("records"):
        value, error = row["value"], row["standard_error"]
        digits = int(np.clip(np.log10(abs(value) / error) + 3, 3, 15)) if error > 0 and value else 7
        ends = " to ".join(number(row[end], digits).replace("–", "?") for end in ("low", "high"))
        texts = [number(value, max(digits, 6)), number(error, 3), ends if error >= 0 else "–"]
        rows.append([row["variable"], *texts, row["remarks"]])
    table = pd.DataFrame(rows, columns=["variable", "value", "standard error", "95% interval", ""])
    return table if (table[""] != "").any() else table.drop(columns="")


@np.errstate(all="ignore")
def fit_notes(designs: Designs, case: int, rivals: pd.DataFrame) -> Iterator[str]:
    answers, table, names = designs.answers, designs.problem.table, designs.problem.variables
    if not (freedom := answers.freedom[case]) >= 0:
        return
    degrees = f"{counted(int(freedom), 'degree')} of freedom"
    yield (
        f"residual standard deviation {number(np.sqrt(answers.squares[case] / freedom), 5)} on "
        f"{degrees}"
    )
    yield scaling(designs)
    errors = np.sqrt(answers.covariance[case].diagonal())
    matrix = answers.covariance[case] / errors / errors[:, None]
    pairs = [pair for pair in combinations(range(len(names)), 2) if abs(matrix[pair]) >= _STRONG]
    pairs.sort(key=lambda pair: -abs(matrix[pair]))
    texts = [f"{names[i]} and {names[j]} {matrix[i, j]:+.4f}" for i, j in pairs[:_MOST_PAIRS]]
    if texts:
        yield f"strong correlations: {', '.join(texts)}" + ", …" * (len(pairs) > _MOST_PAIRS)
    if (
        table.get("absolute_sigma")
        and freedom
        and answers.squares[case] > freedom + 5 * np.sqrt(2 * freedom)
    ):
        yield "the data scatter far more than sigma says, so these errors are too small"
    for row in (row for row in rivals.head(2).to_dict("records") if not row["solved"]):
        yield (
            f"another optimum fits nearly as well: {row['objective']:.7g}, at "
            f"{named(names, row['x'], 5, sizes=answers.sizes[case])}"
        )


def scaling(designs: Designs) -> str:
    if designs.problem.table.get("absolute_sigma"):
        return "sigma is taken as absolute: the errors are not scaled by the residuals"
    if "sigma" in designs.problem.table:
        return (
            "sigma is taken as relative, not absolute: the errors are scaled by the residuals "
            "(see absolute_sigma)"
        )
    return "the errors are scaled by the residuals: no sigma is taken as absolute"


def ranked_sensitivities(designs: Designs) -> pd.DataFrame:
    """The median and the range over the best cases, with the largest elasticity first."""
    table = designs.sensitivities
    groups = table[table.index.isin(designs.best.index)].groupby("parameter")
    found = (
        groups["elasticity"]
        .agg(elasticity="median", least="min", most="max")
        .assign(slope=groups["slope"].median())
    )
    found = found.dropna(subset="slope")
    order = np.argsort(-found["elasticity"].abs().fillna(0).to_numpy(), kind="stable")
    return found.iloc[order].reset_index()
