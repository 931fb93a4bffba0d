"""Columns of numbers from CSV, TSV, .xlsx or Parquet.

Whatever could be read in two ways is refused with its line, never guessed.
"""

import logging
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from reachstudy.errors import InputError, located
from reachstudy.study.tables import header
from reachstudy.study.tables.columns import Columns, Needs
from reachstudy.study.tables.rows import (
    NUMBER,
    Row,
    decoded,
    delimiter_of,
    lines_with_digits,
    text_rows,
    with_row_names,
    workbook_rows,
)
from reachstudy.study.tables.summaries import is_summary, may_be_a_summary
from reachstudy.text import counted, listed, read_bytes

log = logging.getLogger("reachstudy")
_FIRST_ROWS = 200  # that are searched for a header
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234: thousands, or a decimal?
_GAPS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "–", "—", ".", "?"}


def read_table(
    path: Path, wanted: Sequence[str] | None = None, needs: Needs | None = None
) -> Columns:
    """The `wanted` columns, or all."""
    magic, columns = read_bytes(path, 4), Columns(path, needs or Needs())
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or a locked workbook; save it as .xlsx or CSV")
    text, most = None, columns.needs.most_rows
    if magic not in (b"PAR1", b"PK\x03\x04"):
        if math.isfinite(most):
            with located(path):  # with room for comments
                columns.check_length(lines_with_digits(path, 1.1 * most) * 19 // 20)
        text = decoded(path, " ".join([columns.needs.text, *(wanted or ())]))
    with located(path):
        if magic == b"PAR1":
            _from_parquet(columns, path, wanted)
        elif text is None:
            _from_rows(columns, workbook_rows(path), wanted, "")
        else:
            delimiter = delimiter_of(text, len(wanted) if wanted else None)
            rows = text_rows(with_row_names(text, delimiter), delimiter)
            _from_rows(columns, rows, wanted, delimiter)
        if all(np.isnan(values).all() for values in columns.arrays.values()):
            raise InputError("holds no rows of numbers; add some below the header")
    return columns


def table_of(given: Any, folder: Path, needs: Needs) -> Columns:
    """From a file's name; or, in Python, from a DataFrame or a dictionary of columns."""
    if isinstance(given, str):
        return read_table(folder / Path(given).expanduser(), needs=needs)
    is_table = isinstance(given, dict) and all(isinstance(c, list) and c for c in given.values())
    if not is_table or len(set(map(len, given.values()))) != 1:
        raise InputError("should be a file's name, or columns of equal length")
    columns, values = Columns("the table", needs), list(given.values())
    _from_arrays(columns, {n: values[k] for n, k in header.all_positions(list(given)).items()})
    if not any(map(len, columns.arrays.values())):
        raise InputError("every row has a blank; fill some in")
    return columns


def _name_rows(columns: Columns, noun: str, numbers: Sequence[int | str], what: str) -> None:
    if len(numbers):
        places = f"{noun}{'s' * (len(numbers) > 1)} {listed(list(map(str, numbers)), 12)}"
        log.warning("%s, %s: %s", Path(str(columns.source)).name, places, what)


def _from_arrays(columns: Columns, arrays: dict[str, Any]) -> None:
    for name, values in arrays.items():
        columns.check_length(len(values))
        try:
            numbers = np.array(values, float)
        except (ValueError, TypeError):
            numbers = np.array([_number(str(value)) for value in values])
        columns.arrays[name] = np.where(np.isfinite(numbers), numbers, np.nan)
        for row in np.flatnonzero(~np.isfinite(numbers)):
            if str(values[row]).lower() in _GAPS:
                columns.note_gap(name, f"row {row + 1}")
            else:
                columns.faults.setdefault(name, f"row {row + 1}: {name} is not a number; mend it")
        if columns.needs.keeps_labels and columns.is_label(name):
            columns.texts[name] = ["" if v is None or str(v) == "nan" else str(v) for v in values]
    _name_rows(columns, "row", (columns.drop_gaps() + 1).tolist(), "left out for a missing value")


def _from_parquet(columns: Columns, path: Path, wanted: Sequence[str] | None) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        columns.check_length((file := pq.ParquetFile(path)).metadata.num_rows)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"not a Parquet file ({error}); write it again") from None
    names = [name if name != "__index_level_0__" else "" for name in table.column_names]
    positions = header.positions_of(names, wanted) if wanted else header.all_positions(names)
    if wanted and not positions:
        if names != list(map(str, range(len(wanted)))):
            raise InputError(header.misnamed(names, wanted))
        positions = {name: index for index, name in enumerate(wanted)}
    _from_arrays(columns, {n: table.column(k).to_numpy() for n, k in (positions or {}).items()})


