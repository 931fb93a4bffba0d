import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import (
    GENERIC_CPU,
    PAPER_MODEL,
    PATIENCE,
    ROOT,
    command,
    need,
    snapshot,
    sobol,
    write_model,
)

import reachstudy
from reachstudy.nightly.baseline import Baseline
from reachstudy.nightly.history import read_history, summarise
from reachstudy.store.lock import locked
from reachstudy.store.manifest import read_manifest, write_manifest

BASELINE = ROOT / "tests/data/baseline"


@pytest.fixture
def baseline(tmp_path):
    return shutil.copytree(BASELINE, tmp_path / "base")


def model_baseline(folder, client, source=PAPER_MODEL):
    model = write_model(folder, source)
    table = {"function": f"{model}:paper", "sense": "maximize", "lower": 0, "start": [2, 2, 2]}
    study = {"problem": {"p": table}, "schemes": "guarded", "starts": sobol(12, 1.5, 2.5)}
    reachstudy.run(study, folder / "base", client)
    return model


def made_on_another_cpu(folder):
    manifest = read_manifest(folder)
    manifest["machines"][0]["cpu"] = "another"
    write_manifest(folder, manifest)


@pytest.mark.parametrize("name", ["baseline", "format-1", "format-2", "format-3"])
def test_the_committed_results_are_reproduced(client, name):
    """If this fails on purpose, docs/nightly.md says how to accept the change."""
    result = reachstudy.check(ROOT / "tests/data" / name, client=client)
    assert result.verdict == "identical", str(result)
    assert result.runs == len(reachstudy.load(ROOT / "tests/data" / name))


@pytest.mark.slow
def test_identical_on_a_generic_cpu_with_one_worker_and_untouched(baseline, tmp_path):
    before = snapshot(baseline)
    result = command("check", baseline, "--workers", 1, "--strict", env=os.environ | GENERIC_CPU)
    assert result.returncode == 0
    assert result.stdout.startswith("identical")
    assert "compiled for: host -> generic" in result.stdout
    assert snapshot(baseline) == before


@pytest.mark.parametrize(
    ("dataset", "words"), [("runs", "differs in objective"), ("traces", "at cycle 1 in objective")]
)
def test_one_stored_value_changed(cli, scheduler, baseline, dataset, words):
    file = min((baseline / dataset).iterdir())
    table = pq.read_table(file)
    values = table["objective"].to_pylist()
    values[0] += 1e-9
    pq.write_table(
        table.set_column(table.column_names.index("objective"), "objective", pa.array(values)), file
    )
    result = cli("check", baseline, "--sample", 1, *scheduler)
    assert result.exit_code == 1
    for word in (f"{file.name} is", f"run {table['run_id'][0]} first", words):
        assert word in result.stdout


def test_an_edited_model(cli, client, scheduler, tmp_path):
    model = model_baseline(tmp_path, client)
    model.write_text(PAPER_MODEL.replace("a*b + a*c", "a*(b + c)"))  # the same, but for rounding
    assert "no change of CPU or of a library" in cli("check", "base", *scheduler).stdout
    made_on_another_cpu(tmp_path / "base")
    assert cli("check", "base", *scheduler).stdout.startswith("equivalent")
    assert cli("check", "base", "--strict", *scheduler).exit_code == 1

    model.write_text(PAPER_MODEL.replace("- 56", "- 57"))
    alert = "cat > alert; echo $REACHSTUDY_VERDICT >> alert"
    result = cli("check", "base", "--junit", "junit.xml", "--on-failure", alert, *scheduler)
    assert result.exit_code == 1
    assert "p, guarded, 53 bits: 12 of 12 runs differ" in result.stdout
    assert "the source of problem 'p': model.py" in result.stdout
    assert (tmp_path / "alert").read_text() == f"{result.stdout}drifted\n"
    assert ElementTree.parse("junit.xml").getroot().get("failures") == "2"

    model.unlink()
    assert cli("check", "base", *scheduler).exit_code == 2
    verdicts = [entry["verdict"] for entry in read_history(tmp_path / "base.checks")]
    assert verdicts == ["drifted", "equivalent", "equivalent", "drifted", "error"]
    assert "model.py is gone" in (tmp_path / "base.checks/index.html").read_text()


def test_unseeded_random_numbers_however_small(client, tmp_path):
    noisy = PAPER_MODEL.replace("return objective,", "return objective + 1e-12 * random.random(),")
    model_baseline(tmp_path, client, f"import random\n{noisy}")
    result = reachstudy.check(tmp_path / "base", client=client)
    assert result.verdict == "drifted"
    assert "unseeded random numbers" in str(result)


@pytest.mark.parametrize(
    "harm",
    [
        lambda folder: min((folder / "traces").iterdir()).unlink(),
        lambda folder: min((folder / "runs").iterdir()).write_bytes(b"PAR1"),
        lambda folder: pq.write_table(
            pq.read_table(file := min((folder / "runs").iterdir())), file
        ),
        lambda folder: (folder / "ledger.jsonl").unlink(),
        lambda folder: [
            shutil.rmtree(p) if p.is_dir() else p.unlink() for p in folder.glob("[lrt]*")
        ],
        shutil.rmtree,
    ],
)
def test_damage_or_nothing_to_check_is_never_a_pass(cli, scheduler, baseline, harm):
    harm(baseline)
    result = cli("check", baseline, "--sample", 1, *scheduler)
    assert result.exit_code == 2
    assert result.stdout.startswith("could not check")


