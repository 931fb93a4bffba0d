"""The one process that may change a results folder."""

import logging
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

import numpy as np
import pyarrow.compute as pc

from reachstudy.engine.outcome import FAILED
from reachstudy.errors import Incomplete, InputError, located
from reachstudy.methods.registry import Method
from reachstudy.store.ledger import (
    INCOMING,
    LEDGER,
    Contents,
    Files,
    Part,
    encode_part,
    ledger_line,
    stage,
)
from reachstudy.store.lock import LOCK, locked
from reachstudy.store.manifest import (
    MANIFEST,
    check_numerics,
    describe,
    extend,
    read_manifest,
    write_manifest,
)
from reachstudy.store.results import read_part
from reachstudy.store.schema import DATASETS
from reachstudy.study.plan import Group
from reachstudy.study.study import Study
from reachstudy.text import counted

log = logging.getLogger("reachstudy")
_SET_ASIDE = "set-aside"


@contextmanager
def open_for_study(folder: Path, study: Study) -> Iterator["Writer"]:
    """Lock a new or earlier folder for a study, and mend what a killed sweep left."""
    try:
        if (folder / MANIFEST).exists():
            read_manifest(folder)
        elif folder.exists() and {p.name for p in folder.iterdir()} - {LOCK, f".{MANIFEST}"}:
            raise InputError(f"{folder} holds other files; give --out a new or empty folder")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / LOCK).touch()
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}; give another --out"
        ) from None
    with locked(folder, f"another run is writing {folder}; wait for it, or give another --out"):
        writer = Writer(folder, study)
        try:
            yield writer
        finally:
            with suppress(OSError):
                writer.tidy()


class Writer:
    def __init__(self, folder: Path, study: Study) -> None:
        self.folder = folder
        self.contents = Contents.read(folder)
        self.manifest = describe(study, folder)
        # A worker that finds this file shares our disk, and can stage its parts itself.
        self.marker = folder.resolve() / INCOMING / uuid4().hex
        if (folder / MANIFEST).exists():
            groups = {part.group for part in self.contents.parts.values()}
            with located(folder):
                self.manifest = extend(read_manifest(folder), self.manifest, groups)
        self.damage = self.contents.damage()

    def begin(self, methods: Iterable[Method]) -> None:
        """Make the first change to the folder, unless these methods' runs would not fit in it."""
        with located(self.folder):
            for method in methods:
                check_numerics(self.manifest, method)
        with self._writing():
            write_manifest(self.folder, self.manifest)
            for name in DATASETS:
                (self.folder / name).mkdir(exist_ok=True)
            self.tidy()
            self.marker.parent.mkdir(exist_ok=True)
            self.marker.touch()
            self._set_aside_damage()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Incomplete(
                f"cannot write to {self.folder}: {error.strerror}; "
                "what is stored is safe, so make room and run the same command again"
            ) from None

    def tidy(self) -> None:
        """Finish the moves that the ledger calls for, and drop what it never recorded."""
        with (self.folder / LEDGER).open("a+b") as ledger:
            ledger.seek(0)
            ledger.truncate(ledger.read().rfind(b"\n") + 1)
        self.contents = Contents.read(self.folder)
        for name in self.contents.removed:
            self._delete(name)
        for staged in (self.folder / INCOMING).glob("part-*"):
            if part := self.contents.parts.get(staged.stem):
                staged.replace(self.folder / part.file(staged.suffix[1:]))
        shutil.rmtree(self.folder / INCOMING, ignore_errors=True)

    def commit(self, part: Part | None, files: Files, replacing: Part | None = None) -> None:
        """Store a part. `files` is empty if a worker has staged them already."""
        with self._writing():
            if part:
                stage(part, files, self.folder)
            line = ledger_line(part, replacing)
            with (self.folder / LEDGER).open("ab") as ledger:
                ledger.write(line)
            self.contents.apply(line)
            if replacing:
                self._delete(replacing.name)
            if part:
                for dataset in ("traces", "runs"):  # so that a visible run has its trace
                    (self.folder / part.staged(dataset)).replace(self.folder / part.file(dataset))

    def record(self, **entries: object) -> None:
        if any(self.manifest[key] != value for key, value in entries.items()):
            self.manifest |= entries
            with self._writing():
                write_manifest(self.folder, self.manifest)

    def _delete(self, name: str) -> None:
        for dataset in DATASETS:
            (self.folder / dataset / f"{name}.parquet").unlink(missing_ok=True)

    def _set_aside_damage(self) -> None:
        for damage in self.damage:
            log.warning(
                "%s: its runs are computed again, and %s/ keeps the rest", damage, _SET_ASIDE
            )
            part = damage.part
            for file in [part.file(dataset) for dataset in DATASETS] if part else [damage.file]:
                if (self.folder / file).exists():
                    (self.folder / _SET_ASIDE).mkdir(exist_ok=True)
                    kept = self.folder / _SET_ASIDE / file.replace("/", f"-{uuid4().hex[:4]}-")
                    (self.folder / file).replace(kept)
            if part and part.name in self.contents.parts:
                self.commit(None, {}, replacing=part)
        self.contents.unlisted = []

    def stored_ids(self, group: Group) -> np.ndarray:
        damaged = [damage.part for damage in self.damage]
        parts = [p for p in self.contents.parts.values() if p.group == group and p not in damaged]
        tables = [read_part(self.folder, part, "runs", ["run_id"]) for part in parts]
        return np.sort(np.concatenate([np.empty(0, np.int64), *(t[0].to_numpy() for t in tables)]))

    def drop_failed(self, planned: Callable[[Group, np.ndarray], np.ndarray]) -> None:
        """Rewrite parts without their failed runs, but only those that `planned` picks out."""
        parts = [p for p in self.contents.parts.values() if p.statuses.keys() & set(FAILED)]
        failed: dict[Group, list[int]] = defaultdict(list)
        for part in parts:
            runs = read_part(self.folder, part, "runs", ["run_id", "status"])
            failed[part.group] += runs.filter(pc.field("status").isin(FAILED))[0].to_pylist()
        again = {group: planned(group, np.array(ids)) for group, ids in failed.items()}
        log.warning("retrying %s", counted(sum(map(len, again.values())), "failed run"))
        for part in parts:
            stays = ~pc.field("run_id").isin(again[part.group])
            rest = {name: read_part(self.folder, part, name).filter(stays) for name in DATASETS}
            if len(rest["runs"]) < part.runs:
                smaller, files = encode_part(rest) if len(rest["runs"]) else (None, {})
                self.commit(smaller, files, replacing=part)
