"""The files that a problem's code has read. They are part of it, so they must not change."""

import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from pathlib import Path

from reachstudy.errors import InputError
from reachstudy.store.manifest import CURE, Manifest
from reachstudy.usercode.keeping import handed_back
from reachstudy.usercode.reads import FileHashes, Reads
from reachstudy.usercode.site import Site
from reachstudy.usercode.workspace import is_no_models

log = logging.getLogger("reachstudy")
_KEYS = ("files", "listed", "written")


def earlier_folder(manifest: Manifest) -> str | None:
    return (manifest.get("site") or {}).get("folder", [None])[-1]


class DataFiles:
    """Each problem's records, by path from the study's folder.

    `files` has hashes, `listed` the entries of the folders that the code has listed, and `written`
    the files that it has changed, which like those that it has made are no data.
    """

    def __init__(self, manifest: Manifest, site: Site, earlier: str | None, results: Path) -> None:
        self.records, self.site = manifest["problems"], site
        self.earlier_folder, self.results = earlier, results
        self.hashes = FileHashes()
        self.own = {os.path.normpath(site.cwd / name) for name in handed_back(results)}
        self.contended: set[str] = set()

    def _path(self, name: str) -> str:
        """A file outside the study's folder may have stayed behind when that was moved."""
        path = os.path.normpath(self.site.folder / name)
        if name.startswith("..") and self.earlier_folder and not Path(path).exists():
            return os.path.normpath(Path(self.earlier_folder, name))
        return path

    def _is_own(self, problem: str, name: str) -> bool:
        return self._path(name) in self.own or name in self.records[problem].get("written", ())

    def _entries(self, folder: str) -> list[str]:
        with suppress(OSError):
            return sorted(p.name for p in Path(self._path(folder)).iterdir() if p.name[0] != ".")
        return []

    def changed(self, problem: str) -> list[str]:
        """A new entry counts if the code has read its kind there, or has read nothing there."""
        files = self.records[problem].get("files", {})
        found = [name for name, then in files.items() if self.hashes.of(self._path(name)) != then]
        for folder, then in self.records[problem].get("listed", {}).items():
            kinds = {p.suffix for p in map(Path, files) if p.parent == Path(folder)}
            for entry in sorted(set(self._entries(folder)) - set(then)):
                path = Path(self._path(name := os.path.normpath(Path(folder, entry))))
                is_data = path.suffix in kinds if kinds else path.suffix not in (".toml", ".py")
                if path.is_dir():
                    is_data = any(p.parent.parent == Path(folder) for p in map(Path, files))
                    is_data &= not any(map(is_no_models, [path, *path.glob("*/")]))
                found += [f"{name} is new"] * (is_data and not self._is_own(problem, name))
        return found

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
        record = self.records[problem]
        files = record["files"]
        before = deepcopy({key: record[key] for key in _KEYS if key in record})
        for path in reads.contended - self.contended:
            log.warning(
                "a program of '%s' keeps rewriting %s: if all workers use that one file, their "
                "results are mixed up; give it a relative path, or use --workers 1",
                *(problem, path),
            )
        self.contended |= reads.contended
        if written := set(map(self._name, reads.written)):
            record["written"] = sorted(written.union(record.get("written", ())))
        for name in [name for name in files if self._is_own(problem, name)]:
            del files[name]
        for name in map(self._name, filter(os.path.isdir, reads.listed)):
            record.setdefault("listed", {}).setdefault(name, self._entries(name))
        for path, found in reads.hashes.items():
            # A file that only the worker has cannot be checked from here.
            is_data = not self._is_own(problem, name := self._name(path)) and self.hashes.of(path)
            if is_data and files.setdefault(name, found) != found:
                raise _changed(problem, [name])
        if self.changed(problem):  # another process may have just handed its files back
            self.own |= {os.path.normpath(self.site.cwd / n) for n in handed_back(self.results)}
        if changed := self.changed(problem):
            record |= before
            raise _changed(problem, changed)
        return any(record.get(key) != before.get(key) for key in _KEYS)


def _changed(problem: str, names: Iterable[str]) -> InputError:
    return InputError(
        f"the data of problem '{problem}' changed since its runs were made "
        f"({', '.join(names)}); {CURE}"
    )