def test_samples_cover_rotate_and_replay(cli, scheduler, baseline):
    stored = Baseline(reachstudy.load(baseline))

    def sample(size, seed):
        return {(name, row) for name, rows in stored.sample(size, seed).items() for row in rows}

    groups = {part.group for part in stored.results.parts()}
    assert {stored.results.contents.parts[name].group for name, _ in sample(1, 0)} == groups
    assert len(sample(50, 0)) == 50
    assert sample(50, 1) == sample(50, 1) != sample(50, 2)
    assert len(sample(10**6, 0)) == len(stored.results)
    assert re.search(
        r"--sample 20 --seed 20\d{6}", cli("check", baseline, "--sample", 20, *scheduler).stdout
    )


def test_the_historys_summary():
    nights = [("01", True), ("02", False), ("03", True), ("06", False), ("07", False)]
    found = summarise(
        [{"started": f"2030-03-{day}T02:00", "passed": passed} for day, passed in nights]
    )
    assert found["last_good"]["started"][:10] == "2030-03-03"
    assert found["first_bad"]["started"][:10] == "2030-03-06"
    assert found["missed"] == ["2030-03-04", "2030-03-05"]


def test_checks_do_not_overlap(cli, baseline, tmp_path):
    (tmp_path / "base.checks").mkdir()
    with locked(tmp_path / "base.checks", ""):
        assert "another check" in cli("check", baseline).stderr


@pytest.fixture
def awkward(tmp_path):
    return shutil.copytree(BASELINE, tmp_path / '100% of "Jo\'s" $runs' / "base")


@pytest.mark.slow
def test_the_cron_line_as_cron_runs_it(cli, awkward):
    line = cli("schedule", awkward, "--at", "2:05", "--sample", 5).stdout.strip()
    assert line.startswith("5 2 * * * ")
    shell = re.split(r"(?<!\\)%", line.split(None, 5)[5])[0].replace("\\%", "%")
    assert (
        subprocess.run(["/bin/sh", "-c", shell], env={}, cwd="/", timeout=PATIENCE).returncode == 0
    )
    history = awkward.with_suffix(".checks")
    assert [entry["verdict"] for entry in read_history(history)] == ["identical"]
    assert "identical" in (history / "check.log").read_text()


def test_the_systemd_units_verify(cli, awkward, tmp_path):
    need(shutil.which("systemd-analyze"), "systemd")
    _, *pieces = re.split(
        r"# ~/.config/systemd/user/(\S+)\n", cli("schedule", awkward, "--format", "systemd").stdout
    )
    for name, text in zip(pieces[::2], pieces[1::2], strict=True):
        (tmp_path / name).write_text(text)
    verified = subprocess.run(
        ["systemd-analyze", "verify", *pieces[::2]], capture_output=True, text=True
    )
    assert verified.returncode == 0
    assert "reachstudy" not in verified.stderr


def test_install_and_remove_leave_other_lines_alone(cli, baseline, awkward, tmp_path, monkeypatch):
    """A stand-in for crontab, since a test must not touch the user's own."""
    table = tmp_path / "table"
    script = f'#!/bin/sh\nif [ "$1" = -l ]; then cat {table}; else cat > {table}; fi\n'
    write_model(tmp_path, script, "crontab").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    assert cli("schedule", baseline, "--install").exit_code == 2  # unreadable: do not overwrite
    table.write_bytes(own := b"MAILTO=me\n\n# caf\xe9\n1 1 * * * backup\n")
    for folder, at in ((baseline, "02:00"), (awkward, "04:00"), (baseline, "03:30")):
        assert cli("schedule", folder, "--at", at, "--install").exit_code == 0
    added = table.read_bytes().removeprefix(own).splitlines()
    assert [line[:4] for line in added] == [b"0 4 ", b"30 3"]
    for folder in (baseline, awkward, baseline):
        assert cli("schedule", folder, "--remove").exit_code == 0
    assert table.read_bytes() == own
    assert "HH:MM" in cli("schedule", baseline, "--at", "25:00").stderr


FIT = """
from pathlib import Path
LEVEL = float(Path(__file__).with_name("level.txt").read_text())
def f(x):
    return 1e-6 * ((x[0] - LEVEL) ** 2 + 1)
"""


@pytest.mark.parametrize("cpu", ["same", "another"])
@pytest.mark.parametrize(
    ("file", "old", "new", "verdict"),
    [
        ("level.txt", "3", "3.5", "drifted"),
        ("model.py", "1e-6", "2e-6", "drifted"),
        (
            "model.py",
            "    return",
            "    if x[0] > 4.9: return 1e-6 * (x[0] - 5) ** 2 + 2e-6\n    return",
            "drifted",
        ),
        ("model.py", "def f", "# a comment\ndef f", "identical"),
    ],
)
def test_real_changes_never_pass(client, tmp_path, cpu, file, old, new, verdict):
    (tmp_path / "level.txt").write_text("3")
    table = {"function": f"{write_model(tmp_path, FIT)}:f", "start": [0]}
    study = {
        "problem": {"p": table},
        "schemes": "powell",
        "starts": {"kind": "grid", "count": 20, "lower": 0, "upper": 5},
    }
    reachstudy.run(study, tmp_path / "base", client)
    if cpu == "another":
        made_on_another_cpu(tmp_path / "base")
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    result = reachstudy.check(tmp_path / "base", client=client)
    assert result.verdict == verdict, str(result)
    assert file in str(result)


def test_a_sample_says_what_it_could_miss_and_a_held_lock_alerts(
    cli, scheduler, baseline, tmp_path
):
    assert (
        "could have missed a change in up to"
        in cli("check", baseline, "--sample", 28, *scheduler).stdout
    )
    with locked(tmp_path / "base.checks", ""):
        assert cli("check", baseline, "--on-failure", "cat > alert").exit_code == 2
    assert "another check is writing" in (tmp_path / "alert").read_text()
