"""From SciPy, from Pyomo, and from a package."""

import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, network
from scipy import optimize, sparse
from support import write_model

import reachstudy
from reachstudy.study.study import load_study


def distance(x, centre):
    return (x[0] - centre) ** 2 + (x[1] - 2.5) ** 2


@pytest.mark.parametrize("bounds", [[(0, None), (0, None)], optimize.Bounds(0, np.inf)])
@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, b: x[0] - 2 * x[1] + b, "args": (2,)},
        optimize.LinearConstraint([[1, -2]], -2),
        [optimize.LinearConstraint(sparse.csr_array([[1, -2]]), -2, -2)],
        optimize.NonlinearConstraint(lambda x: [2 * x[1] - x[0], x[0]], [-np.inf, 0], [2, 9]),
    ],
)
def test_scipys_call_both_ways(bounds, constraints):
    given = {"bounds": bounds, "constraints": constraints}
    ours = reachstudy.minimize(distance, [2, 0], (1,), **given)
    through = optimize.minimize(distance, [2, 0], (1,), reachstudy.minimize, tol=1e-5, **given)
    assert isinstance(ours, optimize.OptimizeResult)
    assert ours.success
    assert ours.x.tolist() == through.x.tolist() == pytest.approx([1.4, 1.7])


def test_callbacks_limits_and_exceptions():
    seen = []

    def stop_at_two(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 2:
            raise StopIteration

    stopped = reachstudy.minimize(optimize.rosen, [-1.2, 1], callback=stop_at_two)
    assert (stopped.status, stopped.nit, stopped.fun) == (99, 2, seen[-1])
    assert not reachstudy.minimize(optimize.rosen, [-1.2, 1], options={"maxiter": 1}).success
    assert reachstudy.minimize(lambda x: (x @ x, 2 * x), 3, jac=True).x == pytest.approx([0])
    with pytest.raises(KeyError):
        reachstudy.minimize(lambda x: {}[0], [1])


def test_from_scipy_is_a_studys_problem(client, tmp_path):
    table = reachstudy.from_scipy(
        lambda x, c: (x[0] - c) ** 2,
        [0],
        (3,),
        constraints={"type": "ineq", "fun": lambda x: 2 - x},
    )
    study = {
        "problem": {"plain": table, "compiled": table | {"compile": True}},
        "schemes": "guarded",
    }
    assert reachstudy.run(study, tmp_path, client).best()["x1"].tolist() == pytest.approx([2, 2])


def test_solve_needs_no_pickle():
    lock = threading.Lock()
    assert reachstudy.solve(
        lambda x: lock.locked() + (x[0] - 1) ** 2, start=[0]
    ).x == pytest.approx([1])


def test_a_modules_function(client, tmp_path):
    (tmp_path / "plant").mkdir()
    write_model(tmp_path, "", "plant/__init__.py")
    module = write_model(tmp_path, "def cost(x): return (x[0] - 3) ** 2", "plant/costs.py")
    (study := tmp_path / "s.toml").write_text(
        'schemes = "guarded"\n[problem.own]\nfunction = "plant.costs:cost"\nstart = [0]\n'
        '[problem.installed]\nfunction = "scipy.optimize:rosen"\nstart = [0, 0]'
    )
    assert reachstudy.run(study, tmp_path / "out", client).best()["x1"].tolist() == pytest.approx(
        [3, 1], abs=1e-3
    )
    assert reachstudy.check(tmp_path / "out", client=client).verdict == "identical"
    module.write_text("def cost(x): return 0")
    with pytest.raises(reachstudy.InputError, match=r"plant/costs\.py"):
        reachstudy.run(study, tmp_path / "out", client)


@pytest.fixture
def model():
    m = pyo.ConcreteModel()
    m.need = pyo.Param(initialize=3, mutable=True)
    m.flow = pyo.Var(
        ["a", "b"], [1], within=pyo.NonNegativeReals, bounds=(None, 2 * m.need), initialize=1
    )
    m.fee = pyo.Var(initialize=5)
    m.fee.fix()
    m.loss = pyo.Expression(expr=m.flow["a", 1] ** 2 + 2 * m.flow["b", 1] ** 2)
    m.cost = pyo.Objective(expr=m.loss + pyo.log(m.fee) - pyo.Expr_if(m.flow["a", 1] <= -1, 1, 0))
    m.demand = pyo.Constraint(expr=pyo.quicksum(m.flow.values()) >= m.need)
    m.band = pyo.Constraint(expr=(-9, m.flow["a", 1] / 2 - m.flow["b", 1], 9))
    return m


def test_a_pyomo_model_is_swept_under_its_own_names(client, tmp_path, model):
    table = reachstudy.from_pyomo(model)
    table["parameters"]["need"] = [3, 6]
    best = reachstudy.run({"problem": {"p": table}, "schemes": "guarded"}, tmp_path, client).best()
    assert best["flow[a,1]"].tolist() == pytest.approx([2, 4])
    assert best["objective"].tolist() == pytest.approx(np.log(5) + np.array([6, 24]))
    assert best["price_demand"].tolist() == pytest.approx([4, 8], rel=1e-5)


@pytest.mark.slow
def test_a_long_pyomo_sum(model):
    model.cost.expr = (
        sum((model.flow["a", 1] - k / 1000) ** 2 for k in range(3001)) + model.flow["b", 1]
    )
    run = reachstudy.solve(reachstudy.from_pyomo(model), derivatives="differences")
    assert run.x == pytest.approx([1.5, 1.5], abs=1e-3)


def test_what_pyomo_cannot_carry_over_is_named(model):
    model.outside = pyo.ExternalFunction(lambda v: v)
    model.extra = pyo.Constraint(expr=model.outside(model.flow["a", 1]) <= 1)
    with pytest.raises(reachstudy.InputError, match="outside"):
        reachstudy.from_pyomo(model)
    model.flow["b", 1].domain = pyo.Integers
    with pytest.raises(reachstudy.InputError, match=r"flow\[b,1\] is not continuous"):
        reachstudy.from_pyomo(model)


@pytest.fixture
def capped():
    m = pyo.ConcreteModel()
    m.a = pyo.Var(initialize=0.5)
    m.cost = pyo.Objective(expr=(m.a - 7) ** 2)
    return m


def solution(model):
    return reachstudy.solve(reachstudy.from_pyomo(model)).x


def test_params_of_awkward_names_and_values(capped):
    m = capped
    m.x0, m.least = (pyo.Param(initialize=value, mutable=True) for value in (1, -np.inf))
    m.charge = pyo.Param(["H+", "H-"], initialize={"H+": 5, "H-": 3}, mutable=True)
    m.many = pyo.Param(range(1200), initialize=1 / 1200, mutable=True)
    m.a.setlb(m.least)
    m.cap = pyo.Constraint(
        expr=m.a <= m.x0 + m.charge["H+"] - m.charge["H-"] + sum(m.many.values())
    )
    assert solution(m) == pytest.approx([4])


def test_expanded_ports(capped):
    m = capped
    m.b = pyo.Var(bounds=(0, 3))
    m.source, m.sink = (network.Port(initialize={"flow": each}) for each in (m.a, m.b))
    m.pipe = network.Arc(source=m.source, destination=m.sink)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    assert solution(m) == pytest.approx([3, 3])


def test_a_discretised_differential_equation(capped):
    m = capped
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t, initialize=1)
    m.rate = dae.DerivativeVar(m.y)
    m.growth = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.y[t])
    m.y[0].fix(1)
    m.end = pyo.Constraint(expr=m.a == m.y[1])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=3)
    assert reachstudy.solve(reachstudy.from_pyomo(m)).objective == pytest.approx((np.e - 7) ** 2)


