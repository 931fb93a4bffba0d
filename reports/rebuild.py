"""Run both published studies and refresh their tables and figures: python reports/rebuild.py"""

import re
import shutil
from pathlib import Path

import pandas as pd

import reachstudy
from reachstudy import analysis
from reachstudy.report import write_report
from reachstudy.report.export import markdown
from reachstudy.store.results import Results
from reachstudy.text import percent, short

HERE = Path(__file__).parent
CLAIMS = [  # A cheaper than B, and by the printed sums M
    ("monotone-square", "powell", 819 / 8495),
    ("monotone-cube", "powell", 819 / 8495),
    ("quadratic-fit", "powell", 2535 / 8495),
]


def publish(name: str, figures: list[str]) -> Results:
    out = HERE.parent / "results" / name
    results = reachstudy.run(HERE.parent / "studies" / f"{name}.toml", out)
    report = write_report(results, f"{out}.report").parent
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


def outcomes(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Scheme": row.scheme,
            "Solved": "{} ({} to {})".format(
                *map(percent, (row.solved, row.solved_low, row.solved_high))
            ),
            "Converged, not solved": percent(row.converged_not_solved),
            "Cycles": "–" if row.scheme.startswith("scipy") else short(row.cycles_median),
            "Evaluations": short(row.evaluations_median),
            "Error": short(row.error_median),
            "Evaluations per success": short(row.evaluations_per_success),
        }
        for row in table.itertuples()
    )


def cost_ratio(pairs: pd.DataFrame, a: str, b: str) -> str:
    """A's cost over B's; the table has B first."""
    row = pairs.set_index(["a", "b"]).loc[b, a]
    high, ratio, low = (1 / row[f"cost_ratio{end}"] for end in ("_low", "", "_high"))
    return f"{ratio:.3f} ({low:.3f} to {high:.3f})"


def robustness() -> None:
    results = publish(
        "robustness", ["paper-53-by-alpha0", "paper-28-convergence", "paper-53-starts"]
    )
    table, pairs = analysis.extended_table(results), analysis.paired_comparisons(results)
    claims = pd.DataFrame(
        {"Evaluations": f"{a} ÷ {b}", "Printed": f"{printed:.3f}"}
        | {f"{bits} bits": cost_ratio(pairs[pairs["precision"] == bits], a, b) for bits in (53, 28)}
        for a, b, printed in CLAIMS
    )
    at_2 = analysis.printed_values(results).pivot(
        index=["scheme", "measure", "printed"], columns="precision", values="median"
    )
    at_2 = at_2[[53, 28]].map(short).add_suffix(" bits").reset_index()
    at_2 = at_2[at_2["measure"] != "alpha_max"].assign(printed=lambda t: t["printed"].map(short))
    fill(
        "robustness",
        claims=claims,
        printed=at_2.sort_values(["measure", "scheme"]).rename(columns=str.capitalize),
        **{f"bits{bits}": outcomes(rows) for bits, rows in table.groupby("precision")},
    )


def hock_schittkowski() -> None:
    results = publish("hock-schittkowski", ["all-53-profiles"])
    pairs = analysis.paired_comparisons(results, across_problems=True)
    others = [
        ("monotone-square", "powell"),
        ("monotone-cube", "powell"),
        ("quadratic-fit", "powell"),
    ]
    others += [("guarded", "powell"), *((s, "guarded") for s in results.schemes if ":" in s)]
    fill(
        "hock-schittkowski",
        outcomes=outcomes(analysis.extended_table(results, across_problems=True)),
        ratios=pd.DataFrame(
            {"Evaluations": f"{a} ÷ {b}", "Ratio": cost_ratio(pairs, a, b)} for a, b in others
        ),
    )


if __name__ == "__main__":
    robustness()
    hock_schittkowski()
