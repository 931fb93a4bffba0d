"""A table's columns, as they were read."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from reachstudy.errors import InputError
from reachstudy.graph.scope import normal_name


class Needs(NamedTuple):
    """What a table is read for."""

    text: str = ""  # of the formulas, which may name its columns; none for a function
    most_rows: float = np.inf
    drops_gaps: bool = False
    keeps_labels: bool = False


class Columns(Mapping[str, np.ndarray]):
    """A column that holds anything but numbers is refused when it is asked for."""

    def __init__(self, source: object, needs: Needs) -> None:
        self.source, self.needs = source, needs
        self.used = set(re.findall(r"\w+", normal_name(needs.text)))
        self.arrays: dict[str, np.ndarray] = {}  # with NaN for what is no number
        self.texts: dict[str, list[str]] = {}  # if labels are kept
        self.faults: dict[str, str] = {}
        self.gaps: dict[str, str] = {}  # the first blank of each column, as a fault

    def __getitem__(self, name: str) -> np.ndarray:
        if fault := self.faults.get(name) or self.gaps.get(name):
            raise InputError(f"{self.source}: {fault}")
        return self.arrays[name]

    def __contains__(self, name: object) -> bool:
        return name in self.arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __len__(self) -> int:
        return len(self.arrays)

    def is_needed(self, name: str) -> bool:
        """A function is given every column that has numbers and no text."""
        if self.needs.text:
            return name in self.used
        return name not in self.faults and not np.isnan(self.arrays[name]).all()

    def is_label(self, name: str) -> bool:
        return not self.is_needed(name) and (name in self.faults or name in self.gaps)

    def note_gap(self, name: str, place: str) -> None:
        cure = 'fill it in, or leave such rows out with missing = "drop"'
        self.gaps.setdefault(name, f"{place}: {name} is missing; {cure}")

    def check_length(self, rows: int) -> None:
        if rows > self.needs.most_rows:
            raise InputError(f"has more than the limit of {self.needs.most_rows:,} rows; use fewer")

    def drop_gaps(self) -> np.ndarray:
        """Returns the numbers of the rows that it has dropped."""
        names = [name for name in self.gaps if self.is_needed(name) and name not in self.faults]
        if not (self.needs.drops_gaps and names):
            return np.empty(0, int)
        is_kept = ~np.isnan([self.arrays[name] for name in names]).any(axis=0)
        self.arrays = {name: values[is_kept] for name, values in self.arrays.items()}
        self.texts = {n: np.array(t, object)[is_kept].tolist() for n, t in self.texts.items()}
        self.gaps = {n: fault for n, fault in self.gaps.items() if np.isnan(self.arrays[n]).any()}
        return np.flatnonzero(~is_kept)
