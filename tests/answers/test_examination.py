"""The answer is right, or says that it is not."""

import re
import shutil

import numpy as np
import pytest
from scipy.optimize import linprog
from support import CASES, ROOT, case, sobol, studied, write_model

import reachstudy
from reachstudy import analysis
from reachstudy.problems.table import library
from reachstudy.report import write_report


def answer(name, folder, client=None):
    results = reachstudy.run(CASES / f"{name}.toml", folder, client)
    return results, results.best().iloc[0]


@pytest.mark.parametrize(
    ("name", "objective"),
    [("timestamps", 0.0485002), ("minor-peak", 0.2331685), ("yield-curve", 4.020684e-8)],
)
def test_a_fit_is_not_solved_a_percent_above_its_best(tmp_path, name, objective):
    results, best = answer(name, tmp_path)
    assert best.objective == pytest.approx(objective, 1e-5, 0)
    assert best.optimality == ("not unique" if name == "minor-peak" else "strict")  # peaks swap
    runs = results.runs()
    assert runs["solved"].any()
    assert runs["objective"][runs["solved"]].max() < 1.001 * objective


@pytest.mark.parametrize(
    ("name", "optimality", "words"),
    [
        ("endless-span", "unbounded", ["span", "5.32"]),
        ("lifetimes", "unbounded", ["shift"]),
        ("twin-parameters", "not unique", ["delay"]),
        ("ridge", "not unique", ["x1"]),
        ("pk", "not unique", ["ties"]),
        ("wide-box-infeasible", "infeasible", ["demand", "pipe"]),
    ],
)
def test_what_is_wrong_with_an_answer_is_named(tmp_path, name, optimality, words):
    results, best = answer(name, tmp_path)
    assert best.optimality == optimality
    assert [word for word in words if word not in best.remarks] == []
    if name == "ridge":
        assert len(analysis.optima(results)) == 1
    if name == "lifetimes":
        assert best.objective == pytest.approx(-118.08409)


def test_a_model_that_never_changes_solves_nothing(client, tmp_path):
    results, best = answer("always-fails", tmp_path, client)
    assert (best.optimality, results.runs()["solved"].any()) == ("unverified", False)
    assert "never changed" in best.remarks


def test_a_noisy_best_is_no_lucky_draw(client, tmp_path):
    _, best = answer("noisy-limit", tmp_path, client)
    assert (best.optimality, best.objective) == ("noisy", pytest.approx(10.627, rel=0.03))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("bound", [5, 1e6])
def test_no_verdict_depends_on_the_box_the_starts_or_the_units(tmp_path, unit, bound):
    table = {"minimize": f"x1 + {unit}*x2", "constraints": {"need": f"x1*x2 >= 4*{unit}"}}
    table |= {"lower": 0, "upper": [bound * unit, 5]}
    results = studied(tmp_path, table, starts={"kind": "sobol", "count": 4})
    best, judge = results.best().iloc[0], results.judge("p")
    assert (best.optimality, best.remarks, best.binding) == ("strict", "", "need")
    assert [best.x1 / unit, best.x2, best.price_need] == pytest.approx([2, 2, 0.5], rel=1e-9)
    assert judge.allowances[0, 0] / unit == pytest.approx(8e-5)
    assert 1e-6 < judge.allowed[0] / unit < 1e-4


def test_a_variable_that_nothing_depends_on(tmp_path):
    table = {"variables": ["used", "idle"], "minimize": "(used - 1)^2", "start": [3, 3]}
    best = studied(tmp_path, table).best().iloc[0]
    assert (best.optimality, "idle" in best.remarks) == ("not unique", True)


def test_the_best_is_better_than_runs_that_stopped_short(tmp_path):
    table = {"minimize": "100*(x2 - x1^2)^2 + (1 - x1)^2", "start": [-1.2, 1]}
    results = studied(tmp_path, table, schemes="powell", max_evaluations=30, starts=sobol(4, -2, 0))
    assert results.best().loc[0, ["x1", "x2"]].tolist() == pytest.approx([1, 1])
    assert not results.runs()["solved"].any()