def test_the_objective_is_called_before_the_constraints():
    shared = {}

    def cost(x):
        shared["sum"] = x.sum()
        return x @ x

    limit = {"type": "ineq", "fun": lambda x: shared["sum"] - 2}
    found = reachstudy.minimize(cost, [3, 0], constraints=limit)
    assert [*found.x, *found.jac] == pytest.approx([1, 1, 2, 2], rel=1e-6)
    assert found.constr_violation < 1e-9


def test_a_given_jac_spares_the_differences():
    start = [1.2, 1, 0.5, 2]
    plain = reachstudy.minimize(optimize.rosen, start)
    exact = reachstudy.minimize(optimize.rosen, start, jac=optimize.rosen_der)
    assert exact.x == pytest.approx(np.ones(4))
    assert exact.nfev < plain.nfev / 2


def test_scipys_other_methods_callbacks_and_warnings():
    assert reachstudy.minimize(optimize.rosen, [0, 0], method="L-BFGS-B").success
    stopped = reachstudy.minimize(optimize.rosen, [0, 0], callback=lambda x, state: state.nit == 3)
    assert stopped.nit == 3
    kept = optimize.LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    with pytest.warns(optimize.OptimizeWarning, match="keep_feasible"):
        reachstudy.minimize(optimize.rosen, [0, 0], method="COBYLA", constraints=kept)


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - [3, 2])])
@pytest.mark.parametrize(
    ("kept", "optimum"),
    [
        (optimize.LinearConstraint([[1, 1]], ub=3, keep_feasible=True), [2, 1]),
        (optimize.NonlinearConstraint(lambda x: x @ x, 0, 13 / 4, keep_feasible=True), [1.5, 1]),
    ],
)
def test_a_constraint_is_kept_feasible(kept, optimum, jac):
    def cost(x):
        assert (kept.A @ x if hasattr(kept, "A") else kept.fun(x)) <= kept.ub + 1e-12
        return (x[0] - 3) ** 2 + (x[1] - 2) ** 2

    found = reachstudy.minimize(cost, [0.5, 0.5], jac=jac, constraints=kept)
    assert (found.success, found.x) == (True, pytest.approx(optimum, abs=1e-4))


def test_a_scipy_calls_identity_is_that_of_earlier_releases():
    limit = {"type": "ineq", "fun": sum, "jac": abs}
    table = reachstudy.from_scipy(max, [1, 1], constraints=limit)
    (problem,) = load_study({"problem": {"p": table}}).problems
    assert problem.code.description == "a4035d35526897c1"
