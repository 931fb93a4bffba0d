"""What a user would write today: NLopt's COBYLA with Python callbacks, batched on Dask."""

import time

import nlopt
import numpy as np
from distributed import Client, LocalCluster
from scipy.stats import qmc

BATCH = 500


def objective(x: np.ndarray, _: object) -> float:
    return -1000 + x[0] ** 2 + 2 * x[1] ** 2 + x[2] ** 2 + x[0] * x[1] + x[0] * x[2]


def sphere(x: np.ndarray, _: object) -> float:
    return x[0] ** 2 + x[1] ** 2 + x[2] ** 2 - 25


def plane(x: np.ndarray, _: object) -> float:
    return 8 * x[0] + 14 * x[1] + 7 * x[2] - 56


def solve(starts: np.ndarray) -> list[list[float]]:
    """The objective and both violations where each run ended."""
    solver = nlopt.opt(nlopt.LN_COBYLA, 3)
    solver.set_max_objective(objective)
    solver.add_equality_constraint(sphere, 1e-5)
    solver.add_equality_constraint(plane, 1e-5)
    solver.set_lower_bounds(0)
    solver.set_initial_step(0.2)
    solver.set_xtol_abs(1e-6)
    solver.set_maxeval(2000)
    ends = []
    for start in starts:
        try:
            x = solver.optimize(start)
        except nlopt.RoundoffLimited:
            x = start
        ends.append([objective(x, None), abs(sphere(x, None)), abs(plane(x, None))])
    return ends


def measure(runs: int = 2**14) -> tuple[float, np.ndarray]:
    """Runs per second on a warm 2-worker cluster, storing nothing, and where they ended."""
    batches = np.array_split(5 * qmc.Sobol(3, rng=0).random(runs), runs // BATCH)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as c, Client(c) as client:
        client.run(solve, batches[0][:10])
        began = time.perf_counter()
        ends = client.gather(client.map(solve, batches))
        return runs / (time.perf_counter() - began), np.concatenate(ends)
