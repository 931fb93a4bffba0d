"""Read starts from CSV, TSV or Parquet, as spreadsheets and people save them.

Whatever could be read in two ways is refused with its line, never guessed.
"""

import csv
import io
import logging
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from reachstudy.errors import InputError, located
from reachstudy.problems.formula import normal_name
from reachstudy.text import counted, read_bytes, read_text

log = logging.getLogger("reachstudy")
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234: thousands, or a decimal?
_DELIMITERS = "\t;|, "


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_starts(path: Path, variables: tuple[str, ...]) -> np.ndarray:
    """A row for each start, with columns in the order of `variables`."""
    magic = read_bytes(path)[:4]
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is a workbook or an archive; save the sheet as CSV")
    text = None if magic == b"PAR1" else read_text(path)
    with located(path):
        points = _from_parquet(path, variables) if text is None else _from_text(text, variables)
        if not len(points):
            raise InputError("holds no starts; add a row of numbers for each")
    return points


def _key(name: str) -> str:
    return re.sub(r"[\s_]", "", normal_name(name)).casefold().lstrip("#")


def _positions(header: list[str], variables: tuple[str, ...]) -> list[int] | None:
    """Where each variable stands in a header; None if it does not name them all."""
    positions = []
    for variable in variables:
        found = [i for i, name in enumerate(header) if name == variable]
        if len({_key(v) for v in variables}) == len(variables):
            found = [i for i, name in enumerate(header) if _key(name) == _key(variable)]
        if len(found) > 1:
            raise InputError(f"two columns are named '{variable}'; remove one")
        positions += found
    return positions if len(positions) == len(variables) else None


def _from_parquet(path: Path, variables: tuple[str, ...]) -> np.ndarray:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        table = pq.ParquetFile(path).read()
        positions = _positions(table.column_names, variables)
        if positions is None and table.column_names == list(map(str, range(len(variables)))):
            positions = list(range(len(variables)))
        if positions is None:
            raise InputError(_misnamed(table.column_names, variables))
        columns = [table.column(i).cast(pa.float64()).to_numpy() for i in positions]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"not a Parquet file of numbers ({error}); write it again") from None
    points = np.column_stack(columns)
    if len(bad := np.argwhere(~np.isfinite(points))):
        raise InputError(f"row {bad[0, 0] + 1}: {variables[bad[0, 1]]} is not a number; fill it in")
    return points


def _misnamed(header: list[str], variables: tuple[str, ...]) -> str:
    return f"the columns are {', '.join(header)[:100]}; name them {', '.join(variables)}"


def _split(text: str, n: int) -> tuple[list[_Row], str]:
    """The rows that hold anything, and the delimiter, which is the one that the last row uses."""
    lines = text.replace("−", "-").replace("\u200b", "").split("\n")
    data = [line for line in lines if re.search(r"[0-9]", line) and not line.startswith("#")]
    last = re.sub(r'"[^"]*"', "0", data[-1]).strip(" ") if data else ""
    delimiter = next((d for d in _DELIMITERS if d in last), ";")
    if delimiter == "," and re.fullmatch(r"[^\s,]+(,[0-9]\S*)?( +[^\s,]+(,[0-9]\S*)?)+", last):
        delimiter = " " if len(last.split()) == n else ","  # 1,5 2,5
    if n == 1 and delimiter == "," and not any(re.search(r",\s*[^\W\d]{2}|,x", x) for x in lines):
        delimiter = ";" if all(line.count(",") <= 1 for line in data) else ","  # 1,5
    if announced := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        delimiter, lines[0] = announced[1], ""
    source = io.StringIO("\n".join(re.sub("^# +", "#_", line.strip(" ")) for line in lines))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; save it as plain CSV") from None
    for row in rows:
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    return [row for row in rows if row.cells], delimiter


def _from_text(text: str, variables: tuple[str, ...]) -> np.ndarray:
    n = len(variables)
    rows, delimiter = _split(text, n)
    header = next((row for row in rows[:20] if _positions(row.cells, variables)), None)
    rows = [row for row in rows if not _is_comment(row)]
    if header:
        above = [row for row in rows if row.line < header.line]
        if stray := next((r for r in above if len(r.cells) >= n and _is_numbers(r)), None):
            raise InputError(f"line {stray.line}: numbers above the header; move the header up")
        rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
        positions, width = _positions(header.cells, variables) or [], len(header.cells)
    else:
        rows = _below_titles(rows, variables)
        margin = min((next(i for i, c in enumerate(row.cells) if c) for row in rows), default=0)
        positions, width = list(range(margin, margin + n)), margin + n
    for row in rows:
        if not max(positions) < len(row.cells) <= width:
            raise InputError(
                f"line {row.line}: {counted(len(row.cells), 'value')} where {width} should be; "
                f"give {', '.join(variables)} in each row, and with decimal commas put ; between"
            )
    chosen = [_Row(row.line, [row.cells[i] for i in positions]) for row in rows]
    points = [[_number(cell, row.line) for cell in row.cells] for row in chosen]
    _refuse_thousands(chosen, semicolons=delimiter == ";" and n > 1)
    return np.array(points)


def _is_comment(row: _Row) -> bool:
    """A spreadsheet's #DIV/0! or #### is none: dropping that row would lose a start."""
    first = row.cells[0]
    is_error = re.fullmatch(r"#[^\W\d_]\S*", first) and first.isupper()
    is_overflow = set(first) == {"#"} and any(map(_NUMBER.fullmatch, row.cells))
    return first.startswith("#") and not (is_error or is_overflow)


def _is_numbers(row: _Row) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in row.cells if cell)


def _below_titles(rows: list[_Row], variables: tuple[str, ...]) -> list[_Row]:
    """Drop leading titles. A row of names that are not the variables' is a header gone wrong."""
    for index, row in enumerate(rows):
        if any(
            _NUMBER.fullmatch(cell) for cell in row.cells if row.cells[0][:1] in "-+.0123456789"
        ):
            return rows[index:]
        filled = [cell for cell in row.cells if cell]
        if len(filled) == len(variables) > 1 and any(map(_NUMBER.fullmatch, filled)):
            return rows[index:]
        is_last = index + 1 < len(rows) and any(map(_NUMBER.fullmatch, rows[index + 1].cells))
        if is_last and len(filled) > 1 and len(row.cells) == len(rows[index + 1].cells):
            raise InputError(f"line {row.line}: {_misnamed(filled, variables)}")
        log.warning("line %d of the starts file is read as a title", row.line)
    return []


def _number(cell: str, line: int) -> float:
    if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
        found = f"'{cell[:40]}' is not a plain number" if cell else "a value is missing"
        raise InputError(f"line {line}: {found}; write it like -1234.5, with no grouping or unit")
    return value


def _refuse_thousands(rows: list[_Row], semicolons: bool) -> None:
    """A file has one decimal mark, and some value must show that it is not grouping thousands.

    A point is in doubt only between semicolons, the mark of countries that group with it.
    """
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas, points = ([(line, cell) for line, cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise InputError(
            f"line {commas[0][0]} has '{commas[0][1]}' but line {points[0][0]} has "
            f"'{points[0][1]}'; use one decimal mark, and no thousands separator"
        )
    marked = commas or points * semicolons
    if marked and all(_GROUPED.fullmatch(cell) for _, cell in marked):
        line, cell = marked[0]
        raise InputError(
            f"line {line}: '{cell}' may have decimals or thousands; "
            f"write {cell}0 or {re.sub('[.,]', '', cell)}"
        )