def test_a_small_variable_is_not_at_its_bound(tmp_path):
    _, best = answer("gibbs", tmp_path)
    assert (best.C2H4, best.binding) == (pytest.approx(2.345e-7, rel=1e-3), "C, H, O")


def test_two_starts_give_no_chance_of_a_new_optimum(tmp_path):
    results, _ = answer("two-starts", tmp_path / "out")
    assert "new optimum" not in write_report(results, tmp_path / "report").read_text()


@pytest.mark.parametrize(
    ("name", "limit", "down", "up"),
    [
        ("dispatch", "demand", [13.2, 14, 30, 30, 45], [13.2, 30, 30, 45, 45]),
        ("vertex-price", "demand", [1], [2]),
        ("duplicate-limit", "daily", [0], [0.5]),
        ("sleeves", "budget", [-np.inf], [np.inf]),
    ],
)
def test_prices_have_two_sides(tmp_path, name, limit, down, up):
    results = reachstudy.run(case(name), tmp_path)
    prices = results.prices().query("name == @limit")
    assert [*prices["down"], *prices["up"]] == pytest.approx([*down, *up], abs=1e-7)
    expected = np.where(np.equal(down, up), up, np.nan)
    assert results.best()[f"price_{limit}"].tolist() == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("is_function", [False, True])
@pytest.mark.parametrize(
    ("cost", "unit", "down", "up"),
    [
        *(("5*a**0.6 + (a + b - 1)**2 + b", unit, 0, np.inf) for unit in (1e-9, 1, 1e9)),
        ("3*a + b + (a + b - 1)**0.5", 1, 2, 2),  # here b can make room
    ],
)
def test_the_price_of_a_bound_at_a_roots_edge(tmp_path, cost, down, up, is_function, unit):
    cost = re.sub("[ab]", rf"(\g<0>/{unit})", cost)
    table = {"variables": ["a", "b"], "lower": {"a": 0}, "start": [0.01 * unit, 2 * unit]}
    if is_function:
        model = write_model(tmp_path, f"def cost(x):\n    a, b = x\n    return {cost}\n")
    table |= {"function": f"{model}:cost", "compile": False} if is_function else {"minimize": cost}
    prices = studied(tmp_path / "out", table).prices()
    assert (prices.loc[0, ["down", "up"]] * unit).tolist() == pytest.approx([down, up], 1e-2)


@pytest.mark.parametrize("limit", ["(x1 - x2)^3 == 0", "cosh(x1 - x2) <= 1"])
def test_a_limit_whose_gradient_vanishes_is_given_no_finite_price(tmp_path, limit):
    """To relax it by t gains a root of t."""
    table = {"minimize": "(x1 - 1)^2 + (x2 - 3)^2", "constraints": limit, "start": [0.5, 2.5]}
    results = studied(tmp_path, table)
    assert results.best()["objective"].tolist() == pytest.approx([2], 1e-4)
    assert not np.isfinite(results.prices().loc[0, ["down", "up"]].astype(float)).any()


@pytest.mark.parametrize("seed", range(8))
def test_degenerate_linear_programs_against_solving_them_again(tmp_path, seed):
    random = np.random.default_rng(seed)
    rows, corner = random.integers(-2, 4, (6, 3)), random.integers(1, 4, 3)
    rows[:3] += 7 * np.eye(3, dtype=int)
    rows[~rows.any(axis=1)] = 1
    costs, sides = [1, 2, 1, *random.integers(0, 2, 3)] @ rows, rows @ corner  # all six bind
    units, scales = 10.0 ** random.integers(-6, 7, 3), 10.0 ** random.integers(-6, 7, 6)

    def formula(row):
        return " + ".join(f"({a})*x{k + 1}/{units[k]}" for k, a in enumerate(row))

    def cost(shift):
        found = linprog(costs, -rows, -(sides + shift), bounds=(None, None))
        return found.fun if found.success else np.inf

    limits = {f"c{v}": f"{s}*({formula(rows[v])}) >= {s * sides[v]}" for v, s in enumerate(scales)}
    table = {"minimize": formula(costs), "constraints": limits, "start": (5 * units).tolist()}
    prices = studied(tmp_path, table).prices()
    for side, step in (("down", -1e-3), ("up", 1e-3)):
        expected = [(cost(step * row) - cost(0)) / step for row in np.eye(6)]
        assert (prices[side] * scales).tolist() == pytest.approx(expected, abs=1e-6)


