"""Every table of a report, as a function from loaded results to a pandas DataFrame.

Each has rows for every problem and precision, named in its first two columns. With
`across_problems=True` it pools the problems, at each precision, and resamples whole problems.
"""

from collections.abc import Callable
from functools import wraps

import pandas as pd

from reachstudy.analysis import choice, curves, outcomes, paired, places, printed, shifts, targets
from reachstudy.analysis.view import View, views
from reachstudy.answers.results import Results
from reachstudy.answers.rule import SOLVED_TOLERANCE

__all__ = [
    "by_axis",
    "convergence",
    "end_points",
    "expected_running_times",
    "extended_table",
    "failures",
    "optima",
    "paired_by_setting",
    "paired_comparisons",
    "printed_values",
    "profiles",
    "ranking",
    "reachability",
]


def _for_results(table: Callable[[View], pd.DataFrame]) -> Callable[..., pd.DataFrame]:
    @wraps(table, assigned=("__name__", "__doc__"))
    def for_results(
        results: Results, solved_tolerance: float = SOLVED_TOLERANCE, across_problems: bool = False
    ) -> pd.DataFrame:
        found = [v.labelled(table(v)) for v in views(results, solved_tolerance, across_problems)]
        filled = [frame for frame in found if len(frame)]
        return pd.concat(filled or found[:1] or [pd.DataFrame()], ignore_index=True)

    del for_results.__wrapped__  # help() must show this signature
    return for_results


by_axis = _for_results(outcomes.by_axis)
convergence = _for_results(curves.convergence)
end_points = _for_results(places.end_points)
extended_table = _for_results(outcomes.extended_table)
failures = _for_results(outcomes.failures)
paired_comparisons = _for_results(paired.paired_comparisons)
printed_values = _for_results(printed.printed_values)
expected_running_times = _for_results(targets.expected_running_times)
optima = _for_results(places.optima)
paired_by_setting = _for_results(paired.paired_by_setting)
profiles = _for_results(targets.profiles)
ranking = _for_results(choice.ranking)
reachability = _for_results(shifts.reachability)
