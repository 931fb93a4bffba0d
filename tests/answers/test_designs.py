"""Outputs, choices and sensitivities."""

import numpy as np
import pandas as pd
import pytest
from support import sobol, studied, write_model

import reachstudy

CAN = {"variables": ["r", "h"], "define": {"lid": "pi*r^2"}, "start": [3, 9], "lower": 0.1}
CAN |= {"minimize": "price*(2*lid + 2*pi*r*h)", "constraints": {"volume": "lid*h == V"}}
CAN |= {"parameters": {"V": [330, 500], "price": 2}, "outputs": ["lid"]}
MODEL = """
from math import pi
def can(x, V, price):
    r, h = x
    return price * 2 * pi * r * (r + h), [pi * r * r * h - V], [], {"lid": pi * r * r}
"""


@pytest.mark.parametrize("is_function", [False, True])
def test_outputs_and_sensitivities_are_the_closed_forms(client, tmp_path, is_function):
    table = {key: CAN[key] for key in ("variables", "start", "lower", "parameters")}
    table = table | {"function": f"{write_model(tmp_path, MODEL)}:can"} if is_function else CAN
    results = studied(tmp_path / "out", table, client=client)
    best, found = results.best(), results.sensitivities()
    assert best["lid"].tolist() == pytest.approx(np.pi * (best["V"] / 2 / np.pi) ** (2 / 3))
    expected = found["parameter"].map({"V": 2 / 3, "price": 1})
    assert (len(found), found["elasticity"].tolist()) == (4, pytest.approx(expected, rel=1e-5))


def test_a_sensitivity_with_two_sides_is_nan(tmp_path):
    table = {"minimize": "x1 + 2*x2", "constraints": "x1 + x2 == load", "lower": 0, "upper": 10}
    found = studied(tmp_path, table | {"parameters": {"load": [5, 10, 15]}, "start": 1})
    assert found.sensitivities()["slope"].tolist() == pytest.approx([1, np.nan, 2], nan_ok=True)


def test_the_winner_of_a_catalogue_keeps_its_label(cli, tmp_path):
    (tmp_path / "metals.csv").write_text("metal,price,most\n=tin,1,2\n<steel>,1.1,9\n")
    (tmp_path / "s.toml").write_text(
        'schemes = "guarded"\n[problem.can]\nvariables = ["r", "h"]\nstart = { r = 1, h = 9 }\n'
        'minimize = "price*2*pi*r*(r + h)"\nconstraints = ["pi*r^2*h == V", "r <= most"]\n'
        'lower = 0.1\ncases = "metals.csv"\nparameters = { V = [20, 500] }\nchoose = ["metal"]'
    )
    assert "<steel>" in cli("run", "s.toml").stdout
    results = reachstudy.load("results/s")
    assert results.best()[["V", "metal"]].to_numpy().tolist() == [[20, "=tin"], [500, "<steel>"]]
    assert len(results.best(every_case=True)) == 4
    cli("export", "results/s", "runs.csv")
    assert set(pd.read_csv("runs.csv")["metal"]) == {"'=tin", "<steel>"}
    cli("report", "results/s", "--out", "page")
    page = (tmp_path / "page/index.html").read_text()
    assert ("&lt;steel&gt;" in page, "<steel>" in page) == (True, False)


def test_bounds_by_name_and_starts_of_a_problems_own(tmp_path):
    table = {"variables": ["a", "b"], "minimize": "a^2 + b^2", "lower": {"b": 1}}
    problems = {"own": table | {"starts": sobol(3, 1, 2)}, "other": table}
    study = {"schemes": "guarded", "problem": problems, "starts": sobol(5, 3, 4)}
    results = reachstudy.run(study, tmp_path)
    assert results.runs().groupby("problem").size().to_dict() == {"own": 3, "other": 5}
    assert results.best()["b"].tolist() == [1, 1]
    with pytest.raises(reachstudy.InputError, match=r"lower.*'c'"):
        studied(tmp_path / "bad", table | {"lower": {"c": 0}, "start": 1})


@pytest.mark.parametrize("name", ["noise", "remarks", "optimality", "derivatives"])
def test_a_parameter_may_have_the_name_of_a_newer_column(tmp_path, name):
    table = {"minimize": f"(x1 - {name})^2", "parameters": {name: [1, 2]}, "start": [0]}
    results = studied(tmp_path, table)
    assert results.best()[name].tolist() == [1, 2]
    assert results.runs(wide=True, **{name: 2})["x1"].tolist() == pytest.approx([2])


def test_the_starter_design_fits_a_terminal(cli):
    cli("init", "--kind", "design")
    shown = cli("run", "study.toml").stdout
    assert "verified" in shown
    assert max(map(len, shown.splitlines())) <= 100


def test_a_function_has_no_slope_in_a_count_or_at_a_kink(client, tmp_path):
    source = "def f(x, n, a, b): return (x[0] - 1)**2 + sum(range(n)) + abs(a - 2) + (b - 3)**2"
    table = {"function": f"{write_model(tmp_path, source)}:f", "start": [0]}
    table["parameters"] = {"n": 3, "a": 2, "b": 3}
    found = studied(tmp_path / "out", table, client=client).sensitivities()
    slopes = found.set_index("parameter")["slope"][["n", "a", "b"]].tolist()
    assert slopes == pytest.approx([np.nan, np.nan, 0], abs=1e-9, nan_ok=True)


def slopes_of(folder, objective, parameters, client, is_function, **table):
    if is_function:
        source = "from numpy import exp, sin, maximum as max\n"
        source += f"def f(x, {', '.join(parameters)}):\n x1, = x\n return {objective}"
        table["function"] = f"{write_model(folder, source)}:f"
    else:
        table["minimize"] = objective
    table |= {"parameters": parameters, "start": [3]}
    found = studied(folder / "out", table, client=client).sensitivities()
    return found.set_index("parameter")["slope"][list(parameters)].to_numpy()


@pytest.mark.parametrize("is_function", [False, True])
@pytest.mark.parametrize("kink", ["", " + 9*abs(x1 - 2)"])
def test_a_slope_at_a_parameter_of_0_is_free_of_its_units(client, tmp_path, kink, is_function):
    objective = f"5 + (x1 - 2)**2 + sin(1e9*a)*x1 + (b/1e12)*x1 + exp(1e9*c) + d**4{kink}"
    slopes = slopes_of(tmp_path, objective, dict.fromkeys("abcd", 0.0), client, is_function)
    assert slopes * [1e-9, 1e12, 1e-9, 1] == pytest.approx([2, 2, 1, 0], rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("is_function", [False, True])
def test_a_kink_in_a_parameter_alone_has_no_slope(client, tmp_path, is_function):
    objective, given = "x1**2 + max(a, 2) + max(b, 2) + abs(c)", {"a": 2, "b": 1.9, "c": 0}
    given, lower = given | {"d": 1, "g": 0}, ["min(d, 1) + g/1e12"]
    slopes = slopes_of(tmp_path, objective, given, client, is_function, lower=lower)
    assert slopes * [1, 1, 1, 1, 1e12] == pytest.approx([np.nan, 0, np.nan, np.nan, 2], nan_ok=True)


def test_a_slope_stands_out_from_a_simulators_noise(client, tmp_path):
    objective = "float('%.8e' % ((x1 - 2)**2 + exp(a) + exp(b)/300))"
    slopes = slopes_of(tmp_path, objective, {"a": 1.5, "b": 0.7, "idle": 3}, client, True)
    assert slopes == pytest.approx([np.exp(1.5), np.exp(0.7) / 300, 0], rel=2e-3)
