"""Two folders, pair by pair."""

import numpy as np
import pandas as pd
import pytest
from support import sobol, studied

import reachstudy
from reachstudy.analysis import compare

BOWL = {"minimize": "(x1 - 1)^2 + (x2 - 2)^4", "constraints": "x1 + x2 <= 2"}


def bowl(folder, count=32, table=BOWL, **options):
    rival = {"mine": {"method": "scipy:SLSQP", "options": options or {"maxiter": 500}}}
    return studied(folder, table, schemes="mine", solver=rival, starts=sobol(count, -9, 9))


@pytest.mark.slow
def test_worse_better_and_same(cli, tmp_path):
    old, new = bowl("old"), bowl("new", 40, maxiter=6)
    row = reachstudy.compare(old, new).iloc[0]
    assert (row.change, row.pairs, row.unpaired) == ("worse", 32, 8)
    solved = [r.runs().set_index("start_id")["solved"] for r in (old, new)]
    assert row.lost == (solved[0] & ~solved[1][solved[0].index]).sum() == len(row.flipped)
    assert reachstudy.compare(new, old)["change"].tolist() == ["better"]
    assert reachstudy.compare(old, old)["change"].tolist() == ["same"]
    result = cli("compare", "old", "new", "--html", "page.html")
    assert (result.exit_code, "8 runs of NEW had no partner" in result.stdout) == (1, True)
    assert "worse" in (tmp_path / "page.html").read_text()
    assert cli("compare", "new", "old").exit_code == 0


def test_a_model_is_judged_against_the_better_best(tmp_path):
    wider = BOWL | {"constraints": "x1 + x2 <= 2.5"}
    old, new = (
        studied(tmp_path / name, table, starts=sobol(16))
        for name, table in (("old", BOWL), ("new", wider))
    )
    row = reachstudy.compare(old, new).iloc[0]
    assert (row.change, row.solved_old, row.solved_new) == ("better", 0, 1)


def test_nothing_to_pair_is_unclear(tmp_path):
    old, new = (studied(tmp_path / str(k), BOWL | {"start": [k, k]}) for k in (1, 2))
    row = reachstudy.compare(old, new).iloc[0]
    assert (row.change, row.pairs, "no partner" in row.note) == ("unclear", 0, True)


@pytest.mark.slow
def test_without_a_change_few_tables_claim_one(monkeypatch, tmp_path):
    """Each start has its own difficulty, and each of its three runs its own luck."""
    random, starts = np.random.default_rng(0), np.repeat(np.arange(40), 3)

    def runs(*_):
        frame = {"run_id": np.arange(120), "start_id": starts, "case_id": 0, "x0 0": 0.0}
        luck = random.normal(size=40)[starts] + random.normal(size=120) / 2
        frame |= {"solved": luck < 1.5 - starts / 20, "evaluations": np.exp(5 + luck)}
        return pd.DataFrame(frame)

    schemes = ["powell", "quadratic-fit", "monotone-cube", "guarded"]
    results = studied(tmp_path, BOWL | {"start": 1}, schemes=schemes)
    monkeypatch.setattr(compare, "_runs", runs)
    tables = [reachstudy.compare(results, results)["change"] for _ in range(120)]
    assert np.mean([changes.isin(["better", "worse"]).any() for changes in tables]) <= 0.05
