"""A start of 0 says nothing of a variable's size, and neither its units nor its box may."""

import numpy as np
import pytest
from support import either_way

import reachstudy


@either_way
@pytest.mark.parametrize("bound", [100, 1e6, 1e12])
def test_a_squared_slack_in_a_wide_box(bound, derivatives):
    table = {"minimize": "x1^2/100 + x2^2", "constraints": "x1 + x2 - x3^2 == 25"}
    table |= {"lower": -bound, "upper": bound}
    run = reachstudy.solve(table, start=[15, 2, 0], derivatives=derivatives)
    assert (run.status, run.objective) == ("converged", pytest.approx(625 / 101))
    assert run.evaluations < 300


@pytest.mark.parametrize("bound", [100, 1e6, 1e12])
def test_a_phase_in_a_wide_box_is_not_taken_for_noise(bound):
    t = np.linspace(0, 6, 25)

    def misfit(x):
        return np.sum((x[0] * np.sin(t + x[1]) - 2 * np.sin(t + 0.7)) ** 2)

    run = reachstudy.solve({"function": misfit, "lower": -bound, "upper": bound}, start=[1, 0])
    assert (run.status, run.x) == ("converged", pytest.approx([2, 0.7], 1e-5))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_chain_of_springs_passes_its_sizes_along(unit):
    """Only the last node has a load. Each spring of stiffness k gives 600/k, and 60 is allowed."""
    d = ["0", *(f"(d{i}/{unit if i < 4 else 1})" for i in range(1, 5))]
    forces = [f"k{i}*({d[i]} - {d[i - 1]})" for i in range(1, 5)]
    table = {
        "variables": [f"{name}{i}" for name in "dk" for i in range(1, 5)],
        "minimize": "k1 + k2 + k3 + k4",
        "constraints": [f"{a} == {b}" for a, b in zip(forces, [*forces[1:], 600], strict=True)],
        "lower": [-np.inf] * 4 + [0.5] * 4,
        "upper": [np.inf] * 3 + [60] + [np.inf] * 4,
    }
    run = reachstudy.solve(table, start=[0] * 4 + [0.5] * 4)
    assert (run.status, run.objective) == ("converged", pytest.approx(160))
    assert run.evaluations < 400


@either_way
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_start_with_no_slope_or_curvature_has_its_box_to_go_by(unit, derivatives):
    table = {"minimize": f"5 - (x1/{unit})^2*(x2/{unit})^2", "lower": -unit, "upper": unit}
    run = reachstudy.solve(table, start=[0, 0], derivatives=derivatives)
    assert (run.status, run.objective) == ("converged", pytest.approx(4))
