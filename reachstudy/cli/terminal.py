"""Tables and paragraphs for the terminal."""

import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_WIDTH = 100  # where there is no terminal to ask


def terminal_width() -> int:
    return shutil.get_terminal_size((_WIDTH, 24)).columns


def say(text: str, indent: str = "  ") -> None:
    """A line breaks between its items, and never inside `name = value`."""
    glued = text.replace(" = ", "\0=\0")
    lines = textwrap.fill(
        glued,
        terminal_width(),
        initial_indent=indent,
        subsequent_indent="    ",
        break_on_hyphens=False,
        break_long_words=False,
    )
    click.echo(lines.replace("\0", " "))


def print_table(
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[str | Text]],
    left: int = 1,
    width: int | None = None,
) -> None:
    """The first `left` columns are text and the rest numbers. Nothing is read as markup."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for index, name in enumerate(header):
        table.add_column(name, justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    width = width or (None if sys.stdout.isatty() else 250)
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    if console.measure(table, options=console.options.update_width(999)).maximum > console.width:
        table.padding = (0, 0)
    console.print(title, style="bold", end="\n" * bool(title))
    console.print(table)
    console.print()
