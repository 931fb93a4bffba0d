"""Parameters, data, and the best design."""

import json
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from jupyter_client.manager import start_new_kernel
from scipy.optimize import curve_fit
from support import PATIENCE, ROOT, sobol

import reachstudy
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study
from reachstudy.study.tables.columns import Needs
from reachstudy.study.tables.reader import read_table

CAN = {"variables": ["r", "h"], "minimize": "2*pi*r*h + 2*lid", "define": {"lid": "pi*r^2"}}


def batch_of(table, **study):
    (backlog,) = plan(load_study({"problem": {"p": table}, "schemes": "powell", **study}))
    return backlog.block.batch(range(backlog.left))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("is_function", [False, True])
def test_designs_and_prices_are_the_closed_forms(client, tmp_path, unit, is_function):
    def can(x, V):
        return 2 * np.pi * x[0] * (x[0] + x[1]), [np.pi * x[0] ** 2 * x[1] - V], []

    table = (
        {"variables": ["r", "h"], "function": can}
        if is_function
        else CAN | {"constraints": {"1": "lid*h == V"}}
    )
    table |= {
        "lower": "V^(1/3)/100",
        "start": ["V^(1/3)", "V^(1/3)"],
        "optimum": "3*(2*pi*V^2)^(1/3)",
    }
    volumes = unit * np.array([200, 1000.0])
    results = reachstudy.run(
        {"problem": {"p": table | {"parameters": {"V": volumes}}}, "schemes": "guarded"},
        tmp_path,
        client,
    )
    best, radius = results.best(), (volumes / 2 / np.pi) ** (1 / 3)
    assert (
        pytest.approx(np.array([volumes, radius, 2 * radius, 2 / radius]), rel=1e-4, abs=0)
        == best[["V", "r", "h", "price_1"]].to_numpy().T
    )
    assert results.runs()["solved"].all()
    assert results.runs(V=volumes[0], wide=True)["r"][0] == pytest.approx(best["r"][0], rel=1e-9)


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
@pytest.mark.parametrize(
    ("form", "name"), [("x1 >= p", "c"), ("-x1 <= -p", "c"), ("p <= x1 <= 9", "c_lower")]
)
def test_a_price_is_the_slope_in_the_right_side(client, tmp_path, sense, form, name):
    sign = 1 if sense == "minimize" else -1
    table = {
        sense: f"{sign}*x1^2",
        "constraints": {"c": form},
        "start": [5],
        "parameters": {"p": [-1, 2, 99]},
        "upper": 50,
    }
    best = reachstudy.run({"problem": {"p": table}, "schemes": "guarded"}, tmp_path, client).best()
    expected = [0, sign * (-4 if form[0] == "-" else 4), np.nan]
    assert best[f"price_{name}"].tolist() == pytest.approx(expected, nan_ok=True, rel=1e-6)
    assert best["binding"].tolist() == ["", name, ""]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_prices_on_kinks(client, tmp_path, unit):
    # x = (3, 2.5) shrunk by t each, with t = (5.5 - budget)/2, until x2 is 0 at a budget of 0.5.
    ball = {
        "minimize": f"{unit}*((x1 - 3)^2 + (x2 - 2.5)^2 + (x3 - 0.2)^2)",
        "constraints": {"c": "sum(abs(x)) <= p"},
        "parameters": {"p": [0.25, 1]},
    }
    # The dearer rate starts at a demand of 10, so there the price has two values.
    tariff = {
        "minimize": f"{unit}*(max(2*x1, 5*x1 - 30) + abs(x2) + abs(x3))",
        "constraints": {"c": "x1 == p"},
        "parameters": {"p": [5, 10, 15]},
    }
    problems = {"ball": ball | {"start": [1, 1, 1]}, "tariff": tariff | {"start": [1, 1, 1]}}
    best = reachstudy.run({"problem": problems, "schemes": "guarded"}, tmp_path, client).best()
    expected = [-5.5, -4.5, 2, np.nan, 5]
    assert (best["price_c"] / unit).tolist() == pytest.approx(expected, nan_ok=True, rel=1e-4)


