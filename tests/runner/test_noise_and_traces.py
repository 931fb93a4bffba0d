"""The `noise` axis, and a share of the traces."""

import numpy as np
import pandas as pd
import pytest
from support import PAPER_MODEL, assert_same_results, plain_read, sobol, write_model

import reachstudy
from reachstudy.report import write_report

SCHEMES = ["powell", "guarded", "scipy:SLSQP"]
NOISY = {"problems": "paper", "schemes": SCHEMES, "noise": [0, 1e-3], "starts": sobol(6)}
NOISY["max_evaluations"] = 1200
LIGHT = {"problems": "paper", "schemes": ["powell", "monotone-cube"], "starts": sobol(200)}


def test_noise_repeats_and_runs_are_judged_on_true_values(client, tmp_path):
    results = reachstudy.run(NOISY, tmp_path / "a", client)
    reachstudy.run(NOISY, tmp_path / "b", client, chunk_size=2)
    assert_same_results(tmp_path / "a", tmp_path / "b")
    runs, model = results.runs(), {}
    exec(PAPER_MODEL, model)
    assert runs["objective"].tolist() == [model["paper"](x)[0] for x in runs["x"]]
    costs = runs.pivot(index=["scheme", "start_id"], columns="noise", values="evaluations")
    assert (costs[0] != costs[1e-3]).mean() > 0.9
    plain = reachstudy.run(NOISY | {"noise": 0}, tmp_path / "c", client).runs()
    assert plain["run_id"].tolist() == results.runs(noise=0)["run_id"].tolist()
    write_report(results, tmp_path / "report")
    assert (tmp_path / "report/figures/paper-53-by-noise.svg").exists()


def test_a_function_sees_the_noise_that_its_formula_does(client, tmp_path):
    table = {"function": f"{write_model(tmp_path, PAPER_MODEL)}:paper", "sense": "maximize"}
    study = NOISY | {"problems": ["paper", "own"], "problem": {"own": table | {"variables": 3}}}
    study["problem"]["own"]["lower"] = 0
    study |= {"schemes": "powell", "noise": 1e-6, "max_cycles": 3}
    runs = reachstudy.run(study, tmp_path / "out", client).runs()
    ends = runs.pivot(index="start_id", columns="problem", values="objective")
    assert ends["own"].tolist() == ends["paper"].tolist()


def test_noise_has_its_stated_size():
    seen = []

    def look(evaluate, x0, lower, upper):
        np.reachstudy_seen.extend(evaluate(x0 + k)[0] for k in range(2000))
        return x0

    np.reachstudy_seen = seen  # a library's attribute is shared, not copied
    reachstudy.solve({"minimize": "5 + 0*x1", "start": [0]}, look, noise=0.01)
    del np.reachstudy_seen
    assert [np.mean(seen), np.std(seen)] == pytest.approx([5, 0.05], abs=0.004)


def test_a_share_of_traces_is_filled_in_later(cli, client, tmp_path):
    whole = reachstudy.run(LIGHT, "whole", client)
    light = reachstudy.run(LIGHT | {"traces": 0.1}, "light", client)
    pd.testing.assert_frame_equal(plain_read("whole", "runs"), plain_read("light", "runs"))
    runs = light.runs()
    is_traced = runs["run_id"].isin(light.traces()["run_id"])
    assert 0.04 < is_traced.mean() < 0.18
    assert is_traced.groupby(runs["start_id"]).nunique().eq(1).all()
    assert runs["solved"].equals(whole.runs()["solved"])

    other = runs["run_id"][~is_traced].iloc[0]
    again, stored = (cli("show", folder, other).stdout for folder in ("light", "whole"))
    assert "computed again" in again
    assert again.splitlines()[-3:] == stored.splitlines()[-3:]
    assert "sample" in write_report(light, tmp_path / "report").read_text()
    assert reachstudy.check("light", client=client).verdict == "identical"

    reachstudy.run(LIGHT, "light", client)
    assert_same_results("whole", "light")


def test_a_small_study_starts_no_cluster_and_has_the_same_bits(client, tmp_path, monkeypatch):
    study = LIGHT | {"starts": sobol(25)}
    reachstudy.run(study, tmp_path / "far", client)
    monkeypatch.delattr("reachstudy.runner.sweep.open_pool")
    reachstudy.run(study, tmp_path / "near")
    assert_same_results(tmp_path / "far", tmp_path / "near")
