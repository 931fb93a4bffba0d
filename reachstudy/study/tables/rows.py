"""The rows of a text file or a workbook, one at a time, as cells of text."""

import csv
import logging
import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from reachstudy.errors import InputError
from reachstudy.text import read_bytes, read_text

log = logging.getLogger("reachstudy")
NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_DELIMITERS = "\t;|, "
_ENOUGH_TEXT = 2**16  # to tell the delimiter or the code page from


class Row(NamedTuple):
    line: int
    cells: list[str]


def _filled(rows: Iterator[tuple[int, list[str]]]) -> Iterator[Row]:
    for line, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)


def workbook_rows(path: Path) -> Iterator[Row]:
    from openpyxl import load_workbook

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            book = load_workbook(file, read_only=True, data_only=True)
            sheet = book.worksheets[0]
            sheet.reset_dimensions()  # some programs state a size that is too small
            if len(book.worksheets) > 1:
                log.warning("%s: its first sheet, '%s', is read", path.name, sheet.title)
            texts = (["" if c is None else str(c).strip() for c in row] for row in sheet.values)
            yield from _filled(enumerate(texts, 1))
        except Exception as error:
            raise InputError(
                f"not an .xlsx workbook ({error}); save it as that or as CSV"
            ) from None


def lines_with_digits(path: Path, enough: float) -> int:
    """So that a file far past a limit is refused before it is read to its end."""
    count = 0
    with path.open("rb") as file:
        for piece in iter(partial(file.read, 2**22), b""):
            if (count := count + len(re.findall(rb"[0-9][^\r\n]*[\r\n]", piece))) > enough:
                break
    return count


def decoded(path: Path, expected: str) -> str:
    """A Windows code page is told by the letters that `expected` has, or by how they cluster."""
    try:
        return read_text(path)
    except InputError:
        if b"\0" in (data := read_bytes(path)):
            raise
    head = data[:_ENOUGH_TEXT]
    letters = bytes(set(head) - set(range(128)))
    western, cyrillic = (
        sum(letter in expected.lower() for letter in letters.decode(page, "ignore").lower())
        for page in ("cp1252", "cp1251")
    )
    is_cyrillic = cyrillic > western or (
        cyrillic == western and re.search(rb"[\xc0-\xff]{3}", head)
    )
    page = "1251" if is_cyrillic else "1252"
    log.warning("%s is not UTF-8, and is read as Windows-%s", path.name, page)
    return (
        data.decode(f"cp{page}", "replace").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    )


def delimiter_of(text: str, columns: int | None) -> str:
    """The one that the last row uses. `columns` is their number, where that is known."""
    if announced := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        return announced[1]
    lines = text[-_ENOUGH_TEXT:].replace("−", "-").split("\n")
    data = [line for line in lines if re.search(r"[0-9]", line) and not line.startswith("#")]
    rows = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in data[-3:]]
    # A note below the table has fewer numbers than its rows.
    last = max(reversed(rows), key=lambda row: len(re.findall(r"(?<![\w.])[0-9]", row)), default="")
    delimiter = next((d for d in _DELIMITERS if d in last), ";")
    if delimiter == "," and " " in last and all(map(NUMBER.fullmatch, last.split())):
        is_list = any(word.endswith(",") for word in last.split())
        return " " if not is_list and columns in (None, len(last.split())) else ","  # 1,5 2,5
    if delimiter == "," and columns in (1, None) and all(line.count(",") <= 1 for line in data):
        head = text[:_ENOUGH_TEXT].split("\n")
        has_names = any(
            re.search(r',\s*"?[^\W\d]' + ("" if columns is None else r"[^\W\d]|,x"), x)
            for x in head
        )
        return "," if has_names else ";"  # 1,5
    return delimiter


def with_row_names(text: str, delimiter: str) -> str:
    """R's write.table gives its column of row names no title."""
    first, *body = lines = text[:_ENOUGH_TEXT].split("\n")[:-1][:20] or [""]
    try:
        titles, *rows = csv.reader(lines, delimiter=delimiter)
    except csv.Error:
        return text
    if not (rows and titles and all(len(row) == len(titles) + 1 and row[-1] for row in rows)):
        return text
    is_quoted = all(line.startswith('"') for line in (first, *body))
    is_counted = delimiter != "," and all(row[0] == str(k) for k, row in enumerate(rows, 1))
    is_header = first[0] != "#" and not any(map(NUMBER.fullmatch, titles))
    return f'""{delimiter}{text}' if is_header and (is_quoted or is_counted) else text


def text_rows(text: str, delimiter: str) -> Iterator[Row]:
    def lines() -> Iterator[str]:
        for match in re.finditer(r"[^\n]*\n|[^\n]+", text):
            line = match[0].replace("−", "-").replace("\u200b", "").strip(" ")
            line = re.sub("^# +", "#_", line) if line[:1] == "#" else line
            yield "" if not match.start() and re.match('"?sep=', line, re.IGNORECASE) else line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from _filled((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; save it as plain CSV") from None
