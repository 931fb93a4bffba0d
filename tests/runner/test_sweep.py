"""A sweep and its folder: extending, damage, and interruption."""

import json
import random
import resource
import shutil
import signal
import time

import pandas as pd
import psutil
import pyarrow.parquet as pq
import pytest
from support import (
    PATIENCE,
    ROOT,
    assert_all_end,
    assert_same_results,
    command,
    launch,
    paper_study,
    snapshot,
    sobol,
    stored_parts,
    wait_until,
)

import reachstudy
from reachstudy.store.schema import DATASETS

SMALL = {"problems": "paper", "schemes": ["powell", "guarded"], "starts": sobol(24)}


def computed(study, out, client):
    counts = []
    reachstudy.run(study, out, client, progress=lambda stored, _: counts.append(stored))
    return counts[-1] - counts[0] if counts else 0


@pytest.fixture(scope="module")
def whole(tmp_path_factory, client):
    """A study file, and its results from an undisturbed sweep."""
    folder = tmp_path_factory.mktemp("whole")
    study = paper_study(
        folder / "s.toml", 600, 'schemes = ["powell", "quadratic-fit", "monotone-cube"]'
    )
    reachstudy.run(study, folder / "out", client)
    return study, folder / "out"


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole[1], tmp_path / "out")


@pytest.mark.parametrize(("workers", "chunk"), [(1, 600), (2, 37)])
def test_any_workers_and_chunks_give_the_same_bits(whole, tmp_path, workers, chunk):
    result = command(
        "run", whole[0], "--out", tmp_path, "--workers", workers, "--chunk-size", chunk
    )
    assert result.returncode == 0, result.stderr
    assert "1,800 of 1,800 runs (100%)" in result.stderr
    assert_same_results(whole[1], tmp_path)


def test_the_folder_has_the_declared_schema_and_adds_up(whole):
    for name, schema in DATASETS.items():
        assert pq.read_table(whole[1] / name).schema == schema
    results = reachstudy.load(whole[1])
    runs, traces = results.runs().set_index("run_id"), results.traces().groupby("run_id")
    assert runs.index.is_unique
    assert (traces["cycle"].max() == runs["cycles"]).all()
    assert (traces["evaluations"].sum() == runs["evaluations"]).all()
    assert (traces["objective"].last() == runs["objective"]).all()
    assert (traces["alpha"].agg(lambda rows: max(map(max, rows))) == runs["alpha_max"]).all()
    a, b, c = pd.DataFrame(runs["x"].tolist(), runs.index).T.to_numpy()
    violation = pd.DataFrame([a * a + b * b + c * c - 25, 8 * a + 14 * b + 7 * c - 56]).abs().max()
    assert runs["violation"].tolist() == violation.tolist()
    error = (runs["objective"] + 961.7151721).abs()
    assert runs["solved"][(error < 1e-5) & (runs["violation"] < 1e-5)].all()
    assert not runs["solved"][(error > 1e-2) | (runs["violation"] > 1e-2)].any()


def test_filters(whole):
    results = reachstudy.load(whole[1])
    stuck = results.runs(scheme="powell", status=["cycle_limit"], alpha0=2, solved=False)
    assert 40 < len(stuck) < 100
    last = results.traces(["run_id"], scheme="powell", status="cycle_limit", cycle=40)
    assert last["run_id"].tolist() == stuck["run_id"].tolist()
    assert results.runs(["x"], alpha0=99).shape == (0, 1)
    assert results.runs(solved_tolerance=1e-12)["solved"].sum() < results.runs()["solved"].sum()
    with pytest.raises(reachstudy.InputError, match="did you mean 'powell'"):
        results.runs(scheme="powel")


def test_extending_computes_only_what_is_new(client, tmp_path):
    out = tmp_path / "out"
    assert computed(SMALL, out, client) == 48
    assert computed(SMALL | {"schemes": ["guarded", "powell"], "step": 0.2}, out, client) == 0
    grown = SMALL | {"schemes": ["powell", "guarded", "quadratic-fit"]}
    assert computed(grown, out, client) == 24
    grown |= {"alpha0": [2, 1]}
    assert computed(grown, out, client) == 72
    grown |= {"starts": sobol(30)}
    assert computed(grown, out, client) == 36
    assert computed(SMALL, out, client) == 0  # and nothing is deleted
    reachstudy.run(grown, tmp_path / "fresh", client)
    assert_same_results(out, tmp_path / "fresh")


def test_a_finer_grid_reuses_the_coarser(client, tmp_path):
    grid = SMALL | {"starts": sobol(3) | {"kind": "grid"}}
    assert computed(grid, tmp_path, client) == 2 * 27
    assert computed(grid | {"starts": grid["starts"] | {"count": 5}}, tmp_path, client) == 2 * 98


def test_changes_are_never_mixed_in(client, copy, whole):
    before = snapshot(copy)
    with pytest.raises(reachstudy.InputError, match=r"problem 'paper' changed.*objective"):
        reachstudy.run({"problem": {"paper": {"maximize": "x1", "start": [1, 1, 1]}}}, copy, client)
    assert snapshot(copy) == before