def _number(cell: str) -> float:
    value = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else math.nan


def _from_rows(
    columns: Columns, rows: Iterator[Row], wanted: Sequence[str] | None, delimiter: str
) -> None:
    first = list(islice(rows, _FIRST_ROWS))
    layout = (
        header.named_layout(first, wanted) if wanted else header.own_layout(first, columns.used)
    )
    positions, width = layout.positions, layout.width
    numbers, lines = {name: array("d") for name in positions}, array("q")
    marks, notes = {name: _Marks() for name in positions}, defaultdict[str, list[int | str]](list)
    labels = _places_for_labels(columns, first, layout, bool(wanted))
    columns.texts = {name: [] for name in positions if columns.needs.keeps_labels}
    for line, cells in _data_rows(chain(first, rows), layout, labels, numbers, notes):
        if len(cells) > width or (wanted and len(cells) <= max(positions.values())):
            raise InputError(
                f"line {line}: {counted(len(cells), 'value')} where {width} should be; "
                f"give {', '.join(positions)} in each row, and with decimal commas put ; between"
            )
        lines.append(line)
        columns.check_length(len(lines))
        for name, position in positions.items():
            cell = cells[position] if position < len(cells) else ""
            numbers[name].append(value := _number(cell))
            if columns.texts:
                columns.texts[name].append(cell)
            if not math.isnan(value):
                marks[name].note(line, cell)
            elif cell.lower() in _GAPS and not wanted:
                columns.note_gap(name, f"line {line}")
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
    notes["left out for a missing value"] = [lines[row] for row in columns.drop_gaps()]
    for what, places in notes.items():
        _name_rows(columns, "line", places, what)


def _places_for_labels(
    columns: Columns, rows: list[Row], layout: header.Layout, are_wanted: bool
) -> list[int]:
    """The columns that need not be numbers."""
    body = [r.cells for r in rows if r.line >= layout.first_line and r.cells[0][:1] != "#"]
    needed = {
        place
        for name, place in layout.positions.items()
        if are_wanted
        or name in columns.used
        or (
            not columns.needs.text
            and any(NUMBER.fullmatch("".join(c[place : place + 1])) for c in body[:1])
        )
    }
    return [place for place in range(layout.width if layout.header else 0) if place not in needed]


def _data_rows(
    rows: Iterator[Row],
    layout: header.Layout,
    labels: list[int],
    numbers: dict[str, Any],
    notes: dict[str, list[int | str]],
) -> Iterator[Row]:
    """`numbers` are those read so far. What is left out, or may be misread, goes into `notes`."""
    follows_summary = False
    for row in rows:
        line, cells = row
        if header.is_comment(row, has_labels=0 in labels and len(cells) <= layout.width):
            if (
                line >= layout.first_line
                and any(NUMBER.fullmatch(c.lstrip("#_")) for c in cells)
                and len(cells) == layout.width
            ):
                notes["left out as a comment"].append(line)
            continue
        if line < layout.first_line or cells == layout.header:
            if layout.header and cells != layout.header:
                notes["left out as a title or as units"].append(line)
            continue
        if cells[0][:1] == "#":
            notes["read as data, with # in a label; to leave one out, put a space after #"].append(
                line
            )
        label = next(
            (cells[k] for k in labels if k < len(cells) and may_be_a_summary(cells[k])), ""
        )
        if label:
            own = [
                (_number("".join(cells[k : k + 1])), np.array(numbers[n]))
                for n, k in layout.positions.items()
            ]
            if is_summary(
                label, [pair for pair in own if not math.isnan(pair[0])], follows_summary
            ):
                notes["left out as a total or a statistic"].append(f"{line} ({label[:20]})")
                follows_summary = True
                continue
        follows_summary = False
        yield row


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
