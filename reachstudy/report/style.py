"""How figures look, and how they are saved."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullLocator
from matplotlib.transforms import offset_copy

from reachstudy.methods.registry import BUILT_IN
from reachstudy.text import short

# Okabe and Ito's and Tol's colours, each unlike its neighbours. Markers repeat that for print.
_COLOURS = [
    *("#0072B2", "#E69F00", "#882255", "#56B4E9", "#D55E00", "#332288", "#009E73"),
    *("#CC79A7", "#999933", "#000000", "#AA4499", "#44AA99", "#661100", "#888888"),
]
SERIES = ["#0072B2", "#E69F00", "#009E73", "#882255", "#56B4E9", "#222222", "#888888"]
_WIDTH = 7
_LETTER = 0.078  # inches, for a digit and for most words
_MARKERS = "os^vD<P>Xhp*d8"
_FIXED_LOOKS = 10
# ASCII and our signs, cut from DejaVu Sans, which supplies all other characters. Each PDF embeds
# part of its font, and cutting that from the whole of DejaVu would be a third of a report's time.
_BASIC_FONT = "DejaVu Sans Basic"
fontManager.addfont(Path(__file__).with_name("font") / "basic.ttf")
Styles = dict[str, dict[str, Any]]
_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "font.family": [_BASIC_FONT, "sans-serif"],
    "font.sans-serif": ["DejaVu Sans"],
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "xtick.bottom": False,  # the grid marks the places
    "ytick.left": False,
    "xtick.major.pad": 1,
    "ytick.major.pad": 1,
    "grid.color": "#e8e8e8",
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "legend.frameon": False,
    "text.parse_math": False,  # users' names stay text
    "text.usetex": False,
    "axes.formatter.limits": (-3, 5),
    "axes.titley": 1.0,  # or it is measured against all else
    "svg.fonttype": "none",
    "svg.hashsalt": "reachstudy",
    "pdf.fonttype": 42,
}


def scheme_styles(schemes: list[str]) -> Styles:
    """A built-in scheme looks the same in every report."""
    looks = [{"color": c, "marker": m} for c, m in zip(_COLOURS, _MARKERS, strict=True)]
    fixed = dict(zip(BUILT_IN[:_FIXED_LOOKS], looks, strict=False))
    own = [name for name in schemes if name not in fixed]
    spare = looks[_FIXED_LOOKS:] + [look for name, look in fixed.items() if name not in schemes]
    for place, name in enumerate(own):  # when the colours come round again, the markers move on
        lap, colour = divmod(place, len(spare))
        fixed[name] = spare[colour] | {"marker": spare[(colour + lap) % len(spare)]["marker"]}
    return fixed


@contextmanager
def figure_style() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


def panels(count: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure as wide as a journal's page."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((_WIDTH, rows * height + 0.45))
    grid = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for index in range(count, len(grid)):
        grid[index].remove()
        grid[index - columns].tick_params(labelbottom=True)
    return figure, grid[:count]


def lay_out(figure: Figure, legend_rows: int, left: float = 0.85) -> None:
    """Margins in inches. Matplotlib's own layout would draw the figure twice more to find them."""
    width, height = figure.get_size_inches()
    rows, columns = figure.axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    has_titles = any(axes.get_title() for axes in figure.axes)
    top = 0.12 + 0.2 * legend_rows + 0.2 * has_titles
    is_shared = len(figure.axes[0].get_shared_y_axes().get_siblings(figure.axes[0])) >= columns
    gap, rise = 0.2 if is_shared else 0.8, 0.5 + 0.15 * has_titles
    right = 0.6 if any(axes.child_axes for axes in figure.axes) else 0.25
    figure.subplots_adjust(
        left=left / width,
        right=1 - right / width,
        bottom=0.5 / height,
        top=1 - top / height,
        wspace=gap * columns / (width - left - right - gap * (columns - 1)),
        hspace=rise * rows / (height - top - 0.5 - rise * (rows - 1)),
    )
    for axes in figure.axes:  # or each label is measured against every tick's, for each format
        axes.xaxis.set_label_coords(0.5, 0, offset_copy(axes.transAxes, figure, y=-0.24))
        if axes.get_yscale() == "log" or not axes.get_ylabel():  # other numbers may be long
            axes.yaxis.set_label_coords(0, 0.5, offset_copy(axes.transAxes, figure, x=-0.56))
        _thin_ticks(axes, width * axes.get_position().width)


def _thin_ticks(axes: Axes, inches: float) -> None:
    """Drop every other one until their labels keep apart."""
    (low, high), scale = sorted(axes.get_xlim()), axes.xaxis.get_transform()
    ticks = [tick for tick in axes.xaxis.get_majorticklocs() if low <= tick <= high]
    labels = axes.xaxis.get_major_formatter().format_ticks(ticks)
    first, last, *places = scale.transform(np.array([low, high, *ticks]))
    room = np.diff(places).min(initial=np.inf) / (last - first) * inches
    widest = max((len(line) for label in labels for line in label.split("\n")), default=0)
    if (step := math.ceil((_LETTER * widest + 0.06) / room)) > 1:
        axes.xaxis.set_major_locator(FixedLocator(ticks[::step]))


def log_scale(axes: Axes, which: str, ticks: int = 7) -> None:
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    between = next((b for b in ((1, 2, 5), (1, 3)) if len(b) * decades <= ticks - 1), (1,))
    axis.set_major_locator(LogLocator(10, between, numticks=ticks))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))


def legend(figure: Figure, entries: Styles, left: float = 0.85) -> None:
    """It also lays the figure out, so it comes last."""
    handles = [Line2D([], [], **style) for style in entries.values()]
    labels = [textwrap.shorten(label, 78, placeholder=" …") for label in entries]
    widest = _LETTER * max(map(len, labels), default=0) + 0.5
    columns = max(1, min(len(entries), 5, int(_WIDTH / widest)))
    rows = -(-len(entries) // columns)
    figure.set_figheight(figure.get_figheight() + 0.2 * max(0, rows - 1))
    if entries:
        figure.legend(
            handles, labels, loc="upper center", ncols=columns, columnspacing=1.2, borderaxespad=0
        )
    lay_out(figure, rows, left)


def save(figure: Figure, stem: Path) -> bytes:
    """Write SVG and PDF, and return the SVG."""
    text = io.StringIO()
    figure.savefig(
        text, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
    )
    figure.savefig(f"{stem}.pdf", dpi=300, metadata={"CreationDate": None})
    # Shorten the coordinates of paths, and drop the indentation.
    svg = re.sub(r' d="[^"]*"', lambda d: re.sub(r"(\.\d\d)\d+|\n", r"\1", d[0]), text.getvalue())
    data = re.sub(r">\s+<", "><", svg.replace(f"'{_BASIC_FONT}', ", "")).encode()
    Path(f"{stem}.svg").write_bytes(data)
    return data
