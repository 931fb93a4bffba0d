import subprocess
import sys
from contextlib import ExitStack

import pytest
from support import paper_study, wait_until

import reachstudy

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
            own = ["--port", "0"] if role == "scheduler" else ["--nthreads", "4", "--no-nanny"]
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
