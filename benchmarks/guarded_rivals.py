"""`guarded` beside Ipopt and least_squares: python benchmarks/guarded_rivals.py

Times are CPU seconds. Both sides' include building derivatives; ours also include compiling,
storing the runs and examining the answer.
"""

import tempfile
import warnings
from typing import Any

import casadi
import numpy as np
import pandas as pd
from common import heading, show
from derivatives import chain, in_casadi, timed
from distributed import Client
from guarded import BUILT_IN, MORE
from scipy.optimize import least_squares

import reachstudy
from reachstudy.problems.table import build_problem

T = np.linspace(0.1, 10, 100)
FITS = {  # a model, and the values that its data are made from
    "x1*exp(-x2*t) + x3": [3, 0.7, 0.5],
    "x1*exp(-x2*t) + x3*exp(-x4*t)": [5, 0.3, 2, 2],
    "x1/(1 + exp(-x2*(t - x3)))": [70, 1.2, 5],
    "x1*exp(-((t - x2)/x3)**2) + x4 + x5*t": [4, 6, 1.5, 1, 0.1],
    "(x1 + x2*t)/(1 + x3*t + x4*t**2)": [2, 5, 0.3, 0.2],
}
QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes"}}


def ours(client: Client, table: dict[str, Any], **starts: Any) -> tuple[float, pd.DataFrame]:
    study = {"schemes": "guarded", "problem": {"p": table}, "starts": {"kind": "sobol", **starts}}
    with tempfile.TemporaryDirectory() as out:
        seconds, results = timed(lambda: reachstudy.run(study, out, client))
        return seconds, results.runs()


def ipopt(table: dict[str, Any], starts: pd.Series) -> np.ndarray:
    """The objective at each end; infinite where it is infeasible."""
    problem = build_problem("p", table)
    (x, rows), (lower, upper) = in_casadi(problem), problem.box(np.empty((0, 1)))
    solver = casadi.nlpsol("s", "ipopt", {"x": x, "f": rows[0], "g": rows[1:, :]}, QUIET)
    most = np.where(np.arange(problem.functions - 1) < problem.equalities, 0, np.inf)
    found = []
    for start in starts:
        end = solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=most)
        found.append(float(end["f"]) if solver.stats()["success"] else np.inf)
    return np.array(found)


def hits(runs: pd.DataFrame, theirs: np.ndarray) -> np.ndarray:
    both = np.array([runs["objective"].where(runs["violation"] < 1e-6, np.inf), theirs])
    return (both <= both.min() + 1e-5 * abs(both.min()) + 1e-7).sum(axis=1)


def against_ipopt(client: Client) -> None:
    tables = {name: t for name, t in (BUILT_IN | MORE).items() if len(t["start"]) >= 5}
    tables |= {f"chain {n}": chain(n) | {"start": [1] * n} for n in (20, 50, 100)}
    speeds, found = {}, 0
    for name, table in tables.items():
        seconds, runs = ours(client, table, count=256, radius=0.5)
        rival, theirs = timed(lambda table=table, runs=runs: ipopt(table, runs["x0"]))
        speeds[name], found = rival / seconds, found + hits(runs, theirs)
    mean, slowest = np.exp(np.log(list(speeds.values())).mean()), min(speeds, key=speeds.get)
    label = f"{len(tables)} problems from 256 starts: speed over Ipopt, geometric mean"
    show(label, f"{mean:.1f}", ">= 5", mean >= 5)
    show(f"  the least, on {slowest}", f"{speeds[slowest]:.1f}", ">= 1", speeds[slowest] >= 1)
    show("  runs that found the best: ours, and Ipopt's", "{}, {}".format(*found))


def against_least_squares(client: Client, model: str, truth: list[float]) -> np.ndarray:
    code = compile(model, "model", "eval")

    def predicted(x: Any) -> np.ndarray:
        return eval(code, {"exp": np.exp, "t": T} | {f"x{k}": v for k, v in enumerate(x, 1)})

    def residuals(x: np.ndarray) -> np.ndarray:
        calls.append(1)
        return predicted(x) - y

    y, calls = predicted(truth) + 0.05 * np.random.default_rng(0).normal(size=len(T)), []
    table = {"variables": len(truth), "data": {"t": T, "y": y}, "fit": f"y ~ {model}"}
    region = {"lower": np.divide(truth, 3).tolist(), "upper": np.multiply(truth, 2).tolist()}
    seconds, runs = ours(client, table, count=64, **region)
    rival, theirs = timed(lambda: [2 * least_squares(residuals, x0).cost for x0 in runs["x0"]])
    their_calls = len(calls)
    own = [reachstudy.solve(residuals, start=x0, residuals=True).evaluations for x0 in runs["x0"]]
    return np.array([seconds, rival, sum(own), their_calls, *hits(runs, np.array(theirs))])


if __name__ == "__main__":
    heading("guarded beside its rivals")
    warnings.simplefilter("ignore")
    local = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    local["protocol"] = "tcp://"
    with Client(**local, dashboard_address="127.0.0.1:0", silence_logs=50) as one_thread:
        against_least_squares(one_thread, "x1*t", [1])  # loads everything
        fits = sum(against_least_squares(one_thread, *fit) for fit in FITS.items())
        label = f"{len(FITS)} fits from 64 starts: CPU time over least_squares's"
        show(label, f"{fits[0] / fits[1]:.2f}", "< 1", fits[0] < fits[1])
        label = "  as functions with residuals: calls over its calls"
        show(label, f"{fits[2] / fits[3]:.2f}", "<= 1.5", fits[2] <= 1.5 * fits[3])
        show("  runs that found the best: ours, and its", f"{fits[4]:.0f}, {fits[5]:.0f}")
        against_ipopt(one_thread)
