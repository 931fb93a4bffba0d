"""Run the published studies and refresh their tables and figures: python reports/rebuild.py

It needs the nlopt and ipopt extras. Arguments choose among the names of the studies.
"""

import re
import shutil
import sys
from pathlib import Path

import pandas as pd

import reachstudy
from reachstudy import analysis
from reachstudy.analysis.targets import ACCURACIES
from reachstudy.answers.results import Results
from reachstudy.answers.rule import SOLVED_TOLERANCE
from reachstudy.report import write_report
from reachstudy.report.export import markdown
from reachstudy.text import percent, short

HERE = Path(__file__).parent
PAPERS_ALPHA0, NOISY_ACCURACY = 2, 1e-3
CLAIMS = [  # A cheaper than B, and by the printed sums M
    ("monotone-square", "powell", 819 / 8495),
    ("monotone-cube", "powell", 819 / 8495),
    ("quadratic-fit", "powell", 2535 / 8495),
]


def publish(name: str, figures: list[str], accuracy: float = SOLVED_TOLERANCE) -> Results:
    out = HERE.parent / "results" / name
    results = reachstudy.run(HERE.parent / "studies" / f"{name}.toml", out)
    report = write_report(results, f"{out}.report", accuracy).parent
    for figure in figures:
        shutil.copy(report / "figures" / f"{figure}.svg", HERE / "figures")
    return results


def fill(name: str, **tables: pd.DataFrame) -> None:
    """Replace what stands between <!-- key --> and <!-- end -->."""
    page = HERE / f"{name}.md"
    text = page.read_text()
    for key, table in tables.items():
        before, _, after = re.split(rf"(<!-- {key} -->.*?<!-- end -->)", text, flags=re.DOTALL)
        text = f"{before}<!-- {key} -->\n{markdown(table)}<!-- end -->{after}"
    page.write_text(text)


def share(row: pd.Series) -> str:
    return "{} ({} to {})".format(*(percent(row[f"solved{end}"]) for end in ("", "_low", "_high")))


def ratio(pairs: pd.DataFrame, a: str, b: str) -> pd.DataFrame:
    """A's cost over B's, with its interval's ends, whichever of them the table has first."""
    columns = ["cost_ratio", "cost_ratio_low", "cost_ratio_high"]
    if len(rows := pairs.query("a == @a and b == @b")):
        return rows[columns]
    return 1 / pairs.query("a == @b and b == @a")[[columns[0], *columns[:0:-1]]]


def with_interval(ratios: pd.DataFrame) -> str:
    ((value, low, high),) = ratios.to_numpy()
    digits = 3 if value < 2 else 1
    return "–" if pd.isna(low) else f"{value:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def claims(results: Results) -> pd.DataFrame:
    by_accuracy = {t: analysis.paired_by_setting(results, t) for t in ACCURACIES}
    rows = []
    for bits in results.precisions:
        for a, b, printed in CLAIMS:
            row = {"Bits": str(bits), "Evaluations": f"{a} ÷ {b}", "Printed": f"{printed:.3f}"}
            for accuracy, pairs in by_accuracy.items():
                alike = pairs[(pairs["precision"] == bits) & (pairs["alpha0"] == PAPERS_ALPHA0)]
                row[f"Both within {short(accuracy)}"] = with_interval(ratio(alike, a, b))
            loosest = by_accuracy[ACCURACIES[0]]
            over = ratio(loosest[loosest["precision"] == bits], a, b)["cost_ratio"]
            rows.append(row | {"Over alpha0": f"{over.min():.2f} to {over.max():.2f}"})
    return pd.DataFrame(rows)


