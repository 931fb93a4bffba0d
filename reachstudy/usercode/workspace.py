"""A working folder of a sandbox's own, so that models that use files do not cross each other.

It mirrors the client's paths: /home/jo/study is SCRATCH/home/jo/study.
"""

import builtins
import io
import os
import shutil
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

from reachstudy.usercode.reads import Stamp, stamp
from reachstudy.usercode.site import Site

# What is copied, nearest first. The rest is linked, so it can be read but is not private.
_LARGEST_COPY, _MOST_BYTES, _MOST_ENTRIES = 2**22, 2**25, 1000
# From a path and whether to list it, what the client has: files in the worker's store, and folders.
Fetch = Callable[[Path, bool], dict[Path, Path | None]]


class Workspace:
    def __init__(self, scratch: Path, site: Site) -> None:
        self.scratch, self.site = scratch, site
        self.copies: dict[str, Stamp | None] = {}  # as they were made
        self.cwd = self.mirror(site.cwd)
        self.cwd.mkdir(parents=True, exist_ok=True)

    def mirror(self, path: Path) -> Path:
        return self.scratch / path.relative_to(path.anchor)

    def original(self, path: str) -> str:
        return path.removeprefix(str(self.scratch))

    def _bring(self, source: Path, target: Path, room: int = _LARGEST_COPY) -> int:
        """Returns the bytes copied."""
        with suppress(OSError):
            if source.is_file() and (size := source.stat().st_size) <= min(room, _LARGEST_COPY):
                shutil.copy2(source, target)
                self.copies[str(target)] = stamp(str(target))
                return size
        with suppress(OSError):
            target.symlink_to(source)
        return 0

    def fill_from_disk(self) -> None:
        for above in self.site.cwd.parents:  # for paths such as ../data.csv
            for entry in _entries(above)[:_MOST_ENTRIES]:
                self._bring(entry, self.mirror(entry), room=-1)
        waiting, room, entries = deque(_entries(self.site.cwd)), _MOST_BYTES, 0
        while waiting:
            source, entries = waiting.popleft(), entries + 1
            inside = _entries(source) if _may_be_models(source) else None
            if inside is not None and entries + len(waiting) + len(inside) <= _MOST_ENTRIES:
                self.mirror(source).mkdir()
                waiting += inside
            else:
                room -= self._bring(source, self.mirror(source), room)

    def keep_new_files(self) -> None:
        """Hand what the model has made to the real folder, but replace nothing there."""
        for folder, _, names in os.walk(self.cwd):
            for path in (Path(folder, name) for name in names):
                target = Path(self.original(str(path)))
                with suppress(OSError):
                    if not (path.is_symlink() or str(path) in self.copies or target.exists()):
                        target.parent.mkdir(parents=True, exist_ok=True)
                        shutil.copy2(path, target)

    def fill_on_demand(self, fetch: Fetch) -> None:
        """Without the client's folders: get each file when Python first asks for it."""
        asked: set[tuple[Path, bool]] = set()

        def place(name: Any, lists: bool = False, writes: bool = False) -> Any:
            if isinstance(name, int):
                return name
            absolute = os.path.abspath(os.fsdecode(name))  # noqa: PTH100
            path = Path(self.original(absolute) or "/")
            if not self.site.may_send(path):
                return name
            if (path, lists) not in asked:
                asked.add((path, lists))
                for found, held in fetch(path.parent if writes else path, lists).items():
                    asked.add((found, False))
                    (self.mirror(found).parent if held else self.mirror(found)).mkdir(
                        parents=True, exist_ok=True
                    )
                    if held and not os.path.lexists(self.mirror(found)):
                        self._bring(held, self.mirror(found))
            return name if absolute == str(self.mirror(path)) else str(self.mirror(path))

        def redirect(module: Any, name: str, lists: bool = False) -> None:
            function = getattr(module, name)

            @wraps(function)
            def redirected(file: Any = ".", *arguments: Any, **options: Any) -> Any:
                mode = options.get("mode", arguments[0] if arguments else "")
                if options.get("dir_fd") is None:
                    file = place(file, lists, writes=isinstance(mode, str) and "w" in mode)
                return function(file, *arguments, **options)

            setattr(module, name, redirected)

        for module, name in ((builtins, "open"), (io, "open"), (os, "stat"), (os, "chdir")):
            redirect(module, name)
        redirect(os, "listdir", lists=True)
        redirect(os, "scandir", lists=True)
        for files in self.site.declared.values():
            for file in files:
                place(file)


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(p for p in folder.iterdir() if not p.name.startswith("reachstudy-sandbox"))
    except OSError:
        return []


def _may_be_models(folder: Path) -> bool:
    """Hidden folders, environments and results are not worth copying."""
    marks = ("pyvenv.cfg", "conda-meta", "ledger.jsonl", ".reachstudy-report")
    is_plain = os.path.isdir(folder) and not folder.is_symlink() and folder.name[0] != "."  # noqa: PTH112
    return is_plain and not any(os.path.lexists(folder / mark) for mark in marks)
