"""Tables for the terminal."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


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
