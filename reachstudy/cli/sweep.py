"""The commands that begin a study: init and run."""

import shlex
import time
from importlib.resources import files
from pathlib import Path
from typing import Any

import click

from reachstudy.cli.options import COUNT, PATH, cluster_options, solved_tolerance, where
from reachstudy.errors import Incomplete, InputError
from reachstudy.text import counted, short


@click.command()
@click.argument("path", type=PATH, default="study.toml")
def init(path: Path) -> None:
    """Write a starter study, by default study.toml."""
    path = path / "study.toml" if path.is_dir() else path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write((files("reachstudy") / "templates" / "study.toml").read_bytes())
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}; give another name") from None
    click.echo(
        f"Wrote {path}. Edit it, or try it as it is:\n  reachstudy run {shlex.quote(str(path))}"
    )


@click.command()
@click.argument("path", metavar="STUDY", type=PATH)
@click.option(
    "--out", type=PATH, metavar="DIR", help="The results folder.  [default: results/STUDY]"
)
@cluster_options
@click.option("--dashboard", is_flag=True, help="Print the link to Dask's dashboard.")
@click.option("--retry-failed", is_flag=True, help="Rerun error, crashed and timeout runs.")
@click.option("--dry-run", is_flag=True, help="Count the runs and estimate time and disk.")
@click.option("--chunk-size", type=COUNT, metavar="N", help="Runs in a task.  [default: by cost]")
@solved_tolerance
def run(
    path: Path,
    out: Path | None,
    retry_failed: bool,
    dry_run: bool,
    chunk_size: int | None,
    solved_tolerance: float,
    **options: Any,
) -> None:
    """Run a study, or finish or extend it.

    Only the runs that the results folder lacks are computed.
    """
    from reachstudy.answers.results import Results
    from reachstudy.cli.progress import progress_display
    from reachstudy.cli.summary import print_summary
    from reachstudy.engine.outcome import FAILED
    from reachstudy.runner.sweep import sweep
    from reachstudy.study.study import load_study

    began, place, out = time.monotonic(), where(options), out or Path("results", path.stem)
    if dry_run:
        _print_estimate(path, place.workers)
        return
    study = load_study(path)
    with progress_display() as progress:
        computed = sweep(study, out, place, retry_failed, chunk_size, progress)

    results = Results(out, trusted=True)  # the sweep has just checked or written every file
    print_summary(results, solved_tolerance)
    earlier = f"; {study.size - computed:,} were stored already" * (computed < study.size)
    click.echo(f"Computed {counted(computed, 'run')} in {time.monotonic() - began:.1f} s{earlier}.")
    if results.contents.statuses.keys() <= set(FAILED):
        raise Incomplete("every run failed; mend the cause, then add --retry-failed or a new --out")
    click.echo(f"Next: reachstudy report {shlex.quote(str(out))}")


def _print_estimate(path: Path, workers: int | None) -> None:
    from rich.filesize import decimal

    from reachstudy.clusters.pool import cores
    from reachstudy.runner.estimate import estimate
    from reachstudy.study.study import load_study

    study = load_study(path)
    problems = counted(len(study.problems), "problem")
    click.echo(f"{counted(study.size, 'run')}: {problems}, {counted(len(study.methods), 'scheme')}")
    cost, workers = estimate(study), workers or cores()
    seconds = 3 + cost.core_seconds / min(workers, study.size)  # a local cluster's start-up
    unit, size = next(u for u in (("h", 3600), ("min", 60), ("s", 1)) if seconds >= 2 * u[1])
    about = "at least" if cost.is_lower_bound else "about"
    click.echo(
        f"Estimated time: {about} {short(seconds / size, 2)} {unit} on {counted(workers, 'worker')}"
    )
    click.echo(f"Estimated disk: about {decimal(int(cost.disk_bytes))}")
