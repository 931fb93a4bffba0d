"""A sandbox's own copy of the user's folders, so that models that use files do not cross.

It mirrors the client's paths: /home/jo/study is SCRATCH/home/jo/study. What is not copied at the
start is a link, and is copied when Python is about to change it.
"""

import json
import os
import shutil
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from reachstudy.usercode.keeping import NOTES, signature
from reachstudy.usercode.reads import Stamp, stamp
from reachstudy.usercode.site import Site

MOST_BYTES, MOST_ENTRIES = 2**28, 10_000  # that are copied at the start, nearest first
_MARKS = ("pyvenv.cfg", "conda-meta", "ledger.jsonl", ".reachstudy-report", "CACHEDIR.TAG")
_TOOLS = {".git", ".hg", ".svn", "__pycache__", "node_modules"}
FOLDER, COPY, LINK, LEFT_OUT = range(4)


def is_no_models(folder: Path) -> bool:
    """An environment, a repository's history, a cache, or results of ours."""
    return folder.name in _TOOLS or any(os.path.lexists(folder / mark) for mark in _MARKS)


def _entries(folder: Path) -> list[Path]:
    with suppress(OSError):
        return sorted(p for p in folder.iterdir() if not p.name.startswith("reachstudy-sandbox"))
    return []


def copy_plan(tops: list[Path]) -> Iterator[tuple[Path, int]]:
    """What becomes of each entry under these folders."""
    known = {folder for top in tops for folder in (top, *top.parents)}
    waiting = deque(entry for top in dict.fromkeys(tops) for entry in _entries(top))
    room, entries = MOST_BYTES, MOST_ENTRIES - len(waiting)
    while waiting:
        if (source := waiting.popleft()) in known:
            waiting += [] if source in tops else _entries(source)
        elif os.path.isfile(source) and os.access(source, os.R_OK):  # noqa: PTH113
            fits = (size := source.stat().st_size) <= room
            room -= size * fits
            yield source, COPY if fits else LEFT_OUT
        elif (
            not os.access(source, os.R_OK)
            or not source.is_dir()
            or source.is_symlink()
            or source.is_mount()
            or is_no_models(source)
        ):
            yield source, LINK
        elif len(inside := _entries(source)) <= entries:
            waiting, entries = waiting + deque(inside), entries - len(inside)
            yield source, FOLDER
        else:
            yield source, LEFT_OUT


def left_out(site: Site) -> list[Path]:
    return [path for path, kind in copy_plan(site.tops) if kind == LEFT_OUT]


class Workspace:
    def __init__(self, scratch: Path, site: Site) -> None:
        self.scratch, self.site = scratch, site
        self.copies: dict[str, Stamp | None] = {}  # as they were made
        self.links: dict[str, Path] = {}
        self._notes = (scratch / NOTES).open("a", buffering=1)
        for top in site.tops:
            self.mirror(top).mkdir(parents=True, exist_ok=True)

    def mirror(self, path: Path) -> Path:
        return self.scratch / path.relative_to(path.anchor)

    def original(self, path: str) -> str:
        return path.removeprefix(str(self.scratch))

    def copy(self, source: Path | bytes, target: Path) -> None:
        """Whole, or not at all."""
        try:
            if isinstance(source, bytes):
                target.write_bytes(source)
            else:
                shutil.copy2(source, target)
            self._notes.write(json.dumps([str(target), signature(target)]) + "\n")
        except OSError:
            target.unlink(missing_ok=True)
            raise
        self.copies[str(target)] = stamp(str(target))

    def _link(self, source: Path) -> None:
        with suppress(FileExistsError):
            self.mirror(source).symlink_to(source)
            self.links[str(self.mirror(source))] = source

    def fill(self, tops: list[Path]) -> None:
        for source, kind in copy_plan(tops):
            if kind == FOLDER:
                self.mirror(source).mkdir()
            elif kind == COPY:
                with suppress(FileNotFoundError):  # it has just been removed
                    self.copy(source, self.mirror(source))
            else:
                self._link(source)

    def fill_from_disk(self) -> None:
        self.fill(self.site.tops)
        for above in {folder for top in self.site.tops for folder in top.parents}:  # for ../data
            for entry in _entries(above)[:MOST_ENTRIES]:
                self._link(entry)

    def make_private(self, path: str) -> None:
        """Replace any link of ours on the way to it."""
        for place in [*reversed(Path(path).parents), Path(path)] if self.links else ():
            source = self.links.pop(str(place), None)
            if source and place.is_symlink() and (source.is_dir() or source.is_file()):
                place.unlink()
                if source.is_file():
                    self.copy(source, place)
                else:
                    place.mkdir()
                    self.fill([source])

    def place_source(self, path: Path, text: bytes) -> Path:
        """A module's file, as it was packed: child processes import it from there."""
        if not path.is_absolute() or path.suffix != ".py":
            return self.mirror(path) if path.is_absolute() else path
        self.make_private(str(target := self.mirror(path)))
        target.parent.mkdir(parents=True, exist_ok=True)
        if not os.path.lexists(target) or stamp(str(target)) == self.copies.get(str(target)):
            self.copy(text, target)
        return target
