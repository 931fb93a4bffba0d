import numpy as np
import pytest
from scipy import stats
from support import sobol

import reachstudy
from reachstudy import analysis
from reachstudy.analysis import statistics


@pytest.mark.parametrize(("hits", "runs"), [(0, 10), (1, 1), (7, 20), (50, 50), (993, 1000)])
def test_wilson_is_scipys_for_independent_runs(hits, runs):
    expected = stats.binomtest(hits, runs).proportion_ci(method="wilson")
    found = statistics.share_interval(np.arange(runs) < hits, np.arange(runs))
    assert found == pytest.approx((hits / runs, *expected))


def test_copies_of_a_run_add_no_confidence():
    hits, units = np.arange(20) < 7, np.arange(20)
    copied = statistics.share_interval(np.repeat(hits, 9), np.repeat(units, 9))
    assert copied == pytest.approx(statistics.share_interval(hits, units))


@pytest.mark.parametrize("count", [200, 5000])
def test_the_bootstrap_agrees_with_scipys(count):
    values = np.random.default_rng(1).exponential(size=count)
    expected = stats.bootstrap(
        [values], np.mean, n_resamples=2000, method="percentile", rng=0
    ).confidence_interval
    _, *interval = statistics.mean_interval(values, np.arange(count))
    assert interval == pytest.approx(expected, abs=0.08 * (expected.high - expected.low))


@pytest.mark.parametrize("count", [10, 60])
def test_intervals_cover_when_runs_share_a_start(count):
    generator, trials = np.random.default_rng(count), 600
    units = np.repeat(np.arange(count), 8)
    covered = np.zeros(2)
    for _ in range(trials):
        hits = generator.random(len(units)) < generator.beta(1.6, 0.4, count)[units]
        values = generator.normal(size=count)[units] + generator.normal(0, 0.3, len(units))
        _, low, high = statistics.share_interval(hits, units)
        _, below, above = statistics.mean_interval(values, units)
        covered += low <= 0.8 <= high, below <= 0 <= above
    assert covered / trials == pytest.approx([0.95, 0.95], abs=0.04)


@pytest.mark.parametrize("count", [16, 64, 256])
@pytest.mark.parametrize(("ahead", "behind"), [(0.04, 0.0), (0.1, 0.05), (0.4, 0.1)])
@pytest.mark.slow
def test_every_interval_keeps_its_coverage(count, ahead, behind):
    generator, units, covered = np.random.default_rng(count), np.arange(count), []
    for trial in range(300):
        leads = generator.choice([1, -1, 0], count, p=[ahead, behind, 1 - ahead - behind])
        costs = generator.lognormal(0, 0.5, count)
        found = [
            (ahead - behind, statistics.difference_interval(leads, units)),
            (1 - ahead, statistics.share_interval(leads != 1, units)),
            (np.exp(0.125) / (1 - ahead), statistics.cost_interval(costs, leads != 1, units)),
            (
                0,
                statistics.mean_interval(np.log(costs), units)
                if count < 256 or trial % 2
                else (0, np.nan, 0),
            ),
        ]
        covered.append(
            [np.nan if np.isnan(low) else low <= truth <= high for truth, (_, low, high) in found]
        )
    assert (np.nanmean(covered, axis=0) > 0.91).all()


def test_tangos_interval_solves_his_score_equation():
    low, high = statistics.tango(0, 0, 16)
    assert (low, high) == pytest.approx(np.array([-1, 1]) * 1.96**2 / (16 + 1.96**2), rel=1e-4)
    for end, z in zip(statistics.tango(9 / 40, 2 / 40, 40), (1.96, -1.96), strict=True):
        behind = np.linspace(1e-6, (1 - end) / 2, 200_000)[:-1]
        with np.errstate(invalid="ignore"):
            likelihood = (
                9 * np.log(behind + end) + 2 * np.log(behind) + 29 * np.log(1 - 2 * behind - end)
            )
        variance = 2 * behind[np.nanargmax(likelihood)] + end * (1 - end)
        assert (7 - 40 * end) / np.sqrt(40 * variance) == pytest.approx(z, abs=1e-3)


