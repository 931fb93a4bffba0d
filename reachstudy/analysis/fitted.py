"""A fit's data beside its model, and the optima that fit nearly as well."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from reachstudy.answers.designs import Designs
from reachstudy.answers.intervals import quantiles
from reachstudy.graph.graph import Graph, column_hash
from reachstudy.graph.operations import REDUCTIONS
from reachstudy.graph.squares import squares_in
from reachstudy.graph.symbols import Algebra, Symbol
from reachstudy.problems.problem import Problem

_POINTS = 300
_STEP = 1e-3  # standard errors, for the model's slopes


class Fitted(NamedTuple):
    """All but the residuals is None if the model cannot be told from what it is fitted to."""

    residuals: np.ndarray
    observed: np.ndarray | None = None
    fitted: np.ndarray | None = None
    sigma: np.ndarray | None = None
    names: tuple[str, str] = ("", "")  # of the predictor, if there is one alone; and the observed
    predictor: np.ndarray | None = None
    curve: pd.DataFrame | None = None  # `at`, `fitted`, `reach` of its 95% band, and any `rival`


def _residuals(problem: Problem) -> list[Symbol]:
    squares = problem.graph and squares_in(Algebra().symbols(problem.graph)[0], -problem.sign)
    return squares.residuals if squares else []


def residuals_at(problem: Problem, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
    symbols = _residuals(problem)
    rows = symbols[0].algebra.graph_of(symbols).on_rows(parameters[:, None], x[:, None])
    return np.concatenate([np.ravel(each) for each in rows])


def _curve_of(problem: Problem) -> Graph | None:
    """As `fit` would give it: the terms of a residual that have no variable are the observed."""
    if len(residuals := [r for r in _residuals(problem) if r.rows]) != 1:
        return None
    (rest,), algebra = residuals, residuals[0].algebra
    sigma = algebra.symbol(1)
    while rest.name in ("*", "times", "/"):
        free, fixed = sorted(rest.operands, key=lambda each: not each.has_variables)
        if fixed.has_variables or (rest.name == "/" and rest.operands[1].has_variables):
            return None
        rest, sigma = free, sigma * fixed if rest.name == "/" else sigma / fixed
    data, model, waiting = [], algebra.symbol(0), [(rest, 1)]
    while waiting:
        term, sign = waiting.pop()
        if term.name in ("+", "-") and term.has_variables:
            waiting += zip(term.operands, (sign, sign if term.name == "+" else -sign), strict=True)
        elif term.rows and not term.has_variables:
            data.append((term, sign))
        else:
            model += term * sign
    return (
        algebra.graph_of([data[0][0], model * -data[0][1], abs(sigma)]) if len(data) == 1 else None
    )


@np.errstate(all="ignore")
def fitted(designs: Designs, case: int, rival: np.ndarray | None) -> Fitted | None:
    problem, answers, own = designs.problem, designs.answers, designs.stored.values[:, [case]]
    x = answers.x[case]
    if not problem.graph:
        return Fitted(answers.residuals[case]) if answers.residuals.size else None
    if not (curve := problem.curve or _curve_of(problem)):
        return Fitted(residuals_at(problem, own[:, 0], x))
    observed, model, sigma = np.broadcast_arrays(*map(np.ravel, curve.on_rows(own, x[:, None])))
    titles = {column_hash(values): name for name, values in problem.data.items()}
    left, right = (curve.select([k]) for k in (0, 1))
    title = titles.get(column_hash(left.columns[0])) if len(left.nodes) == 1 else None
    title = problem.table.get("fit", "").partition("~")[0].strip() or title or "observed"
    is_weighted = "sigma" in problem.table or np.ptp(sigma) > 0
    found = Fitted(
        (observed - model) / (sigma if is_weighted else 1),
        observed,
        model,
        sigma if is_weighted else None,
        ("", title),
    )
    if len(right.columns) != 1 or not np.ptp(predictor := right.columns[0]):
        return found
    at = np.sort(predictor)
    if not any(node[0] in REDUCTIONS for node in right.nodes):
        spacing = np.geomspace if is_logarithmic(predictor) else np.linspace
        at = spacing(at[0], at[-1], _POINTS)
    right, covariance = replace(right, columns=(at,)), np.nan_to_num(answers.covariance[case])

    def model_at(points: np.ndarray) -> np.ndarray:
        return np.broadcast_to(right.on_rows(own, points)[0], (len(at), points.shape[1]))

    errors = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance / errors / errors[:, None]))
    moves = _STEP * errors[:, None] * vectors * np.sqrt(values.clip(0))
    slopes = (model_at(x[:, None] + moves) - model_at(x[:, None] - moves)) / (2 * _STEP)
    (t,) = quantiles(answers.freedom[[case]], problem.table.get("absolute_sigma", False))
    has_band = errors.any() and not answers.is_loose[case].any()
    table = {"at": at, "fitted": model_at(x[:, None])[:, 0]}
    table["reach"] = t * np.linalg.norm(slopes, axis=1) * (1 if has_band else np.nan)
    table |= {} if rival is None else {"rival": model_at(rival[:, None])[:, 0]}
    name = titles.get(column_hash(predictor), "predictor")
    return found._replace(names=(name, title), predictor=predictor, curve=pd.DataFrame(table))


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether they spread evenly only on such an axis."""
    return bool(0 < 100 * values.min() < values.max() and np.median(values) < values.max() / 8)


def rivals(designs: Designs, optima: pd.DataFrame) -> pd.DataFrame:
    """Of one case: the other optima that the data cannot rule out, or nearly.

    They lie in the joint 95% confidence region, or have at most 1.5 times the sum of squares.
    """
    from scipy.special import fdtri

    answers, problem, n = designs.answers, designs.problem, len(designs.variables)
    if not (designs.is_fit and len(answers) == 1 and len(optima) > 1 and answers.freedom[0] > 0):
        return optima[:0]
    others, freedom = optima[1:], answers.freedom[0]
    squares = others["objective"]
    if problem.graph:
        own = designs.stored.values[:, 0]
        squares = [np.square(residuals_at(problem, own, x)).sum() for x in others["x"][:8]]
    bar = answers.squares[0] * max(1.5, 1 + n / freedom * fdtri(n, freedom, 0.95))
    return others[: len(squares)][np.asarray(squares) <= bar]
