"""Variables far from 0 beside all that they do. A run must end as it would near 0."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import either_way, guarded_runs

import reachstudy
from reachstudy.engine.outcome import Status

TOWNS = np.array([[-0.8, 0.3], [0.6, 0.9], [0.1, -0.7], [0.9, -0.2], [-0.4, -0.5]])
TIMES = np.array([-8.1, -5.2, -3.3, -0.4, 1.9, 4.4, 7.3])
DISTANCES = [f"sqrt((u - {a})^2 + (v - {b})^2)" for a, b in TOWNS]
WAVE = [f"(sin({t} - u) + v - {np.sin(t - 0.2) + 0.1 * np.cos(9 * t)})^2" for t in TIMES]
PROBLEMS = {
    "depot": (" + ".join(DISTANCES), []),
    "keep-out": ("(u - 0.2)^2 + 2*(v - 0.1)^2", ["u^2 + v^2 >= 1"]),
    "phase": (" + ".join(WAVE), []),
    "exponentials": ("exp(u - v) + exp(2*v) + exp(-3*u)", ["u + v >= 1"]),
    "lateness": ("2*abs(u - 0.3) + abs(v - 0.1) + 1", ["v - u >= 0.5"]),
}
STARTS = np.array([[0.5, 0.6], [0.9, -0.2], [0.3, 0.1]])


def moved(objective, constraints, origin):
    define = {"u": f"x1 - {origin[0]}", "v": f"x2 - {origin[1]}"}
    return {"variables": 2, "define": define, "minimize": objective, "constraints": constraints}


def best_near(objective, constraints, x):
    """By SciPy, about the near origin."""

    def of(text):
        return lambda y: eval(text.replace("^", "**"), vars(np) | {"u": y[0], "v": y[1]})

    rows = [{"type": "ineq", "fun": of(text.replace(">=", "-"))} for text in constraints]
    return minimize(of(objective), x, method="SLSQP", constraints=rows, tol=1e-13).fun


@either_way
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_converges_as_closely_as_near_0(name, derivatives):
    for far in (1e4, 1e8):
        origin = far * np.array([1.7, 1.1])
        starts = {"kind": "points", "points": (origin + STARTS).tolist()}
        found = guarded_runs(moved(*PROBLEMS[name], origin), starts, derivatives)
        assert (found["status"] == Status.CONVERGED).all()
        best = [best_near(*PROBLEMS[name], x - origin) for x in found["x"]]
        assert found["objective"] == pytest.approx(best, rel=2e-6)


def test_it_takes_no_step_uphill_between_feasible_points():
    """Far from a circle that it must keep out of, a stale multiplier rewards the slack."""
    towns = np.array([[451200, 5411300], [451800, 5411500], [451400, 5411900]])

    def depot(x):
        return np.hypot(*(x - towns).T) @ [1, 2, 1.5], [], [sum((x - [451650, 5411550]) ** 2) - 4e4]

    found = reachstudy.solve({"function": depot}, start=[451005.300538, 5411911.618109])
    assert (found.status, found.objective) == ("converged", pytest.approx(1547.29516))


def circle(limit, origin):
    """The smallest around some towns, from starts at 0."""
    towns = np.random.default_rng(3).uniform(-1, 1, (7, 2)).round(3)
    squares = [f"((x1 - {a})^2 + (x2 - {b})^2)" for a, b in towns + origin]
    table = {"minimize": "x3", "constraints": [*map(limit.format, squares)]}
    table["constraints"] += ["x3 >= 0"] * ("x3^2" in limit)
    found = guarded_runs(table, {"kind": "points", "points": [[0, 0, r] for r in (1, 2, 3, 5)]})
    best = minimize(
        lambda x: np.hypot(*(towns - x).T).max(), [0, 0], method="Nelder-Mead", tol=1e-12
    )
    assert (found["status"] == Status.CONVERGED).all()
    assert found["objective"] == pytest.approx(best.fun)


def test_it_does_not_step_to_and_fro_across_a_cone_for_ever():
    circle("sqrt({}) <= x3", [1310, 1890])


def test_a_radius_that_has_fallen_to_0_rises_again():
    circle("{} <= x3^2", [16, 13])
