"""How often `guarded` is right, and at what cost: python benchmarks/guarded.py"""

import functools
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import nlopt
import numpy as np
import pandas as pd
from common import heading, show
from scaling import scaled

import reachstudy
from reachstudy.problems.table import library

BUILT_IN = {name: table for name, table in library().items() if name != "paper"}
MORE = tomllib.loads(Path(__file__).with_name("more-problems.toml").read_text())["problem"]
RIVALS = ["quadratic-fit", "scipy:COBYLA", "scipy:COBYQA", "scipy:SLSQP"]


def runs_of(**study: Any) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as out:
        return reachstudy.run({"schemes": "guarded", **study}, out).runs()


def auglag_subplex(evaluate: Any, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Any:
    """NLopt's direct search, with our step and tolerances. A point is evaluated once."""
    at = functools.cache(lambda *x: evaluate(np.array(x)))
    inner, outer = nlopt.opt(nlopt.LN_SBPLX, len(x0)), nlopt.opt(nlopt.AUGLAG, len(x0))
    for solver in (inner, outer):
        solver.set_xtol_abs(1e-6)
        solver.set_initial_step(0.2)
    outer.set_local_optimizer(inner)
    outer.set_lower_bounds(lower)
    outer.set_upper_bounds(upper)
    outer.set_min_objective(lambda x, _: at(*x)[0])
    _, equalities, inequalities = at(*x0)
    for v in range(len(equalities)):
        outer.add_equality_constraint(lambda x, _, v=v: at(*x)[1][v], 1e-6)
    for v in range(len(inequalities)):
        outer.add_inequality_constraint(lambda x, _, v=v: -at(*x)[2][v], 1e-6)
    return outer.optimize(x0)


def line(label: str, runs: pd.DataFrame, target: str = "", met: bool | None = None) -> None:
    wrong = ((runs["status"] == "converged") & ~runs["solved"]).sum()
    cost = f"{label}: {runs['solved'].sum()} of {len(runs)} solved, {wrong} wrong stops"
    show(cost, f"{runs['evaluations'].median():,.0f} evals", target, met)


def main() -> None:
    heading("The guarded scheme (median evaluations)")
    runs = runs_of(problem=BUILT_IN, schemes=["guarded", *RIVALS, auglag_subplex])
    ours = runs[runs["scheme"] == "guarded"]
    line(
        "guarded", ours, "29, <= 600", ours["solved"].all() and ours["evaluations"].median() <= 600
    )
    line("guarded, by differences", runs_of(problem=BUILT_IN, derivatives="differences"))
    for scheme in [*RIVALS, "python:auglag_subplex"]:
        line(scheme, runs[runs["scheme"] == scheme])
    for factors in ((1000, 1), (0.001, 1), (1, 1000), (1, 0.001)):
        found = runs_of(problem={name: scaled(t, *factors) for name, t in BUILT_IN.items()})
        met = abs(found["solved"].sum() - ours["solved"].sum()) <= 2
        line("f x {}, c x {}".format(*factors), found, "within 2", met)
    line("more-problems.toml", runs_of(problem=MORE))
    nearby = {"kind": "sobol", "count": 32, "radius": 1}
    line("the same, nearby starts", runs_of(problem=MORE, starts=nearby))

    starts = {"kind": "sobol", "count": 4096, "upper": 5}
    paper = runs_of(problems="paper", starts=starts, alpha0={"log": [0.01, 1000], "count": 11})
    worst = paper.groupby("alpha0")["solved"].mean().min()
    show("The paper's problem: solved at the worst alpha0", f"{worst:.2%}", ">= 99%", worst >= 0.99)


if __name__ == "__main__":
    main()
