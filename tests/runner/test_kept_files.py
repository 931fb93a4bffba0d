"""Whatever a model writes is kept, and its folder gives the right numbers."""

import sqlite3
import time
from contextlib import closing

import pytest
from support import sobol, studied, write_model

import reachstudy
from reachstudy.usercode import workspace

QUICK = {"schemes": "powell", "starts": sobol(6), "max_evaluations": 5}


@pytest.fixture
def run(client, tmp_path, monkeypatch):
    (home := tmp_path / "study").mkdir()
    monkeypatch.chdir(home)

    def run(source, keys=QUICK, **table):
        table |= {"function": f"{write_model(home, source)}:f", "start": [0]}
        return studied("out", table, client=client, **keys)

    return run


def assert_right(results):
    runs = results.runs(wide=True)
    assert runs["objective"].tolist() == [(x - 3) ** 2 for x in runs["x1"]], runs["message"][0]


def test_a_log_a_database_and_a_file_above_are_kept(run, tmp_path, caplog):
    (tmp_path / "study/calls.log").write_text("earlier\n")
    results = run("""
import sqlite3
def f(x):
    for name in ("calls.log", "../above.log"):
        with open(name, "a") as log:
            log.write("call\\n")
    with sqlite3.connect("calls.db") as base:
        base.execute("create table if not exists calls (x)")
        base.execute("insert into calls values (?)", [x[0]])
    return (x[0] - 3) ** 2
""")
    logged = [
        sum(path.read_text().count("call") for path in tmp_path.rglob(name))
        for name in ("calls.log", "above.log")
    ]
    rows = 0
    for path in tmp_path.rglob("calls.db"):
        with closing(sqlite3.connect(path)) as base:
            rows += base.execute("select count(*) from calls").fetchone()[0]
    assert logged == [rows] * 2 == [results.runs()["evaluations"].sum() + examined(results)] * 2
    assert (tmp_path / "study/calls.log").read_text() == "earlier\n"
    assert "model-files" in caplog.text


def examined(results):
    return results.judge("p").answers.calls.sum()


THROUGH_FILES = """
import os, shutil, time
from pathlib import Path
def f(x):
    {}
    (work / "in.txt").write_text(repr(float(x[0])))
    time.sleep(0.002)
    return (float((work / "in.txt").read_text()) - 3) ** 2
"""


@pytest.mark.parametrize(
    "setup",
    [
        "os.chdir(os.path.dirname(os.path.abspath(__file__))); work = Path('.')",
        "work = Path(__file__).parent / 'many'",
        "work = Path('.scratch'); shutil.rmtree(work); work.mkdir()",
    ],
)
def test_models_that_work_in_folders(run, tmp_path, setup):
    for name in (".scratch", "many"):
        (tmp_path / "study" / name).mkdir()
    for k in range(1500):
        (tmp_path / f"study/many/{k}").touch()
    (mine := tmp_path / "study/many/in.txt").write_text("mine")
    assert_right(run(THROUGH_FILES.format(setup)))
    assert mine.read_text() == "mine"


def test_what_is_too_large_to_copy_is_named_first(run, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(workspace, "MOST_BYTES", 1000)
    (tmp_path / "study/mesh.bin").write_bytes(bytes(2000))
    run("def f(x): return x @ x")
    assert "mesh.bin" in caplog.text


def test_a_shared_workdir_is_the_real_folder(run, tmp_path):
    source = "def f(x):\n    print(1, file=open('calls.log', 'a'))\n    return x @ x"
    results = run(source, workdir="shared")
    calls = results.runs()["evaluations"].sum() + examined(results)
    assert len((tmp_path / "study/calls.log").read_text().split()) == calls
    assert len(run(source, QUICK | {"starts": sobol(7)}, workdir="shared")) == 7


def test_a_new_file_in_a_listed_folder_is_a_change(run, tmp_path):
    (tmp_path / "study/data").mkdir()
    (tmp_path / "study/data/a.txt").write_text("3")
    source = """
from pathlib import Path
def f(x): return (x[0] - sum(float(p.read_text()) for p in Path("data").glob("*.txt"))) ** 2
"""
    assert_right(run(source))
    (tmp_path / "study/data/b.txt").write_text("1")
    with pytest.raises(reachstudy.InputError, match="data"):
        run(source, QUICK | {"starts": sobol(7)})


def test_a_models_own_cache_blocks_no_resume(run):
    source = """
import json, os
def f(x):
    known = json.load(open("cache.json")) if os.path.exists("cache.json") else {}
    known.setdefault(repr(x[0]), (x[0] - 3) ** 2)
    with open("cache.json", "w") as file:
        json.dump(known, file)
    return known[repr(x[0])]
"""
    for count in (2, 3, 4):
        assert_right(run(source, QUICK | {"starts": sobol(count)}))


@pytest.mark.parametrize(
    "squares",
    ["joblib.Parallel(n_jobs=2)(joblib.delayed(square)(v) for v in x)", "pool().map(square, x)"],
)
def test_a_model_with_processes_of_its_own(run, squares):
    source = f"""
import functools, multiprocessing, joblib
pool = functools.cache(lambda: multiprocessing.get_context("spawn").Pool(1))
def square(v): return (v - 3) ** 2
def f(x): return sum({squares})
"""
    assert_right(run(source, QUICK | {"starts": sobol(1)}))


def test_undefined_on_is_suggested_and_cures(cli, scheduler, tmp_path):
    source = """
class Choked(RuntimeError): pass
def f(x):
    if x[0] > 3.1:
        raise Choked("at this flow")
    return (x[0] - 3) ** 2
"""
    write_model(tmp_path, source)
    study = 'schemes = "powell"\n[problem.p]\nfunction = "model.py:f"\nstart = [1]\n'
    (tmp_path / "s.toml").write_text(study)
    assert 'undefined_on = ["Choked"]' in " ".join(cli("run", "s.toml", *scheduler).stdout.split())
    (tmp_path / "s.toml").write_text(study + 'undefined_on = ["Choked"]')
    assert cli("run", "s.toml", "--retry-failed", *scheduler).exit_code == 0
    assert reachstudy.load("results/s").runs()["solved"].tolist() == [True]


def test_a_slow_model_keeps_its_best_point_and_trace(run):
    source = "import time\ndef f(x):\n    time.sleep(0.05 if x[0] < 1 else 600)\n    return -x[0]"
    began = time.monotonic()
    results = run(source, {"schemes": "powell", "time_limit": 1})
    (row,) = results.runs().itertuples()
    assert (row.status, 0 < row.x[0] < 1, row.objective) == ("timeout", True, -row.x[0])
    assert (len(results.traces()), time.monotonic() - began < 100) == (1, True)


def test_notebook_functions_that_differ_in_names_alone_differ(client, tmp_path):
    table = {"start": [0], "parameters": {"a": 1, "b": 5}}
    studied(tmp_path, table | {"function": lambda x, a, b: (x[0] - a) ** 2}, client=client)
    with pytest.raises(reachstudy.InputError, match="changed"):
        studied(tmp_path, table | {"function": lambda x, b, a: (x[0] - b) ** 2}, client=client)


def test_ipopts_option_file_is_not_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = reachstudy.solve("hs71", "ipopt").evaluations
    (tmp_path / "ipopt.opt").write_text("max_iter 1\nmu_init 1000\n")
    assert reachstudy.solve("hs71", "ipopt").evaluations == before
