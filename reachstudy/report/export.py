"""Tables as CSV, Markdown and LaTeX, in which users' text stays text."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

IDS = {"run_id", "start_id", "case_id", "example"}
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after \\ these would be read as its argument
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"–": "--", "−": "$-$", "÷": r"$\div$", "∞": r"$\infty$", "…": r"\dots{}"}
)


def _one_line(text: Any) -> str:
    return " ".join(str(text).split())


def _csv_cell(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return str(value.tolist())
    # A spreadsheet would run text that begins like a formula.
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value) else value


def write_csv(table: pd.DataFrame, path: Path, encoding: str = "utf-8") -> None:
    """An id is written as text, since a spreadsheet would round it to 15 digits."""
    text = {name: table[name].map(_csv_cell) for name in table if table[name].dtype.kind == "O"}
    text |= {name: "'" + table[name].astype("string") for name in IDS.intersection(table.columns)}
    table.assign(**text).rename(columns=_csv_cell).to_csv(path, index=False, encoding=encoding)


def markdown_text(text: Any) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", _one_line(text))


def markdown(table: pd.DataFrame) -> str:
    rows = [[markdown_text(cell) for cell in row] for row in [table.columns, *table.to_numpy()]]
    rows.insert(1, ["---"] * len(table.columns))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def latex(table: pd.DataFrame) -> str:
    """A tabular for the booktabs package. An interval goes under its value, to fit a page."""

    def cell(text: Any) -> str:
        escaped = _one_line(text).translate(_LATEX)
        stacked = r"\\begin{tabular}[t]{@{}l@{}}\1\\\\{\\scriptsize \2}\\end{tabular}"
        return re.sub(r"^(\S+) (\(\S+ to \S+\))$", stacked, escaped)

    header, *rows = [
        " & ".join(map(cell, row)) + r" \\" for row in [table.columns, *table.to_numpy()]
    ]
    opening = rf"\begin{{tabular}}{{{'l' * len(table.columns)}}}"
    lines = [opening, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"