def test_pooled_problems_weigh_the_same(client, tmp_path):
    many = {"minimize": "(x1 - p)^2", "parameters": {"p": list(range(1, 10))}, "optimum": 0}
    study = {
        "problem": {"many": many, "never": {"minimize": "x1^2 + 1", "optimum": 0}},
        "starts": sobol(4),
    }
    results = reachstudy.run(study | {"schemes": "guarded"}, tmp_path, client)
    assert analysis.extended_table(results, across_problems=True)[
        "solved"
    ].tolist() == pytest.approx([0.5])
    assert analysis.profiles(results, across_problems=True)["solved"].max() == pytest.approx(0.5)


def test_copies_of_a_case_add_no_confidence(client, tmp_path):
    def interval(count):
        table = {"minimize": "(x1^2 - 1)^2 + x1/4 + 0*p", "parameters": {"p": list(range(count))}}
        study = {"problem": {"p": table}, "schemes": "powell", "starts": sobol(16, -2, 2)}
        return analysis.extended_table(reachstudy.run(study, tmp_path / str(count), client))[
            ["solved_low", "solved_high"]
        ]

    assert interval(20).to_numpy() == pytest.approx(interval(1).to_numpy())


def test_tests_agree_with_scipy_and_a_worked_example():
    leads = np.repeat([1, -1, 0], [12, 4, 30])
    assert statistics.mcnemar(leads) == pytest.approx(stats.binomtest(4, 16).pvalue)
    assert statistics.mcnemar(np.zeros(5)) == 1
    for count in (12, 300):
        values = np.random.default_rng(2).normal(0.2, size=count)
        assert statistics.wilcoxon(values) == pytest.approx(stats.wilcoxon(values).pvalue)
        assert statistics.quartiles(values) == pytest.approx(np.quantile(values, [0.25, 0.5, 0.75]))
    adjusted = statistics.holm(np.array([0.01, 0.04, np.nan, 0.03, 0.005]))
    np.testing.assert_allclose(adjusted, [0.03, 0.06, np.nan, 0.06, 0.02])


@pytest.mark.parametrize("count", [1, 2, 12, 100_001])
def test_quartiles_are_numpys_of_the_finite_values(count):
    random = np.random.default_rng(2)
    counts = [random.integers(0, most, count) for most in (40, 2**40)]
    for values in (10 ** random.normal(0, 5, count), *counts, counts[0].astype(np.int32)):
        expected = np.quantile(values, [0.25, 0.5, 0.75])
        for given in (values, np.append(values, [np.nan, np.inf, -np.inf])):
            np.testing.assert_allclose(statistics.quartiles(given), expected, rtol=1e-14)


@pytest.mark.parametrize("values", [np.empty(0, int), np.array([np.nan, np.inf])])
def test_quartiles_of_nothing_are_nan(values):
    np.testing.assert_array_equal(statistics.quartiles(values), [np.nan] * 3)


@pytest.fixture(scope="module")
def results(tmp_path_factory, client):
    schemes = ["powell", "quadratic-penalty", "scipy:SLSQP"]
    study = {"problems": "paper", "schemes": schemes, "alpha0": [0.5, 2], "starts": sobol(48)}
    return reachstudy.run(study, tmp_path_factory.mktemp("out"), client)


def test_the_table_equals_plain_pandas(results):
    table = analysis.extended_table(results).set_index("scheme")
    for scheme, runs in results.runs().groupby("scheme"):
        expected = {
            "solved": runs["solved"].mean(),
            "converged_not_solved": ((runs["status"] == "converged") & ~runs["solved"]).mean(),
            "evaluations_q3": runs["evaluations"].quantile(0.75),
            "error_median": (runs["objective"] + 961.7151721).abs().median(),
            "evaluations_per_success": runs["evaluations"].sum() / runs["solved"].sum(),
        }
        assert table.loc[scheme, list(expected)].to_dict() == pytest.approx(expected)
    by_value = analysis.by_axis(results).set_index(["scheme", "value"])["solved"]
    assert (
        by_value.to_dict()
        == results.runs().groupby(["scheme", "alpha0"])["solved"].mean().to_dict()
    )


