"""The one process that may change a results folder."""

import logging
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

import pyarrow as pa

from reachstudy.engine.outcome import FAILED
from reachstudy.errors import Incomplete, InputError, located
from reachstudy.store import mending
from reachstudy.store.answer_files import ANSWERS, encode_answers
from reachstudy.store.data_files import DataFiles, earlier_folder
from reachstudy.store.ledger import LEDGER, Contents, ledger_line
from reachstudy.store.lock import LOG, locked, note_holder
from reachstudy.store.manifest import (
    MANIFEST,
    Manifest,
    describe,
    extend,
    is_results_folder,
    replace_file,
    write_manifest,
)
from reachstudy.store.parts import INCOMING, Files, Origin, Part, encode_part, stage
from reachstudy.store.problems import encode_inputs, inputs_file
from reachstudy.store.reading import read_whole
from reachstudy.store.schema import DATASETS, FORMAT_VERSION, Tables
from reachstudy.study.study import Study
from reachstudy.text import counted
from reachstudy.usercode.reads import Reads

log = logging.getLogger("reachstudy")
_SET_ASIDE = "set-aside"
_LITTER = {
    ".lock",
    LOG,
    ".draft",
    ".manifest.json",
    ".ds_store",
    ".directory",
    "thumbs.db",
    "desktop.ini",
}


@contextmanager
def open_for_study(
    folder: Path, study: Study, numerics: dict[str, dict[str, str]]
) -> Iterator["Writer"]:
    """Lock a new or earlier folder for a study. `numerics` has each scheme's fingerprint."""
    try:
        is_ours = is_results_folder(folder)
        if not is_ours and (folder / MANIFEST).exists():
            mending.earlier_manifest(folder)
        elif (
            not is_ours and folder.exists() and {p.name.lower() for p in folder.iterdir()} - _LITTER
        ):
            raise InputError(f"{folder} holds other files; give --out a new or empty folder")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / ".lock").touch()
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}; give another --out"
        ) from None
    with locked(folder, f"another run is writing {folder}; wait for it, or give another --out"):
        writer = Writer(folder, study, numerics)
        try:
            yield writer
        finally:
            if writer.marker.exists():
                with suppress(OSError):
                    writer.tidy(Contents.read(folder))