def test_a_narrow_valley_is_not_taken_for_a_kink(client, tmp_path):
    def valley(x, p):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [], [p - x @ x]

    table = {"function": valley, "variables": 2, "parameters": {"p": [0.999, 1, 1.001]}}
    study = {"problem": {"p": table}, "schemes": "guarded", "starts": sobol(8, -2, 2)}
    best = reachstudy.run(study, tmp_path, client).best()
    slope = (best["objective"][2] - best["objective"][0]) / 0.002
    assert best["price_1"][1] == pytest.approx(-slope, rel=1e-3)  # a unit more in `>= 0`


def test_adding_values_computes_only_the_new_runs(cli, scheduler, tmp_path):
    study = tmp_path / "s.toml"
    study.write_text((ROOT / "studies/can.toml").read_text())
    assert "the best design in 9 cases" in cli("run", study, *scheduler).stdout
    study.write_text(study.read_text().replace("count = 9", "count = 17"))
    assert "Computed 128 runs" in cli("run", study, *scheduler).stdout
    assert len(json.loads(cli("best", "results/s", "--json").stdout)) == 17
    assert cli("check", "results/s", *scheduler).exit_code == 0


def test_the_ready_fit_is_scipys_and_its_data_are_identity(client, tmp_path):
    study, data = (
        shutil.copy(ROOT / f"studies/decay.{kind}", tmp_path) for kind in ("toml", "csv")
    )
    expected, _ = curve_fit(
        lambda t, a, k, c: a * np.exp(-k * t) + c, *pd.read_csv(data).to_numpy().T
    )
    reachstudy.run(study, tmp_path / "out", client)
    (tmp_path / "decay.csv").write_text("t,y\n0,1\n1,2\n")
    with pytest.raises(reachstudy.InputError, match=r"changed.*decay\.csv"):
        reachstudy.run(study, tmp_path / "out", client)
    assert reachstudy.load(tmp_path / "out").best()[["a", "k", "floor"]].iloc[
        0
    ].tolist() == pytest.approx(expected, rel=1e-4)
    assert reachstudy.check(tmp_path / "out", 8, client=client).verdict == "identical"


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sum(t*x1) + mean(y) + prod(t + x2)", 12 + 5 + 120),
        ("dot(t, y*x1) + norm(x) + max(y - x1) + min(x)", 64 + 13**0.5 + 4 + 2),
        ("sum(where(t < x1, y, 0)) + where(1 < x1 <= 2, 10, 20) + where(x1 != 2, 1, 0)", 14),
        ("xlogy(x1 - 2, 0) + xlogy(x1, x2) + sum(max(t - x1, 0))", 2 * np.log(3) + 1),
    ],
)
def test_vectors(formula, expected):
    table = {"minimize": formula, "data": {"t": [1, 2, 3], "y": [4, 5, 6]}, "start": [2, 3]}
    assert reachstudy.solve(table, "powell", max_evaluations=1).objective == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"define": {"a": "b", "b": "a + 1"}}, "in a circle"),
        ({"define": {"r": "1"}}, "both a variable and a definition"),
        ({"parameters": {"h": 1}}, "both a variable and a parameter"),
        ({"parameters": {"objective": 1}}, "column of the results"),
        ({"parameters": {"p": {"normal": [0, 1]}}}, "samples"),
        ({"parameters": {"p": [1, 9]}, "lower": "p", "upper": 5}, "for p = 9, lower is above"),
        ({"data": {"t": [1, 2, 3]}, "minimize": "sum(t*x)"}, "vectors of 2 and 3"),
        ({"data": {"t": [1, 2]}, "minimize": "t*r"}, "put sum"),
        ({"data": {"t": list(range(501))}, "constraints": "t <= r"}, "limit is 500"),
        ({"lower": "h"}, "depends on a variable"),
    ],
)
def test_bad_tables(table, words):
    with pytest.raises(reachstudy.InputError, match=words):
        batch_of(CAN | {"start": [1, 1]} | table)


