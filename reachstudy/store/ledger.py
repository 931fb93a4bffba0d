"""The ledger: a line for each stored part. A part is stored once its line is, and not before.

A part's files are written under `.incoming/`, entered in the ledger, and then moved into place. So
a killed sweep leaves each run either unrecorded or whole, and readers that do not find a recorded
file look in `.incoming/`.
"""

import json
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from reachstudy.store.checksums import sealed, unsealed
from reachstudy.store.parts import Part, size_and_crc
from reachstudy.store.schema import DATASETS

LEDGER = "ledger.jsonl"


class Damage(NamedTuple):
    file: str
    fault: str
    part: Part | None = None

    def __str__(self) -> str:
        return f"{self.file} {self.fault}"


def ledger_line(add: Part | None, remove: Sequence[Part] = ()) -> bytes:
    entry = {"add": add and vars(add), "remove": [part.name for part in remove]}
    return sealed({key: value for key, value in entry.items() if value})


@dataclass
class Contents:
    """What a folder held at one moment."""

    folder: Path
    parts: dict[str, Part] = field(default_factory=dict)
    removed: set[str] = field(default_factory=set)
    heirs: dict[str, tuple[Part, int]] = field(default_factory=dict)  # where merged runs begin
    unlisted: list[str] = field(default_factory=list)
    equalities: dict[str, int | None] = field(default_factory=dict)  # by problem, once looked up
    spoilt_lines: list[int] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "Contents":
        # Listed before the ledger is read, so that a file that arrives meanwhile is in both.
        files = [path for name in DATASETS for path in (folder / name).glob("[!._]*.parquet")]
        contents = cls(folder)
        ledger = folder / LEDGER
        *lines, _unfinished = (ledger.read_bytes() if ledger.exists() else b"").split(b"\n")
        for number, line in enumerate(lines, 1):
            try:
                contents.apply(line)
            except (ValueError, TypeError, AttributeError):
                contents.spoilt_lines.append(number)
        known = {f"{name}.parquet" for name in (*contents.parts, *contents.removed)}
        contents.unlisted = sorted(
            f"{p.parent.name}/{p.name}" for p in files if p.name not in known
        )
        return contents

    def apply(self, line: bytes) -> None:
        entry = json.loads(line)
        added = Part(**entry["add"]) if "add" in entry else None
        names = entry.get("remove", [])
        is_format_1 = entry.keys() <= {"add", "remove"} and "version" not in entry.get("add", {})
        unsealed(entry, is_needed=not is_format_1)
        names = [names] if isinstance(names, str) else names
        gone = [self.parts.pop(name) for name in names if name in self.parts]
        self.removed.update(names)
        if added:
            self.parts[added.name], first = added, 0
            for part in gone if added.runs == sum(part.runs for part in gone) else ():
                self.heirs[part.name], first = (added, first), first + part.runs

    def heir(self, part: Part) -> tuple[Part, int] | None:
        """The part that has taken over a part's runs since we looked, and their first row in it."""
        if part.name not in self.heirs:
            self.heirs |= Contents.read(self.folder).heirs
        return self.heirs.get(part.name)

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
            faults = list(pool.map(lambda file: self.fault(*file), files))
        found = [Damage(p.file(d), f, p) for (p, d), f in zip(files, faults, strict=True) if f]
        found += [Damage(LEDGER, f"is damaged in line {number}") for number in self.spoilt_lines]
        return found + [Damage(file, "is not in the ledger") for file in self.unlisted]

    def fault(self, part: Part, dataset: str) -> str | None:
        try:
            found = size_and_crc(self.folder, part.name, dataset)
        except FileNotFoundError:
            return self.fault(heir[0], dataset) if (heir := self.heir(part)) else "is missing"
        if found != part.checksums.get(dataset):
            return (
                "is altered"
                if found[0] >= part.checksums.get(dataset, [0])[0]
                else "is truncated or altered"
            )
        return None
