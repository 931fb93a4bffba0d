"""`compile` and `vectorized`."""

import math
from contextlib import suppress
from math import exp

import numpy as np
import pandas as pd
import pytest
import scipy.special
from support import sobol, studied, write_model

import reachstudy
from reachstudy.compiler.evaluator import FormulaEvaluator
from reachstudy.problems.calling import unpack
from reachstudy.service.studies import Lister
from reachstudy.study.study import load_study

T = np.linspace(0, 1, 300)
A = np.random.default_rng(0).normal(size=(200, 3))


def helper(v):
    return exp(v) + math.log(1 + v * v, 2) + math.hypot(v, 2, 3)


def filled(x):
    out = np.zeros(3)
    for k in range(3):
        out[k] = float(x[k]) ** 2
    out[1:] += np.asarray(x[:2], dtype=float)
    return out.sum(), out[:1] - 1, np.array([x[0], 2.0]).astype(float)


def importing(x):
    import math as m

    return m.sin(x[0]) + sum(v**2 for v in x) + math.fsum(x) + math.prod(x)


@pytest.mark.parametrize(
    "function",
    [
        filled,
        importing,
        lambda x: scipy.special.logsumexp(500 * x) + scipy.special.logsumexp([x[0], 1.0]),
        lambda x: (
            np.interp(x, [0.5, 1, 2], [3, -1, 4]).sum() + np.interp(x[0], [1, 2], [0, 1], 7, 9)
        ),
        lambda x: np.clip(x[0], 0.8, 1.4) + np.clip(x[1], None, 1) + np.sum(x[2]) + np.mean(x[0]),
        lambda x: np.interp([0.5, 1.5], [0, 1, 2], x).sum(),
        lambda x: helper(x[0]) + min(x) + max(x[1], 1.2, x[2]) + abs(x[0] - 1),
        lambda x: np.mean((x[0] * np.exp(-x[1] * T) - np.sin(T)) ** 2) + 0.1 * x @ x,
        lambda x: np.linalg.norm(A @ x - 1) + np.abs(A.dot(x)).max() + (x @ A.T).mean(),
        lambda x: np.where(x > 1.1, x**2, np.sqrt(x)).sum() + np.where(x[0] < 1, x[1], 3),
        lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2) + np.diff(x).prod() + np.cumsum(x)[-1],
        lambda x: (
            np.clip(x, 0.8, 1.4).sum() + np.maximum(0, 1 - x).sum() + np.std(x) + np.polyval(x, 0.5)
        ),
        lambda x: (
            np.sum(np.log([x[0], x[1]]))
            + np.concatenate([x, [1.0]]) @ np.arange(4)
            + np.outer(x, x).trace()
        ),
        lambda x: (
            np.sum((T > 0.5) * x[0] + ((x[1] > 1) & (x[2] < 2)))
            + np.dot(x, x)
            + np.max([x[0], x[1]])
        ),
    ],
)
def test_the_machine_code_equals_the_function(function):
    (problem,) = load_study(
        {
            "problem": {
                "p": {"function": function, "compile": True, "start": [1, 1, 1], "lower": 0.1}
            }
        }
    ).problems
    assert len(problem.graph.nodes) < 200  # long sums are loops
    at = FormulaEvaluator(problem, np.empty((0, 1))).at(0)
    for x in np.random.default_rng(1).uniform(0.2, 2.5, (10, 3)):
        f0, *constraints = at(x)
        assert [-f0, *constraints] == pytest.approx(unpack(function(x))[0], rel=1e-12)
    assert (exp, np.__name__, "float" in globals()) == (math.exp, "numpy", False)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("if x[0] > 5: return 0", "line 5: .*branches"),
        ("y = np.random.normal()", "line 5: .*random"),
        ("y = x[x > 0]", "line 5: .*np.where"),
        ("y = G.normal()", "line 5: .*random"),
        ("y = np.linalg.solve(np.eye(1) * x[0], x)", "line 5: "),
        ("y = brentq(lambda v: v - x[0], -9, 9)", "line 5: "),
        ("S.append(1); x = x + len(S)", "line 4: .*keeps a state"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_place(tmp_path, body, words):
    head = "import numpy as np\nfrom scipy.optimize import brentq\n"
    head += "G, S = np.random.default_rng(), []\n"
    model = write_model(tmp_path, f"{head}def f(x):\n    {body}\n    return x @ x")
    with pytest.raises(reachstudy.InputError, match=f"model.py, {words}"):
        reachstudy.solve(f"{model}:f", start=[1], compile=True)


MODEL = """
import numpy as np
T = np.arange(100) / 100
def f(x, cap):
    return (x[0] - 2) * (x[0] - 2) + x[1] * x[1] * x[1] * x[1], [x[0] - 3 * x[1]], [cap - x[0]]
def fit(x, cap):
    return np.sum((x[0] * T + x[1] - 2 * T) ** 2), [], [cap - x[0]]
"""


def test_a_compiled_function_is_stored_swept_and_checked(client, tmp_path):
    model = write_model(tmp_path, MODEL)
    table = {
        "function": f"{model}:fit",
        "compile": True,
        "start": [0, 0],
        "parameters": {"cap": [1, 3]},
    }
    reachstudy.run({"problem": {"p": table}, "schemes": "guarded"}, tmp_path / "out", client)
    assert reachstudy.check(tmp_path / "out", client=client).verdict == "identical"
    model.write_text(MODEL.replace("2 * T", "2.5 * T"))
    assert reachstudy.check(tmp_path / "out", client=client).verdict == "drifted"
    model.unlink()
    assert reachstudy.load(tmp_path / "out").best()["x1"].tolist() == pytest.approx([1, 2])


def test_a_compiled_functions_edited_data_file_is_named(client, tmp_path):
    (level := tmp_path / "level.txt").write_text("3")
    source = f"LEVEL = float(open({str(level)!r}).read())\ndef f(x): return (x[0] - LEVEL) ** 2"
    table = {"function": f"{write_model(tmp_path, source)}:f", "compile": True, "start": [0]}
    reachstudy.run(study := {"problem": {"p": table}}, tmp_path / "out", client)
    level.write_text("4")
    with pytest.raises(reachstudy.InputError, match=r"level\.txt"):
        reachstudy.run(study, tmp_path / "out", client)
    assert "level.txt" in str(reachstudy.check(tmp_path / "out", client=client))


def test_a_vectorized_function_makes_the_same_runs(client, tmp_path):
    def runs(name, **extra):
        table = {
            "function": f"{write_model(tmp_path, MODEL)}:f",
            "variables": 2,
            "parameters": {"cap": [1, 3]},
        }
        study = {
            "problem": {"p": table | extra},
            "schemes": ["powell", "guarded", "scipy:SLSQP"],
            "starts": sobol(6),
        }
        found = reachstudy.run(study, tmp_path / name, client).runs(wide=True)
        return found.drop(columns="run_id").sort_values(
            ["scheme", "cap", "start_id"], ignore_index=True
        )

    pd.testing.assert_frame_equal(runs("plain"), runs("columns", vectorized=True), check_exact=True)


UNARY = [
    *("abs({})", "np.sqrt({})", "np.log({})", "np.nan_to_num({})", "np.sign({})", "-{}"),
    *("np.floor({})", "round({})", "int({})", "np.array([{}], dtype=int)[0]", "math.exp({})"),
]
BINARY = [
    *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "//", "%")),
    *(f"{name}({{}}, {{}})" for name in ("max", "min", "np.maximum", "np.fmin", "np.hypot")),
    *(f"(({{}} > 0) {sign} ({{}} < 1))" for sign in "+&|^*"),
    *("np.sum([{} > 0, {} > 0])", "np.where({} > 0.5, {}, 2)", "np.max([{}, {}])"),
]


