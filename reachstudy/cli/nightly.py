"""The commands for reproducibility: check and schedule."""

import json
import os
import subprocess
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from reachstudy.cli.options import (
    COUNT,
    PATH,
    as_words,
    cluster_options,
    json_flag,
    results_folder,
    together,
    where,
)
from reachstudy.errors import InputError, ReachstudyError

if TYPE_CHECKING:
    from reachstudy.nightly.verdict import CheckResult


_check_options = together(
    click.option("--sample", type=COUNT, metavar="N", help="Check N runs.  [default: all]"),
    click.option("--strict", is_flag=True, help="Fail unless identical."),
    click.option("--history", type=PATH, metavar="DIR2", help="[default: DIR.checks]"),
    click.option("--junit", type=PATH, metavar="FILE", help="Also write JUnit XML."),
    click.option("--on-failure", metavar="COMMAND", help="A shell command, fed the diagnosis."),
    cluster_options,
)


@click.command()
@results_folder
@_check_options
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="The sample's.  [default: the date]"
)
@json_flag
def check(
    folder: Path,
    sample: int | None,
    seed: int | None,
    strict: bool,
    history: Path | None,
    junit: Path | None,
    on_failure: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Recompute stored runs: identical, equivalent or drifted?"""
    from reachstudy.nightly.check import check_on
    from reachstudy.nightly.history import checked_and_recorded, history_folder
    from reachstudy.nightly.verdict import CheckResult
    from reachstudy.store.manifest import MANIFEST

    place, kept = where(options), history_folder(folder, history)
    try:
        if history or kept.exists() or (folder / MANIFEST).exists():
            result = checked_and_recorded(
                lambda: check_on(place, folder, sample, seed), kept, strict
            )
        else:  # a mistyped name must not leave a history behind
            result = check_on(place, folder, sample, seed)
    except ReachstudyError as error:  # such as a lock that is held, or cannot be had
        if on_failure:
            _alert(on_failure, CheckResult(str(folder), sample, seed or 0, notes=[str(error)]))
        raise
    click.echo(json.dumps(result.to_dict(), indent=1) if as_json else str(result))
    code = result.exit_code(strict)
    if code and on_failure:
        _alert(on_failure, result)
    if junit:
        try:
            junit.parent.mkdir(parents=True, exist_ok=True)
            junit.write_bytes(result.to_junit(strict))
        except OSError as error:
            raise InputError(
                f"cannot write {junit}: {error.strerror}; give another --junit"
            ) from None
    click.get_current_context().exit(code)


def _alert(command: str, result: "CheckResult") -> None:
    facts = {"REACHSTUDY_VERDICT": result.verdict, "REACHSTUDY_BASELINE": result.baseline}
    text = f"{result}\n".encode(errors="replace")
    if code := subprocess.run(
        command, shell=True, input=text, stdout=2, env=os.environ | facts
    ).returncode:
        click.echo(f"note: the --on-failure command ended with exit code {code}", err=True)


@click.command()
@results_folder
@click.option("--at", default="02:00", show_default=True, metavar="HH:MM", help="Local time.")
@click.option(
    "--format",
    "kind",
    type=click.Choice(["cron", "systemd", "scrontab"]),
    default="cron",
    show_default=True,
)
@click.option("--install", is_flag=True, help="Put the entry in your crontab.")
@click.option("--remove", is_flag=True, help="Take it out again.")
@_check_options
def schedule(folder: Path, at: str, kind: str, install: bool, remove: bool, **options: Any) -> None:
    """Print or install an entry that runs the check every night.

    The options of `check` are passed on to it.
    """
    from reachstudy.nightly.history import history_folder
    from reachstudy.nightly.schedule import Nightly, set_crontab_entry
    from reachstudy.store.manifest import read_manifest

    baseline = folder.resolve()
    if (install and remove) or ((install or remove) and kind != "cron"):
        raise InputError("give one of --install and --remove, and only with --format cron")
    if remove:
        had_one = set_crontab_entry(baseline, None)
        click.echo(f"{'Removed the' if had_one else 'Your crontab has no'} check of {baseline}.")
        return
    read_manifest(folder)
    own = ("sample", "strict", "history", "junit", "on_failure")
    where({key: value for key, value in options.items() if key not in own})  # refuse it now
    needs = (options["on_failure"] or "").split()[:1]
    if options["cluster"]:
        needs += ["sbatch", "qsub", "bsub"]
    history = history_folder(folder, options["history"])
    nightly = Nightly(
        baseline, history, at, list(as_words(options)), needs, options["workers"] or 1
    )
    entry = getattr(nightly, kind)()
    if install:
        verb = "Replaced" if set_crontab_entry(baseline, entry) else "Installed"
        click.echo(f"{verb} this line in your crontab; the log is {nightly.history}/check.log")
    click.echo(entry)
