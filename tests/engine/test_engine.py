import math

import naive
import numpy as np
import pytest
from support import outcomes

import reachstudy
from reachstudy.compiler import evaluator as compiled
from reachstudy.methods.batch import solve_batch
from reachstudy.methods.paper import PAPER_SCHEMES
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study

OURS = [*PAPER_SCHEMES, "guarded"]
OPTIMUM = [3.51212134, 0.21698794, 3.55217115]


@pytest.mark.parametrize("scheme", list(PAPER_SCHEMES)[:5])
def test_cycle_1_is_the_papers(scheme):
    first = reachstudy.solve("paper", scheme).trace.iloc[0]
    assert first["constraints"] == pytest.approx([0.3062169, 0.0685030], abs=2e-5)
    assert first["x"] == pytest.approx([3.52825102, 0.19862321, 3.58025285], abs=2e-4)
    assert first["objective"] == pytest.approx(-961.32150859, abs=3e-5)


def test_exact_values_of_later_cycles():
    powell = reachstudy.solve("paper", "powell")
    assert powell.trace["constraints"][1] == pytest.approx([-3.51841e-4, 2.32259e-4], abs=2e-5)
    assert powell.trace["multipliers"].iloc[-1] == pytest.approx(
        [-1.22346356, -0.2749371], abs=1e-4
    )
    assert powell.x == pytest.approx(OPTIMUM, abs=1e-4)
    assert powell.objective == pytest.approx(-961.7151721, abs=2e-5)
    square = reachstudy.solve("paper", "monotone-square")
    assert square.trace["lambda0"][1] == pytest.approx(-961.71535446, abs=3e-5)


def random_problem(generator):
    """A table, and the same formulas as a Python function."""
    n = generator.choice([1, 2, 3, 4, 9])
    names = [f"x{k + 1}" for k in range(n)]

    def linear():
        return " + ".join(f"{generator.normal():.2f}*{name}" for name in names)

    bowl = " + ".join(f"{generator.uniform(0.5, 2):.2f}*{name}*{name}" for name in names)
    objective = f"{linear()} - ({bowl}) + 0.3*sin({linear()})"
    equalities = [f"{linear()} + 0.1*x1*x1 - 1" for _ in range(generator.integers(min(n, 3)))]
    inequalities = [f"{linear()} - 0.2" for _ in range(generator.integers(3))]
    lower = np.where(generator.random(n) < 0.5, -generator.random(n), -np.inf).tolist()
    upper = np.where(generator.random(n) < 0.5, 2 * generator.random(n), np.inf).tolist()
    constraints = [f"{c} >= 0" for c in inequalities] + [f"{c} == 0" for c in equalities]
    table = {"maximize": objective, "constraints": constraints, "lower": lower, "upper": upper}
    body = f"({objective}, [{', '.join(equalities)}], [{', '.join(inequalities)}])"
    function = eval(f"lambda {', '.join(names)}: {body}", {"sin": math.sin})
    return table, lambda x: function(*x)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_engine_equals_the_naive_search(seed):
    generator = np.random.default_rng(seed)
    table, function = random_problem(generator)
    precision, budget = (53, 28)[seed % 2], (2500, 2500, 150)[seed % 3]
    starts = generator.uniform(-2, 3, (9, len(table["lower"]))).tolist()
    settings = {
        "alpha0": [0.5, 7],
        "precision": precision,
        "max_cycles": 5,
        "max_evaluations": budget,
    }
    batch, found = outcomes(
        {
            "problem": {"p": table},
            "schemes": list(PAPER_SCHEMES),
            "starts": {"points": starts},
            **settings,
        }
    )
    for scheme, outcome in found.items():
        for run in range(0, len(batch), 3):
            x0, alpha0 = batch.x0[:, run].tolist(), batch.settings["alpha0"][run].item()
            box = table["lower"], table["upper"]
            expected = list(naive.run(function, scheme, x0, *box, alpha0, precision, 5, budget))
            rows = outcome.traces["run"] == run
            fields = ("x", "constraints", "alpha", "steps", "evaluations")
            ours = zip(*(outcome.traces[name][rows].tolist() for name in fields), strict=True)
            assert list(ours) == expected, (scheme, run)


