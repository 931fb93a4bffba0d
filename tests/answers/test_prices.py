"""Prices where slopes mislead: at 0, on kinks, and beside a limit that has none."""

import numpy as np
import pytest
from support import examined, studied

UNIT = 1e9
# Each has its function or formula, and some limits with their exact slopes down and up.
FUNCTIONS = {
    "slack-limit": (
        lambda x: ((x[0] + 2) ** 2, [], [1 + 3 * np.log(1 + x[0] ** 2)]),
        {"lower": 0, "upper": 3, "start": [1]},
        {"x1 lower bound": [4, 4]},
    ),
    "kink-at-a-vertex": (
        lambda x: (max(3 * x[0] - x[1] - 1, x[0] - 2 * x[1] + 2), [x[1] - 3], []),
        {"lower": [0, -2], "upper": [3, 10], "start": [0, 3]},
        {"1": [-2, -1]},
    ),
    "crease-in-a-corner": (
        lambda x: (3 * x[0] + x[1] + abs(x[0] - x[1]) / 2, [], []),
        {"lower": 0, "upper": 3, "start": [1, 2]},
        {"x1 lower bound": [2.5, 3.5]},
    ),
    "blind-limit": (
        lambda x: (np.exp(3 * x[0] + 1) + x[1], [], [1 - (x[0] * x[1] - 1) ** 2]),
        {"lower": 0, "upper": 3, "start": [0, 0]},
        {"x2 lower bound": [1, 1], "x1 lower bound": [3 * np.e, 3 * np.e]},
    ),
}
FORMULAS = {
    "flat-limit": (
        "(x2 - 3)^2 - x1",
        {"constraints": "cosh(x1 - x2) <= 1", "upper": {"x1": 1}, "start": [0.5, 2]},
        {"x1 upper bound": [-5, -5]},
    ),
    "quartic-at-rest": (
        f"x2/{UNIT}*x3 + (x1 - 1)^4",
        {"lower": [-5, 0, 1], "upper": [3, 9 * UNIT, 5], "start": [0, UNIT, 2]},
        {"x2 lower bound": [5 / UNIT, 1 / UNIT]},
    ),
}


def test_prices_against_exact_ones(client, tmp_path):
    problems = {name: {"function": f} | table for name, (f, table, _) in FUNCTIONS.items()}
    problems |= {name: {"minimize": f} | table for name, (f, table, _) in FORMULAS.items()}
    results, wrong = studied(tmp_path, None, problem=problems, client=client), {}
    for name, (*_, exact) in (FUNCTIONS | FORMULAS).items():
        prices = results.prices().query("problem == @name").set_index("name")
        for limit, slopes in exact.items():
            if (found := prices.loc[limit, ["down", "up"]].tolist()) != pytest.approx(slopes, 5e-3):
                wrong[name, limit] = found
    assert not wrong


def test_a_multiplier_of_the_wrong_sign_makes_no_ridge_strict(tmp_path):
    """Any x2 will do. The least multipliers, 1/2 and -1/2, would bend the Lagrangian along it."""
    table = {"minimize": "x1", "constraints": ["x1 >= 0", "x2^2 >= x1"], "start": [0, 0]}
    assert studied(tmp_path, table).best()["optimality"].tolist() == ["not unique"]


@pytest.mark.parametrize(
    ("origin", "gap"), [(1, 1e-7), (2000, 0.01), (1e6, 1), (2000, 0), (1e6, 0)]
)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_slight_price_far_from_0(origin, gap, unit):
    def cost(x):
        return unit * (np.exp(x[0] - origin) - x[0] + (x[1] - 1) ** 2)

    tables = [
        {"function": lambda x: (cost(x), [], [x[0] - origin - gap])},
        {"function": cost, "lower": [origin + gap, -9]},
    ]
    prices = [examined(table, [origin + gap + 1e-3, 1.1]).up[0, 0] for table in tables]
    assert prices == pytest.approx([unit * np.expm1(gap)] * 2, rel=1e-2, abs=0)


def test_a_formulas_price_beside_a_timestamp():
    table = {"variables": 1, "minimize": "(x1 - 1.7e9)^2", "constraints": "x1 >= 1.7e9 + 1"}
    assert examined(table, [1.7e9 + 2]).up[0, 0] == pytest.approx(2)


def test_a_price_that_the_rounding_hides_is_not_stated_as_0():
    years = np.linspace(1980, 2020, 41)
    data = {"t": years, "y": ((years - 2000) / 20) ** 3 + np.sin(years) / 3}
    table = {"variables": 4, "data": data, "minimize": "sum((x1 + x2*t + x3*t^2 + x4*t^3 - y)^2)"}
    rest = np.polynomial.Polynomial.fit(years, data["y"] - 1e-4 * years**3, 2)
    exact = 2 * (rest(years) + 1e-4 * years**3 - data["y"]) @ (years - 2000) ** 3
    found = examined(table | {"upper": {"x4": 1e-4}}, [*rest.convert().coef, 1e-4])
    assert np.isnan(price := found.up[0, -1]) or price == pytest.approx(exact, rel=0.02)
