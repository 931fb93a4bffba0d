"""Models that read and write files, or start programs."""

import shutil

import psutil
import pytest
from support import CASES, assert_all_end, sobol, write_model

import reachstudy

SIMULATOR = """
import subprocess
from pathlib import Path
def f(x):
    Path("in.txt").write_text(repr(float(x[0])))
    subprocess.run("sleep 0.002; cat in.txt > out.txt", shell=True)
    return (float(Path("out.txt").read_text()) - float(Path("level.txt").read_text())) ** 2
"""


def test_files_of_the_same_name_on_many_workers(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "level.txt").write_text("3")
    table = {"function": f"{write_model(tmp_path, SIMULATOR)}:f", "start": [0]}
    study = {
        "problem": {"p": table},
        "schemes": "powell",
        "starts": sobol(32),
        "max_evaluations": 5,
    }
    results = reachstudy.run(study, "out", client)
    runs = results.runs(wide=True)
    assert runs["objective"].tolist() == [(x - 3) ** 2 for x in runs["x1"]]
    assert list(results.manifest["problems"]["p"]["files"]) == ["level.txt"]


def test_an_edited_data_file_is_named(cli, scheduler, tmp_path):
    for file in CASES.glob("stale*"):
        shutil.copy(file, tmp_path)
    assert cli("run", "stale-data.toml", *scheduler).exit_code == 0
    (tmp_path / "stale_data.csv").write_text("7.0")
    result = cli("run", "stale-data.toml", *scheduler)
    assert (result.exit_code, "stale_data.csv" in result.stderr) == (2, True)


def test_a_declared_file_counts_too(client, tmp_path):
    (data := tmp_path / "read-by-c.bin").write_text("1")
    study = {
        "problem": {"p": {"function": lambda x: x @ x, "files": [data], "start": [1]}},
        "schemes": "powell",
    }
    reachstudy.run(study, tmp_path / "out", client)
    data.write_text("2")
    with pytest.raises(reachstudy.InputError, match="read-by-c"):
        reachstudy.run(study, tmp_path / "out", client)


def test_a_timeout_ends_the_models_programs(client, tmp_path):
    def hanging(x):
        import subprocess

        subprocess.run(["sleep", "987.125"], start_new_session=True)

    study = {
        "problem": {"p": {"function": hanging, "start": [1]}},
        "schemes": "powell",
        "time_limit": 0.2,
    }
    assert reachstudy.run(study, tmp_path, client).runs()["status"].tolist() == ["timeout"]
    assert_all_end(
        [p for p in psutil.process_iter(["cmdline"]) if p.info["cmdline"] == ["sleep", "987.125"]]
    )


@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_a_process_that_is_killed_once_is_not_the_models_fault(client, tmp_path, name):
    def model(x, mark=str(tmp_path / "mark")):
        import os
        import signal

        if not os.path.isdir(mark):  # noqa: PTH112
            os.mkdir(mark)  # noqa: PTH102
            os.kill(os.getpid(), getattr(signal, name))
        return x @ x

    results = reachstudy.run(
        {"problem": {"p": {"function": model, "start": [1]}}, "schemes": "powell"},
        tmp_path / "out",
        client,
    )
    assert (results.runs()["status"].tolist(), (tmp_path / "mark").exists()) == (
        ["converged"],
        True,
    )
