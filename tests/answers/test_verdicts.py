"""The same points get the same verdicts, in any units."""

import numpy as np
import pytest
from support import CASES, case, sobol, studied, write_model

import reachstudy
from reachstudy.analysis.remarks import remarks

# In the plain units the optimum is at (0.6, 0.8), where the objective is 16.
PLANTED = {
    "exact": ((0.6, 0.8), True),
    "leaning": ((0.6 + 1e-7, 0.8 + 1e-7), True),
    "nearly": ((0.6 + 4e-5, 0.8 - 3e-5), True),
    "short": ((0.599, 0.799), False),
    "outside": ((0.601, 0.801), False),
    "aside": ((0.8, 0.6), False),
}


@pytest.mark.parametrize("seed", range(4))
def test_planted_points_under_rescalings(client, tmp_path, seed):
    generator = np.random.default_rng(seed)
    f, c, a, b = generator.choice([1e-9, 1.0, 1e9], 4).tolist()
    offset, is_function = f * float(generator.choice([0, 1e6])), seed % 2
    objective = f"{f}*((x1/{a} - 3)**2 + (x2/{b} - 4)**2) + {offset}"
    constraint = f"{c}*(1 - (x1/{a})**2 - (x2/{b})**2)"
    source = f"def model(x):\n    x1, x2 = x\n    return {objective}, [], [{constraint}]\n"
    for name, (point, _) in PLANTED.items():
        source += (
            f"def {name}(evaluate, x0, lower, upper): return [{point[0] * a}, {point[1] * b}]\n"
        )
    file = write_model(tmp_path, source)
    table = (
        {"function": f"{file}:model"}
        if is_function
        else {"minimize": objective, "constraints": f"{constraint} >= 0"}
    )
    table |= {"variables": 2} | ({"optimum": 16 * f + offset} if seed % 4 < 2 else {})
    starts = [[0.1, 0.2]] if seed >= 6 else [*generator.uniform(-1, 1, (6, 2)), [1e6, -1e6]]
    study = {"problem": {"p": table}, "schemes": [f"{file}:{name}" for name in PLANTED]}
    runs = reachstudy.run(
        study | {"starts": {"points": np.array(starts) * [a, b]}}, tmp_path / "out", client
    ).runs()
    assert runs.groupby("scheme")["solved"].mean().to_dict() == {
        f"model.py:{n}": is_solved for n, (_, is_solved) in PLANTED.items()
    }


@pytest.mark.parametrize(
    "name", ["target-risk", "faint-peak", "daily-variance", "micron-can", "ad-budget-1e9"]
)
def test_users_cases_with_and_without_their_optimum(client, tmp_path, name):
    study = case(name, max_evaluations=3000, problems=["stated", "unknown"])
    (table,) = study["problem"].values()
    study["problem"] = {"stated": dict(table), "unknown": table}
    optimum = table.pop("optimum")
    runs = reachstudy.run(study, tmp_path, client).runs()
    assert runs["solved"][runs["scheme"] == "guarded"].all()
    assert not runs["solved"][abs(runs["objective"] / optimum - 1) > 0.02].any()


def test_a_run_that_leans_on_the_tolerance_does_not_set_the_best(client, tmp_path):
    results = reachstudy.run(CASES / "circle.toml", tmp_path, client)
    assert results.runs(scheme=["guarded", "scipy:SLSQP"])["solved"].all()
    assert results.best("circle") == pytest.approx(5 - 3 * 2**0.5, abs=1e-7)


def test_a_wrong_optimum_is_pointed_out(client, tmp_path):
    results = reachstudy.run(CASES / "rescaled.toml", tmp_path, client)
    said = {name: " ".join(remarks(results, name, 1e-5)) for name in results.problems}
    assert "is beaten by a feasible point" in said["beaten"]
    assert "rounded too coarsely" in said["rounded"]
    assert "within" in said["plain"]
    assert not results.runs(problem="tiny", scheme="powell")["solved"].any()
    assert results.runs(problem="tiny", scheme="guarded")["solved"].all()


def test_a_product_at_0_is_not_said_never_to_change(client, tmp_path):
    table = {"variables": 3, "minimize": "x1*x2", "lower": 0, "upper": 5}
    answer = studied(tmp_path, table, starts=sobol(8, 0, 5), client=client).answers("p")
    assert (answer.optimality[0], answer.objective[0]) == ("not unique", 0)


def test_a_multiplier_that_is_only_rounding_holds_no_variable(client, tmp_path):
    """x1 is free below the point where the constraint binds."""
    limit = "sin(x3)*x2 + 1/(1 + (x1 - 3)^2) <= 0.4508"
    table = {"variables": 3, "minimize": "x2 + x3 + 1/(1 + (x3 - 1)^2)", "constraints": limit}
    table |= {"lower": -3, "upper": 3}
    answer = studied(tmp_path, table, starts=sobol(8, -3, 3), client=client).answers("p")
    assert answer.optimality[0] == "not unique"


def test_rounding_is_no_noise_in_a_constraint_without_a_slope(client, tmp_path):
    table = {"function": lambda x: (x[0] + x[1] + 1, [x[0] * x[1]], []), "lower": 0}
    answer = studied(tmp_path, table | {"start": [2, 3]}, client=client).answers("p")
    assert (answer.optimality[0], answer.objective[0]) == ("strict", 1)


def test_the_errors_of_a_functions_slopes_set_no_size(client, tmp_path):
    def flat(x):
        return 1e9 * (2 * x[0] * x[1])

    def small(x):
        return (2 * x[1] + 3) ** 4 + np.log(1 + (x[0] / 1e-9) ** 2)

    def impossible(x):
        return (
            (x[0] + 1) ** 4,
            [],
            [3 + 2 * np.log(1 + (x[1] / 1e9) ** 2), 1 - (x[1] / 1e9 + 2) ** 2],
        )

    boxes = {flat: [5, 5, 5], small: [3e-9, 3], impossible: [10, 1e10]}
    problems = {f.__name__: {"function": f, "lower": 0, "upper": u} for f, u in boxes.items()}
    starts = {"kind": "sobol", "count": 2}
    results = studied(tmp_path, None, problem=problems, starts=starts, client=client)
    found = [results.answers(name).optimality[0] for name in problems]
    assert found == ["not unique", "strict", "infeasible"]
