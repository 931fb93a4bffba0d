import numpy as np
import pytest
from support import CASES, PAPER_MODEL, ROOT, sobol, write_model

import reachstudy
from reachstudy import analysis
from reachstudy.engine import interpreted
from reachstudy.problems.table import library

VALLEY = {"minimize": "(x1 - 1)^2 + 10*(x2 - x1^2)^2", "constraints": "x1 + x2 == 1.5"}


def test_a_schemes_count_is_within_a_fifth_of_that_of_its_whole_history(
    client, tmp_path, monkeypatch
):
    study = {
        "problem": {"p": VALLEY},
        "schemes": ["powell", "quadratic-fit"],
        "starts": sobol(12, -2, 2),
    }
    results = reachstudy.run(study, tmp_path, client)
    judge, sweep, held = results.judge("p"), interpreted.sweep, []

    def model(x):
        held.append(None)
        return (
            (x[0] - 1) * (x[0] - 1) + 10 * ((x[1] - x[0] * x[0]) * (x[1] - x[0] * x[0])),
            [x[0] + x[1] - 1.5],
            [],
        )

    def watched(lane, *rest):
        sweep(lane, *rest)
        held[-1] = tuple(lane.base)

    monkeypatch.setattr(interpreted, "sweep", watched)
    for run in results.runs().itertuples():
        held.clear()
        reachstudy.solve(model, run.scheme, start=run.x0)
        counts = [
            count
            for count, x in enumerate(list(held), 1)
            if x
            and abs(model(x)[0] - judge.best[0]) <= judge.allowed[0]
            and abs(model(x)[1][0]) <= 1e-5 * judge.sizes.constraints[0, 0]
        ]
        assert run.evaluations_to_solve == pytest.approx(
            min(counts, default=np.nan), rel=0.2, nan_ok=True
        )


def test_a_solver_that_polishes_for_long_is_not_slow(client, tmp_path):
    def polisher(evaluate, x0, lower, upper):
        for count in range(1, 500):
            evaluate(x := 1 + (x0 - 1) * (1 - count / 100 if count < 37 else 1e-6 / count))
        return x

    def stayer(evaluate, x0, lower, upper):
        return x0

    table = {"minimize": "(x1 - 1)^2", "optimum": 0}
    results = reachstudy.run(
        {"problem": {"p": table}, "schemes": [polisher, stayer], "starts": sobol(4, 2, 3)},
        tmp_path,
        client,
    )
    assert results.runs(scheme="python:polisher")["evaluations_to_solve"].tolist() == pytest.approx(
        [37] * 4, rel=0.2
    )
    assert results.runs(scheme="python:stayer")["evaluations_to_solve"].isna().all()
    times = analysis.expected_running_times(results).query("tolerance == 1e-5")
    assert times["expected_running_time"].tolist() == pytest.approx([37, np.inf], rel=0.2)


def test_format_1_counts_whole_cycles():
    runs = reachstudy.load(ROOT / "tests/data/format-1").runs(solved=True)
    assert (runs["evaluations_to_solve"] <= runs["evaluations"]).all()
    assert (runs["evaluations_to_solve"] < runs["evaluations"]).any()


def test_optima_are_free_of_units_with_the_best_first(client, tmp_path):
    results = reachstudy.run(CASES / "many-minima.toml", tmp_path, client)
    optima = dict(list(analysis.optima(results).groupby("problem")))
    himmelblau = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    assert np.array(sorted(map(list, optima["metres"]["x"]))) == pytest.approx(
        np.array(himmelblau) / 100, rel=1e-3
    )
    assert len(optima["circle"]) == 1
    assert optima["rastrigin"]["objective"].is_monotonic_increasing
    assert optima["rastrigin"]["objective"].iloc[0] == results.best_found("rastrigin")
    ends = results.runs(problem="rastrigin", status="converged")["x"]
    assert len(optima["rastrigin"]) == len(np.unique(np.stack(ends).round() + 0.0, axis=0))


def test_a_start_at_the_optimum_costs_one_evaluation(client, tmp_path):
    study = {"problem": {"p": {"minimize": "(x1 - 1)^2 + x2^2", "optimum": 0}}}
    study |= {"schemes": ["powell", "guarded", "scipy:SLSQP"], "starts": {"points": [[1, 0]]}}
    assert reachstudy.run(study, tmp_path, client).runs()["evaluations_to_solve"].eq(1).all()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_early_stop_is_no_optimum(client, tmp_path, unit):
    def stops_early(evaluate, x0, lower, upper):
        return x0

    starts = [[k * unit] for k in (-1, -0.97, -0.5, 0.3, 0.9, 1.004, 1.7)]
    table = {"minimize": f"((x1/{unit})^2 - 1)^2 + (x1/{unit} + 1)^2*(x1/{unit} - 2)*(-0.01)"}
    study = {"problem": {"p": table}, "schemes": [stops_early], "starts": {"points": starts}}
    found = analysis.optima(reachstudy.run(study, tmp_path, client))
    assert np.concatenate(found["x"]) / unit == pytest.approx([-1, 1.004])


@pytest.mark.parametrize("is_function", [False, True])
def test_the_papers_problem_has_one_optimum(client, tmp_path, is_function):
    table = library()["paper"]
    if is_function:
        table = {"function": f"{write_model(tmp_path, PAPER_MODEL)}:paper", "sense": "maximize"}
        table |= {"variables": 3, "lower": 0}
    study = {"problem": {"p": table}, "schemes": ["powell", "monotone-square", "monotone-cube"]}
    study |= {"alpha0": [1, 2], "starts": sobol(4, 1.5, 2.5), "max_cycles": 4}
    assert len(analysis.optima(reachstudy.run(study, tmp_path / "out", client))) == 1
