"""How figures look, and how they are saved."""

import io
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from reachstudy.methods.registry import BUILT_IN
from reachstudy.text import short

# Okabe and Ito's colours, then Tol's. Markers repeat the distinction for print.
_COLOURS = [
    *("#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#CC79A7", "#882255", "#009E73"),
    *("#332288", "#999933", "#000000", "#AA4499", "#44AA99", "#661100", "#888888"),
]
_MARKERS = "os^vD<P>Xhp*d8"
Styles = dict[str, dict[str, Any]]
_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans"],
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "legend.frameon": False,
    "text.parse_math": False,  # users' names stay text
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "reachstudy",
    "pdf.fonttype": 42,
}


def scheme_styles(schemes: Iterable[str]) -> Styles:
    """A built-in scheme looks the same in every report."""
    looks = [{"color": c, "marker": m} for c, m in zip(_COLOURS, _MARKERS, strict=True)]
    own = [name for name in schemes if name not in BUILT_IN]
    spare = cycle(looks[len(BUILT_IN) :])
    return dict(zip(BUILT_IN, looks, strict=False)) | dict(zip(own, spare, strict=False))


@contextmanager
def figure_style() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


def panels(count: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure as wide as a journal's page."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((7, rows * height + 0.45), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for index in range(count, len(grid)):
        grid[index].remove()
        grid[index - columns].tick_params(labelbottom=True)
    return figure, grid[:count]


def log_scale(axes: Axes, which: str, ticks: int = 7) -> None:
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    between = next((b for b in ((1, 2, 5), (1, 3)) if len(b) * decades <= ticks - 1), (1,))
    axis.set_major_locator(LogLocator(10, between, numticks=ticks))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))


def legend(figure: Figure, entries: Styles) -> None:
    handles = [Line2D([], [], **style) for style in entries.values()]
    widest = max(map(len, entries))
    columns = min(len(entries), 5, max(1, 100 // (widest + 6)))
    figure.legend(
        handles, list(entries), loc="outside upper center", ncols=columns, columnspacing=1.2
    )


def save(figure: Figure, stem: Path) -> bytes:
    """Write SVG and PDF, and return the SVG."""
    text = io.StringIO()
    figure.savefig(
        text, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
    )
    figure.set_layout_engine("none")
    figure.savefig(f"{stem}.pdf", dpi=300, metadata={"CreationDate": None})
    # Shorten the coordinates of paths, and drop the indentation.
    svg = re.sub(r' d="[^"]*"', lambda d: re.sub(r"(\.\d\d)\d+|\n", r"\1", d[0]), text.getvalue())
    data = re.sub(r">\s+<", "><", svg).encode()
    Path(f"{stem}.svg").write_bytes(data)
    return data
