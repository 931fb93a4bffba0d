"""What solved means for a problem, and what to beware of, for the summary and the report."""

from reachstudy.judge import words
from reachstudy.store.manifest import stored_problem
from reachstudy.store.results import Results


def remarks(results: Results, problem: str, tolerance: float) -> list[str]:
    """The meaning comes first."""
    judge, labels = (
        results.judge(problem, tolerance),
        stored_problem(problem, results.manifest).labels,
    )
    return [words.meaning(judge, labels), *words.warnings(judge)]
