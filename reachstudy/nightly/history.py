"""The history of a baseline's checks, kept beside it so that the baseline never changes."""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from reachstudy.errors import InputError
from reachstudy.nightly.verdict import CheckResult
from reachstudy.pages import render_page
from reachstudy.store.lock import locked

log = logging.getLogger("reachstudy")
_LOG = "history.jsonl"
_SHOWN = 90
Entry = dict[str, Any]


def history_folder(baseline: Path, chosen: Path | None = None) -> Path:
    baseline = baseline.resolve()
    folder = chosen.resolve() if chosen else baseline.parent / f"{baseline.name}.checks"
    if folder.is_relative_to(baseline):
        raise InputError(f"--history {chosen} is inside the baseline; give a folder outside it")
    return folder


def checked_and_recorded(
    check: Callable[[], CheckResult], folder: Path, strict: bool
) -> CheckResult:
    """Make a check, one at a time. A history that cannot be written does not change its verdict."""
    with ExitStack() as stack:
        with _tolerating_disk_errors(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder, f"another check is writing {folder}; wait for it"))
        result = check()
        with _tolerating_disk_errors(folder):
            record(folder, result, strict)
    return result


@contextmanager
def _tolerating_disk_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        log.warning("cannot keep the history in %s: %s; give --history", folder, error.strerror)


def record(folder: Path, result: CheckResult, strict: bool) -> None:
    """Append a check, and write the page again."""
    entry = {key: value for key, value in result.to_dict().items() if key != "groups"}
    entry |= {"passed": result.exit_code(strict) == 0, "text": str(result)}
    with (folder / _LOG).open("a+b") as file:
        file.seek(max(0, file.tell() - 1))
        fresh_line = b"" if file.read(1) in (b"", b"\n") else b"\n"  # after a torn write
        file.write(fresh_line + json.dumps(entry).encode() + b"\n")
    (folder / "index.html").write_text(history_page(list(read_history(folder))), encoding="utf-8")


def history_page(entries: list[Entry]) -> str:
    return render_page(
        "history.html", entries=entries[-_SHOWN:], count=len(entries), **summarise(entries)
    )


def read_history(folder: Path) -> Iterator[Entry]:
    for line in (folder / _LOG).read_bytes().splitlines():
        with suppress(ValueError):
            yield json.loads(line)


def summarise(entries: list[Entry]) -> dict[str, Any]:
    """The last good check, the first bad one since then, and the days that had no check."""
    good = max((index for index, entry in enumerate(entries) if entry["passed"]), default=-1)
    days = {date.fromisoformat(entry["started"][:10]) for entry in entries}
    span = (min(days) + timedelta(offset) for offset in range((max(days) - min(days)).days))
    return {
        "last_good": entries[good] if good >= 0 else None,
        "first_bad": entries[good + 1] if good + 1 < len(entries) else None,
        "missed": [day.isoformat() for day in span if day not in days],
    }
