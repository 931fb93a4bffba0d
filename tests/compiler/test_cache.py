import os
import shutil
import subprocess

import pytest
from support import COMMAND, PATIENCE, ROOT, need

from reachstudy import cache


@pytest.mark.slow
def test_a_read_only_install_with_no_home(tmp_path):
    script = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"'
    read_only = ["unshare", "--mount", "sh", "-c", script, ROOT / "reachstudy"]
    need(shutil.which("unshare") and not subprocess.run([*read_only, "true"]).returncode, "root")
    homeless = os.environ | {"HOME": "/proc/none", "XDG_CACHE_HOME": "", "TMPDIR": str(tmp_path)}
    run = [*read_only, *COMMAND, "table3"]
    racing = [subprocess.Popen(run, env=homeless, stdout=subprocess.DEVNULL) for _ in range(2)]
    assert [process.wait(PATIENCE) for process in racing] == [0, 0]
    assert len(list(tmp_path.glob("reachstudy-cache-*/*-lanes-*"))) == 1


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "places", lambda: [tmp_path / "cache"])
    return tmp_path / "cache"


def ask(answer):
    return cache.remembered("test", ["reachstudy.engine.search"], lambda: answer)


@pytest.mark.parametrize("harm", [b"", b"wrong"])
def test_a_damaged_entry_is_made_again(home, harm):
    assert (ask("first"), ask("second")) == ("first", "first")
    next(home.glob("*/answer")).write_bytes(harm)
    assert (ask("third"), ask("fourth")) == ("third", "third")


def test_no_cache_is_needed(home):
    home.touch()
    assert (ask("first"), ask("second")) == ("first", "second")


def test_only_an_edit_of_what_it_imports_ends_an_entry(home, monkeypatch):
    ask("first")
    monkeypatch.setitem(cache._SOURCES, "reachstudy.methods.paper", "edited")
    assert ask("second") == "first"
    monkeypatch.setitem(cache._SOURCES, "reachstudy.graph.real", "edited")
    assert ask("third") == "third"
