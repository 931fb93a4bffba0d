"""Columns of numbers from CSV, TSV, .xlsx or Parquet.

Whatever could be read in two ways is refused with its line, never guessed.
"""

import logging
import math
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from reachstudy.errors import InputError, located
from reachstudy.study.tables import header
from reachstudy.study.tables.rows import (
    NUMBER,
    Row,
    decoded,
    delimiter_of,
    text_rows,
    workbook_rows,
)
from reachstudy.text import counted, read_bytes

log = logging.getLogger("reachstudy")
_FIRST_ROWS = 50  # that are searched for a header
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234: thousands, or a decimal?
_TOTAL = re.compile(
    r"((grand|sub) ?-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|mean|average|avg"
    r"|mittelwert|moyenne|median|итого?|всего|сумма|среднее|合计|合計|Σ)\W*",
    re.IGNORECASE,
)


class Columns(Mapping[str, np.ndarray]):
    """A column that holds anything but numbers is refused when it is asked for."""

    def __init__(self, source: object, expected: str = "") -> None:
        self.source, self.used = source, set(re.findall(r"\w+", expected))
        self.arrays: dict[str, np.ndarray] = {}
        self.faults: dict[str, str] = {}
        self.labels: set[str] = set()  # those with no number at all

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.faults:
            raise InputError(f"{self.source}: {self.faults[name]}")
        return self.arrays[name]

    def __contains__(self, name: object) -> bool:
        return name in self.arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __len__(self) -> int:
        return len(self.arrays)


def read_table(path: Path, wanted: Sequence[str] | None = None, expected: str = "") -> Columns:
    """The `wanted` columns, or all. `expected` is text that may have their names."""
    magic = read_bytes(path, 4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or a locked workbook; save it as .xlsx or CSV")
    text = (
        None
        if magic in (b"PAR1", b"PK\x03\x04")
        else decoded(path, " ".join([expected, *(wanted or ())]))
    )
    columns = Columns(path, expected)
    with located(path):
        if magic == b"PAR1":
            _from_parquet(columns, path, wanted)
        elif text is None:
            _from_rows(columns, workbook_rows(path), wanted, "")
        else:
            delimiter = delimiter_of(text, len(wanted) if wanted else None)
            _from_rows(columns, text_rows(text, delimiter), wanted, delimiter)
        if not any(map(len, columns.arrays.values())):
            raise InputError("holds no rows of numbers; add some below the header")
    return columns


def table_of(given: Any, folder: Path, expected: str = "") -> Columns:
    """From a file's name; or, in Python, from a DataFrame or a dictionary of columns."""
    if isinstance(given, str):
        return read_table(folder / Path(given).expanduser(), expected=expected)
    is_table = isinstance(given, dict) and all(isinstance(c, list) and c for c in given.values())
    if not is_table or len(set(map(len, given.values()))) != 1:
        raise InputError("should be a file's name, or columns of equal length")
    columns = Columns("the table")
    for name, position in header.all_positions(list(given)).items():
        _from_array(columns, name, list(given.values())[position])
    return columns


def _from_array(columns: Columns, name: str, values: Any) -> None:
    try:
        columns.arrays[name] = numbers = np.array(values, float)
    except (ValueError, TypeError):
        columns.arrays[name] = numbers = np.full(len(values), np.nan)
        columns.labels.add(name)
    if len(bad := np.flatnonzero(~np.isfinite(numbers))):
        columns.faults[name] = f"row {bad[0] + 1}: {name} is not a number; fill it in"


def _from_parquet(columns: Columns, path: Path, wanted: Sequence[str] | None) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        table = pq.ParquetFile(path).read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"not a Parquet file ({error}); write it again") from None
    names = [name if name != "__index_level_0__" else "" for name in table.column_names]
    positions = header.positions_of(names, wanted) if wanted else header.all_positions(names)
    if wanted and not positions:
        if names != list(map(str, range(len(wanted)))):
            raise InputError(header.misnamed(names, wanted))
        positions = {name: index for index, name in enumerate(wanted)}
    for name, position in (positions or {}).items():
        _from_array(columns, name, table.column(position).to_numpy())


def _from_rows(
    columns: Columns, rows: Iterator[Row], wanted: Sequence[str] | None, delimiter: str
) -> None:
    first = list(islice(rows, _FIRST_ROWS))
    positions, width, first_line, titles = (
        header.named_layout(first, wanted) if wanted else header.own_layout(first, columns.used)
    )
    numbers = {name: array("d") for name in positions}
    marks = {name: _Marks() for name in positions}
    columns.labels = set(positions)
    for row in chain(first, rows):
        line, cells = row
        if line < first_line or cells == titles or header.is_comment(row):
            continue
        if titles and _is_total(cells, positions, columns.labels if not wanted else set()):
            log.warning(
                "line %d of %s is a total, and is left out", line, Path(str(columns.source)).name
            )
            continue
        if len(cells) > width or (wanted and len(cells) <= max(positions.values())):
            raise InputError(
                f"line {line}: {counted(len(cells), 'value')} where {width} should be; "
                f"give {', '.join(positions)} in each row, and with decimal commas put ; between"
            )
        for name, position in positions.items():
            cell = cells[position] if position < len(cells) else ""
            if NUMBER.fullmatch(cell) and math.isfinite(value := float(cell.replace(",", "."))):
                numbers[name].append(value)
                marks[name].note(line, cell)
                columns.labels.discard(name)
            elif name not in columns.faults:
                found = f"'{cell[:40]}' is not a plain number" if cell else f"{name} is missing"
                columns.faults[name] = (
                    f"line {line}: {found}; write it like -1234.5, with no grouping or unit"
                )
                if wanted:
                    raise InputError(columns.faults[name])
    columns.arrays = {name: np.array(values) for name, values in numbers.items()}
    if delimiter:
        _refuse_thousands(
            [m for name, m in marks.items() if name not in columns.faults],
            delimiter == ";" and width > 1,
        )


def _is_total(cells: list[str], positions: dict[str, int], labels: set[str]) -> bool:
    """By a word where no number should be."""
    if not (
        found := [
            place for place, cell in enumerate(cells) if cell[:1] > "9" and _TOTAL.fullmatch(cell)
        ]
    ):
        return False
    numeric = {position for name, position in positions.items() if name not in labels}
    return not numeric.issuperset(found)


class _Marks:
    """The first cell of a column with each decimal mark, and the marks that surely are one."""

    def __init__(self) -> None:
        self.first: dict[str, tuple[int, str]] = {}
        self.sure: set[str] = set()

    def note(self, line: int, cell: str) -> None:
        for mark in ",.":
            if mark not in self.sure and mark in cell:
                self.first.setdefault(mark, (line, cell))
                self.sure |= set() if _GROUPED.fullmatch(cell) else {mark}


def _refuse_thousands(marks: list[_Marks], semicolons: bool) -> None:
    """A file has one decimal mark, and some value must show that it is not grouping thousands.

    A point is in doubt only between semicolons, the mark of countries that group with it.
    """
    comma, point = (
        min((m.first[mark] for m in marks if mark in m.first), default=None) for mark in ",."
    )
    if comma and point:
        raise InputError(
            f"line {comma[0]} has '{comma[1]}' but line {point[0]} has '{point[1]}'; "
            "use one decimal mark, and no thousands separator"
        )
    if (marked := comma or (point if semicolons else None)) and not any(m.sure for m in marks):
        line, cell = marked
        raise InputError(
            f"line {line}: '{cell}' may have decimals or thousands; "
            f"write {cell}0 or {re.sub('[.,]', '', cell)}"
        )
