"""What to beware of in an answer, in plain words, each with its cure."""

from collections.abc import Sequence

import numpy as np

from reachstudy.answers.arrays import alike
from reachstudy.answers.flatness import echelon
from reachstudy.answers.point import Point
from reachstudy.methods.guarded import messages
from reachstudy.text import listed, named, short

_MOST_COMBINED = 6  # variables, for what is determined of them to be spelled out

STEEP_KINK = (
    "The objective is tiny beside its slope across a kink here. If that is a penalty, the point "
    "may be off along it, and solved too wide: state its limit as a constraint."
)
NEVER_CHANGED = (
    "The objective never changed: it is the same at every run's end and all around this point, "
    "so no run moved. Check that the model uses its variables, and hides no error."
)


def _names(point: Point, marks: np.ndarray) -> list[str]:
    return [point.subject.problem.variables[k] for k in np.flatnonzero(marks)]


def not_verified(reason: str) -> str:
    fault, _, cure = reason.partition("; ")
    if reason != messages.TOO_STEEP:
        cure = "try more starts, or bounds that keep the model where it is smooth"
    fault = fault or "no end was reached"
    return f"It could not be verified as a local optimum: {fault}. {cure.capitalize()}."


def _run_off(point: Point, marks: np.ndarray) -> str:
    names = _names(point, marks)
    return f"{listed(names)} run{'s' * (len(names) == 1)} off"


def endless(point: Point, marks: np.ndarray) -> str:
    who = _run_off(point, marks)
    return f"The objective improves without bound as {who}. Add a bound or a constraint."


def runs_off(point: Point, case: int, marks: np.ndarray, is_level: bool) -> str:
    """Only where it is level does the objective show its limit."""
    limit = -point.subject.problem.sign * point.values[case, 0]
    course = f"only tends to {limit:.7g}" if is_level else "goes on improving, ever more slowly,"
    return (
        f"There is no finite optimum: the objective {course} as {_run_off(point, marks)}, "
        "so the value shown is merely where it stopped. Add a bound that holds it back, or a cost "
        "that grows with it."
    )


def singular(point: Point, case: int) -> str:
    place = named(point.subject.problem.variables, point.x[case])
    return (
        f"The objective improves without bound towards the edge of its domain, near {place}. "
        "Add a bound that keeps clear of that edge."
    )


def jumps(point: Point, case: int, walls: np.ndarray, is_slanted: bool) -> str:
    """`walls` marks the variables whose fall would cross one, and those whose rise would."""
    names, x = point.subject.problem.variables, point.x[case] + 0.0
    ways = [
        f"just {('below', 'above')[side]} {names[k]} = {x[k]:.12g}"
        for side, k in np.argwhere(walls).tolist()
    ]
    where = listed(ways + ["right beside this point"] * bool(is_slanted))
    cure = (
        " If that stands for a limit, state it as a constraint, which takes far fewer evaluations "
        "and has a price."
    )
    return (
        f"The model jumps {where}, so a rounded value may land on the worse side, and a better "
        f"optimum may lie beyond.{cure * bool(is_slanted)}"
    )


def too_large(point: Point, case: int) -> str:
    place = named(point.subject.problem.variables, point.x[case])
    return (
        f"The objective improves beyond what can be computed with, near {place}, though no "
        "variable can run off. If it has a limit there, scale it down or use its logarithm."
    )


def better_fit(point: Point, x: np.ndarray, squares: float) -> str:
    place = named(point.subject.problem.variables, x)
    return (
        "This optimum is only local: tracing its intervals met a better fit, with a sum of "
        f"squares of {squares:.7g}, at {place}. Add that as a start."
    )


