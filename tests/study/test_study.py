import codecs

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc
from support import ROOT, sobol

from reachstudy import InputError, limits
from reachstudy.study.hashing import Ids
from reachstudy.study.plan import plan
from reachstudy.study.sobol import sobol_points
from reachstudy.study.study import load_study
from reachstudy.study.tables.reader import read_table

PAPER = 'problems = ["paper"]\n'
OWN = '[problem.p]\nminimize = "x1 + x2"\n'


def starts(table, problem="paper"):
    design = load_study({"problems": problem, "starts": table}).starts[problem]
    return design.points(np.arange(design.count), np.empty((0, design.count))).T


def read_starts(path, variables):
    columns = read_table(path, variables)
    return np.column_stack([columns[name] for name in variables])


def run_ids(document):
    return {
        run_id
        for backlog in plan(load_study(document))
        for method in backlog.methods
        for run_id in Ids(backlog.block.batch(range(backlog.left))).runs(method).tolist()
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PAPER + "alpha = 2", ["alpha", "did you mean 'alpha0'"]),
        (PAPER + 'schemes = ["powel"]', ["schemes", "did you mean 'powell'"]),
        ('problems = ["papr"]', ["problems", "did you mean 'paper'"]),
        ('problem = "paper"', ["write 'problems'"]),
        (PAPER + "alpha0 = []", ["alpha0", "empty"]),
        (PAPER + "schemes = []", ["schemes", "empty"]),
        (PAPER + "alpha0 = [1, 0]", ["alpha0", "greater than 0"]),
        (PAPER + "alpha0 = nan", ["alpha0", "finite"]),
        (PAPER + "alpha0 = true", ["alpha0", "number"]),
        (PAPER + "alpha0 = { log = [0, 1], count = 3 }", ["alpha0.log", "greater than 0"]),
        (PAPER + "precision = 64", ["precision", "53"]),
        (PAPER + "max_cycles = 2.5", ["max_cycles", "integer"]),
        (PAPER + "alpha0 = 0,2", ["line 2", "not valid TOML"]),
        (PAPER + '[starts]\nkind = "sobl"', ["starts.kind", "did you mean 'sobol'"]),
        (PAPER + '[starts]\nkind = "sobol"\ncuont = 4', ["starts.cuont", "did you mean 'count'"]),
        (PAPER + '[starts]\nkind = "sobol"\ncount = 4', ["no bounds", "radius"]),
        (
            PAPER + '[starts]\nkind = "grid"\ncount = 4\nlower = 5\nupper = 1',
            ["lower is above upper"],
        ),
        (
            PAPER + '[starts]\nkind = "grid"\ncount = 4\nupper = [1, 2]',
            ["upper has 2 values for 3"],
        ),
        (PAPER + "[starts]\npoints = [[1, 2, 3], [1, 2]]", ["point 2 has 2 values"]),
        (PAPER + '[starts]\npath = "absent.csv"', ["absent.csv"]),
        (OWN + "start = [1, 1]\nlower = [0, 0, 0]", ["problem.p", "lower has 3 values for 2"]),
        (
            OWN + "start = [1, 1]\nlower = 2\nupper = 1",
            ["problem.p", "lower is above upper for x1"],
        ),
        (OWN + "start = [1, 1]\nalpha0 = 2", ["problem.p.alpha0", "above the first [table]"]),
        (OWN + 'start = [1, 1]\nconstraints = ["x1"]', ["problem.p.constraints", "comparison"]),
        (OWN, ["no 'start'"]),
        (OWN + f"start = {[1] * 201}", ["limit of 200"]),
        (OWN + f"start = [1, 1]\nconstraints = {['x1 >= 0'] * 501}", ["limit of 500"]),
        (
            OWN + f'start = {[1] * 20}\n[starts]\nkind = "grid"\ncount = 100\nradius = 1',
            ["1e40", "limit"],
        ),
        ('[problem.p]\nfunction = "absent.py:f"\nstart = [1]', ["problem.p.function", "absent.py"]),
        ("", ["problems"]),
    ],
)
def test_bad_input_is_named_before_anything_starts(cli, tmp_path, text, words):
    (tmp_path / "bad.toml").write_text(text)
    result = cli("run", "bad.toml", "--out", "out")
    assert result.exit_code == 2
    for word in ["bad.toml", *words]:
        assert word in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_study_files_as_windows_saves_them(tmp_path, encoding):
    text = '[problem."é"]\r\nminimize = "x1 − 1"\r\nstart = [1]\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert load_study(tmp_path / "s.toml").problems[0].name == "é"


def test_the_ready_studies():
    sizes = {path.stem: load_study(path).size for path in (ROOT / "studies").glob("*.toml")}
    assert sizes == {
        "table3": 8,
        "robustness": 2**20,
        "hock-schittkowski": 29 * 19 * 16,
        "noise": 29 * 7 * 4 * 4,
        "can": 144,
        "decay": 32,
    }


def test_sobol_starts_are_scipys():
    expected = 5 * qmc.Sobol(3, rng=7).random(512)
    np.testing.assert_array_equal(starts(sobol(300) | {"seed": 7}), expected[:300])


@pytest.mark.parametrize(
    ("n", "seed", "first"), [(1, 0, 2**24 - 30), (limits.VARIABLES, 2**62, 5000)]
)
def test_sobol_points_far_along_and_in_every_dimension(n, seed, first):
    expected = qmc.Sobol(n, rng=seed).fast_forward(first).random(64)
    np.testing.assert_array_equal(sobol_points(n, seed, first + np.arange(64)).T, expected)


