import numpy as np
import pytest
from numba import njit
from scaling import scaled
from support import outcomes, sobol

import reachstudy
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.sqp.merit import exact_penalty
from reachstudy.methods.guarded.state import new_state
from reachstudy.problems.table import library

STANDARD = [name for name in library() if name != "paper"]


def is_solved(violation, objective, optimum):
    return (violation < 1e-5) & (abs(objective - optimum) <= 1e-5 * max(1, abs(optimum)))


@pytest.mark.slow
def test_solves_every_built_in_problem_at_a_modest_cost():
    runs = {name: reachstudy.solve(name) for name in STANDARD}
    for name, run in runs.items():
        assert run.status == "converged", name
        assert is_solved(run.violation, run.objective, library()[name]["optimum"]), name
    assert np.median([run.evaluations for run in runs.values()]) <= 100


@pytest.mark.parametrize("factors", [(1000, 1), (0.001, 1), (1, 1000), (1, 0.001)])
@pytest.mark.slow
def test_scaling_hardly_matters(factors):
    tables = [scaled(library()[name], *factors) for name in STANDARD]
    runs = map(reachstudy.solve, tables)
    solved = [
        is_solved(r.violation, r.objective, t["optimum"]) for r, t in zip(runs, tables, strict=True)
    ]
    assert sum(solved) >= len(STANDARD) - 2


def test_leaves_the_papers_trap_at_every_alpha0():
    alpha0 = {"log": [0.01, 1000], "count": 6}
    study = {"problems": "paper", "schemes": ["powell", "guarded"], "starts": sobol(512)}
    batch, found = outcomes(study | {"alpha0": alpha0})
    solved = {
        s: is_solved(o.runs["violation"], o.runs["objective"], -961.7151721)
        for s, o in found.items()
    }
    assert solved["powell"].mean() < 0.92
    for value in np.unique(batch.settings["alpha0"]):
        assert solved["guarded"][batch.settings["alpha0"] == value].mean() >= 0.99


def test_does_not_stop_on_a_saddle():
    table = {"minimize": "x1^2 - x2^2", "constraints": "x1^2 + x2^2 <= 4", "start": [0, 0]}
    assert reachstudy.solve(table).objective == pytest.approx(-4, abs=1e-4)


def test_does_not_claim_a_kink_that_it_cannot_follow():
    table = {"minimize": "max(x1^2, x2^2)", "constraints": "x1 + x2 >= 2", "start": [3, -1]}
    run = reachstudy.solve(table)
    assert run.status != "converged" or run.objective == pytest.approx(1, abs=1e-4)


def test_variables_that_end_on_their_bounds_cost_no_mixed_differences():
    n, costs = 60, 1 + np.arange(60) / 60

    def model(x):
        return costs[2:] @ x[2:] + (x[0] - x[1]) ** 2 + (x.sum() - 3) ** 2 / n

    run = reachstudy.solve(model, start=np.full(n, 0.5), lower=0)
    assert (run.status, *run.x[:3]) == ("converged", pytest.approx(1.5), pytest.approx(1.5), 0)
    assert run.evaluations < n * (n - 1) / 2


def test_machine_code_and_safeguards_have_the_same_exact_penalty():
    generator, none = np.random.default_rng(0), np.zeros((20, 1))
    s = new_state(none, generator.normal(size=(20, 5)), 4, none, none)
    s.at.multipliers[:] = generator.normal(size=(20, 5))
    s.scales[:] = generator.uniform(0.1, 3, (20, 5))
    penalty = njit(lambda s, run: exact_penalty(s, 2, run))
    expected = merit(s, np.arange(20), s.at.values, 2)
    assert [penalty(s, run) for run in range(20)] == pytest.approx(expected, rel=1e-14)
