"""The commands that change no results: status, best, export, report, show, table3 and list."""

import json
import math
from pathlib import Path

import click

from reachstudy.cli.options import PATH, json_flag, results_folder, solved_tolerance
from reachstudy.errors import InputError
from reachstudy.text import counted, percent


@click.command()
@results_folder
@json_flag
def status(folder: Path, as_json: bool) -> None:
    """Show progress, outcomes and damage, also during a run.

    If DIR is no results folder, list every study under it.
    """
    from reachstudy.cli.service import print_studies
    from reachstudy.cli.terminal import print_table
    from reachstudy.engine.outcome import STATUSES
    from reachstudy.service.detached import log_tail
    from reachstudy.store.manifest import is_results_folder
    from reachstudy.store.status import folder_status

    if folder.is_dir() and not is_results_folder(folder) and print_studies(folder, as_json):
        return
    found = folder_status(folder)
    if as_json:
        click.echo(json.dumps(found, indent=1))
    else:
        done, planned = found["stored"], found["planned"]
        seen = [name for name in STATUSES if name in found["statuses"]]
        heading = (
            f"{folder}: {found['state']}, {done:,} of {planned:,} runs ({percent(done / planned)})"
        )
        rows = [[name, *(f"{c.get(s, 0):,}" for s in seen)] for name, c in found["schemes"].items()]
        if rows:
            print_table(heading, ["scheme", *seen], rows)
        else:
            click.echo(heading)
        for damage in found["damaged"]:
            click.echo(f"{damage['file']} {damage['fault']}")
        if found["state"] == "incomplete" and (tail := log_tail(folder)):
            click.echo(f"Its sweep has stopped, and its log ends:\n{tail}")
        if found["state"] in ("damaged", "incomplete"):
            click.echo("Run the study again with the same --out to complete the folder.")
    click.get_current_context().exit(int(found["state"] != "complete"))


@click.command()
@results_folder
@solved_tolerance
@json_flag
def best(folder: Path, solved_tolerance: float, as_json: bool) -> None:
    """Print the best design of each problem and case, with its prices."""
    from reachstudy.answers.results import load
    from reachstudy.cli.designs import print_designs

    if not len(results := load(folder)):
        raise InputError(f"{folder} holds no runs yet; run its study first")
    if as_json:
        table = results.best(solved_tolerance=solved_tolerance)
        is_known = table.notna() & ~table.isin([math.inf, -math.inf])  # JSON has no infinity
        rows = table.astype(object).where(is_known, None).to_dict("records")
        click.echo(json.dumps(rows, indent=1))
    else:
        print_designs(results, solved_tolerance)


@click.command()
@results_folder
@click.argument("file", type=PATH)
@solved_tolerance
def export(folder: Path, file: Path, solved_tolerance: float) -> None:
    """Write the runs as .csv or .xlsx, a column for each variable."""
    from reachstudy.answers.results import load
    from reachstudy.report.spreadsheet import export_runs

    click.echo(
        f"Wrote {counted(export_runs(load(folder), file, solved_tolerance), 'run')} to {file}"
    )


@click.command()
@results_folder
@click.option(
    "--out", type=PATH, metavar="DIR2", help="The report's folder.  [default: DIR.report]"
)
@solved_tolerance
def report(folder: Path, out: Path | None, solved_tolerance: float) -> None:
    """Write a report: a page, with its tables and figures as files."""
    from reachstudy.cli.progress import progress_display
    from reachstudy.report import write_report

    name = folder if folder.name not in ("", "..") else folder.resolve()
    with progress_display("views") as progress:
        page = write_report(
            folder, out or Path(f"{name}.report"), solved_tolerance, progress=progress
        )
    click.echo(f"Wrote {page}")


@click.command()
@results_folder
@click.argument("run_id", type=click.IntRange(0, 2**63 - 1), required=False)
def show(folder: Path, run_id: int | None) -> None:
    """Print one run's trace; without RUN_ID, the first stored."""
    from reachstudy.answers.results import load
    from reachstudy.cli.terminal import print_table
    from reachstudy.nightly.retrace import run_and_trace
    from reachstudy.report.runs import run_text

    results = load(folder)
    lines, *table = run_text(results, *run_and_trace(results, run_id, may_run_code=True))
    click.echo("\n".join(lines) + "\n")
    print_table(*table)  # type: ignore[arg-type]


@click.command()
def table3() -> None:
    """Print the paper's Table 3 beside our own runs."""
    from reachstudy.cli.table3 import print_table3

    print_table3()


@click.command("list")
def list_() -> None:
    """List the built-in problems and schemes."""
    from reachstudy.cli.terminal import print_table
    from reachstudy.methods.registry import DESCRIPTIONS
    from reachstudy.problems.table import build_problem, library

    rows = []
    for name, table in library().items():
        problem = build_problem(name, table)
        sizes = (
            len(problem.variables),
            problem.equalities,
            len(problem.constraints) - problem.equalities,
        )
        rows.append([name, *map(str, sizes), f"{table['optimum']:.10g}"])
    print_table("Problems", ["name", "variables", "equalities", "inequalities", "optimum"], rows)
    print_table("Schemes", ["name", "method"], DESCRIPTIONS.items(), left=2)
