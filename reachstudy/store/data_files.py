"""The files that a problem's code has read. They are part of it, so they must not change."""

import logging
import os
from collections.abc import Iterable
from pathlib import Path

from reachstudy.errors import InputError
from reachstudy.store.manifest import CURE, Manifest
from reachstudy.usercode.reads import FileHashes, Reads
from reachstudy.usercode.site import Site

log = logging.getLogger("reachstudy")


def earlier_folder(manifest: Manifest) -> str | None:
    return (manifest.get("site") or {}).get("folder", [None])[-1]


class DataFiles:
    """Each problem's record `files`: hashes by path from the study's folder."""

    def __init__(self, manifest: Manifest, site: Site, earlier: str | None) -> None:
        self.records, self.site = manifest["problems"], site
        self.earlier_folder = earlier
        self.hashes = FileHashes()
        self.written: set[str] = set()
        self.contended: set[str] = set()

    def _path(self, name: str) -> str:
        """A file outside the study's folder may have stayed behind when that was moved."""
        path = os.path.normpath(self.site.folder / name)
        if name.startswith("..") and self.earlier_folder and not Path(path).exists():
            return os.path.normpath(Path(self.earlier_folder, name))
        return path

    def changed(self, problem: str) -> list[str]:
        files = self.records[problem].get("files", {})
        return [name for name, then in files.items() if self.hashes.of(self._path(name)) != then]

    def refuse_changes(self, problem: str) -> None:
        if changed := self.changed(problem):
            raise _changed(problem, changed)

    def follow_move(self, problem: str) -> None:
        record = self.records[problem]
        record["files"] = {self._name(self._path(n)): h for n, h in record["files"].items()}

    def _name(self, path: str | Path) -> str:
        return os.path.relpath(path, self.site.folder)

    def declared(self, problem: str) -> dict[str, str]:
        return {str(path): self.hashes.of(str(path)) for path in self.site.declared[problem]}

    def add(self, problem: str, reads: Reads) -> bool:
        """Take note of what a task read, unless that was other data. True if the record changed."""
        files, before = self.records[problem]["files"], dict(self.records[problem]["files"])
        self.written |= reads.written
        for path in reads.contended - self.contended:
            log.warning(
                "a program of '%s' keeps rewriting %s: if all workers use that one file, their "
                "results are mixed up; give it a relative path, or use --workers 1",
                *(problem, path),
            )
        self.contended |= reads.contended
        for name in map(self._name, reads.written):
            files.pop(name, None)
        for path, found in reads.hashes.items():
            # A file that only the worker has cannot be checked from here.
            is_ours = path not in self.written and self.hashes.of(path)
            if is_ours and files.setdefault(self._name(path), found) != found:
                raise _changed(problem, [self._name(path)])
        if changed := self.changed(problem):
            self.records[problem]["files"] = before
            raise _changed(problem, changed)
        return files != before


def _changed(problem: str, names: Iterable[str]) -> InputError:
    return InputError(
        f"the data of problem '{problem}' changed since its runs were made "
        f"({', '.join(names)}); {CURE}"
    )
