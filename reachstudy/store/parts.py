"""A part: a file in `runs/` and one in `traces/`, for one problem, scheme and precision.

It describes itself. Its name is the CRC-32 of both files, and its runs file says what computed it.
"""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from uuid import uuid4
from zlib import crc32

import pyarrow as pa
import pyarrow.parquet as pq

from reachstudy.store.parquet import to_parquet
from reachstudy.store.schema import DATASETS, FORMAT_VERSION, Tables
from reachstudy.study.plan import Group

INCOMING = ".incoming"
Files = dict[str, pa.Buffer]  # by dataset
Checksums = dict[str, list[int]]  # size and CRC-32, by dataset
Origin = dict[str, Any]  # what the manifest needs again: numerics, data files, software, machines


@dataclass(frozen=True)
class Part:
    name: str
    problem: str
    scheme: str
    precision: int
    statuses: dict[str, int]
    checksums: Checksums
    version: int = 1
    derivatives: str = ""
    traces: float = 1.0  # the share of starts whose runs have theirs

    @classmethod
    def of(cls, runs: pa.Table, checksums: Checksums, traces: float) -> "Part":
        return cls(
            name_of(checksums),
            **{column: runs[column][0].as_py() for column in ("problem", "scheme", "precision")},
            statuses={n["values"]: n["counts"] for n in runs["status"].value_counts().to_pylist()},
            checksums=checksums,
            version=FORMAT_VERSION,
            derivatives=runs["derivatives"][0].as_py() or "",
            traces=traces,
        )

    @property
    def runs(self) -> int:
        return sum(self.statuses.values())

    @property
    def size(self) -> int:
        return sum(size for size, _ in self.checksums.values())

    @property
    def group(self) -> Group:
        return self.problem, self.scheme, self.precision

    @property
    def kind(self) -> tuple[object, ...]:
        """Parts of one kind can be merged."""
        return *self.group, self.derivatives, self.traces

    def file(self, dataset: str) -> str:
        return f"{dataset}/{self.name}.parquet"

    def staged(self, dataset: str) -> str:
        return f"{INCOMING}/{self.name}.{dataset}"


def open_file(folder: Path, name: str, dataset: str) -> BinaryIO:
    # The last try catches a file that was moved into place between the first two.
    for place in (f"{dataset}/{name}.parquet", f"{INCOMING}/{name}.{dataset}"):
        try:
            return (folder / place).open("rb")
        except FileNotFoundError:
            continue
    return (folder / dataset / f"{name}.parquet").open("rb")


def size_and_crc(folder: Path, name: str, dataset: str) -> list[int]:
    size = crc = 0
    with open_file(folder, name, dataset) as file:
        for piece in iter(partial(file.read, 2**20), b""):
            size, crc = size + len(piece), crc32(piece, crc)
    return [size, crc]


def name_of(checksums: Checksums) -> str:
    return "part-" + "".join(f"{checksums[dataset][1]:08x}" for dataset in DATASETS)


def encode_part(tables: Tables, origin: Origin) -> tuple[Part, Files]:
    tables = {dataset: tables[dataset].cast(schema) for dataset, schema in DATASETS.items()}
    # Unique, so that runs computed again never take the name of a part that was removed.
    described = {"reachstudy": json.dumps(origin | {"unique": uuid4().hex})}
    files = {
        dataset: to_parquet(table, described if dataset == "runs" else {})
        for dataset, table in tables.items()
    }
    checksums = {dataset: [len(data), crc32(data)] for dataset, data in files.items()}
    return Part.of(tables["runs"], checksums, origin.get("traces", 1.0)), files


def read_origin(folder: Path, name: str) -> Origin:
    """Empty for a part of format 1."""
    with open_file(folder, name, "runs") as file:
        return json.loads((pq.read_metadata(file).metadata or {}).get(b"reachstudy", "{}"))


def stored_version(folder: Path, name: str) -> int:
    with open_file(folder, name, "runs") as file:
        columns = pq.read_schema(file).names
    return 1 + ("case_id" in columns) + ("derivatives" in columns)


def stage(part: Part, files: Files, folder: Path) -> None:
    for dataset, data in files.items():
        (folder / part.staged(dataset)).write_bytes(data)
