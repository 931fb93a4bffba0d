"""The commands that begin a study: init and run."""

import shlex
import time
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from reachstudy.cli.options import COUNT, PATH, as_words, cluster_options, solved_tolerance, where
from reachstudy.errors import Incomplete, InputError
from reachstudy.text import counted, duration, listed

if TYPE_CHECKING:
    from reachstudy.study.study import Study

_STARTERS = {"schemes": ["study.toml"], "fit": ["fit.toml", "decay.csv"], "design": ["design.toml"]}


@click.command()
@click.argument("path", type=PATH, default="study.toml")
@click.option(
    "--kind",
    type=click.Choice(list(_STARTERS)),
    default="schemes",
    show_default=True,
    help="Compare schemes, fit data, or size a design.",
)
def init(path: Path, kind: str) -> None:
    """Write a starter study, by default study.toml."""
    path = path / "study.toml" if path.is_dir() else path
    study, *data = _STARTERS[kind]
    targets = {path: study} | {path.with_name(name): name for name in data}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for target in filter(Path.exists, targets):
            raise FileExistsError(0, "File exists", target)
        for target, name in targets.items():
            with target.open("xb") as file:
                file.write((files("reachstudy") / "templates" / name).read_bytes())
    except OSError as error:
        raise InputError(
            f"cannot create {error.filename}: {error.strerror}; give another name"
        ) from None
    click.echo(
        f"Wrote {listed(list(map(str, targets)))}. Edit it, or try it as it is:\n  reachstudy "
        f"run {shlex.quote(str(path))}"
    )


@click.command()
@click.argument("path", metavar="STUDY", type=PATH)
@click.option(
    "--out", type=PATH, metavar="DIR", help="The results folder.  [default: results/STUDY]"
)
@cluster_options
@click.option("--dashboard", is_flag=True, help="Print the link to Dask's dashboard.")
@click.option("--retry-failed", is_flag=True, help="Rerun error, crashed and timeout runs.")
@click.option("--detach", is_flag=True, help="Check the study, and leave it running, with a log.")
@click.option("--dry-run", is_flag=True, help="Count the runs and estimate time and disk.")
@click.option("--chunk-size", type=COUNT, metavar="N", help="Runs in a task.  [default: by cost]")
@solved_tolerance
def run(
    path: Path,
    out: Path | None,
    retry_failed: bool,
    detach: bool,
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
    if detach:
        _detach(study, path, out)
        return
    with progress_display() as progress:
        computed = sweep(study, out, place, retry_failed, chunk_size, progress)

    results = Results(out, trusted=True)  # the sweep has just checked or written every file
    print_summary(results, solved_tolerance)
    earlier = f"; {study.size - computed:,} were stored already" * (computed < study.size)
    click.echo(f"Computed {counted(computed, 'run')} in {time.monotonic() - began:.1f} s{earlier}.")
    if results.contents.statuses.keys() <= set(FAILED):
        raise Incomplete("every run failed; mend the cause, then add --retry-failed or a new --out")
    click.echo(f"Next: reachstudy report {shlex.quote(str(out))}")


def _detach(study: "Study", path: Path, out: Path) -> None:
    from reachstudy.runner.sweep import check_study
    from reachstudy.service import detached

    check_study(study, out)
    given = click.get_current_context().params | {"path": None, "detach": False, "out": out}
    pid = detached.detach(["run", *as_words(given), "--", str(path)], out)
    folder = shlex.quote(str(out))
    click.echo(
        f"Running {counted(study.size, 'run')} as process {pid}; its log is {out / detached.LOG}"
    )
    click.echo(f"  reachstudy status {folder}\n  reachstudy stop {folder}")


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
    about = "at least" if cost.is_lower_bound else "about"
    click.echo(f"Estimated time: {about} {duration(seconds)} on {counted(workers, 'worker')}")
    click.echo(f"Estimated disk: about {decimal(int(cost.disk_bytes))}")
