"""Keep what a model wrote in its workspace, however its process ends.

A new file goes to its place in the real folder, if that is free, and is listed in `ID.txt`. All
else goes under `ID/`. Both are in the results folder's `model-files/`, with an ID for each process.
"""

import fcntl
import json
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from reachstudy.text import counted, listed

KEPT = "model-files"
NOTES = ".reachstudy-notes"  # in a workspace: its order, and then a line for each copy
_MOST_SENT = 2**26  # bytes at once, from a worker that cannot see the results folder


class Order(NamedTuple):
    destination: str  # none, to keep nothing
    cwd: str
    hands_back: bool


def signature(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def keep_and_remove(scratch: Path) -> None:
    """The worker and the process's keeper both call it, since either may be killed."""
    try:
        with (scratch / NOTES).open() as notes:
            fcntl.flock(notes, fcntl.LOCK_EX)
            order, *copies = (json.loads(line) for line in notes if line.endswith("\n"))
            if (scratch / NOTES).exists() and Order(*order).destination:
                _keep(scratch, Order(*order), dict(copies))
            (scratch / NOTES).unlink(missing_ok=True)
    except OSError as error:
        if (scratch / NOTES).exists():
            print(f"note: what the model wrote stays in {scratch}: {error}", file=sys.stderr)
            return
    shutil.rmtree(scratch, ignore_errors=True)


def _keep(scratch: Path, order: Order, copies: dict[str, list[int]]) -> None:
    home = Path(order.destination, scratch.name.removeprefix("reachstudy-sandbox-"))
    for path in [Path(folder, name) for folder, _, names in os.walk(scratch) for name in names]:
        is_ours = path.name == NOTES or path.parent.name == "__pycache__"
        if (
            is_ours
            or path.is_symlink()
            or not path.is_file()
            or copies.get(str(path)) == signature(path)
        ):
            continue
        real = "/" / path.relative_to(scratch)
        is_inside = real.is_relative_to(order.cwd)
        home.parent.mkdir(exist_ok=True)
        if order.hands_back and _claim(real):
            with home.with_suffix(".txt").open("ab") as index:
                index.write(os.fsencode(os.path.relpath(real, order.cwd)) + b"\n")
            target = real
        else:
            target = home / (real.relative_to(order.cwd) if is_inside else f"_outside{real}")
            target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, target)


def _claim(path: Path) -> bool:
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(exist_ok=False)
        return True
    return False


def far_destination(sweep: str) -> Path:
    return Path(tempfile.gettempdir(), f"{sweep}-{KEPT}")


def next_pieces(sweep: str, sent: dict[str, int]) -> dict[str, bytes]:
    """On a worker: more of its kept files, beyond the bytes that the client has stored."""
    pieces, room, home = {}, _MOST_SENT, far_destination(sweep)
    for path in sorted(path for path in home.rglob("*") if path.is_file()):
        if (name := str(path.relative_to(home))) in sent and sent[name] >= path.stat().st_size:
            path.unlink()
        elif room:
            with path.open("rb") as file:
                file.seek(sent.get(name, 0))
                pieces[name] = file.read(room)
            room -= len(pieces[name])
    if not pieces:
        shutil.rmtree(home, ignore_errors=True)
    return pieces


def handed_back(results: Path) -> set[str]:
    """By their paths from the folder that the sweep was run in."""
    indexes = (results / KEPT).glob("*.txt")
    return {os.fsdecode(line) for index in indexes for line in index.read_bytes().splitlines()}


def describe_kept(results: Path) -> str:
    new, found = sorted(handed_back(results)), []
    if new:
        found.append(f"{counted(len(new), 'new file')} where it put them ({listed(new, 4)})")
    if others := sum(path.is_file() for path in (results / KEPT).glob("*/**/*")):
        found.append(f"{counted(others, 'file')} in {results / KEPT}, in a folder for each process")
    return f"What the model wrote is kept: {', and '.join(found)}." * bool(found)