@pytest.mark.parametrize(
    ("b", "keys"), [("quadratic-penalty", ["start_id", "alpha0"]), ("scipy:SLSQP", ["start_id"])]
)
def test_pairs_equal_a_plain_merge(results, b, keys):
    pairs = results.runs(scheme="powell").merge(results.runs(scheme=b), on=keys)
    both = pairs[pairs["solved_x"] & pairs["solved_y"]]
    ratios = both["evaluations_x"] / both["evaluations_y"]
    costs = [pairs[f"evaluations_{side}"].where(pairs[f"solved_{side}"], np.inf) for side in "xy"]
    row = analysis.paired_comparisons(results).set_index(["a", "b"]).loc["powell", b]
    assert (row["pairs"], row["units"]) == (96, 48)
    assert row["cost_ratio"] == pytest.approx(stats.gmean(ratios))
    assert row["win_share"] == pytest.approx(
        (costs[0] < costs[1]).mean() + (costs[0] == costs[1]).mean() / 2
    )
    by_start = np.log(ratios).groupby(both["start_id"]).mean()
    assert row["wilcoxon_p"] == pytest.approx(stats.wilcoxon(by_start).pvalue, rel=0.1, abs=1e-6)
    by_setting = ratios.groupby(both["alpha0" if "alpha0" in keys else "alpha0_x"]).agg(stats.gmean)
    assert [row["cost_ratio_least"], row["cost_ratio_most"]] == pytest.approx(sorted(by_setting))


def test_finished_runs_stay_in_the_convergence_bands(results):
    last = analysis.convergence(results).query("scheme == 'powell'").iloc[-1]
    assert last["running"] < 0.3
    assert last["violation_median"] == results.runs(scheme="powell")["violation"].quantile(
        0.5, "nearest"
    )


def test_profiles_equal_their_definition(results):
    curves = analysis.profiles(results).query("scheme == 'powell' and tolerance == 1e-5")
    runs = results.runs().assign(cost=lambda r: r["evaluations_to_solve"])
    costs = runs.dropna(subset="alpha0").pivot(
        index=["start_id", "alpha0"], columns="scheme", values="cost"
    )
    costs = costs.join(runs[runs["alpha0"].isna()].set_index("start_id")["cost"])
    for kind, budgets in (
        ("data", costs["powell"] / 4),
        ("performance", costs["powell"] / costs.min(axis=1)),
    ):
        curve = curves[curves["kind"] == kind]
        assert len(curve) > 10
        assert curve["solved"].tolist() == pytest.approx(
            [(budgets <= budget).mean() for budget in curve["budget"]]
        )


def test_the_trap_is_listed(results):
    trap = analysis.end_points(results).query("outcome == 'infeasible'").iloc[0]
    assert trap["x"] == pytest.approx([0, 4.3, 0], abs=0.15)
    assert trap["runs"] == pytest.approx((results.runs()["violation"] > 1).sum(), rel=0.2)


def test_the_reachability_functions_slope_is_minus_the_multiplier(results):
    table = analysis.reachability(results)
    for number, multiplier in ((1, -1.22346356), (2, -0.27493710)):
        curve, cycles = (
            table[(table["constraint"] == number) & (table["kind"] == k)]
            for k in ("curve", "cycle")
        )
        fit = np.polynomial.Polynomial.fit(curve["C"], curve["objective"], 4)
        assert (fit(0), fit.deriv()(0)) == pytest.approx((-961.7151721, -multiplier), abs=1e-4)
        assert cycles["objective"].tolist() == pytest.approx(fit(cycles["C"].to_numpy()), abs=1e-3)


def test_where_the_printed_values_fall(results):
    row = analysis.printed_values(results).set_index(["scheme", "measure"]).loc["powell", "cycles"]
    cycles = results.runs(scheme="powell", alpha0=2, status="converged")["cycles"]
    assert row["share_below"] == pytest.approx(stats.percentileofscore(cycles, 11, "mean") / 100)