def undetermined(point: Point, case: int, is_loose: np.ndarray, directions: np.ndarray) -> str:
    """The directions are in sizes."""
    is_idle = is_loose & ~np.nan_to_num(point.probed[:, case]).any(axis=(0, 2))
    is_idle &= ~point.gradients[case].any(axis=0)
    found, is_tied = [], is_loose & ~is_idle
    if idle := _names(point, is_idle):
        found.append(
            f"Nothing here depends on {listed(idle)}; remove or fix "
            f"{'it' if len(idle) == 1 else 'them'}, or start where that is not so."
        )
    if tied := _names(point, is_tied):
        known = _names(point, ~is_loose) + _combinations(point, case, is_tied, directions)
        moves = "can move" if len(tied) == 1 else "can move together"
        blur = "" if point.subject.problem.graph else f" above {short(point.tie[case], 1)}"
        found.append(
            f"The optimum is not unique: {listed(tied)} {moves} at no cost{blur}, so the point "
            "shown is one of many. "
            + f"Only {listed(known)} {'is' if len(known) == 1 else 'are'} determined. "
            * bool(known)
            + "Fix a variable, or add data or a constraint that tells them apart."
        )
    return " ".join(found)


def _combinations(
    point: Point, case: int, is_tied: np.ndarray, directions: np.ndarray
) -> list[str]:
    """Those that stay the same along the directions, to first order. A kink gives none."""
    if is_tied.sum() > _MOST_COMBINED or point.is_kinked[case]:
        return []
    _, singular, right = np.linalg.svd(directions[:, is_tied])
    texts, names = [], _names(point, is_tied)
    for row in echelon(right[(singular > 1e-6).sum() :])[1]:
        factors = np.where(abs(row) > 1e-6, row / point.sizes[case, is_tied], 0)
        factors /= factors[np.flatnonzero(factors)[0]]
        terms = [
            f"{f:.4g}*{name}".removeprefix("1*").replace("-1*", "-")
            for f, name in zip(factors, names, strict=True)
            if f
        ]
        texts.append(f"`{' + '.join(terms).replace('+ -', '- ')}` (near this point)")
    return texts


def noisy(point: Point, case: int, is_noisy: np.ndarray, labels: Sequence[str]) -> str:
    names = ["the objective", *labels]
    levels = [f"{short(point.noise[case, v], 2)} in {names[v]}" for v in np.flatnonzero(is_noisy)]
    return (
        f"The model is noisy, by about {listed(levels)}. The value shown is a mean of repeated "
        "calls; a run that beats it is a lucky draw, and a constraint may be missed by as much as "
        "its noise. Fix the model's seed, or tighten its tolerances."
    )


def conflicts(point: Point, cases: np.ndarray, names: Sequence[str]) -> list[str]:
    """For each case, the limits whose normals balance those of the violated ones."""
    from scipy.optimize import nnls

    found, unmet = dict[int, str](), point.subject.unmet(point.values)
    worst = np.nan_to_num(unmet / point.scales[:, : point.m], posinf=1e300).argmax(axis=1)
    for marks, rows in alike(
        np.hstack([point.binds[cases], worst[cases, None] == np.arange(point.m)])
    ):
        case, limits = cases[rows[0]], marks[: len(names)]
        numbers, normals = np.flatnonzero(limits), point.normals(cases[rows[:1]], limits)[0]
        normals[point.is_equality[limits] & (point.slack[case, limits] > 0)] *= -1
        is_first, twice = numbers == worst[case], point.is_equality[limits]
        others = np.vstack([normals * ~is_first[:, None], -normals * (twice & ~is_first)[:, None]])
        weights = nnls(others.T, -normals[is_first].sum(axis=0))[0].reshape(2, -1).sum(axis=0)
        chosen = [names[k] for k in numbers[is_first | (weights > 1e-6)]]
        fault = f"{listed(chosen)} {'conflict' if len(chosen) > 1 else 'cannot be met'}"
        found |= dict.fromkeys(rows.tolist(), fault)
    return [
        f"No feasible point was found: {found[row]}, and {names[worst[case]]} is missed by "
        f"{short(unmet[case, worst[case]])} at best. Loosen a limit, or try other starts."
        for row, case in enumerate(cases)
    ]
