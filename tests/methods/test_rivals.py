import numpy as np
import pytest
from scipy.optimize import minimize
from support import sobol

import reachstudy
from reachstudy import analysis
from reachstudy.methods import registry


@pytest.mark.parametrize("name", registry.RIVALS)
def test_each_solves_inside_the_box_and_is_counted(name):
    seen = []

    def model(x):
        seen.append(x.copy())
        return (x[0] - 2) ** 2 + (x[1] - 1) ** 2 + x[2], [], [2 - x[0] - 2 * x[1]]

    run = reachstudy.solve(model, name, start=[1, 0.2, 3], lower=[0, 0, 3], upper=[1, 1, 3])
    assert run.x == pytest.approx([1, 0.5, 3], abs=2e-3)
    assert run.evaluations == len(seen) == len(np.unique(seen, axis=0))
    assert (np.clip(seen, [0, 0, 3], [1, 1, 3]) == seen).all()


@pytest.mark.parametrize("name", ["ipopt", "nlopt:LD_SLSQP", "scipy:trust-constr"])
def test_equalities_and_the_budget(name):
    assert reachstudy.solve("hs71", name).objective == pytest.approx(17.0140173, abs=1e-4)
    short = reachstudy.solve("hs71", name, max_evaluations=12)
    assert (short.status, short.evaluations) == ("evaluation_limit", 12)


def test_precision_and_tolerance_reach_a_solver():
    assert reachstudy.solve("paper", "scipy:SLSQP", precision=28).objective == pytest.approx(
        -961.71517, abs=1e-2
    )
    loose, tight = (
        reachstudy.solve("hs71", "scipy:COBYLA", tolerance=t).evaluations for t in (1e-2, 1e-7)
    )
    assert loose < tight

    def own(evaluate, x0, lower, upper, tolerance):
        evaluate(x0), evaluate(x0), evaluate(x0)
        return x0 + tolerance

    run = reachstudy.solve({"minimize": "x1", "start": [0]}, own, tolerance=0.25)
    assert (run.x[0], run.evaluations) == (0.25, 2)


def test_options_make_variants_and_are_identity(client, tmp_path):
    def study(**options):
        solver = {"loose": {"method": "scipy:SLSQP", "options": options}}
        return {"problems": "hs71", "schemes": "loose", "solver": solver, "starts": sobol(2, 1, 5)}

    results = reachstudy.run(study(ftol=[1e-1, 1e-9]), tmp_path / "a", client)
    costs = results.runs().groupby("scheme")["evaluations"].sum()
    assert costs["loose(ftol=0.1)"] < costs["loose(ftol=1e-09)"]
    assert reachstudy.check(tmp_path / "a", client=client).verdict == "identical"
    reachstudy.run(study(ftol=0.1), tmp_path / "b", client)
    with pytest.raises(reachstudy.InputError, match=r"'loose' changed.*ftol"):
        reachstudy.run(study(ftol=0.2), tmp_path / "b", client)
    with pytest.raises(reachstudy.InputError, match=r"solver.loose.options.*ftoll"):
        reachstudy.run(study(ftoll=0.2), tmp_path / "c", client)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setattr(registry, "find_spec", lambda _: None)
    with pytest.raises(reachstudy.InputError, match="the 'ipopt' extra"):
        reachstudy.solve("paper", "ipopt")


def test_slsqp_makes_the_moves_of_a_plain_call():
    def f(x):
        return (x[0] - 1) ** 4 + (x[1] - x[0] ** 2) ** 2, [], [3 - x[0] - x[1]]

    theirs = minimize(
        lambda x: f(x)[0],
        [2.0, 0.5],
        method="SLSQP",
        bounds=[(0, 2)] * 2,
        constraints={"type": "ineq", "fun": lambda x: f(x)[2]},
        options={"ftol": 1e-8},
    )
    ours = reachstudy.solve(f, "scipy:SLSQP", start=[2, 0.5], lower=0, upper=2)
    assert (ours.x.tolist(), ours.evaluations) == (theirs.x.tolist(), theirs.nfev)


@pytest.mark.parametrize("name", sorted(registry.TAKE_DERIVATIVES - {"guarded"}))
def test_exact_derivatives_reach_a_rival_and_are_charged(name):
    # Forward differences from 0 cannot resolve so narrow a bowl.
    table = {"minimize": "(1e8*x1 - 1)^2 + (x2 - 2)^2", "constraints": "x2 + x3 <= 4"}
    table |= {"start": [0, 0.5, 3], "lower": [-1e-7, 0, 3], "upper": [1e-7, 5, 3]}
    exact = reachstudy.solve(table, name, derivatives="exact")
    rough = reachstudy.solve(table, name, derivatives="differences")
    assert rough.run_id == reachstudy.solve(table, name).run_id != exact.run_id
    assert rough.evaluations != exact.evaluations
    table |= {"minimize": "(x1 - 1)^2 + (x2 - 2)^2", "upper": [5, 5, 3]}
    assert reachstudy.solve(table, name, derivatives="exact").x == pytest.approx(
        [1, 1, 3], abs=2e-3
    )
    short = reachstudy.solve(table, name, derivatives="exact", max_evaluations=3)
    assert (short.status, short.evaluations <= 3) == ("evaluation_limit", True)


def test_ipopt_gets_the_hessian_and_no_options_from_the_folder(tmp_path, monkeypatch):
    table = {"maximize": "-(x1 - 1)^2 - 1e6*(x1 + x2 - 5)^2 - 50*(x3 - x2)^2", "start": [0, 0, 0]}
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    run = reachstudy.solve(table, "ipopt", derivatives="exact")
    assert run.x == pytest.approx([1, 4, 4], abs=1e-9)
    assert run.evaluations < 15  # one Newton step


def test_the_derivatives_axis(client, tmp_path):
    study = {"problems": "hs71", "schemes": ["powell", "scipy:SLSQP"], "starts": sobol(4, 1, 5)}
    before = reachstudy.run(study, tmp_path, client).runs()
    results = reachstudy.run(study | {"derivatives": ["exact", "differences"]}, tmp_path, client)
    runs = results.runs()
    assert set(runs["run_id"]) - set(before["run_id"]) == set(
        results.runs(derivatives="exact")["run_id"]
    )
    assert runs["derivatives"].fillna("none").value_counts().to_dict() == dict.fromkeys(
        ["none", "exact", "differences"], 4
    )
    assert set(analysis.ranking(results)["scheme"]) == {
        "powell",
        "scipy:SLSQP (exact)",
        "scipy:SLSQP (differences)",
    }
    assert reachstudy.check(tmp_path, client=client).verdict == "identical"


def test_a_function_has_no_exact_derivatives():
    with pytest.raises(reachstudy.InputError, match=r"derivatives: .* add compile = true"):
        reachstudy.solve(lambda x: x[0] ** 2, start=[1], derivatives="exact")
