"""Results as a notebook shows them."""

from collections import Counter
from collections.abc import Callable
from html import escape

import pandas as pd

from reachstudy.answers.judged import Judged
from reachstudy.errors import ReachstudyError
from reachstudy.text import counted, percent

_MOST_ROWS = 12


def as_html(results: Judged, designs: Callable[[], pd.DataFrame]) -> str:
    missing = f", {results.missing:,} still to do" * bool(results.missing)
    heading = (
        f"<p><b>{escape(str(results.folder))}</b>: {counted(len(results), 'run')}{missing}</p>"
    )
    try:
        runs: Counter[str] = Counter()
        converged, solved = runs.copy(), runs.copy()
        for part, table in results.read(
            "runs", results.judged_by(results.problems), results.parts()
        ):
            runs[part.scheme] += part.runs
            converged[part.scheme] += part.statuses.get("converged", 0)
            solved[part.scheme] += (
                results.judge(part.problem).solved(results.ends(part.problem, table)).sum()
            )
        is_alone = all(map(results.is_judged_by_itself, results.problems))
        schemes = pd.DataFrame(
            {
                "scheme": name,
                "runs": f"{runs[name]:,}",
                "converged": percent(converged[name] / runs[name]),
            }
            | ({} if is_alone else {"solved": percent(solved[name] / runs[name])})
            for name in results.schemes
        )
        best = designs().to_html(index=False, max_rows=_MOST_ROWS, na_rep="–")
    except ReachstudyError as error:
        return f"{heading}<p>{escape(str(error))}</p>"
    return f"{heading}{schemes.to_html(index=False)}<p><b>The best design</b></p>{best}"