def test_drawn_values_ranges_and_log_starts():
    def drawn(samples):
        return batch_of(
            CAN
            | {
                "start": [1, 1],
                "samples": samples,
                "parameters": {"a": {"normal": [5, 2]}, "b": {"uniform": [0, 1]}},
            }
        ).parameters

    assert (drawn(5000)[:, :10] == drawn(10)).all()
    assert [*drawn(5000).mean(axis=1), drawn(5000)[0].std()] == pytest.approx([5, 0.5, 2], rel=0.03)
    assert batch_of(CAN | {"start": [1, 1]}, step={"linear": [0.1, 0.4], "count": 4}).settings[
        "step"
    ].tolist() == [0.1, 0.2, 0.3, 0.4]
    starts = {"kind": "grid", "count": [3, 1], "lower": 1e-9, "upper": 1e9, "scale": "log"}
    assert batch_of(CAN, starts=starts).x0[0] == pytest.approx([1e-9, 1, 1e9], abs=0)


@pytest.mark.parametrize(
    "data",
    [
        b"name,r,h\nDesign A,3,10\nDesign B,4,12.5\nTotal,7,22.5\n",
        "Größe;r (cm);h [cm]\nGroße;3;10\nKleine;4;12,5\n".encode("cp1252"),
        "Имя;r, см;h\nПервый;3;10\nВторой;4;12,5\nИтого;7;22,5\n".encode("cp1251"),
        "xlsx",
    ],
)
@pytest.mark.parametrize("wanted", [("r", "h"), None])
def test_tables_as_people_save_them(tmp_path, data, wanted):
    if data == "xlsx":
        pd.DataFrame({"name": ["A", "B"], "r (cm)": [3, 4], "h": [10, 12.5]}).to_excel(
            tmp_path / "t.xlsx", index=False
        )
    else:
        (tmp_path / "t.xlsx").write_bytes(data)
    columns = read_table(tmp_path / "t.xlsx", wanted)
    assert [columns["r"].tolist(), columns["h"].tolist()] == [[3, 4], [10, 12.5]]


@pytest.mark.parametrize("head", ["t,y\ns,V", "t （s）,y （V）", "Run 7,today\nt,y"])
def test_the_header_is_the_row_that_the_formulas_name(tmp_path, head):
    (tmp_path / "t.csv").write_text(f"{head}\n1,2\n3,4\n")
    assert read_table(tmp_path / "t.csv", needs=Needs("sum(y - a*t)"))["y"].tolist() == [2, 4]


def test_a_parameter_with_units_in_its_cells_is_no_label(tmp_path):
    (tmp_path / "c.csv").write_text("n,mass\n1,2 kg\n")
    with pytest.raises(reachstudy.InputError, match="line 2: '2 kg' is not a plain number"):
        batch_of({"minimize": "mass*x1^2", "start": [1], "cases": str(tmp_path / "c.csv")})


def test_export_keeps_ids_and_text(cli, client, tmp_path, monkeypatch):
    table = {
        "function": lambda x, n: x[0] ** 2 + len(range(n)),
        "variables": ["=1+1"],
        "cases": {"n": [1, 2]},
    }
    runs = reachstudy.run(
        {"problem": {"=A1": table}, "schemes": "powell", "starts": sobol(2)}, "out", client
    ).runs()
    assert cli("export", "out", "r.csv").exit_code == cli("export", "out", "r.xlsx").exit_code == 0
    text = pd.read_csv("r.csv")
    assert (text["run_id"][0], text["problem"][0], "'=1+1" in text) == (
        f"'{runs['run_id'][0]}",
        "'=A1",
        True,
    )
    sheet = openpyxl.load_workbook("r.xlsx").active
    assert [(c.value, c.data_type) for c in sheet[2][:2]] == [
        (str(runs["run_id"][0]), "s"),
        ("=A1", "s"),
    ]
    monkeypatch.setattr("reachstudy.report.spreadsheet._MOST_ROWS", 3)
    assert "rows of a spreadsheet" in cli("export", "out", "r.xlsx").stderr


def test_a_notebook_shows_progress_and_a_summary(client, tmp_path):
    manager, kernel = start_new_kernel(cwd=str(tmp_path))
    shown = []
    try:
        study, address = str(ROOT / "studies/can.toml"), client.scheduler.address
        call = f"reachstudy.run({study!r}, 'out', scheduler={address!r})"
        kernel.execute_interactive(
            f"import reachstudy; {call}",
            output_hook=lambda m: shown.append(m["content"].get("data", {}).get("text/html", "")),
            timeout=PATIENCE,
        )
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
    assert '<progress value="144" max="144">' in "".join(shown)
    assert "price_volume" in "".join(shown)