@pytest.mark.parametrize("problem", ["paper", "hs71", "hs80"])
def test_a_run_does_not_depend_on_its_neighbours(problem):
    """Nor on unrolling, which the large batch gets and the lone runs before it do not."""
    compiled._code.cache_clear()
    starts = {"kind": "random", "count": compiled._MANY_RUNS + 3, "radius": 2}
    study = {"problems": problem, "schemes": OURS, "starts": starts, "max_evaluations": 9000}
    (backlog,) = plan(load_study(study))
    alone = {
        (method.name, run): next(solve_batch(backlog.block.batch(range(run, run + 1)), [method]))
        for method in backlog.methods
        for run in (0, 70, backlog.left - 1)
    }
    _, together = outcomes(study)
    for (scheme, run), outcome in alone.items():
        for name, values in outcome.runs.items():
            np.testing.assert_array_equal(values[0], together[scheme].runs[name][run])


@pytest.mark.parametrize("scheme", [*OURS, "scipy:SLSQP", "scipy:COBYLA", "scipy:COBYQA"])
class TestHardCases:
    def test_nothing_is_feasible(self, scheme):
        table = {"minimize": "-x1 + 4*x2", "constraints": ["x2 - x1 >= 1", "x1 >= x2"]}
        run = reachstudy.solve(table, scheme, lower=-5, upper=5, start=[1, 1], max_evaluations=5000)
        assert run.status != "converged"
        assert run.violation >= 0.49

    def test_undefined_at_the_start(self, scheme):
        run = reachstudy.solve({"minimize": "sqrt(x1)"}, scheme, start=[-1], max_evaluations=200)
        assert run.status == "undefined" or (scheme not in PAPER_SCHEMES and run.x[0] >= 0)

    def test_unbounded(self, scheme):
        table = {"minimize": "x1", "constraints": "x2 == 0", "start": [1, 1]}
        budget = 300 if scheme.startswith("scipy") else 200_000
        run = reachstudy.solve(table, scheme, max_evaluations=budget)
        assert run.status in ("diverged", "evaluation_limit", "cycle_limit")

    def test_a_fixed_variable_stays_fixed(self, scheme):
        table = {"minimize": "(x1 - 1)^2 + x2^2", "lower": [-9, 2], "upper": [9, 2]}
        run = reachstudy.solve(table, scheme, start=[3, 0])
        assert run.status == "converged"
        assert run.x.tolist() == [pytest.approx(1, abs=1e-3), 2]

    @pytest.mark.parametrize("budget", [1, 6, 7, 8, 30])
    def test_the_budget_is_never_exceeded(self, scheme, budget):
        run = reachstudy.solve("paper", scheme, max_evaluations=budget)
        assert run.status == "evaluation_limit"
        assert 1 <= run.evaluations <= budget


@pytest.mark.parametrize("scheme", OURS)
class TestOurSchemes:
    def test_undefined_everywhere(self, scheme):
        run = reachstudy.solve({"minimize": "sqrt(-1 - x1^2)"}, scheme, start=[-1])
        assert run.status == "undefined"

    def test_nan_is_never_an_improvement(self, scheme):
        run = reachstudy.solve({"minimize": "sqrt(x1)"}, scheme, start=[1])
        assert 0 <= run.x[0] < 1e-5
        assert np.isfinite(run.trace["objective"]).all()

    @pytest.mark.parametrize("objective", ["-exp(x1)", "-x1^16"])
    def test_overflow_is_not_convergence(self, scheme, objective):
        assert reachstudy.solve({"minimize": objective}, scheme, start=[1]).status == "diverged"

    def test_rounding_does_not_make_a_runaway_converge(self, scheme):
        assert (
            reachstudy.solve({"minimize": "x1"}, scheme, start=[1], precision=10).status
            != "converged"
        )

    def test_a_step_tolerance_below_rounding(self, scheme):
        run = reachstudy.solve(
            {"minimize": "(x1 - 1/3)^2 + (x2 - x1)^2"},
            scheme,
            start=[5, 5],
            step_tolerance=1e-30,
            max_evaluations=3000,
        )
        assert run.evaluations <= 3000
        assert run.objective < 1e-6


@pytest.mark.parametrize("scheme", ["powell", "quadratic-fit", "quadratic-penalty", "guarded"])
def test_a_constraint_given_twice(scheme):
    table = {"minimize": "x1^2 + x2^2", "constraints": ["x1 + x2 == 2"] * 2, "start": [2, 1]}
    run = reachstudy.solve(table, scheme)
    assert run.status == "converged"
    assert run.objective == pytest.approx(2, abs=1e-4)