def accuracy_tables(results: Results) -> dict[str, pd.DataFrame]:
    """At the paper's alpha0: shares with their range over alpha0, and expected running times."""
    shares, times = [], []
    for accuracy in ACCURACIES:
        keys = ["precision", "scheme"]
        for key, rows in analysis.by_axis(results, accuracy).groupby(keys, sort=False):
            at_2, over = rows.set_index("value").loc[PAPERS_ALPHA0], rows["solved"]
            text = f"{percent(at_2['solved'])} ({percent(over.min())} to {percent(over.max())})"
            shares.append((*key, short(accuracy), text))
        columns = [*keys, "evaluations", "evaluations_to_solve"]
        for key, runs in results.runs(columns, accuracy, alpha0=PAPERS_ALPHA0).groupby(keys):
            first = runs["evaluations_to_solve"]
            spent, reached = first.fillna(runs["evaluations"]).sum(), first.count()
            times.append((*key, short(accuracy), short(spent / reached) if reached else "never"))
    order = [(bits, scheme) for bits in results.precisions for scheme in results.schemes]
    return {
        name: pd.DataFrame(cells, columns=["Bits", "Scheme", "accuracy", "text"])
        .pivot(index=["Bits", "Scheme"], columns="accuracy", values="text")
        .loc[order, list(map(short, ACCURACIES))]
        .reset_index()
        .astype(str)
        for name, cells in (("shares", shares), ("times", times))
    }


def robustness() -> None:
    results = publish(
        "robustness", ["paper-53-by-alpha0", "paper-28-convergence", "paper-53-starts"]
    )
    at_2 = analysis.printed_values(results).pivot(
        index=["scheme", "measure", "printed"], columns="precision", values="median"
    )
    at_2 = at_2[[53, 28]].map(short).add_suffix(" bits").reset_index()
    at_2 = at_2[at_2["measure"] != "alpha_max"].assign(printed=lambda t: t["printed"].map(short))
    fill(
        "robustness",
        claims=claims(results),
        printed=at_2.sort_values(["measure", "scheme"]).rename(columns=str.capitalize),
        **accuracy_tables(results),
    )


def hock_schittkowski() -> None:
    results = publish("hock-schittkowski", ["all-53-profiles"])
    solved, times = {}, analysis.expected_running_times(results, across_problems=True)
    for accuracy in ACCURACIES:
        table = analysis.extended_table(results, accuracy, across_problems=True).set_index("scheme")
        solved[f"Solved within {short(accuracy)}"] = table.apply(share, axis=1)
    table = analysis.extended_table(results, across_problems=True).set_index("scheme")
    outcomes = pd.DataFrame(solved).assign(
        **{"Converged, not solved": table["converged_not_solved"].map(percent)}
    )
    costs = times.pivot(index="scheme", columns="tolerance", values="expected_running_time")
    costs = costs.loc[table.index, list(ACCURACIES)].map(short)
    costs = costs.rename(columns=lambda accuracy: f"To reach {short(accuracy)}")
    pairs = analysis.paired_comparisons(results, across_problems=True)
    costs["Median run"] = table["evaluations_median"].map(short)
    for base in ("powell", "guarded (exact)"):
        costs[f"÷ {base}"] = [
            "1" if scheme == base else with_interval(ratio(pairs, scheme, base))
            for scheme in costs.index
        ]
    fill(
        "hock-schittkowski",
        outcomes=outcomes.rename_axis("Scheme").reset_index(),
        costs=costs.rename_axis("Scheme").reset_index(),
    )


def noise() -> None:
    results = publish("noise", ["all-53-by-noise"], NOISY_ACCURACY)
    runs = results.runs(["scheme", "noise", "solved"], NOISY_ACCURACY)
    table = runs.pivot_table("solved", "scheme", "noise").loc[results.schemes].map(percent)
    fill("hock-schittkowski", noise=table.rename(columns=short).rename_axis("Scheme").reset_index())


if __name__ == "__main__":
    studies = {"robustness": robustness, "hock-schittkowski": hock_schittkowski, "noise": noise}
    studies["can"] = lambda: publish("can", ["can-53-parameter-1"])
    studies["decay"] = lambda: publish("decay", ["decay-53-fit"])
    for name in sys.argv[1:] or studies:
        studies[name]()
