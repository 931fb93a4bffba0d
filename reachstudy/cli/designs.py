"""The answers, for the terminal."""

import shlex

import click
import pandas as pd

from reachstudy.analysis.remarks import warnings
from reachstudy.answers.designs import Designs
from reachstudy.answers.results import Results
from reachstudy.cli.terminal import print_table, say, terminal_width
from reachstudy.report import designs as texts
from reachstudy.text import counted

_WIDEST_CELL = 36
_MOST_SENSITIVITIES = 5


def print_designs(results: Results, tolerance: float, most_rows: int | None = None) -> None:
    for name in results.problems:
        designs = Designs(results, name, tolerance)
        if len(designs.best) == 1:
            _print_one(designs)
        else:
            _print_many(designs, most_rows)
        if designs.parameters and not most_rows:
            _print_elasticities(designs)
        if calls := designs.answers.calls.sum():
            say(f"examined with {counted(calls, 'call')} of the function")
        for warning in warnings(designs):
            say(f"warning: {warning}")


def _print_one(designs: Designs) -> None:
    first, *rest = texts.one_design(designs)
    say(f"{designs.problem.name}: {first}", "")
    for line in rest:
        say(line)
    if designs.is_fit and designs.has_design[case := designs.best.index[0]]:
        table = texts.fit_text(designs, case)
        print_table("", list(table), table.to_numpy())
        for line in texts.fit_notes(designs, case, _rivals(designs)):
            say(line)


def _rivals(designs: Designs) -> pd.DataFrame:
    from reachstudy.analysis import fitted, places
    from reachstudy.analysis.view import View

    results, name = designs.results, designs.problem.name
    assert isinstance(results, Results)
    if len(designs.answers) > 1 or (designs.best["share"].iloc[0] == 1 and not warnings(designs)):
        return pd.DataFrame()
    precision = max(part.precision for part in designs.stored.parts)
    return fitted.rivals(
        designs, places.optima(View(results, [name], precision, designs.judge.tolerance))
    )


def _print_many(designs: Designs, most_rows: int | None) -> None:
    """Columns that do not fit go on in further tables, each led by the cases again."""
    table = designs.best
    shown = texts.as_text(
        designs, texts.evenly(table, most_rows or len(table)), with_ids=not most_rows
    )
    some = f"{len(shown)} of " * (len(shown) < len(table))
    widths = {c: 2 + max(len(c), min(shown[c].str.len().max(), _WIDEST_CELL)) for c in shown}
    keys = [name for name in shown if name in designs.keys and name not in designs.choices]
    while sum(map(widths.__getitem__, keys)) > terminal_width() / 2:
        keys.pop()
    blocks = [list(keys)]
    for name in (name for name in shown if name not in keys):
        if sum(widths[c] for c in [*blocks[-1], name]) > terminal_width() and len(blocks[-1]) > len(
            keys
        ):
            blocks.append(list(keys))
        blocks[-1].append(name)
    title = f"{designs.problem.name}: the best design in {some}{len(table):,} cases"
    for block in blocks:
        print_table(
            title * (block is blocks[0]),
            block,
            shown[block].to_numpy(),
            left=0,
            width=terminal_width(),
        )
    if designs.is_fit:
        say(f"± is the standard error; {texts.scaling(designs)}")
    for line in texts.all_designs(designs):
        say(line)
    if some:
        click.echo(f"  All of them: reachstudy best {shlex.quote(str(designs.results.folder))}")


def _print_elasticities(designs: Designs) -> None:
    if len(ranked := texts.ranked_sensitivities(designs).dropna()[:_MOST_SENSITIVITIES]):
        each = (f"{row.parameter} {row.elasticity:+.3g}" for row in ranked.itertuples())
        say(f"largest elasticities: {', '.join(each)}")
