"""A start of 0 says nothing of a variable's size, and neither its units nor its box may."""

import numpy as np
import pytest
from support import either_way, jitter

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


T = np.linspace(-2, 2, 21)
LOSSES = {  # of residuals that are 0 at (0.4, -0.7); each misleads a difference that is too wide
    "overflows": lambda r: np.sum(np.exp(r) - r),
    "is undefined": lambda r: np.sum(-np.log(4 - r) - r / 4),
    "has asymptotes": lambda r: np.sum(np.sqrt(1 + r * r)),
    "levels off": lambda r: np.sum(r * r / (9 + r * r)) + 1,
    "has waves": lambda r: -np.sum(np.cos(r / 2)),
}


@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize("units", [(1e-15, 1e-15), (1, 1e-12), (1e-9, 1e12), (1e9, 1e9)], ids=str)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_regression_from_zero_in_any_units(loss, units, noise):
    def misfit(x):
        a, b = x / units
        with np.errstate(all="ignore"):
            return LOSSES[loss](a - 0.4 + (b + 0.7) * T) * (1 + noise * jitter(x))

    run = reachstudy.solve({"function": misfit}, start=[0, 0])
    assert run.status == "converged"
    assert run.x / units == pytest.approx([0.4, -0.7], abs=0.03 if noise else 1e-4)


@pytest.mark.parametrize("unit", [1e-15, 1e-12, 1e9, 1e12])
def test_residuals_from_zero_in_any_units(unit):
    def residuals(x):
        with np.errstate(over="ignore"):
            return np.exp(x[0] + x[1] / unit * T) - np.exp(0.4 - 0.1 * T)

    run = reachstudy.solve({"function": residuals, "residuals": True}, start=[0, 0])
    assert (run.status, run.x / [1, unit]) == ("converged", pytest.approx([0.4, -0.1]))


@either_way
def test_a_start_that_overflows_is_shrunk(derivatives):
    table = {"minimize": "(x1 - 3)^2 + exp(1e9*x2) + 4*exp(-1e9*x2)"}
    run = reachstudy.solve(table, start=[1, 1], derivatives=derivatives)
    assert (run.status, run.x) == ("converged", pytest.approx([3, np.log(2) / 1e9], 1e-5, 0))
