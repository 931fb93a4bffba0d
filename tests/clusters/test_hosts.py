"""A scheduler and two workers on hosts of their own: network namespaces that the test makes."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
from distributed import Security
from support import (
    COMMAND,
    PATIENCE,
    assert_same_results,
    need,
    stored_parts,
    wait_until,
    write_model,
)

import reachstudy

MODEL = """
import time
from pathlib import Path
LEVEL = float(Path(__file__).with_name("level.txt").read_text())
def f(x):
    time.sleep(0.003)
    return (x[0] - LEVEL) ** 2
"""
STUDY = """schemes = "powell"
max_evaluations = 9
starts = { kind = "sobol", count = 96, lower = 0, upper = 5 }
problem.p = { function = "model.py:f", start = [0] }
"""


def ip(words):
    return subprocess.run(["ip", *words.split()], capture_output=True).returncode == 0


@pytest.fixture
def hosts():
    """The first has a bridge at 10.77.0.1, to which the others are linked. None has a way out."""
    names = [f"reachstudy-{os.getpid()}-{k}" for k in range(3)]
    need(shutil.which("ip") and ip(f"netns add {names[0]}"), "root and iproute2")
    hub = f"-n {names[0]}"
    try:
        steps = [
            f"{hub} link add hub type bridge",
            f"{hub} addr add 10.77.0.1/24 dev hub",
            f"{hub} link set hub up",
        ]
        for k, name in enumerate(names[1:], 2):
            steps += [
                f"netns add {name}",
                f"{hub} link add to{k} type veth peer name eth0 netns {name}",
            ]
            steps += [
                f"{hub} link set to{k} master hub up",
                f"-n {name} addr add 10.77.0.{k}/24 dev eth0",
                f"-n {name} link set eth0 up",
            ]
        for step in steps + [f"-n {name} link set lo up" for name in names]:
            assert ip(step), step
        yield names
    finally:
        for name in names:
            ip(f"netns delete {name}")


def test_tls_no_shared_folder_and_a_link_that_is_cut(hosts, client, tmp_path):
    (home := tmp_path / "home").mkdir()
    (
        write_model(home, MODEL),
        (home / "level.txt").write_text("3"),
        (home / "s.toml").write_text(STUDY),
    )
    secrets = Security.temporary()
    (
        (tmp_path / "cert").write_text(secrets.tls_ca_file),
        (tmp_path / "key").write_text(secrets.tls_client_key),
    )
    tls = [
        "--tls-ca-file",
        tmp_path / "cert",
        "--tls-cert",
        tmp_path / "cert",
        "--tls-key",
        tmp_path / "key",
    ]
    address, hide = (
        "tls://10.77.0.1:8786",
        ["sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', home],
    )
    with ExitStack() as stack:

        def start(host, *words, **options):
            process = stack.enter_context(
                subprocess.Popen(
                    ["ip", "netns", "exec", hosts[host], *map(str, words)], text=True, **options
                )
            )
            stack.callback(process.kill)
            return process

        dask, quiet = (
            [sys.executable, "-m", "dask"],
            ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        )
        logs = [tmp_path / f"{k}.log" for k in range(3)]
        streams = [stack.enter_context(log.open("w")) for log in logs]
        start(0, *dask, "scheduler", "--host", "10.77.0.1", *quiet, *tls, stderr=streams[0])
        for k in (1, 2):
            own = ["--host", f"10.77.0.{k + 1}", "--nthreads", 2, "--no-nanny"]
            start(
                k,
                *hide,
                *dask,
                "worker",
                address,
                *own,
                *quiet,
                *tls,
                stderr=streams[k],
                cwd=tmp_path,
            )
        wait_until(lambda: all("Registered to" in log.read_text() for log in logs[1:]))

        run = [*COMMAND, "run", "s.toml", "--scheduler", address, "--chunk-size", 2, "--out"]
        stranger = start(0, *run, "refused", cwd=home, stderr=subprocess.PIPE)
        sweep = start(
            0, *run, "out", *tls, cwd=home, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL
        )
        wait_until(lambda: stored_parts(home / "out") > 4)
        assert ip(f"-n {hosts[0]} link set to3 down")
        time.sleep(3)
        assert ip(f"-n {hosts[0]} link set to3 up")
        errors = sweep.communicate(timeout=PATIENCE)[1]
        assert sweep.returncode == 0, errors
        assert "cannot reach the scheduler" in stranger.communicate(timeout=PATIENCE)[1]
    reachstudy.run(home / "s.toml", tmp_path / "local", client)
    assert_same_results(home / "out", tmp_path / "local")
