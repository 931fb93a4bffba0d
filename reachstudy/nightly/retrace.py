"""A run's trace, computed again if the folder does not hold it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from reachstudy.answers.results import Results
from reachstudy.errors import InputError, ReachstudyError
from reachstudy.study.hashing import is_traced

if TYPE_CHECKING:
    from pandas import DataFrame


def run_and_trace(
    results: Results, run_id: int | None, may_run_code: bool
) -> tuple[dict[str, Any], "DataFrame", str]:
    """Its row of `runs`, and a note if the trace is not a stored one. With no id, the first run."""
    if run_id is None and len(results):
        run_id = next(results.read("runs", ["run_id"], results.parts()[:1]))[1][0][0].as_py()
    if not (found := results.runs(run_id=run_id or 0).to_dict("records")):
        raise InputError(
            f"{results.folder} has no run {run_id or 'yet'}; take an id from its report"
        )
    run = found[0]
    filters = {key: run[key] for key in ("run_id", "problem", "scheme")}
    for part, ids in results.read("runs", ["run_id"], results.parts(**filters)):
        rows = np.flatnonzero(ids[0].to_numpy() == run["run_id"])
        if len(rows) and not is_traced(np.array([run["start_id"]]), part.traces)[0]:
            break
    else:
        return run, results.traces(**filters), ""
    from reachstudy.nightly.baseline import Baseline
    from reachstudy.runner.reruns import ends_alike
    from reachstudy.runner.tasks import Task, compute_tables
    from reachstudy.usercode.sandbox import close_sandboxes
    from reachstudy.usercode.terms import Terms

    records = (results.manifest[f"{kind}s"][run[kind]] for kind in ("problem", "scheme"))
    if not may_run_code and any(record["code"] for record in records):
        raise InputError(
            "its trace is not stored, and would need its Python code; use `reachstudy show`"
        )
    baseline = Baseline(results, only=part)
    if not (source := baseline.reruns(part, rows)).left:
        raise InputError(
            "its trace is not stored, and a run that ended by timeout cannot be repeated"
        )
    terms = Terms(results.manifest["study"]["time_limit"], baseline.site)
    try:
        again = compute_tables(Task(source.take(1), source.methods, terms)).tables
    finally:
        close_sandboxes(terms.sweep)
    if not ends_alike(baseline.read(part, rows)["runs"], again["runs"])[0]:
        raise ReachstudyError(
            f"run {run['run_id']} has no stored trace, and computed again it ends elsewhere; "
            "`reachstudy check` tells what has changed"
        )
    return (
        run,
        again["traces"].to_pandas(),
        "Its trace was not stored; this one is computed again, and has the stored end.",
    )
