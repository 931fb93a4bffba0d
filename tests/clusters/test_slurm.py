"""A real Slurm."""

import os
import shutil
import signal
import subprocess
import time

import psutil
import pytest
from support import (
    PATIENCE,
    ROOT,
    assert_same_results,
    command,
    launch,
    need,
    stored_parts,
    wait_until,
    write_model,
)

import reachstudy
from reachstudy.clusters.where import Where, open_pool


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    """Writes a cluster file. Only a Slurm that was started for the tests is ever used."""
    conf = need(
        os.environ.get("REACHSTUDY_TEST_SLURM_CONF"),
        "cluster/one-node-slurm.sh; see docs/development.md",
    )
    monkeypatch.setenv("SLURM_CONF", conf)

    def cluster_file(extra):
        ready = (ROOT / "cluster/slurm-one-node.toml").read_text().replace("jobs = 2", "jobs = 3")
        (tmp_path / "slurm.toml").write_text(f'{ready}\nlog_directory = "{tmp_path}/logs"\n{extra}')
        return tmp_path / "slurm.toml"

    yield cluster_file
    wait_until(lambda: not jobs(), 30)


def jobs(*arguments):
    return subprocess.check_output(["squeue", "-h", "-o", "%i", *arguments], text=True).split()


def test_slurm_with_a_cancelled_job_short_lives_and_too_few_cores(slurm, local, tmp_path):
    file, out = slurm('tls = true\nworker_extra_args = ["--lifetime", "12s"]'), tmp_path / "out"
    process = launch("run", local[0], "--out", out, "--cluster", file, "--chunk-size", 20)
    wait_until(lambda: stored_parts(out) > 3)
    client = psutil.Process(process.pid)
    assert {c.laddr.ip for c in client.net_connections() if c.status == "LISTEN"} == {"127.0.0.1"}
    first = jobs("--states=RUNNING")
    subprocess.run(["scancel", first[0]], check=True)
    client.suspend()  # so that the other job's lifetime ends midway, however fast the machine
    wait_until(lambda: not set(first) & set(jobs()) or "lifetime" in logs(tmp_path).lower())
    client.resume()
    errors = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 0, errors
    assert_same_results(out, local[1])
    assert "tls://127.0.0.1" in logs(tmp_path)
    assert len(list(tmp_path.glob("logs/*.err"))) > len(first)


def logs(folder):
    return "".join(path.read_text() for path in folder.glob("logs/*.err")).replace("--lifetime", "")


def test_slurm_checks_a_baseline(slurm, local):
    assert reachstudy.check(local[1], 20, cluster=slurm("")).verdict == "identical"


def test_slurm_jobs_that_never_bring_a_worker(slurm, local, tmp_path):
    file = slurm('job_script_prologue = ["echo no such module >&2", "exit 1"]')
    result = command("run", local[0], "--out", tmp_path / "out", "--cluster", file)
    assert result.returncode == 2
    assert "ended before it had a worker" in result.stderr
    assert "no such module" in result.stderr


def test_queued_jobs_say_why_and_ctrl_c_is_never_a_pass(slurm, local, tmp_path):
    file = slurm('job_extra_directives = ["--hold"]')
    run = "run", local[0], "--out", tmp_path / "out"
    for process in [launch(*words, "--cluster", file) for words in (run, ("check", local[1]))]:
        assert any("queued (JobHeld" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.communicate(timeout=PATIENCE)[1]
        assert process.returncode == 1


def test_a_failed_sbatch_is_tried_again_and_a_restarted_worker_keeps_its_job(
    slurm, local, tmp_path, monkeypatch
):
    once = tmp_path / "once"
    write_model(
        tmp_path,
        f"#!/bin/sh\nmkdir {once} 2>/dev/null && echo timed out >&2 && exit 1\n"
        f'exec {shutil.which("sbatch")} "$@"',
        "sbatch",
    ).chmod(0o700)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with open_pool(Where(cluster=slurm("")), 1) as pool:

        def workers():
            pool.tend(1)
            return pool.client.run(os.getpid) if pool.client.nthreads() else {}

        (pid,) = wait_until(workers).values()
        time.sleep(1)  # a nanny whose worker dies before it has heard from it gives up
        before = jobs()
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: not pool.client.nthreads())
        assert list(wait_until(workers).values()) != [pid]
        assert once.exists()
        assert jobs() == before


@pytest.mark.slow
def test_a_run_longer_than_a_jobs_life_is_named_and_the_others_finish(slurm, tmp_path):
    write_model(
        tmp_path, "import time\ndef f(x):\n    time.sleep(999 * (x[0] == 7))\n    return x @ x"
    )
    (study := tmp_path / "s.toml").write_text(
        'schemes = "powell"\nstarts = { points = [1, 2, 7] }\n'
        '[problem.p]\nfunction = "model.py:f"\nstart = [0]'
    )
    file = slurm('job_script_prologue = ["(sleep 11; scancel $SLURM_JOB_ID) &"]')
    file.write_text(file.read_text().replace("jobs = 3", "jobs = 1"))
    result = command("run", study, "--out", tmp_path / "out", "--cluster", file)
    assert result.returncode == 1
    assert "from (7)) was lost with its worker 2 times" in result.stderr
    assert "raise walltime" in result.stderr
    assert reachstudy.load(tmp_path / "out").runs()["status"].tolist() == ["converged"] * 2


def test_slurm_refusing_the_job(slurm, local, tmp_path):
    result = command(
        "run", local[0], "--out", tmp_path / "out", "--cluster", slurm('queue = "absent"')
    )
    assert result.returncode == 2
    assert "invalid partition" in result.stderr.lower()
    assert "Traceback" not in result.stderr


def test_stopping_slurm_waits_for_its_daemons(slurm, tmp_path):
    """They write to their folder as they end, so until then it cannot be removed."""
    script, folder = ROOT / "cluster/one-node-slurm.sh", tmp_path / "slurm"
    subprocess.run([script, "start", folder], check=True)
    daemons = [psutil.Process(int(file.read_text())) for file in sorted(folder.glob("*.pid"))]
    daemons[-1].suspend()
    stop = subprocess.Popen([script, "stop", folder])
    time.sleep(1)
    returned_early = stop.poll() is not None
    daemons[-1].resume()
    assert (stop.wait(PATIENCE), returned_early, len(daemons)) == (0, False, 3)
    assert not list(folder.glob("*.pid"))