@pytest.mark.parametrize("name", ["thesis.tex", "manifest.json"])
def test_a_folder_with_other_files_is_left_alone(cli, whole, tmp_path, name):
    (tmp_path / name).write_text("{}")
    assert cli("run", whole[0], "--out", tmp_path).exit_code == 2
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [(name, "{}")]


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("dataset", DATASETS)
@pytest.mark.parametrize(
    "harm",
    [
        flip_a_bit,
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:100]),
        lambda path: shutil.copy(path, path.with_stem(f"{path.stem} copy")),
    ],
)
def test_damage_is_named_and_mended(cli, scheduler, whole, copy, dataset, harm):
    victim = min((copy / dataset).iterdir())
    harm(victim)
    status = cli("status", copy, "--json")
    assert (status.exit_code, json.loads(status.stdout)["state"]) == (1, "damaged")
    assert victim.stem in cli("status", copy).stdout
    with pytest.raises(reachstudy.DamagedResults, match=victim.stem):
        getattr(reachstudy.load(copy), dataset)()
    assert cli("run", whole[0], "--out", copy, *scheduler).exit_code == 0
    assert_same_results(copy, whole[1])
    assert list((copy / "set-aside").iterdir())
    assert cli("status", copy).exit_code == 0


def test_a_kill_between_the_ledger_and_the_move(client, whole, copy):
    moved = min((copy / "runs").iterdir())
    (copy / ".incoming").mkdir()
    moved.rename(copy / ".incoming" / f"{moved.stem}.runs")
    (copy / ".incoming" / "part-unrecorded.runs").write_text("half")
    with (copy / "ledger.jsonl").open("a") as ledger:
        ledger.write('{"add": {"na')
    assert len(reachstudy.load(copy).runs()) == 1800
    assert computed(whole[0], copy, client) == 0
    assert snapshot(copy) == snapshot(whole[1])


def test_killed_at_any_moment_the_same_command_finishes(whole, tmp_path):
    generator, out = random.Random(0), tmp_path / "out"
    arguments = "run", whole[0], "--out", out, "--workers", 2, "--chunk-size", 10
    for name in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM):
        target = stored_parts(out) + generator.randrange(1, 25)
        process = launch(*arguments)
        wait_until(lambda target=target: stored_parts(out) >= target)
        time.sleep(generator.random() / 20)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(name)
        errors = process.communicate(timeout=30)[1]
        assert process.returncode == (-9 if name == signal.SIGKILL else 1)
        assert "Traceback" not in errors
        assert_all_end(workers)
        assert 0 < len(reachstudy.load(out).runs()) < 1800
    assert command(*arguments[:-2]).returncode == 0
    assert_same_results(out, whole[1])


def test_while_it_runs(cli, whole, tmp_path):
    """It can be read, refuses a second run, listens on loopback, and replaces a lost worker."""
    out = tmp_path / "out"
    process = launch("run", whole[0], "--out", out, "--workers", 2, "--chunk-size", 15)
    wait_until(lambda: stored_parts(out))
    client = psutil.Process(process.pid)
    family = [client, *client.children(recursive=True)]
    hosts = {c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}
    family[-1].kill()
    client.suspend()
    second, status = cli("run", whole[0], "--out", out), cli("status", out, "--json")
    client.resume()
    assert second.exit_code == 2
    assert "another run" in second.stderr
    assert json.loads(status.stdout)["state"] == "running"
    for _ in range(3):
        results = reachstudy.load(out)
        assert set(results.traces(["run_id"])["run_id"]) == set(results.runs(["run_id"])["run_id"])
    assert process.wait(PATIENCE) == 0
    assert_all_end(family)
    assert_same_results(out, whole[1])


def test_a_disk_that_takes_no_more(client, whole, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    result = command("run", whole[0], "--out", tmp_path, "--chunk-size", 4, preexec_fn=limit_files)
    assert result.returncode == 1
    assert "make room and run the same command again" in result.stderr
    assert "Traceback" not in result.stderr
    assert 0 < computed(whole[0], tmp_path, client) < 1800
    assert_same_results(tmp_path, whole[1])


def test_format_version_1_opens_whole():
    results = reachstudy.load(ROOT / "tests/data/format-1")
    runs = results.runs()
    assert (len(runs), len(results.traces())) == (8, runs["cycles"].sum())
    assert runs.query("scheme == 'powell' and precision == 53")["evaluations"].tolist() == [1589]


@pytest.mark.parametrize(
    ("name", "study"),
    [("format-1", "studies/table3.toml"), ("baseline", "tests/data/baseline.toml")],
)
def test_a_released_folder_is_completed_with_the_same_bits(client, tmp_path, name, study):
    released = ROOT / "tests/data" / name
    out = shutil.copytree(released, tmp_path / "out")
    for path in sorted((out / "traces").iterdir())[::2]:
        path.unlink()
    assert 2 * computed(ROOT / study, out, client) == len(reachstudy.load(released))
    for read in (lambda r: r.runs().drop(columns="evaluations_to_solve"), lambda r: r.traces()):
        pd.testing.assert_frame_equal(
            *(read(reachstudy.load(f)) for f in (out, released)), check_exact=True
        )


def test_run_ids_never_change(client, tmp_path):
    stored = reachstudy.load(ROOT / "tests/data/format-1").runs()
    assert (
        reachstudy.run(ROOT / "studies/table3.toml", tmp_path, client)
        .runs()["run_id"]
        .equals(stored["run_id"])
    )


def test_format_version_3_opens_whole():
    results = reachstudy.load(ROOT / "tests/data/format-3")
    assert results.best()[["limit", "optimality"]].to_numpy().tolist() == [["loose", "strict"]]
    assert 0 < results.traces()["run_id"].nunique() < len(results.runs()) == 16
    assert not results.recorded("line")[1].any()  # the stored answers serve


def test_a_later_format_is_refused(copy):
    (copy / "manifest.json").write_text('{"format_version": 4}')
    with pytest.raises(reachstudy.InputError, match="upgrade"):
        reachstudy.load(copy)