def test_random_starts_are_uniform_and_extend():
    table = sobol(20_000) | {"kind": "random"}
    points = starts(table)
    np.testing.assert_array_equal(starts(table | {"count": 10}), points[:10])
    assert not (starts(table | {"seed": 1}) == points).any()
    counts, _ = np.histogramdd(points, bins=2, range=[(0, 5)] * 3)
    assert abs(counts - 2500).max() < 4 * np.sqrt(2500)


def test_a_grid_has_its_corners_and_skips_fixed_variables():
    points = starts({"kind": "grid", "count": 3, "lower": [0, 0.1, 2], "upper": [1, 0.3, 2]})
    assert len(points) == 9
    assert points[[0, -1]].tolist() == [[0, 0.1, 2], [1, 0.3, 2]]


def test_starts_are_clipped_and_repeats_run_once(caplog):
    assert starts({"points": [[-1, 2, 2], [-3, 2, 2], [1, 1, 1]]}).tolist() == [
        [0, 2, 2],
        [1, 1, 1],
    ]
    assert caplog.messages == [
        "2 starts outside the box: clipped to it",
        "1 repeated start: each distinct start is run once",
    ]
    assert len(np.unique(starts({"kind": "sobol", "count": 64, "radius": 1}, "hs71"), axis=0)) == 64


def test_ids_ignore_order_defaults_repeats_and_spelling(caplog):
    table = {"minimize": "x1^2", "start": [1]}
    ids = run_ids(
        {"problem": {"a": table}, "alpha0": [0.1, 1, 10], "schemes": ["powell", "guarded"]}
    )
    respelled = {
        "problem": {"b": {"minimize": "t ** 2", "start": [1.0], "variables": ["t"], "optimum": 0}},
        "alpha0": {"log": [10, 0.1], "count": 3},
        "schemes": ["guarded", "powell"],
        "step": [0.2, 0.2],
        "max_evaluations": 2e5,
    }
    assert len(ids) == 6
    assert run_ids(respelled) == ids
    assert "step has repeated values" in caplog.text
    assert not run_ids({"problem": {"a": table | {"lower": -9}}}) & ids
    assert len(run_ids({"problem": {"a": table, "twin": table}})) == 8


def test_axes_that_do_not_apply_do_not_multiply_a_rivals_runs():
    study = {
        "problems": "paper",
        "schemes": ["powell", "scipy:SLSQP"],
        "alpha0": [1, 2],
        "margin": [3, 4],
    }
    assert len(run_ids(study)) == load_study(study).size == 4 + 1


CLEAN = [[1.5, -2, 3], [4, 0.25, 600]]


@pytest.mark.parametrize(
    "data",
    [
        b"x1,x2,x3\n1.5,-2,3\n4,0.25,6e2\n",
        b"1.5,-2,3\r\n\r\n,,\r\n4,.25,600",
        codecs.BOM_UTF8 + b'"X3", "x 1", X2\n3, 1.5, -2\n600, 4, 0.25\n',
        "x1\tx2\tx3\n1,5\t−2\t3\n4\t0,25\t600\n".encode("utf-16"),
        b"My starts, 2 of them;;\n\nx1;x2;x3;\n1,5;-2;3;\n4;0,25;600;\n",
        b"Starts for 2026\n1,5;-2;3\n4;0,25;600\n",
        b'sep=,\nx1,x2,x3\n"1,5",-2,3\n4,"0,25",600\n',
        b",x1,x2,x3,note\n0,1.5,-2,3,first\n1,4,0.25,600\n",
        b"# x1 x2 x3\n1.5  -2 3\n4 0.25 600\n",
    ],
)
def test_starts_files_as_people_save_them(tmp_path, data):
    (tmp_path / "starts.csv").write_bytes(data)
    assert read_starts(tmp_path / "starts.csv", ("x1", "x2", "x3")).tolist() == CLEAN


def test_starts_from_parquet(tmp_path):
    pd.DataFrame(CLEAN, columns=["X1", "x2", "x3"])[["x3", "X1", "x2"]].to_parquet(tmp_path / "s")
    assert read_starts(tmp_path / "s", ("x1", "x2", "x3")).tolist() == CLEAN


@pytest.mark.parametrize(
    ("data", "line"),
    [
        (b"x1;x2\n1;2\n1,234;5\n", 3),
        (b"x1;x2\n1.234;0,5\n", 2),
        (b"x1,x2\n1,5,2,5\n", 2),
        (b"x1,x2\n1,\n3,4\n", 2),
        (b"a,b\n1,2\n", 1),
        (b"x1;x2\n1;2\n1.234;5\n", 3),
        (b"x1,x2\n#DIV/0!,2\n3,4\n", 2),
        (b"###,2\n3,4\n", 1),
        (b"x2,y1\n1,2\n", 1),
        (b"1,2O\n3,4\n", 1),
        (b"n/a,2\n3,4\n", 1),
        (b"1,2\n3,nan\n", 2),
        (b"1,2\ntotal,4\n", 2),
        (b"x1,x2\n1,2\n\xe9,4\n", 3),
    ],
)
def test_doubtful_starts_are_refused_with_their_line(tmp_path, data, line):
    (tmp_path / "starts.csv").write_bytes(data)
    with pytest.raises(InputError, match=rf"starts.csv.*line {line}\b"):
        read_starts(tmp_path / "starts.csv", ("x1", "x2"))
