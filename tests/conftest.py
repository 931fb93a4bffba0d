import logging
import os
import shutil
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from playwright.sync_api import sync_playwright
from support import GENERIC_CPU, need

from reachstudy.cli import main

_FILL_THE_CACHE = """
from reachstudy.methods import fingerprints, registry
fingerprints.numerics(registry.build_method("guarded"))
"""


def pytest_sessionstart(session):
    """Fill the cache of compiled code once, before the test processes would each do so.

    The other core does it for the generic CPU, which one test runs on.
    """
    if not hasattr(session.config, "workerinput"):
        fill = [sys.executable, "-c", _FILL_THE_CACHE]
        fillers = [subprocess.Popen(fill, env=os.environ | cpu) for cpu in ({}, GENERIC_CPU)]
        assert [filler.wait() for filler in fillers] == [0, 0]


def pytest_collection_modifyitems(items):
    for item in items:
        if {"client", "browser"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def client():
    """A real worker of two threads, shared so that each test need not start its own."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def caplog(caplog):
    """The shared cluster silences the handlers on Dask's logger, and pytest's is among them."""
    caplog.set_level(logging.WARNING)
    return caplog


@pytest.fixture
def scheduler(client):
    return "--scheduler", client.scheduler.address


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """The command line in this process, run from a scratch folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    log = logging.getLogger("reachstudy")
    yield lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    log.handlers, log.propagate = [], True


@pytest.fixture(scope="module")
def browser():
    path = need(shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=path, args=flags)
