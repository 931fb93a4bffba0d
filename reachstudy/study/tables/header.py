"""Which of a table's first rows names its columns, and where its numbers begin."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from reachstudy.errors import InputError
from reachstudy.graph.scope import normal_name
from reachstudy.study.tables.rows import NUMBER, Row

log = logging.getLogger("reachstudy")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|[,/]\s*\S+)$")


class Layout(NamedTuple):
    positions: dict[str, int]
    width: int
    first_line: int
    header: list[str]


def as_name(title: str) -> str:
    """`flow rate (l/s)` as `flow_rate`."""
    return re.sub(r"\W+", "_", _UNIT.sub("", normal_name(title).lstrip("#_"))).strip("_")


def _key(name: str) -> str:
    return re.sub(r"[\s_]", "", normal_name(name)).casefold().lstrip("#")


def positions_of(header: Sequence[str], wanted: Sequence[str]) -> dict[str, int] | None:
    """None if the header does not name them all."""
    key = _key if len(set(map(_key, wanted))) == len(wanted) else str
    positions = {}
    for name in wanted:
        found = [i for i, title in enumerate(header) if key(title) == key(name)]
        found = found or [
            i
            for i, title in enumerate(header)
            if key(_UNIT.sub("", normal_name(title))) == key(name)
        ]
        if len(found) > 1:
            raise InputError(f"two columns are named '{name}'; remove one")
        if not found:
            return None
        positions[name] = found[0]
    return positions


def all_positions(header: Sequence[str]) -> dict[str, int]:
    names = list(map(as_name, header))
    if twice := next((name for name in names if name and names.count(name) > 1), None):
        raise InputError(f"two columns are named '{twice}'; rename one")
    return {name: position for position, name in enumerate(names) if name}


def misnamed(header: Sequence[str], wanted: Sequence[str]) -> str:
    return f"the columns are {', '.join(header)[:100]}; name them {', '.join(wanted)}"


def is_comment(row: Row, has_labels: bool = False) -> bool:
    """A label such as #10 is none; nor is a spreadsheet's #DIV/0! or ####."""
    if not (first := row.cells[0]).startswith("#"):
        return False
    if has_labels and first[1:2].isdigit() and _has_number(row):
        return False
    is_error = re.fullmatch(r"#[^\W\d_]\S*", first) and first.isupper()
    return not (is_error or (set(first) == {"#"} and _has_number(row)))


def _has_number(row: Row) -> bool:
    return any(map(NUMBER.fullmatch, row.cells))


def _after(header: Row, rows: list[Row]) -> int:
    """The first line of numbers. A row of units may stand between."""
    below = [row for row in rows if row.line > header.line and not is_comment(row)]
    has_units = below and all(re.fullmatch(r"(\(.*\)|\[.*\])?", cell) for cell in below[0].cells)
    return (below[0] if has_units else header).line + 1


def named_layout(rows: list[Row], wanted: Sequence[str]) -> Layout:
    """Columns with these names; or, with no header, as many columns."""
    for header in rows:
        if positions := positions_of(header.cells, wanted):
            for row in (row for row in rows if row.line < header.line and not is_comment(row)):
                if len(row.cells) >= len(wanted) and all(
                    NUMBER.fullmatch(c) for c in row.cells if c
                ):
                    raise InputError(
                        f"line {row.line}: numbers above the header; move the header up"
                    )
            return Layout(positions, len(header.cells), _after(header, rows), header.cells)
    rows = _below_titles([row for row in rows if not is_comment(row)], wanted)
    margin = min((next(i for i, c in enumerate(row.cells) if c) for row in rows), default=0)
    positions = {name: margin + index for index, name in enumerate(wanted)}
    return Layout(positions, margin + len(wanted), rows[0].line if rows else 2**62, [])


def _below_titles(rows: list[Row], wanted: Sequence[str]) -> list[Row]:
    """Drop leading titles. A row of other names is a header gone wrong."""
    for index, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        if _has_number(row) and (
            row.cells[0][:1] in "-+.0123456789" or len(filled) == len(wanted) > 1
        ):
            return rows[index:]
        is_last = index + 1 < len(rows) and _has_number(rows[index + 1])
        if is_last and len(filled) > 1 and len(row.cells) == len(rows[index + 1].cells):
            raise InputError(f"line {row.line}: {misnamed(filled, wanted)}")
        log.warning("line %d of the starts file is read as a title", row.line)
    return []


def own_layout(rows: list[Row], used: set[str]) -> Layout:
    """The header is a row of words as wide as the numbers under it, with most of the used names.

    Rows of words below it hold units. Above it may be a preamble, with numbers among its words.
    """
    blocks: list[tuple[list[Row], list[Row]]] = [([], [])]  # words, and the numbers under them
    for row in rows:
        if _has_number(row) and not is_comment(row, has_labels=True):
            blocks[-1][1].append(row)
        elif not _has_number(row) and not (blocks[-1][1] and is_comment(row)):
            blocks += [([], [])] * bool(blocks[-1][1])
            blocks[-1][0].append(row)
    found = []
    for words, numbers in blocks:
        widths = Counter(len(row.cells) for row in numbers)
        width = max(widths, key=lambda width: (widths[width], width), default=1)
        fitting = [r for r in words if len(r.cells) >= width and any(map(as_name, r.cells))]
        if (headers := [r for r in fitting if not is_comment(r)] or fitting) and (
            numbers or len(blocks) == 1
        ):
            header = max(reversed(headers), key=lambda row: len(used & {*map(as_name, row.cells)}))
            score = len(used & {*map(as_name, header.cells)}), len(numbers)
            found.append((score, header, _after(headers[-1], rows)))
    if not found:
        raise InputError("has no header; put the columns' names in a row above the numbers")
    chosen = max(found, key=lambda each: each[0])[1].cells
    _, header, begin = next(each for each in found if each[1].cells == chosen)  # it may be repeated
    for row in rows:
        if (
            row.line < header.line
            and len(row.cells) >= len(chosen) > 1
            and all(map(NUMBER.fullmatch, row.cells))
        ):
            raise InputError(f"line {row.line}: numbers above the header; move the header up")
    return Layout(all_positions(chosen), len(chosen), begin, chosen)
