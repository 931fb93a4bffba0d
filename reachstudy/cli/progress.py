"""Progress on standard error: a bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_SECONDS_BETWEEN_LINES = 5


@contextmanager
def progress_display(noun: str = "runs") -> Iterator[Callable[[int, int], None]]:
    with ExitStack() as stack:
        yield _bar(stack, noun) if sys.stderr.isatty() else _lines(noun)


def _lines(noun: str) -> Callable[[int, int], None]:
    due = 0.0

    def report(stored: int, planned: int) -> None:
        nonlocal due
        if time.monotonic() >= due or stored == planned:
            print(f"{stored:,} of {planned:,} {noun} ({100 * stored // planned}%)", file=sys.stderr)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    return report


def _bar(stack: ExitStack, noun: str) -> Callable[[int, int], None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    columns = BarColumn(), TaskProgressColumn(), "{task.completed:,} of {task.total:,} " + noun
    bar = Progress(
        *columns, TimeRemainingColumn(), console=Console(stderr=True), refresh_per_second=4
    )

    def report(stored: int, planned: int) -> None:
        if not bar.tasks:
            stack.enter_context(bar).add_task("", total=planned, completed=stored)
        bar.update(bar.task_ids[0], completed=stored)

    return report
