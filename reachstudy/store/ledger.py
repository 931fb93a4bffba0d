"""The ledger: a line for each stored part. A part is stored once its line is, and not before.

A part is a pair of files with the same name in `runs/` and `traces/`. They are written under
`.incoming/`, entered in the ledger, and then moved into place. So a killed sweep leaves each run
either unrecorded or whole, and readers that do not find a recorded file look in `.incoming/`.
"""

import json
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple
from uuid import uuid4
from zlib import crc32

import pyarrow as pa

from reachstudy.store.parquet import to_parquet
from reachstudy.store.schema import DATASETS, Tables
from reachstudy.study.plan import Group

LEDGER, INCOMING = "ledger.jsonl", ".incoming"
Files = dict[str, pa.Buffer]  # by dataset


@dataclass(frozen=True)
class Part:
    name: str
    problem: str
    scheme: str
    precision: int
    statuses: dict[str, int]
    checksums: dict[str, list[int]]  # size and CRC-32, by dataset

    @property
    def runs(self) -> int:
        return sum(self.statuses.values())

    @property
    def group(self) -> Group:
        return self.problem, self.scheme, self.precision

    def file(self, dataset: str) -> str:
        return f"{dataset}/{self.name}.parquet"

    def staged(self, dataset: str) -> str:
        return f"{INCOMING}/{self.name}.{dataset}"

    def open(self, folder: Path, dataset: str) -> BinaryIO:
        # The last try catches a file that was moved into place between the first two.
        for place in (self.file(dataset), self.staged(dataset)):
            try:
                return (folder / place).open("rb")
            except FileNotFoundError:
                continue
        return (folder / self.file(dataset)).open("rb")


class Damage(NamedTuple):
    file: str
    fault: str
    part: Part | None = None

    def __str__(self) -> str:
        return f"{self.file} {self.fault}"


def encode_part(tables: Tables) -> tuple[Part, Files]:
    """The files of a part, and its ledger entry. All runs share problem, scheme and precision."""
    runs = tables["runs"]
    files = {
        dataset: to_parquet(table.cast(DATASETS[dataset])) for dataset, table in tables.items()
    }
    part = Part(
        f"part-{uuid4().hex[:16]}",
        **{column: runs[column][0].as_py() for column in ("problem", "scheme", "precision")},
        statuses={n["values"]: n["counts"] for n in runs["status"].value_counts().to_pylist()},
        checksums={dataset: _size_and_crc([data]) for dataset, data in files.items()},
    )
    return part, files


def _size_and_crc(pieces: Iterable[bytes]) -> list[int]:
    size = crc = 0
    for piece in pieces:
        size, crc = size + len(piece), crc32(piece, crc)
    return [size, crc]


def stage(part: Part, files: Files, folder: Path) -> None:
    for dataset, data in files.items():
        (folder / part.staged(dataset)).write_bytes(data)


def ledger_line(add: Part | None, remove: Part | None) -> bytes:
    entry = {"add": add and asdict(add), "remove": remove and remove.name}
    return json.dumps({key: value for key, value in entry.items() if value}).encode() + b"\n"


@dataclass
class Contents:
    """What a folder held at one moment."""

    folder: Path
    parts: dict[str, Part] = field(default_factory=dict)
    removed: set[str] = field(default_factory=set)
    unlisted: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "Contents":
        # Listed before the ledger is read, so that a file that arrives meanwhile is in both.
        files = [path for dataset in DATASETS for path in (folder / dataset).glob("[!._]*")]
        contents = cls(folder)
        ledger = folder / LEDGER
        *lines, _unfinished = (ledger.read_bytes() if ledger.exists() else b"").split(b"\n")
        for line in lines:
            try:
                contents.apply(line)
            except (ValueError, TypeError, AttributeError):
                continue  # the files of a spoilt line show up as unlisted
        known = {f"{name}.parquet" for name in (*contents.parts, *contents.removed)}
        contents.unlisted = sorted(
            f"{p.parent.name}/{p.name}" for p in files if p.name not in known
        )
        return contents

    def apply(self, line: bytes) -> None:
        entry = json.loads(line)
        if added := entry.get("add"):
            self.parts[added["name"]] = Part(**added)
        if removed := entry.get("remove"):
            self.parts.pop(removed, None)
            self.removed.add(removed)

    @property
    def statuses(self) -> Counter[str]:
        total: Counter[str] = Counter()
        for part in self.parts.values():
            total.update(part.statuses)
        return total

    def damage(self, files: list[tuple[Part, str]] | None = None) -> list[Damage]:
        """Check the given (part, dataset) files, or all of them, against the ledger."""
        if files is None:
            files = [(part, dataset) for part in self.parts.values() for dataset in DATASETS]
        with ThreadPoolExecutor(4) as pool:
            faults = list(pool.map(lambda file: self._fault(*file), files))
        found = [Damage(p.file(d), f, p) for (p, d), f in zip(files, faults, strict=True) if f]
        return found + [Damage(file, "is not in the ledger") for file in self.unlisted]

    def _fault(self, part: Part, dataset: str) -> str | None:
        try:
            with part.open(self.folder, dataset) as file:
                size, checksum = _size_and_crc(iter(partial(file.read, 2**20), b""))
        except FileNotFoundError:
            return "is missing"
        if size < part.checksums[dataset][0]:
            return "is truncated or altered"
        return "is altered" if [size, checksum] != part.checksums[dataset] else None
