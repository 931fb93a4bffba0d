"""The runs as a file for a spreadsheet."""

import logging
import math
from pathlib import Path
from typing import Any

import pandas as pd

from reachstudy.answers.results import Results
from reachstudy.errors import InputError
from reachstudy.report.export import IDS, write_csv

log = logging.getLogger("reachstudy")
_MOST_ROWS = 2**20 - 1  # below a header


def export_runs(results: Results, path: Path, tolerance: float) -> int:
    if (kind := path.suffix.lower()) not in (".csv", ".xlsx"):
        raise InputError(f"{path}: cannot tell the format; end the name in .csv or .xlsx")
    if len(results) > _MOST_ROWS:
        excess = f"{len(results):,} runs are more than the {_MOST_ROWS:,} rows of a spreadsheet"
        if kind == ".xlsx":
            raise InputError(f"{path}: {excess}; export .csv, or filter results.runs() in Python")
        log.warning("%s, which would cut the file short", excess)
    table = results.runs(solved_tolerance=tolerance, wide=True)
    draft = path.with_name(f".{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
        if kind == ".csv":
            is_ascii = "".join([*table.columns, *results.problems, *results.schemes]).isascii()
            write_csv(table, draft, "utf-8" if is_ascii else "utf-8-sig")  # Excel needs the mark
        else:
            _write_workbook(table, draft)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; give another file") from None
    finally:
        if draft.is_file():
            draft.unlink()
    return len(table)


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    sheet = (book := Workbook(write_only=True)).create_sheet("runs")

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("?", value))
        text.data_type = "s"  # or one that begins with = would be a formula
        return text

    sheet.freeze_panes = "A2"
    sheet.append(list(map(cell, table.columns)))
    for row in table.astype(dict.fromkeys(IDS.intersection(table.columns), str)).itertuples(
        False, None
    ):
        sheet.append(list(map(cell, row)))
    book.save(path)
