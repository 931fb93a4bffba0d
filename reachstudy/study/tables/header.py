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


def is_comment(row: Row) -> bool:
    """A spreadsheet's #DIV/0! or #### is none: dropping that row would lose it."""
    if not (first := row.cells[0]).startswith("#"):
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
    """The header is a row of words as wide as the numbers: the last with most of the used names."""
    widths = Counter(len(row.cells) for row in rows if _has_number(row) and not is_comment(row))
    width = max(widths, key=lambda width: (widths[width], width), default=1)
    first = next(
        (r for r in rows if _has_number(r) and len(r.cells) == width and not is_comment(r)), None
    )
    above = [row for row in rows if not first or row.line < first.line]
    headers = [
        r
        for r in above
        if len(r.cells) >= width and not _has_number(r) and any(map(as_name, r.cells))
    ]
    headers = [row for row in headers if not is_comment(row)] or headers
    if not headers:
        raise InputError("has no header; put the columns' names in a row above the numbers")
    header = max(reversed(headers), key=lambda row: len(used & {*map(as_name, row.cells)}))
    begin = _after(headers[-1], rows)  # rows of words below the header hold units
    return Layout(all_positions(header.cells), len(header.cells), begin, header.cells)
