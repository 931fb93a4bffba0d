"""Damaged bookkeeping costs no run."""

import shutil

import pytest
from support import assert_same_results, sobol, stored_parts

import reachstudy

STUDY = {"problems": "paper", "schemes": ["powell", "monotone-cube"], "starts": sobol(64)}


@pytest.fixture(scope="module")
def whole(client, tmp_path_factory):
    return reachstudy.run(STUDY, tmp_path_factory.mktemp("whole"), client, chunk_size=32).folder


def changed(place):
    def change(path):
        data = bytearray(path.read_bytes())
        data[int(place * len(data))] ^= 1
        path.write_bytes(data)

    return change


@pytest.mark.parametrize(
    "fault", [*map(changed, (0.01, 0.07, 0.5, 0.9)), lambda path: path.unlink()]
)
@pytest.mark.parametrize(
    "files",
    [["ledger.jsonl"], ["manifest.json"], ["ledger.jsonl", "manifest.json", ".manifest.spare"]],
)
def test_nothing_is_computed_again(client, whole, tmp_path, fault, files):
    out, calls = shutil.copytree(whole, tmp_path / "out"), []
    for name in files:
        fault(out / name)
    assert len(reachstudy.run(STUDY, out, client, progress=lambda *_: calls.append(1))) == 128
    assert not calls
    assert_same_results(out, whole)


def test_what_file_managers_leave_is_ignored(client, whole, tmp_path):
    out = shutil.copytree(whole, tmp_path / "out")
    for name in ("Thumbs.db", ".DS_Store", "._part-0.parquet", "desktop.ini"):
        (out / "runs" / name).write_text("litter")
    assert reachstudy.check(out, client=client).verdict == "identical"


def test_small_parts_are_merged(client, whole, tmp_path):
    reachstudy.run(STUDY, tmp_path, client, chunk_size=2)
    assert stored_parts(tmp_path) == 2
    assert_same_results(tmp_path, whole)
