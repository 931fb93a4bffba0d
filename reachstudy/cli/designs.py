"""The best designs, for the terminal."""

import shlex

import click

from reachstudy.answers.designs import best_designs
from reachstudy.answers.results import Results
from reachstudy.cli.terminal import print_table
from reachstudy.report.designs import as_text, evenly, one_design


def print_designs(results: Results, tolerance: float, most_rows: int | None = None) -> None:
    for name in results.problems:
        table = best_designs(results, name, tolerance)
        if len(table) == 1:
            click.echo(f"{name}: {one_design(results, table)}")
            continue
        shown = as_text(evenly(table, most_rows or len(table)), with_ids=not most_rows)
        some = f"{len(shown)} of " * (len(shown) < len(table))
        print_table(
            f"{name}: the best design in {some}{len(table):,} cases",
            list(shown),
            shown.to_numpy(),
            left=0,
        )
        if some:
            click.echo(f"All of them: reachstudy best {shlex.quote(str(results.folder))}")
