"""How often `guarded` is right, and at what cost: python benchmarks/guarded.py"""

import tempfile
import tomllib
from pathlib import Path
from typing import Any

import pandas as pd
from common import heading, show

import reachstudy
from reachstudy.problems.problem import library

BUILT_IN = {name: table for name, table in library().items() if name != "paper"}
MORE = tomllib.loads(Path(__file__).with_name("more-problems.toml").read_text())["problem"]
RIVALS = ["quadratic-fit", "scipy:COBYLA", "scipy:COBYQA", "scipy:SLSQP"]


def runs_of(**study: Any) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as out:
        return reachstudy.run({"schemes": "guarded", **study}, out).runs()


def scaled(table: dict[str, Any], objective: float, constraint: float) -> dict[str, Any]:
    """Built-in constraints all end in `== 0` or `>= 0`. The first one is scaled."""
    first, *others = table["constraints"]
    return table | {
        "minimize": f"{objective} * ({table['minimize']})",
        "constraints": [f"{constraint} * ({first[:-5]}){first[-5:]}", *others],
        "optimum": objective * table["optimum"],
    }


def line(label: str, runs: pd.DataFrame, target: str = "", met: bool | None = None) -> None:
    wrong = ((runs["status"] == "converged") & ~runs["solved"]).sum()
    cost = f"{label}: {runs['solved'].sum()} of {len(runs)} solved, {wrong} wrong stops"
    show(cost, f"{runs['evaluations'].median():,.0f} evals", target, met)


def main() -> None:
    heading("The guarded scheme (median evaluations)")
    runs = runs_of(problem=BUILT_IN, schemes=["guarded", *RIVALS])
    ours = runs[runs["scheme"] == "guarded"]
    line(
        "guarded", ours, "29, <= 600", ours["solved"].all() and ours["evaluations"].median() <= 600
    )
    for scheme in RIVALS:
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
