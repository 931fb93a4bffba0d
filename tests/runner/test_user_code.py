import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from support import PAPER_MODEL, PATIENCE, plain_read, sobol, write_model

import reachstudy
from reachstudy import analysis
from reachstudy.methods.paper import PAPER_SCHEMES
from reachstudy.usercode.identity import from_object

PAPER_TABLE = {"sense": "maximize", "lower": 0, "start": [2, 2, 2]}
FRAGILE = """
import os, time

def f(x):
    if x[0] == 1:
        raise ValueError("no such reactor")
    if x[0] == 2:
        os._exit(1)
    if x[0] == 3:
        time.sleep(1000)
    if x[0] == 4:
        return 1j, [], []
    if x[0] > 900:
        time.sleep(0.02)
    return (x[0] + 7.03) ** 2, [], []
"""


def points(*values):
    return {"points": [[value] for value in values]}


@pytest.mark.parametrize("precision", [53, 28])
@pytest.mark.parametrize("scheme", [*PAPER_SCHEMES, "guarded", "scipy:SLSQP", "scipy:COBYQA"])
def test_a_function_equals_its_formula_and_sees_only_counted_points(scheme, precision):
    namespace, calls = {}, []
    exec(PAPER_MODEL, namespace)
    sys.modules["os"].reachstudy_calls = calls  # a library's attribute is shared, not copied

    def counted(x, model=namespace["paper"]):
        os.reachstudy_calls.append(x)
        return model(x)

    options = {"precision": precision, "max_cycles": 9, "max_evaluations": 4000}
    ours = reachstudy.solve(counted, scheme, **PAPER_TABLE, **options)
    del os.reachstudy_calls
    formula = reachstudy.solve("paper", scheme, derivatives="differences", **options)
    assert len(calls) == ours.evaluations
    assert ours.status == formula.status
    pd.testing.assert_frame_equal(
        *(r.trace.drop(columns="run_id") for r in (ours, formula)), check_exact=True
    )


def test_a_failure_costs_only_its_own_run(client, tmp_path):
    table = {"function": f"{write_model(tmp_path, FRAGILE)}:f", "start": [0]}
    study = {"problem": {"p": table}, "schemes": "powell", "time_limit": 0.5}
    results = reachstudy.run(
        study | {"starts": points(0, 1, 2, 3, 4, -5, 1000)}, tmp_path / "out", client
    )
    runs = results.runs().assign(start=lambda r: r["x0"].str[0]).set_index("start").sort_index()
    assert runs["status"].tolist() == [
        "converged",
        "converged",
        "error",
        "crashed",
        "timeout",
        "error",
        "timeout",
    ]
    assert runs["solved"].tolist() == [True, True] + [False] * 5
    assert runs["message"][1] == "ValueError: no such reactor"
    assert "exit code 1" in runs["message"][2]
    assert "real numbers" in runs["message"][4]
    assert analysis.extended_table(results)["cycles_q1"].tolist() == [1]  # not the killed runs' 0
    assert runs["evaluations"][1000] > 1  # a slow run, unlike a hung one, keeps what it did


def test_every_run_failing_is_exit_1_and_retry_reruns_only_failures(cli, scheduler, tmp_path):
    source = f"""
import os
def f(x):
    if x[0] > os.stat({str(tmp_path / "licence")!r}).st_size:
        raise OSError("licence server is down")
    return x[0] ** 2
"""
    write_model(tmp_path, source)
    (tmp_path / "s.toml").write_text(
        'schemes = "powell"\n[starts]\npoints = [[1], [2], [9]]\n'
        '[problem.p]\nfunction = "model.py:f"\nstart = [0]'
    )

    def run(limit, *flags, out="out"):
        (tmp_path / "licence").write_text("x" * limit)
        return cli("run", "s.toml", "--out", out, "--chunk-size", 3, *scheduler, *flags)

    result = run(0)
    assert result.exit_code == 1
    assert "3 runs ended as error" in result.stdout
    assert "licence server is down" in result.stdout
    assert "Computed 0 runs" in run(5).stdout
    assert "Computed 3 runs" in run(5, "--retry-failed").stdout
    assert "Computed 1 run " in run(99, "--retry-failed").stdout
    assert run(99, out="fresh").exit_code == 0
    for dataset in ("runs", "traces"):
        pd.testing.assert_frame_equal(plain_read("out", dataset), plain_read("fresh", dataset))


def test_source_and_local_imports_travel_and_are_the_problems_identity(client, tmp_path):
    (tmp_path / "parts").mkdir()
    write_model(tmp_path, "from .deep import CENTRE", "parts/__init__.py")
    deep = write_model(tmp_path, "CENTRE = 3", "parts/deep.py")
    model = write_model(
        tmp_path, "def f(x):\n    import parts\n    return (x[0] - parts.CENTRE) ** 2"
    )
    study = {"problem": {"p": {"function": f"{model}:f", "start": [0]}}, "schemes": "powell"}

    def take_the_files_away(stored, planned):
        if not stored:
            model.rename(tmp_path / "away"), deep.unlink()

    results = reachstudy.run(study, tmp_path / "out", client, progress=take_the_files_away)
    assert results.runs()["x"][0] == pytest.approx([3], abs=1e-5)
    (tmp_path / "away").rename(model), deep.write_text("CENTRE = 4")
    with pytest.raises(
        reachstudy.InputError, match=r"problem 'p' changed.*parts/deep.py.*new --out"
    ):
        reachstudy.run(study, tmp_path / "out", client)


