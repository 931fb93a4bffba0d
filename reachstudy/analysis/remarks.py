"""What solved means for a problem, and what to beware of, for the summary and the report."""

import numpy as np

from reachstudy.answers import words
from reachstudy.answers.designs import UNFINISHED, Designs
from reachstudy.answers.results import Results


def remarks(results: Results, problem: str, tolerance: float) -> list[str]:
    """The meaning comes first."""
    judge = results.judge(problem, tolerance)
    if results.is_judged_by_itself(problem):
        alone = (
            "one run cannot be judged against itself, so nothing shows that no other optimum is "
            "better; add starts or schemes, or state `optimum`."
        )
        return [alone, *words.warnings(judge)]
    labels = [constraint.label for constraint in results.problem(problem).constraints]
    return [words.meaning(judge, labels), *words.warnings(judge)]


def warnings(designs: Designs) -> list[str]:
    """About the answer itself. A sound one has none."""
    table, found = designs.best, [UNFINISHED] * bool(designs.results.missing)
    own = table[designs.remarks].str.replace(UNFINISHED, "").str.strip()
    for optimality, rows in table[own != ""].groupby(designs.optimality):
        case, remark = rows.index[0], own[rows.index[0]]
        state = "has a remark" if optimality == "strict" else f"is {optimality}"
        some = f"In {len(rows):,} of {len(table):,} cases the answer {state}. "
        found.append(
            remark if len(table) == 1 else f"{some}For {designs.case_name(case)}: {remark}"
        )
    has_point = designs.answers.is_verified[table.index]
    if short := np.count_nonzero(has_point & (table["share"] == 0)):
        where = f"In {short:,} of {len(table):,} cases every" if len(table) > 1 else "Every"
        found.append(
            f"{where} run stopped short of the optimum shown, which was refined from the best of "
            "them, so a better one is easily missed. Add starts, raise max_evaluations or "
            "max_cycles, or use the scheme guarded."
        )
    elif not designs.stored.statuses.get("converged") and has_point.any():
        found.append(
            "No run converged: the optimum shown was refined from where they stopped. Raise "
            "max_evaluations or max_cycles, or use the scheme guarded."
        )
    return found
