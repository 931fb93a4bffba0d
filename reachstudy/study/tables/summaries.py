"""Tell a row that sums up a table from a row of it."""

import re
from collections.abc import Callable, Sequence

import numpy as np

_TOTAL = re.compile(
    r"((grand|sub) ?-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|mean|average|avg"
    r"|mittelwert|moyenne|median|итого?|всего|сумма|среднее|合计|合計|Σ)\W*",
    re.IGNORECASE,
)
# These may also be labels, as SD is South Dakota's, so their numbers must bear them out.
_SPREAD = r"s\.? ?d|σ|st(an)?d?(ard)?\W* ?(dev|abw)\w*(\.[sp])?|std|écart.type"
_STATISTICS: dict[str, tuple[Callable[[np.ndarray], float], float]] = {
    _SPREAD: (lambda v: v.std(ddof=1), 0.25),
    r"s\.?e\.?m?|st(an)?d(ard)?\W* ?err\w*": (lambda v: v.std(ddof=1) / np.sqrt(len(v)), 0.25),
    r"var(iance)?": (lambda v: v.var(ddof=1), 0.5),
    r"cv|rsd": (lambda v: v.std(ddof=1) / v.mean(), 0.25),
    r"% ?(cv|rsd)|(cv|rsd) ?\(?%": (lambda v: 100 * v.std(ddof=1) / v.mean(), 0.25),
    r"min(imum)?": (np.min, 0),
    r"max(imum)?": (np.max, 0),
    r"range": (np.ptp, 1e-9),
    r"n|count": (len, 0),
}
_ANY = re.compile(f"{_TOTAL.pattern}|({'|'.join(_STATISTICS)})\\W*", re.IGNORECASE)


def may_be_a_summary(label: str) -> bool:
    return not label[:1].isdigit() and bool(_ANY.fullmatch(label))


@np.errstate(all="ignore")
def is_summary(label: str, cells: Sequence[tuple[float, np.ndarray]], follows_one: bool) -> bool:
    """`cells` are the row's numbers, each with those above it."""
    if _TOTAL.fullmatch(label):
        return True
    statistic, leeway = next(
        found for words, found in _STATISTICS.items() if re.fullmatch(f"({words})\\W*", label, re.I)
    )
    if follows_one and leeway > 0.1:
        return True
    cells = [(value, above[~np.isnan(above)]) for value, above in cells]
    return bool(cells) and all(
        len(above) > 2 and abs(statistic(above) - value) <= leeway * abs(value)
        for value, above in cells
    )
