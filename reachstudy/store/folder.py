"""Reading a results folder, also while it is being written."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from reachstudy.engine.outcome import STATUSES
from reachstudy.errors import DamagedResults
from reachstudy.methods.registry import scheme_order
from reachstudy.problems.problem import Problem
from reachstudy.store.ledger import Contents, Damage
from reachstudy.store.manifest import MEND, read_manifest
from reachstudy.store.parts import Part
from reachstudy.store.problems import stored_problem
from reachstudy.store.reading import derivatives_of, read_part
from reachstudy.store.schema import DATASETS

_READ_AHEAD = 4  # parts
_GROUP_COLUMNS = ("problem", "scheme", "precision")


class Folder:
    """A file is checked against its checksum before it is first read, unless it is trusted."""

    def __init__(self, folder: Path, trusted: bool = False) -> None:
        self.folder = folder
        self.manifest = read_manifest(folder)
        self.contents = Contents.read(folder)
        for part in self.parts():  # format 1 had no checksum on a ledger's line
            is_named = (
                part.problem in self.manifest["problems"]
                and part.scheme in self.manifest["schemes"]
            )
            if part.version == 1 and not (is_named and part.statuses.keys() <= set(STATUSES)):
                self.contents.unlisted.append(self.contents.parts.pop(part.name).file("runs"))
        self._trusted = trusted
        self._checked: set[tuple[str, str]] = set()
        self._problems: dict[str, Problem] = {}

    def __len__(self) -> int:
        return self.contents.statuses.total()

    @property
    def missing(self) -> int:
        """How many runs of the last study launched here are not stored yet."""
        return max(0, self.manifest["planned_runs"] + self.manifest["other_runs"] - len(self))

    @property
    def problems(self) -> list[str]:
        stored = {part.problem for part in self.contents.parts.values()}
        listed = dict.fromkeys([*self.manifest["study"]["problems"], *self.manifest["problems"]])
        return [name for name in listed if name in stored]

    @property
    def schemes(self) -> list[str]:
        return sorted({part.scheme for part in self.contents.parts.values()}, key=scheme_order)

    @property
    def precisions(self) -> list[int]:
        return sorted({part.precision for part in self.contents.parts.values()}, reverse=True)

    def problem(self, name: str) -> Problem:
        """As it is stored, without any code of the user's."""
        if name not in self._problems:
            self._problems[name] = stored_problem(name, self.manifest, self.folder)
        return self._problems[name]

    def derivatives(self, part: Part) -> str:
        return derivatives_of(part, self.manifest["schemes"][part.scheme])

    @cached_property
    def _with_both_derivatives(self) -> set[str]:
        kinds = {(part.problem, part.scheme, self.derivatives(part)) for part in self.parts()}
        return {s for p, s, kind in kinds if kind == "exact" and (p, s, "differences") in kinds}

    def label(self, part: Part) -> str:
        """Its scheme, as comparisons name it: with the kind of derivatives, if both were run."""
        is_twofold = part.scheme in self._with_both_derivatives
        return f"{part.scheme} ({self.derivatives(part)})" if is_twofold else part.scheme

    @property
    def labels(self) -> list[str]:
        return sorted(set(map(self.label, self.parts())), key=scheme_order)

    def parts(self, **filters: Any) -> list[Part]:
        """The parts with a given problem, scheme or precision; other filters are ignored."""
        parts = list(self.contents.parts.values())
        for key in filters.keys() & _GROUP_COLUMNS:
            values = as_list(filters[key])
            parts = [part for part in parts if getattr(part, key) in values]
        return parts

    def verify(self, parts: list[Part] | None = None, datasets: Iterable[str] = DATASETS) -> None:
        """Raise DamagedResults unless these files, by default all, are as they were written."""
        if self._trusted:
            return
        files = [
            (p, dataset) for p in (self.parts() if parts is None else parts) for dataset in datasets
        ]
        damage = self.contents.damage(
            [(p, d) for p, d in files if (p.name, d) not in self._checked]
        )
        if damage:
            raise DamagedResults(describe_damage(self.folder, damage))
        self._checked.update((part.name, dataset) for part, dataset in files)

    def read(
        self, dataset: str, columns: Sequence[str] | None, parts: list[Part]
    ) -> Iterator[tuple[Part, pa.Table]]:
        """Part after part, so that a folder larger than memory can be gone through."""
        self.verify(parts, [dataset])
        names = list(dict.fromkeys(columns or DATASETS[dataset].names))
        if "violations" in names:
            self.verify([part for part in parts if part.version == 1], ["traces"])
        return self._read_ahead(dataset, names, parts)

    def _read_ahead(
        self, dataset: str, names: list[str], parts: list[Part]
    ) -> Iterator[tuple[Part, pa.Table]]:
        with ThreadPoolExecutor(2) as pool:
            reads = (pool.submit(read_part, self.contents, part, dataset, names) for part in parts)
            under_way = deque(islice(reads, _READ_AHEAD))
            for part in parts:
                under_way.extend(islice(reads, 1))
                yield part, under_way.popleft().result()


def describe_damage(folder: Path, damage: list[Damage]) -> str:
    more = f" (and {len(damage) - 5} more)" if len(damage) > 5 else ""
    return f"{folder}: {', '.join(map(str, damage[:5]))}{more}; {MEND}"


def as_list(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]
