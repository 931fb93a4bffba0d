"""What solved means for a problem, and what to beware of, for the summary and the report."""

from reachstudy.answers import words
from reachstudy.answers.results import Results


def remarks(results: Results, problem: str, tolerance: float) -> list[str]:
    """The meaning comes first."""
    judge = results.judge(problem, tolerance)
    if results.is_judged_by_itself(problem):
        alone = (
            "one run cannot be judged against itself, so nothing shows that it found the optimum; "
            "add starts or schemes, or state `optimum`."
        )
        return [alone, *words.warnings(judge)]
    labels = [constraint.label for constraint in results.problem(problem).constraints]
    return [words.meaning(judge, labels), *words.warnings(judge)]
