"""Separate schedulers and workers, and a real Slurm."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil
import pytest
from distributed import Client, Security
from support import (
    ROOT,
    assert_same_results,
    command,
    launch,
    need,
    paper_study,
    stored_parts,
    wait_until,
)

import reachstudy
from reachstudy.clusters.queue import _options, read_cluster_file
from reachstudy.runner.tasks import Task, compute_and_stage
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@pytest.fixture(scope="module")
def local(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("local")
    study = paper_study(folder / "s.toml", 1000, 'schemes = "powell"')
    reachstudy.run(study, folder / "out", client)
    return study, folder / "out"


@pytest.fixture
def dask(tmp_path):
    """Starts `dask scheduler` or `dask worker`, which meet through a scheduler file."""
    with ExitStack() as stack:

        def start(role, *arguments, prefix=(), **options):
            own = ["--port", "0"] if role == "scheduler" else ["--nthreads", "1", "--no-nanny"]
            words = [*prefix, sys.executable, "-m", "dask", role, *own, *LOOPBACK, *arguments]
            words += ["--scheduler-file", tmp_path / "scheduler.json"]
            process = subprocess.Popen(words, stderr=subprocess.DEVNULL, cwd=tmp_path, **options)
            stack.enter_context(process)
            stack.callback(process.kill)
            wait_until(
                lambda: (
                    (tmp_path / "scheduler.json").exists()
                    and (tmp_path / "scheduler.json").stat().st_size
                )
            )
            return process

        yield start


def test_a_running_scheduler_with_a_worker_killed(dask, local, tmp_path):
    scheduler, workers, out = dask("scheduler"), [dask("worker"), dask("worker")], tmp_path / "out"
    file = tmp_path / "scheduler.json"
    with Client(scheduler_file=str(file), set_as_default=False) as watcher:
        watcher.wait_for_workers(2, timeout=60)
    process = launch("run", local[0], "--out", out, "--scheduler", file, "--chunk-size", 10)
    wait_until(lambda: stored_parts(out) > 10)
    workers[0].kill()
    assert process.wait(100) == 0
    assert_same_results(out, local[1])
    assert scheduler.poll() is workers[1].poll() is None


DIE_AT_REQUEST = """
import os
def dask_setup(scheduler):
    handlers = scheduler.handlers if {0!r} in scheduler.handlers else scheduler.stream_handlers
    handlers[{0!r}] = lambda **_: os._exit(1)
"""


@pytest.mark.parametrize("last_request", ["ncores", "update-graph", "gather"])
def test_a_lost_scheduler_ends_the_sweep(dask, local, tmp_path, last_request):
    """It dies when asked to count the workers, to take a task, or to hand a result over."""
    dask("scheduler", "--preload", DIE_AT_REQUEST.format(last_request))
    if last_request == "gather":
        dask("worker")
    file = tmp_path / "scheduler.json"
    result = command("run", local[0], "--out", tmp_path / "out", "--scheduler", file)
    assert result.returncode == 1, result.stderr
    assert "the scheduler was lost" in result.stderr
    assert "Traceback" not in result.stderr


def test_tls_and_a_worker_that_cannot_see_the_folder(dask, local, tmp_path):
    secrets = Security.temporary()
    (tmp_path / "cert.pem").write_text(secrets.tls_ca_file)
    (tmp_path / "key.pem").write_text(secrets.tls_client_key)
    tls = [
        "--tls-ca-file",
        tmp_path / "cert.pem",
        "--tls-cert",
        tmp_path / "cert.pem",
        "--tls-key",
        tmp_path / "key.pem",
    ]
    (out := tmp_path / "out").mkdir()
    hide = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', out]
    can_hide = shutil.which("unshare") and not subprocess.run([*hide, "true"]).returncode
    dask("scheduler", *tls), dask("worker", *tls, prefix=hide if can_hide else ())
    address = json.loads((tmp_path / "scheduler.json").read_text())["address"]
    assert address.startswith("tls://")
    assert command("run", local[0], "--out", out, "--scheduler", address, *tls).returncode == 0
    assert_same_results(out, local[1])


def test_a_worker_writes_itself_only_where_it_sees_the_folder(local, tmp_path):
    (backlog,) = plan(load_study(local[0]))
    task, marker = Task.of(backlog.take(3), backlog.methods, 9, ""), tmp_path / ".incoming" / "mark"
    ((_, files),) = compute_and_stage(task, marker).parts
    assert set(files) == {"runs", "traces"}
    marker.parent.mkdir(), marker.touch()
    ((part, files),) = compute_and_stage(task, marker).parts
    assert not files
    assert (tmp_path / part.staged("runs")).exists()


def test_no_workers_then_a_late_one_with_other_numerics(dask, local, tmp_path):
    dask("scheduler")
    arguments = (
        "run",
        local[0],
        "--out",
        tmp_path / "out",
        "--scheduler",
        tmp_path / "scheduler.json",
    )
    result = command(*arguments, "--wait", 1)
    assert result.returncode == 2
    assert "no worker came within 1 s" in result.stderr

    edited = shutil.copytree(ROOT / "reachstudy", tmp_path / "edited" / "reachstudy")
    schemes = edited / "methods" / "paper.py"
    schemes.write_text(schemes.read_text().replace("2 * s.alpha", "3 * s.alpha"))
    process = launch(*arguments)
    dask("worker", env=os.environ | {"PYTHONPATH": str(edited.parent)})
    errors = process.communicate(timeout=100)[1]
    assert process.returncode == 2
    assert "differs from this process: the fingerprint of powell" in errors
    assert not stored_parts(tmp_path / "out")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('waltime = "1:00"', "did you mean 'walltime'"),
        ('kind = "slrum"', "did you mean 'slurm'"),
        ('queue = "a\\nrm x"', "queue"),
        ("jobs = 0", "jobs"),
    ],
)
def test_a_bad_cluster_file(cli, local, tmp_path, line, words):
    (tmp_path / "c.toml").write_text(f'cores = 1\nmemory = "1GB"\n{line}')
    result = cli("run", local[0], "--cluster", "c.toml")
    assert result.exit_code == 2
    assert "c.toml" in result.stderr
    assert words in result.stderr


def test_the_ready_files_use_tls_beyond_loopback():
    secured = {
        p.stem: _options(read_cluster_file(p), False)["security"]
        for p in ROOT.glob("cluster/*.toml")
    }
    assert secured == {"slurm": True, "pbs": True, "slurm-one-node": None}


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
    errors = process.communicate(timeout=180)[1]
    assert process.returncode == 0, errors
    assert_same_results(out, local[1])
    assert "tls://127.0.0.1" in logs(tmp_path)
    assert len(list(tmp_path.glob("logs/*.err"))) > len(first)


def logs(folder):
    return "".join(path.read_text() for path in folder.glob("logs/*.err")).replace("--lifetime", "")


def test_slurm_checks_a_baseline(slurm, local):
    assert reachstudy.check(local[1], 20, cluster=slurm("")).verdict == "identical"


def test_slurm_jobs_that_never_bring_a_worker(slurm, local, tmp_path):
    file = slurm('job_script_prologue = ["exit 1"]')
    result = command("run", local[0], "--out", tmp_path / "out", "--cluster", file, "--wait", 2)
    assert result.returncode == 2
    assert f"logs in {tmp_path}/logs" in result.stderr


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
    assert (stop.wait(60), returned_early, len(daemons)) == (0, False, 3)
    assert not list(folder.glob("*.pid"))