def test_an_old_folder_of_formulas_is_verified_at_once_and_left_alone(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-2", tmp_path / "old")
    assert reachstudy.load(folder).best()["optimality"].eq("strict").all()
    assert not (folder / "answers").exists()


def test_an_interrupted_examination_is_taken_up_again(client, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = write_model(tmp_path, "def f(x): return (x[0] - 2) ** 2 + 1")
    table, keys = {"function": f"{model}:f", "start": [0]}, {"client": client, "schemes": "powell"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("reachstudy.runner.sweep.examine_on_workers", interrupt)
        studied(tmp_path / "out", table, **keys)
    before = reachstudy.load(tmp_path / "out")
    assert before.best()["optimality"].tolist() == ["unverified"]
    after = studied(tmp_path / "out", table, **keys)
    assert after.best()["optimality"].tolist() == ["strict"]
    assert after.contents.parts == before.contents.parts


@pytest.mark.parametrize("name", ["hs7", "hs10", "hs27", "hs39", "hs43"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_variable_that_is_0_at_the_optimum_gets_no_warning(tmp_path, name, unit):
    def scaled(formula):
        return re.sub(r"x\d", rf"(\g<0>/{unit})", formula)

    given = library()[name]
    table = {"minimize": scaled(given["minimize"]), "start": np.multiply(given["start"], unit)}
    table["constraints"] = list(map(scaled, given["constraints"]))
    best = studied(tmp_path, table).best().iloc[0]
    assert (best.optimality, best.remarks, best.share) == ("strict", "", 1)
    assert best.objective == pytest.approx(given["optimum"])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_objective_that_is_0_to_rounding_through_a_chain_of_variables(tmp_path, unit):
    table = {"variables": ["named", "worst", "u"], "minimize": "named", "define": {"r": "u^3 - 5"}}
    table["constraints"] = ["named == worst", f"r <= worst/{unit}", f"-r <= worst/{unit}"]
    results = studied(tmp_path, table, starts=sobol(8, [0, 0, 1], [unit, unit, 3]))
    best = results.best().iloc[0]
    assert (best.optimality, best.share, best.u) == ("strict", 1, pytest.approx(5 ** (1 / 3)))


@pytest.mark.parametrize("is_function", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_price_that_differs_between_tied_optima_has_two_sides(tmp_path, is_function, unit):
    """With no flow, any heat will do. A flow that is forced either way takes the best."""
    cost = f"(x1 - 2)**2 + x2/{unit}*x3"
    table = {"lower": [-9, 0, 1], "upper": [9, 1e6 * unit, 5], "start": [1, unit, 4]}
    if is_function:
        model = write_model(tmp_path, f"def cost(x):\n    x1, x2, x3 = x\n    return {cost}\n")
    table |= {"function": f"{model}:cost", "compile": False} if is_function else {"minimize": cost}
    results = studied(tmp_path / "out", table)
    row = results.prices().set_index("name").loc["x2 lower bound"]
    assert [row.down * unit, row.up * unit] == pytest.approx([5, 1], 1e-2)


def test_a_slope_in_a_parameter_is_not_that_of_one_tied_optimum(tmp_path):
    table = {"minimize": "c*(x1 - 2)^2 + c + x2*x3", "constraints": {"flow": "x2 >= least"}}
    table |= {"lower": {"x3": 1}, "upper": {"x3": 5}, "parameters": {"least": 0, "c": 3}}
    results = studied(tmp_path, table | {"start": [1, 0.1, 4]})
    slopes = results.sensitivities().set_index("parameter")["slope"]
    assert [slopes["least"], slopes["c"]] == pytest.approx([np.nan, 1], nan_ok=True)
    assert np.isnan(results.best()["price_flow"][0])


@pytest.mark.parametrize("stiff", ["1e9*(x3 - 1)^2", "1e9*x3"])
def test_a_stiff_term_does_not_make_a_worse_optimum_solved(tmp_path, stiff):
    table = {"minimize": f"{stiff} - x1^2 + x2", "lower": [-1, 1, 1 - ("^" in stiff)], "upper": 3}
    starts = {"kind": "points", "points": [[-0.5, 2, 2], [0.5, 2, 2]]}
    runs = studied(tmp_path, table | {"variables": 3}, starts=starts).runs(wide=True)
    assert dict(zip(runs["x1"], runs["solved"], strict=True)) == {-1: False, 3: True}


def test_an_optimum_of_0_on_a_bound_takes_no_size_from_rounding(tmp_path):
    table = {"minimize": "x2 + 1e-5*(x2 - x1)^2", "lower": {"x2": 0}, "start": [10, 1]}
    assert studied(tmp_path, table | {"optimum": 0}).runs()["solved"].tolist() == [True]


def test_a_stiff_term_hides_no_price(tmp_path):
    table = {"minimize": "1e9*(x3 - 1)^2 + 3*x1 + x2/1000 + x1*x2", "lower": 0, "start": [1, 1, 2]}
    prices = studied(tmp_path, table).prices()
    assert prices["up"].tolist() == pytest.approx([3, 0.001, 0])


def test_an_idle_variable_is_told_beside_a_limit_that_is_far_off(tmp_path):
    table = {"minimize": "(x1 - 20)^2", "constraints": "exp(x1) + x2^2 >= 1"}
    best = studied(tmp_path, table | {"lower": 0, "upper": 30, "start": [19, 0.5]}).best()
    assert best["optimality"].tolist() == ["not unique"]


@pytest.mark.parametrize(
    "returned",
    ["a/b + b + (a - 2)**2", "a + b, [], [a*b - 2, 9 - a]", "a + b + c/9, [a*b - 2, c - 3*a], []"],
)
def test_a_function_is_not_tried_near_0_where_halving_shows_a_size(client, tmp_path, returned):
    """An ODE with a time constant near 0 is so stiff that its solver never ends."""
    source = "def f(x):\n a, b, c = *x, *[1]*(3 - len(x))\n"
    source += (
        f" if min(x) < 0.1: open({str(tmp_path / 'stiff')!r}, 'w').close()\n return {returned}"
    )
    table = {"function": f"{write_model(tmp_path, source)}:f", "lower": 0}
    table["start"] = [1.5, 1.3, 4.4][: 2 + ("c" in returned)]
    assert studied(tmp_path / "out", table, client=client).best()["optimality"][0] == "strict"
    assert not (tmp_path / "stiff").exists()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_ridge_of_a_python_function_is_not_strict(client, tmp_path, unit):
    times = np.linspace(0.25, 5, 20)

    def residuals(x):
        return x[0] / unit * x[1] * times + x[2] - 3 * np.exp(-times / 2)

    problems = {
        "fit": {"function": residuals, "residuals": True},
        "sum": {"function": lambda x: np.square(residuals(x)).sum()},
    }
    problems = {name: table | {"start": [2 * unit, 0.7, 1.5]} for name, table in problems.items()}
    results = studied(tmp_path, None, problem=problems, client=client)
    for name in problems:
        answer = results.answers(name)
        assert answer.optimality[0] == "not unique", name
        assert answer.is_loose[0].tolist() == [True, True, False], name