def generated(random, depth):
    if not depth:
        return random.choice(["x[0]", "x[1]", "x[1]", "0.7"])
    form = random.choice([*UNARY, *BINARY])
    return form.format(*(generated(random, random.integers(depth)) for _ in range(form.count("{"))))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_a_generated_model_is_compiled_right_or_refused(monkeypatch):
    """The checks against the function are switched off, so that the tracer alone must be right."""
    monkeypatch.setattr("reachstudy.problems.compiled.check_at", lambda *_, **__: None)
    random, compiled = np.random.default_rng(0), 0
    for _ in range(150):
        text = f"lambda x: 1.0 * {generated(random, 4)}"
        table = {"function": (function := eval(text)), "compile": True, "start": [0.6, 1.3]}
        try:
            (problem,) = load_study({"problem": {"p": table}}).problems
        except reachstudy.InputError:
            continue
        at, compiled = FormulaEvaluator(problem, np.empty((0, 1))).at(0), compiled + 1
        for x in np.vstack([random.uniform(-3, 3, (12, 2)), random.integers(-2, 3, (6, 2))]):
            with suppress(ArithmeticError, ValueError):
                expected = function(x)
                assert -at(x)[0] == pytest.approx(expected, 1e-12, nan_ok=True), (text, x)
    assert compiled > 75


def test_an_except_branch_is_not_dropped():
    def model(x):
        try:
            return x[0] - math.log(x[0])
        except ValueError:
            return 1e3

    with pytest.raises(reachstudy.InputError, match="except"):
        reachstudy.solve(model, start=[2], compile=True)


def test_a_mismatch_at_the_best_stops_the_sweep(tmp_path):
    def model(x):
        is_real = type(x[0]) is np.float64
        return (x[0] - 2) ** 2 + (is_real and abs(x[0] - 2) < 1e-4)

    with pytest.raises(reachstudy.ReachstudyError, match="x1 = 2"):
        studied(tmp_path, {"function": model, "compile": True, "start": [0]})
    (listed,) = Lister(tmp_path.parent).brief(
        "study", next(tmp_path.rglob("manifest.json")).parent
    )["best"]
    assert "unverified, since the compiled function differs" in listed


def test_an_installed_package_is_traced(tmp_path, monkeypatch):
    (site := tmp_path / "site-packages").mkdir()
    write_model(site, "from math import exp\ndef rate(t): return exp(float(t)) - 2*t", "rates.py")
    monkeypatch.syspath_prepend(site)
    model = write_model(tmp_path, "import rates\ndef f(x): return rates.rate(x[0])")
    assert reachstudy.solve(f"{model}:f", start=[0], compile=True).x == pytest.approx(math.log(2))