@pytest.mark.slow
def test_a_few_slow_runs_use_every_worker(tmp_path):
    def slow(x, log=str(tmp_path)):
        import time
        from pathlib import Path

        Path(log, f"worker-{os.getppid()}").touch()
        time.sleep(0.01)
        return x[0] ** 2

    study = {"problem": {"p": {"function": slow, "start": [0]}}, "starts": sobol(40)}
    reachstudy.run(study | {"schemes": "powell", "max_evaluations": 5}, tmp_path / "out", workers=2)
    assert len(list(tmp_path.glob("worker-*"))) == 2


@pytest.mark.slow
def test_a_notebooks_function_is_the_same_in_a_new_session(tmp_path):
    """The script has no __main__ guard, and its class and line numbers are new each time."""
    write_model(tmp_path, "def square(v): return v * v", "helper.py")
    script = """
import reachstudy
from helper import square
class Target:
    centre = {centre}
    names = {{"a", "b", "c"}}
def model(x):
    return square(x[0] - Target.centre), [], []
study = {{"problem": {{"p": {{"function": model, "start": [0]}}}}, "schemes": "powell"}}
print(reachstudy.run(study, "out", progress=lambda *_: print("computing")).runs()["x"][0].round(3))
"""

    def session(text):
        write_model(tmp_path, text, "script.py")
        return subprocess.run(
            [sys.executable, "script.py"],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )

    assert session(script.format(centre=2)).stdout.endswith("computing\n[2.]\n")
    assert session("\n\n" + script.format(centre=2)).stdout == "[2.]\n"
    assert "problem 'p' changed" in session(script.format(centre=3)).stderr
    assert reachstudy.check(tmp_path / "out").verdict == "identical"


def test_a_closures_data_is_part_of_its_identity():
    def make(data):
        return lambda x: data @ x

    hashes = [from_object(make(np.array(data))).hashes for data in ([1, 2], [1, 2], [1, 3])]
    assert hashes[0] == hashes[1] != hashes[2]


def test_own_schemes_and_solvers_beside_the_rivals(client, tmp_path):
    own = write_model(
        tmp_path,
        """
import reachstudy

@reachstudy.Scheme
def tenfold(s):
    s.alpha = 10 * s.alpha

@reachstudy.Scheme
def broken(s):
    raise KeyError("oops")

def boastful(evaluate, x0, lower, upper):
    evaluate(x0), evaluate(x0)
    return x0

def greedy(evaluate, x0, lower, upper):
    while True:
        try:
            evaluate(x0 := x0 + 1e-3)
        except Exception:
            pass
""",
    )
    schemes = [f"{own}:{name}" for name in ("tenfold", "broken", "boastful", "greedy")]
    schemes += ["quadratic-penalty", "scipy:SLSQP", "scipy:COBYLA", "scipy:COBYQA"]
    study = {"problems": "paper", "schemes": schemes, "alpha0": [1, 2], "max_evaluations": 5000}
    runs = reachstudy.run(study, tmp_path / "out", client).runs()
    runs = {
        name.removeprefix("model.py:"): rows
        for name, rows in runs.sort_values("alpha0").groupby("scheme")
    }
    assert runs["tenfold"]["objective"].tolist() == runs["quadratic-penalty"]["objective"].tolist()
    assert runs["broken"]["message"].tolist() == ["KeyError: 'oops'"] * 2
    assert runs["boastful"][["status", "evaluations"]].to_numpy().tolist() == [["cycle_limit", 1]]
    assert runs["greedy"][["status", "evaluations"]].to_numpy().tolist() == [
        ["evaluation_limit", 5000]
    ]
    for name in schemes[-3:]:
        assert runs[name]["solved"].tolist() == [True]
        assert runs[name]["alpha0"].isna().all()


def test_a_rivals_count_is_the_points_that_scipy_tries():
    tried = set()

    def bowl(x):
        tried.add(tuple(x))
        return (x[0] - 1) * (x[0] - 1) + 3 * x[1] * x[1]

    theirs = minimize(
        bowl, [4.0, 4.0], method="SLSQP", bounds=[(-9, 9)] * 2, options={"ftol": 1e-8}
    )
    table = {"minimize": "(x1 - 1)^2 + 3*x2*x2", "lower": -9, "upper": 9, "start": [4, 4]}
    ours = reachstudy.solve(table, "scipy:SLSQP")
    assert (ours.x.tolist(), ours.evaluations) == (theirs.x.tolist(), len(tried))


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def g(x): pass", "defines no 'f'"),
        ("def f(:", "not valid Python"),
        ("import absent", "absent"),
        ("f = 3", "not a function"),
    ],
)
def test_a_model_that_cannot_load_is_bad_input(tmp_path, source, words):
    with pytest.raises(reachstudy.InputError, match=words):
        reachstudy.solve(f"{write_model(tmp_path, source)}:f", start=[1])
