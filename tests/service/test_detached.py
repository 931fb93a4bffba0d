"""Sweeps that outlive their terminal."""

import json
import os
import signal
import subprocess

import psutil
import pytest
from support import assert_all_end, command, paper_study, stored_parts, wait_until

from reachstudy.store.lock import holder, is_locked, locked

pytestmark = pytest.mark.slow


def test_detach_watch_stop_and_die(cli, tmp_path):
    def listed():
        (study,) = json.loads(cli("status", tmp_path, "--json").stdout)
        return study

    def start():
        before = stored_parts(out)
        options = ["--detach", "--workers", 1, "--chunk-size", 64]
        result = command("run", path, *options, cwd=tmp_path)
        assert (result.returncode, "run.log" in result.stdout) == (0, True), result.stderr
        wait_until(lambda: stored_parts(out) > before)
        sweep = psutil.Process(holder(out)["pid"])
        return [sweep, *sweep.children(recursive=True)]

    path, out = paper_study(tmp_path / "s.toml", 200_000), tmp_path / "results/s"
    processes = start()
    assert os.getsid(processes[0].pid) == processes[0].pid
    assert (listed()["name"], listed()["state"]) == ("results/s", "running")
    assert listed()["seconds_left"] > 0
    assert cli("run", path, "--detach").exit_code == 2
    assert "Stopped" in cli("stop", out).stdout
    assert_all_end(processes)
    assert listed()["state"] == "stopped"
    assert 0 < listed()["stored"] < listed()["planned"] == 800_000

    processes = start()
    processes[0].send_signal(signal.SIGKILL)
    assert_all_end(processes)
    shown = cli("status", tmp_path).stdout
    assert ("stopped" in shown, "started at" in shown) == (True, True)
    assert "No sweep is running" in cli("stop", out).stdout


def test_a_mistake_is_seen_at_once(cli, tmp_path):
    result = cli("run", paper_study(tmp_path / "s.toml", 2, "alpha0 = -1"), "--detach")
    assert (result.exit_code, "alpha0" in result.stderr) == (2, True)
    assert not (tmp_path / "results").exists()


def test_a_process_that_has_taken_over_the_id_is_left_alone(cli, tmp_path):
    cli("run", paper_study(tmp_path / "s.toml", 2), "--out", out := tmp_path / "out")
    with subprocess.Popen(["sleep", "60"]) as other, locked(out, "taken"):
        (out / ".lock").write_text(json.dumps({"pid": other.pid, "identity": "another's"}))
        assert (cli("stop", out).exit_code, other.poll(), is_locked(out)) == (2, None, True)
        other.kill()