class Writer:
    """Until `begin` it only looks, so a study that does not fit leaves the folder as it was."""

    def __init__(self, folder: Path, study: Study, numerics: dict[str, dict[str, str]]) -> None:
        self.folder, self.manifest = folder, describe(study, folder, numerics)
        self._problems = study.problems
        # A worker that finds this file shares our disk, and can stage its parts itself.
        self.marker = folder.resolve() / INCOMING / uuid4().hex
        self.contents = Contents.read(folder)
        listed = dict(self.contents.parts)
        self._damage = self.contents.damage()
        mending.keep_what_is_sound(self.contents, self._damage)
        self._is_mended = bool(self._damage) or listed != self.contents.parts
        is_used = is_results_folder(folder) or (folder / MANIFEST).exists()
        earlier = mending.earlier_manifest(folder) if is_used else None
        with located(folder):
            if earlier:
                groups = {part.group for part in self.contents.parts.values()}
                self.manifest = extend(earlier, self.manifest, groups)
            elif self.contents.parts:
                mending.rebuild_manifest(self.manifest, study, self.contents)
            self.data = self._open_data(study, earlier or {})

    def _open_data(self, study: Study, earlier: Manifest) -> DataFiles | None:
        if not study.site:
            return None
        data = DataFiles(self.manifest, study.site, earlier_folder(earlier), self.folder)
        sound = {p.problem for p in self.contents.parts.values() if p.statuses.keys() - FAILED}
        for name in (problem.name for problem in study.problems):
            if name not in sound:  # mending the data is then the cure
                self.manifest["problems"][name]["files"] = {}
                self.manifest["problems"][name].pop("listed", None)
            elif earlier.get("format_version") == 1:
                log.warning(
                    "this folder did not record the files that the code of '%s' read: "
                    "it goes on as if they were unchanged, and records them from now on",
                    name,
                )
            data.refuse_changes(name)
            data.follow_move(name)
            data.add(name, Reads(data.declared(name)))
        return data

    def begin(self) -> None:
        """Mend the folder and bring it to today's format."""
        with self._writing():
            write_manifest(self.folder, self.manifest)
            self._write_inputs()
            for name in DATASETS:
                (self.folder / name).mkdir(exist_ok=True)
            self.tidy(self.contents)
            self.marker.parent.mkdir(exist_ok=True)
            self.marker.touch()
            if self._is_mended:
                self._mend()
        if old := [part for part in self.contents.parts.values() if part.version < FORMAT_VERSION]:
            log.warning(
                "bringing %s to format %s; their numbers stay",
                counted(len(old), "part"),
                FORMAT_VERSION,
            )
            for part in old:
                self.replace([part], read_whole(self.contents, part))
            with self._writing():
                self._write_ledger()

    def announce(self) -> None:
        """For `stop`, and for the time left."""
        with self._writing():
            note_holder(self.folder, self.contents.statuses.total())

    def _write_inputs(self) -> None:
        for problem in self._problems:
            if file := inputs_file(problem):
                (path := self.folder / file).parent.mkdir(exist_ok=True)
                if (data := encode_inputs(problem)) != (path.exists() and path.read_bytes()):
                    replace_file(path, data)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Incomplete(
                f"cannot write to {self.folder}: {error.strerror}; "
                "what is stored is safe, so make room and run the same command again"
            ) from None

    def tidy(self, contents: Contents) -> None:
        """Finish the moves that the ledger calls for, and drop what it never recorded."""
        with (self.folder / LEDGER).open("a+b") as ledger:
            ledger.seek(0)
            ledger.truncate(ledger.read().rfind(b"\n") + 1)
        self._delete(contents.removed - contents.parts.keys())
        for staged in (self.folder / INCOMING).glob("part-*"):
            if part := contents.parts.get(staged.stem):
                staged.replace(self.folder / part.file(staged.suffix[1:]))
        shutil.rmtree(self.folder / INCOMING, ignore_errors=True)

    def _mend(self) -> None:
        """Set aside the files that no sound part has, and write the ledger anew."""
        parts = self.contents.parts
        files = [path for name in DATASETS for path in (self.folder / name).glob("[!._]*.parquet")]
        for path in (path for path in files if path.stem not in parts):
            (self.folder / _SET_ASIDE).mkdir(exist_ok=True)
            path.replace(
                self.folder / _SET_ASIDE / f"{path.parent.name}-{uuid4().hex[:4]}-{path.name}"
            )
        self._write_ledger()
        lost = [d for d in self._damage if d.file != LEDGER and Path(d.file).stem not in parts]
        for damage in lost:
            log.warning(
                "%s: its runs are computed again, and %s/ keeps the rest", damage, _SET_ASIDE
            )
        if len(lost) < len(self._damage):
            log.warning("the ledger was damaged, and is made again from the intact parts")

    def _write_ledger(self) -> None:
        parts = self.contents.parts
        replace_file(self.folder / LEDGER, b"".join(map(ledger_line, parts.values())))
        self.contents = Contents(self.folder, parts)

    def commit(self, part: Part | None, files: Files, replacing: Sequence[Part] = ()) -> None:
        """Store a part. `files` is empty if a worker has staged them already."""
        with self._writing():
            if part:
                stage(part, files, self.folder)
            line = ledger_line(part, replacing)
            with (self.folder / LEDGER).open("ab") as ledger:
                ledger.write(line)
            self.contents.apply(line)
            self._delete(old.name for old in replacing)
            if part:
                for dataset in ("traces", "runs"):  # so that a visible run has its trace
                    (self.folder / part.staged(dataset)).replace(self.folder / part.file(dataset))

    def replace(self, parts: list[Part], tables: Tables) -> Part | None:
        """Put these runs in the place of some parts, in one step."""
        origin = self._origin(parts[0])
        part, files = encode_part(tables, origin) if len(tables["runs"]) else (None, {})
        self.commit(part, files, parts)
        return part

    def _origin(self, part: Part) -> Origin:
        return {
            "traces": part.traces,
            "numerics": self.manifest["schemes"][part.scheme]["numerics"],
            "files": self.manifest["problems"][part.problem].get("files", {}),
            **{key: self.manifest[key] for key in ("software", "machines")},
        }

    def note_reads(self, problem: str, reads: Reads) -> None:
        """Before storing what was computed from them."""
        with located(self.folder):
            if self.data and self.data.add(problem, reads):
                self.save_manifest()

    def record(self, **entries: object) -> None:
        if any(self.manifest[key] != value for key, value in entries.items()):
            self.manifest |= entries
            self.save_manifest()

    def store_answers(self, problem: str, table: pa.Table, stamp: dict[str, object]) -> None:
        """`stamp` says what they were made from."""
        (name, data), records = encode_answers(table), self.manifest["problems"]
        with self._writing():
            (self.folder / ANSWERS).mkdir(exist_ok=True)
            replace_file(self.folder / name, data)
            records[problem]["answers"] = {"file": name, **stamp}
            self.save_manifest()
            kept = {record.get("answers", {}).get("file") for record in records.values()}
            for path in (self.folder / ANSWERS).glob("*.parquet"):
                if f"{ANSWERS}/{path.name}" not in kept:
                    path.unlink()

    def save_manifest(self) -> None:
        with self._writing():
            write_manifest(self.folder, self.manifest)

    def _delete(self, names: Iterable[str]) -> None:
        for name in names:
            for dataset in DATASETS:
                (self.folder / dataset / f"{name}.parquet").unlink(missing_ok=True)
