"""A folder goes on for as long as its methods give the same numbers."""

import json
import os
import shutil
import sys

import pytest
from support import ROOT, command, paper_study, snapshot

import reachstudy
from reachstudy.methods import fingerprints
from reachstudy.methods.paper import PAPER_SCHEMES
from reachstudy.methods.registry import Method, build_method
from reachstudy.usercode import pickles
from reachstudy.usercode.code import UserCode


@pytest.mark.parametrize("name", [*PAPER_SCHEMES, "scheme"])
def test_format_1_folders_can_be_extended(name):
    """If this fails on purpose, take the method out of this test; never edit `_FORMAT_1`."""
    method = Method(name, False, UserCode("", {})) if name == "scheme" else build_method(name)
    assert not fingerprints.changed_numerics({}, method)


# A copy of the package would have to compile everything again.
EDITING = """
from importlib.machinery import SourceFileLoader as Loader
from pathlib import Path

read, load = Path.read_text, Loader.get_code

def edited(path, *arguments, **options):
    text = read(path, *arguments, **options)
    if not path.match("methods/paper.py"):
        return text
    return text.replace("slow", "sluggish").replace("1.2 * abs", "1.21 * abs")

def code(loader, name):
    ours = name == "reachstudy.methods.paper"
    return compile(edited(Path(loader.path)), loader.path, "exec") if ours else load(loader, name)

Path.read_text, Loader.get_code = edited, code
"""


@pytest.fixture
def edited(tmp_path):
    """An environment in which one scheme's source has another constant."""
    (tmp_path / "sitecustomize.py").write_text(EDITING)
    return os.environ | {"PYTHONPATH": str(tmp_path)}


@pytest.mark.slow
def test_a_changed_constant_in_a_scheme(edited, tmp_path):
    baseline = shutil.copytree(ROOT / "tests/data/format-1", tmp_path / "base")
    result = command("check", baseline, "--json", env=edited)
    found = json.loads(result.stdout)
    assert (result.returncode, found["verdict"]) == (1, "drifted")
    differing = [group for group in found["groups"] if group["differing"]]
    assert {(group["scheme"], group["example"]["field"]) for group in differing} == {
        ("quadratic-fit", "alpha")
    }
    assert [c for c in found["changes"] if "numerics" in c] == [
        "the numerics of quadratic-fit: probes"
    ]


def test_only_a_change_of_numbers_blocks_and_only_its_own_scheme(client, edited, tmp_path):
    def run(count, schemes):
        study = paper_study(tmp_path / "s.toml", count, f"schemes = {schemes}")
        return command("run", study, "--out", tmp_path / "out", "--workers", 1, env=edited)

    both = ["powell", "quadratic-fit"]
    reachstudy.run(
        paper_study(tmp_path / "s.toml", 2, f"schemes = {both}"), tmp_path / "out", client
    )
    assert run(2, both).returncode == 0  # it needs no run of the changed scheme
    assert run(3, ["powell"]).returncode == 0
    before, refused = snapshot(tmp_path / "out"), run(3, both)
    assert refused.returncode == 2
    assert "numerics of scheme 'quadratic-fit' changed" in refused.stderr
    assert snapshot(tmp_path / "out") == before


def test_a_raised_revision_blocks(client, tmp_path, monkeypatch):
    reachstudy.run({"problems": "paper", "schemes": "powell"}, tmp_path, client)
    monkeypatch.setitem(fingerprints.REVISIONS, "powell", 2)
    with pytest.raises(reachstudy.InputError, match=r"'powell' changed.*revision"):
        reachstudy.run({"problems": "paper", "schemes": "powell", "alpha0": 3}, tmp_path, client)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="its pickles hold 3.11's bytecode")
def test_pickles_that_name_moved_modules_still_run(client):
    result = reachstudy.check(ROOT / "tests/data/format-1-notebook", client=client)
    assert (result.verdict, result.runs) == ("identical", 6), str(result)


@pytest.mark.parametrize("name", pickles._MOVED)
def test_each_moved_module_is_found(name):
    assert vars(pickles._module(f"reachstudy.{name}"))
