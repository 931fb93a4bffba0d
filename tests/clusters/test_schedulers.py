"""Separate schedulers, and workers of several threads."""

import json
import os
import shutil
import signal
import subprocess

import psutil
import pytest
from distributed import Client, Security
from support import (
    COMMAND,
    PATIENCE,
    ROOT,
    assert_all_end,
    assert_same_results,
    command,
    launch,
    need,
    stored_parts,
    wait_until,
    write_model,
)

import reachstudy
from reachstudy.runner.tasks import Task, compute_and_stage
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study
from reachstudy.usercode.terms import Terms


def test_a_running_scheduler_with_a_worker_killed(dask, local, tmp_path):
    scheduler, workers, out = dask("scheduler"), [dask("worker"), dask("worker")], tmp_path / "out"
    file = tmp_path / "scheduler.json"
    with Client(scheduler_file=str(file), set_as_default=False) as watcher:
        watcher.wait_for_workers(2, timeout=PATIENCE)
    process = launch("run", local[0], "--out", out, "--scheduler", file, "--chunk-size", 10)
    wait_until(lambda: stored_parts(out) > 10)
    workers[0].kill()
    errors = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 0, errors
    assert_same_results(out, local[1])
    assert scheduler.poll() is workers[1].poll() is None


SPOIL_TWO_GATHERS = """
import asyncio, itertools
def dask_setup(scheduler):
    usual, count = scheduler.handlers["gather"], itertools.count(1)
    async def gather(keys):
        if fault := {3: asyncio.CancelledError, 6: RuntimeError}.get(next(count)):
            raise fault
        return await usual(keys)
    scheduler.handlers["gather"] = gather
"""


def test_a_result_lost_on_its_way_is_computed_again(dask, local, tmp_path):
    """The scheduler drops that connection, or answers with an error, and lives on."""
    dask("scheduler", "--preload", SPOIL_TWO_GATHERS), dask("worker")
    out, file = tmp_path / "out", str(tmp_path / "scheduler.json")
    reachstudy.run(local[0], out, scheduler=file, chunk_size=50)
    assert_same_results(out, local[1])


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
    marker = tmp_path / ".incoming" / "mark"
    task = Task(backlog.take(3), backlog.methods, Terms(9, marker=marker))
    ((_, files),) = compute_and_stage(task).parts
    assert set(files) == {"runs", "traces"}
    marker.parent.mkdir(), marker.touch()
    ((part, files),) = compute_and_stage(task).parts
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
    errors = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 2
    assert "differs from this process: the fingerprint of powell" in errors
    assert not stored_parts(tmp_path / "out")


@pytest.mark.parametrize("fault", ["is paused for lack of memory", "is stopped"])
def test_a_stalled_worker_is_named_and_its_work_moved(dask, local, tmp_path, fault):
    _, workers, out = dask("scheduler"), [dask("worker"), dask("worker")], tmp_path / "out"
    file = tmp_path / "scheduler.json"
    with Client(scheduler_file=str(file), set_as_default=False) as watcher:
        watcher.wait_for_workers(2, timeout=PATIENCE)
        addresses = {pid: address for address, pid in watcher.run(os.getpid).items()}
        victim = addresses[workers[0].pid]

        def fill_memory(dask_worker):
            """It pauses itself once it holds a task that it has not begun."""
            from distributed.core import Status

            def compute(**message):
                dask_worker.status = Status.paused
                usual(**message)

            dask_worker.memory_manager.memory_pause_fraction = False
            usual = dask_worker.stream_handlers["compute-task"]
            dask_worker.stream_handlers["compute-task"] = compute

        if "paused" in fault:
            watcher.run(fill_memory, workers=[victim])
        else:
            workers[0].send_signal(signal.SIGSTOP)
    result = command("run", local[0], "--out", out, "--scheduler", file, "--chunk-size", 50)
    assert result.returncode == 0, result.stderr
    assert_same_results(out, local[1])
    assert f"worker {victim} {fault}" in result.stderr


@pytest.mark.slow
def test_model_processes_end_with_the_sweep(dask, tmp_path):
    _, worker = dask("scheduler"), psutil.Process(dask("worker").pid)
    table = {"function": f"{write_model(tmp_path, 'def f(x): return x @ x')}:f", "start": [1]}
    seen = []
    reachstudy.run(
        {"problem": {"p": table}, "schemes": "powell"},
        tmp_path / "out",
        scheduler=str(tmp_path / "scheduler.json"),
        progress=lambda *_: seen.extend(worker.children()),
    )
    assert seen
    assert_all_end(seen)


LOGGING_MODEL = """
import time
def f(x):
    with open("calls.log", "a") as log:
        log.write("call\\n")
    time.sleep(SECONDS)
    return x @ x
"""


def logging_study(folder, seconds, count):
    write_model(folder, f"SECONDS = {seconds}{LOGGING_MODEL}")
    (folder / "s.toml").write_text(
        f'starts = {{ kind = "sobol", count = {count}, lower = 1, upper = 2 }}\n'
        'schemes = "powell"\nmax_evaluations = 5\n'
        '[problem.p]\nfunction = "model.py:f"\nvariables = 1'
    )


def calls_logged(folder):
    return sum(path.read_text().count("call") for path in folder.rglob("calls.log"))


def mounting(place, size="1g"):
    """The start of a command that sees an empty disk there."""
    script = f'mount -t tmpfs -o size={size} none "$0" && exec "$@"'
    words = ["unshare", "--mount", "sh", "-c", script, place]
    need(shutil.which("unshare") and not subprocess.run([*words, "true"]).returncode, "root")
    return words


@pytest.mark.slow
def test_what_a_model_wrote_on_a_far_worker_comes_back(dask, tmp_path):
    (home := tmp_path / "home").mkdir()
    logging_study(home, 0, 8)
    dask("scheduler"), dask("worker", prefix=mounting(home))
    result = command("run", "s.toml", "--scheduler", tmp_path / "scheduler.json", cwd=home)
    assert "model-files" in result.stdout
    results = reachstudy.load(home / "results/s")
    assert calls_logged(home) == results.runs()["evaluations"].sum() + results.answers("p").calls[0]


@pytest.mark.slow
def test_what_a_model_wrote_survives_ctrl_c(tmp_path):
    logging_study(tmp_path, 0.05, 1000)
    sweep = launch("run", "s.toml", "--workers", 1, cwd=tmp_path)
    wait_until(lambda: stored_parts(tmp_path / "results/s"))
    sweep.send_signal(signal.SIGINT)
    sweep.communicate(timeout=PATIENCE)
    stored = reachstudy.load(tmp_path / "results/s").runs()["evaluations"].sum()
    wait_until(lambda: calls_logged(tmp_path) >= stored > 0, 20)


@pytest.mark.slow
def test_a_full_temporary_disk_stores_no_run(tmp_path):
    (home := tmp_path / "home").mkdir(), (small := tmp_path / "small").mkdir()
    logging_study(home, 0, 2)
    (home / "data.bin").write_bytes(bytes(3_000_000))
    words = [*mounting(small, "2m"), *COMMAND, "run", "s.toml", "--workers", "1"]
    environment = os.environ | {"TMPDIR": str(small)}
    result = subprocess.run(words, cwd=home, env=environment, capture_output=True, text=True)
    assert result.returncode in (1, 2)
    assert ("TMPDIR" in result.stderr, "Traceback" in result.stderr) == (True, False)
    assert not stored_parts(home / "results/s")
