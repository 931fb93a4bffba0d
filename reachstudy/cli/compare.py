"""The command that compares two results folders."""

from pathlib import Path
from typing import Any

import click

from reachstudy.cli.options import PATH, json_flag, solved_tolerance
from reachstudy.errors import InputError
from reachstudy.text import percent, vector

_HEADER = [
    "problem",
    "scheme",
    "change",
    "pairs",
    "solved",
    "difference, points",
    "cost, new ÷ old",
]
_MOST_STARTS = 3
_METHOD = (
    "Intervals are 95% for each row; a verdict allows for all rows at once. Cost is the geometric "
    "mean ratio of evaluations, where both runs are solved."
)


@click.command()
@click.argument("old", type=PATH)
@click.argument("new", type=PATH)
@click.option("--html", "--out", "page", type=PATH, metavar="FILE", help="Also write a page.")
@solved_tolerance
@json_flag
def compare(
    old: Path, new: Path, page: Path | None, solved_tolerance: float, as_json: bool
) -> None:
    """Tell whether NEW solves more, or at less cost, than OLD. Exits with 1 if any row is worse."""
    from reachstudy.analysis.compare import compare as compared
    from reachstudy.cli.terminal import print_table, say
    from reachstudy.pages import render_page

    table = compared(old, new, solved_tolerance)
    rows, notes = [], []
    for row in table.to_dict("records"):
        rows.append(_cells(row))
        notes += [f"{row['problem']}, {row['scheme']}: {note}" for note in _notes(row)]
    if as_json:
        click.echo(table.to_json(orient="records", indent=1))
    else:
        print_table(f"{new} against {old}", _HEADER, rows, left=3)
        for note in [*notes, _METHOD]:
            say(note, "")
    if page:
        text = render_page(
            "compare.html", old=old, new=new, header=_HEADER, rows=rows, notes=notes, method=_METHOD
        )
        try:
            page.parent.mkdir(parents=True, exist_ok=True)
            page.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"cannot write {page}: {error.strerror}; give another --html"
            ) from None
    click.get_current_context().exit(int((table["change"] == "worse").any()))


def _cells(row: dict[str, Any]) -> list[str]:
    def interval(name: str, form: str, factor: int) -> str:
        value, low, high = (
            format(factor * row[name + end] + 0.0, form) for end in ("", "_low", "_high")
        )
        return "–" if "nan" in value else value if "nan" in low else f"{value} ({low} to {high})"

    solved = (
        f"{percent(row['solved_old'])} to {percent(row['solved_new'])}" if row["pairs"] else "–"
    )
    changes = interval("solved_difference", "+.1f", 100), interval("cost_ratio", ".3f", 1)
    return [row["problem"], row["scheme"], row["change"], f"{row['pairs']:,}", solved, *changes]


def _notes(row: dict[str, Any]) -> list[str]:
    notes = [row["note"]] * bool(row["note"])
    for name, is_solved in (("lost", False), ("gained", True)):
        some = [
            f"{vector(f['start'][:6])}, run {f['new']}"
            for f in row["flipped"]
            if f["solved"] == is_solved
        ]
        more = "; …" * (row[name] > _MOST_STARTS)
        notes += [f"{row[name]:,} {name}, from {'; '.join(some[:_MOST_STARTS])}{more}"] * bool(some)
    return notes
