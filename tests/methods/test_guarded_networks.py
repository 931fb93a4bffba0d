"""Process models and packing, whose optima and multipliers are seldom unique."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy.optimize import brentq
from support import guarded_runs, sobol

from reachstudy.engine.outcome import Status


def pooling(seed, sources, pools, products, qualities):
    """Flows into pools and out of them, and each pool's qualities. Returns its starts too."""
    generator = np.random.default_rng(seed)
    given = generator.uniform(0.5, 3.5, (sources, qualities)).round(1)
    allowed = generator.uniform(1.4, 2.8, (products, qualities)).round(1)
    costs, prices = 20 - 4 * given[:, 0], 24 - 4 * allowed[:, 0]
    into, out, levels = (
        np.array([[f"{letter}{pool}_{k}" for k in range(count)] for pool in range(pools)])
        for letter, count in (("x", sources), ("y", products), ("p", qualities))
    )

    def dot(weights, names):
        return " + ".join(f"({w})*{name}" for w, name in zip(weights, names, strict=True))

    constraints = [f"{' + '.join(flows)} <= 150" for flows in (*into.T, *out.T)]
    for x, y, p in zip(into, out, levels, strict=True):
        constraints.append(f"{' + '.join(x)} == {' + '.join(y)}")
        constraints += [
            f"{dot(q, x)} == {a}*({' + '.join(y)})" for q, a in zip(given.T, p, strict=True)
        ]
    for y, limits in zip(out.T, allowed, strict=True):
        constraints += [
            f"{dot([f'{a} - {b}' for a in p], y)} <= 0"
            for p, b in zip(levels.T, limits, strict=True)
        ]
    loss = " + ".join(
        f"{dot(costs, x)} + {dot(-prices, y)}" for x, y in zip(into, out, strict=True)
    )
    upper = [300] * (into.size + out.size) + [4] * levels.size
    names = [str(name) for block in (into, out, levels) for name in block.flat]
    table = {"variables": names, "minimize": loss, "constraints": constraints}
    return table | {"lower": 0, "upper": upper}, sobol(128, 0, upper)


@pytest.mark.parametrize("shape", [(5, 3, 4, 1), (8, 5, 6, 1), (6, 4, 5, 2), (5, 3, 5, 3)])
@pytest.mark.parametrize("seed", range(2))
def test_every_run_on_a_pooling_problem_converges_soon(seed, shape):
    found = guarded_runs(*pooling(seed, *shape))
    assert (found["status"] == Status.CONVERGED).all()
    assert found["steps"].max() < 300


def test_a_point_near_a_wall_does_not_hold_a_packing_back():
    pairs = combinations(range(9), 2)
    apart = [f"(a{i} - a{j})^2 + (b{i} - b{j})^2 >= d" for i, j in pairs]
    names = [f"{axis}{k}" for axis in "ab" for k in range(9)]
    table = {"variables": [*names, "d"], "maximize": "d", "constraints": apart}
    found = guarded_runs(table | {"lower": 0, "upper": 1}, sobol(64, 0, 1))
    assert (found["status"] == Status.CONVERGED).all() and found["steps"].mean() < 30
    assert found["objective"].max() == pytest.approx(1 / 4)  # three rows of three


def test_a_roots_slope_at_0_does_not_set_the_scales():
    """Tanks in series, for A -> B -> C, share a budget in the roots of their volumes."""
    rates = [(0.146, 0.044), (0.09, 0.049), (0.056, 0.042), (0.053, 0.057), (0.172, 0.053)]
    a, b = ["1", *(f"a{k}" for k in range(5))], ["0", *(f"b{k}" for k in range(5))]
    constraints = [" + ".join(f"sqrt(v{k})" for k in range(5)) + " <= 4"]
    for k, (first, second) in enumerate(rates):
        constraints.append(f"a{k}*(1 + {first}*v{k}) == {a[k]}")
        constraints.append(f"b{k}*(1 + {second}*v{k}) == {b[k]} + {a[k]} - a{k}")
    names, upper = [*a[1:], *b[1:], *(f"v{k}" for k in range(5))], [1] * 10 + [16] * 5
    table = {"variables": names, "maximize": "b4", "constraints": constraints}
    found = guarded_runs(table | {"lower": 0, "upper": upper}, sobol(64, 0, upper))
    assert (found["status"] == Status.CONVERGED).all() and found["steps"].mean() < 60


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_inequalities_lead_from_undefined_starts_into_the_domain(unit):
    """Eight temperatures must rise in turn, as one start in 40,320 has them."""
    gaps = [f"(x{k + 1} - x{k})/{unit}" for k in range(1, 8)]
    table = {"minimize": " + ".join(f"{gap} - log({gap})" for gap in gaps), "variables": 8}
    table |= {"constraints": [f"{gap} >= 0.1" for gap in gaps], "lower": 0, "upper": 20 * unit}
    found = guarded_runs(table, sobol(32, 0, 20 * unit))
    objectives = found["objective"][found["status"] == Status.CONVERGED]
    assert len(objectives) > 24 and objectives == pytest.approx(7)


def test_a_long_chain_hangs_from_scattered_starts():
    """Its links are far shorter than the variables' sizes, so the trust region must shrink."""
    links, length = 41, 1.5 / 41
    across, down = ([f"{name}{k}" for k in range(1, links)] for name in "ab")
    joints = [("0", "0"), *zip(across, down, strict=True), ("1", "0")]
    constraints = [
        f"({c} - {a})^2 + ({d} - {b})^2 <= {length**2}" for (a, b), (c, d) in pairwise(joints)
    ]
    table = {"variables": across + down, "minimize": " + ".join(down), "constraints": constraints}
    found = guarded_runs(
        table, sobol(8, np.repeat([0, -1], 40).tolist(), np.repeat([1, 0], 40).tolist())
    )
    # Each link's slope is the weight that it bears, over the pull across.
    loads = np.arange(links) - links // 2
    pull = brentq(lambda h: (length / np.hypot(1, loads / h)).sum() - 1, 1, 100)
    heights = np.cumsum(length * loads / np.hypot(pull, loads))
    assert (found["status"] == Status.CONVERGED).all() and np.median(found["steps"]) < 80
    assert found["objective"] == pytest.approx(heights.sum(), 1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_quadratic_program_with_dependent_constraints_finds_its_planted_optimum(seed):
    generator, n = np.random.default_rng(seed), 9
    rows, optimum = (
        generator.integers(-3, 4, (6, n)),
        generator.integers(1, 5, n) * (np.arange(n) > 1),
    )
    rows[2], rows[5] = rows[0] + rows[1], rows[3] + rows[0]
    # The slope there is a mix of all rows and of the bounds, so it meets the conditions.
    slope = generator.integers(1, 4, 6) @ rows + (optimum == 0)
    terms = [f"(x{k + 1} - {optimum[k]})^2 + ({slope[k]})*x{k + 1}" for k in range(n)]
    constraints = [
        " + ".join(f"({a})*x{k + 1}" for k, a in enumerate(row)) + f" {sign} {row @ optimum}"
        for row, sign in zip(rows, ["=="] * 3 + [">="] * 3, strict=True)
    ]
    table = {"variables": n, "minimize": " + ".join(terms), "constraints": constraints, "lower": 0}
    found = guarded_runs(table, sobol(16))
    assert (found["status"] == Status.CONVERGED).all()
    assert found["x"] == pytest.approx(np.tile(optimum, (16, 1)), abs=1e-7)
