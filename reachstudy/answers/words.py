"""What the rule came to for a problem, in its own units."""

from collections.abc import Sequence

import numpy as np

from reachstudy.answers.rule import Judge
from reachstudy.text import short

_MOST_CONSTRAINTS = 4


def _span(values: np.ndarray) -> str:
    """One number, or the range over the cases."""
    low, high = short(np.nanmin(values), 2), short(np.nanmax(values), 2)
    return low if low == high else f"{low} to {high}"


def _value(value: float, allowed: float) -> str:
    """With the digits that the tolerance makes count."""
    with np.errstate(all="ignore"):
        digits = np.nan_to_num(np.log10(abs(value) / allowed)) + 2
    return f"{value:.{int(np.clip(digits, 8, 17))}g}"


def meaning(judge: Judge, labels: Sequence[str]) -> str:
    """One sentence. `labels` name the constraints, where they have names."""
    if np.isnan(judge.found).all() or (judge.allowed < 0).all():
        return "there is no best objective to measure from, so no run is solved."
    limits = "every constraint within the run's `tolerance`"
    if judge.answers.is_examined.any():
        sizes = judge.allowances
        names = [f"`{' '.join(label.split())}`" for label in labels]
        names = [n if 0 < len(n) <= 40 else f"constraint {k + 1}" for k, n in enumerate(names)]
        names = names or [f"constraint {k + 1}" for k in range(len(sizes))]
        limits = ", ".join(f"{n} within {_span(s)}" for n, s in zip(names, sizes, strict=False))
        if len(sizes) > _MOST_CONSTRAINTS:
            limits = f"its {len(sizes)} constraints within {_span(sizes)}, each by its own size"
    is_stated = (judge.best == judge.stated).all()
    best = "the stated optimum" if is_stated else "the best found"
    best += (
        f", {_value(judge.best[0], judge.allowed[0])}" if len(judge.best) == 1 else " for each case"
    )
    return (
        "solved means an objective within "
        f"{_span(judge.allowed[np.isfinite(judge.found) & (judge.allowed >= 0)])} of {best}"
        + (f", with {limits}." if limits else ".")
    )


def warnings(judge: Judge) -> list[str]:
    """What a reader must know before trusting `solved`."""
    found = []
    if judge.answers.has_no_scale.any() and (judge.found[judge.answers.has_no_scale] == 0).all():
        found.append(
            "the best is 0 in every variable, which gives no scale, so solved takes its "
            "scale from the starts."
        )
    for case in np.flatnonzero(judge.is_beaten | judge.is_coarse)[:1]:
        stated, best = float(judge.stated[case]), _value(judge.found[case], judge.allowed[case])
        fault = (
            f"is rounded too coarsely for the tolerance: the best point has {best}"
            if judge.is_coarse[case]
            else f"is beaten by a feasible point, which has {best}"
        )
        cure = (
            "Solved is measured from that; mend" if judge.is_beaten[case] else "Give more digits of"
        )
        found.append(f"the stated optimum, {stated!r}, {fault}. {cure} `optimum`, or remove it.")
    return found
