"""Ways to go on where the model gives none: each moves some runs' iterates, or leaves them."""

import numpy as np

from reachstudy.engine.merit import Form, pack_parameters
from reachstudy.engine.outcome import violations
from reachstudy.engine.state import Searches, total
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.program import Program, row_sums
from reachstudy.methods.guarded.scatter import direction, inside, scattered
from reachstudy.methods.guarded.state import Model, State

_OUTWARD = np.outer(np.ldexp(1.0, tunables.LOOKS_OUTWARD), [1, -1]).ravel()
_INWARD = np.ldexp(1.0, tunables.LOOKS_INWARD)


def is_defined(s: State, values: np.ndarray) -> np.ndarray:
    return np.isfinite(values[..., : s.scales.shape[1]]).all(axis=-1)


def go_to(
    s: State, runs: np.ndarray, x: np.ndarray, values: np.ndarray, wanted: np.ndarray | bool = True
) -> np.ndarray:
    """Says which runs went: those whose point is defined."""
    went = wanted & is_defined(s, values)
    s.at.x[runs[went]], s.at.values[runs[went]] = x[went], values[went]
    return went


def _meet_the_inequalities(s: State, program: Program, runs: np.ndarray) -> None:
    """Those that are defined often keep a model in its domain. The point is reflected in the worst
    of them, in turn (Motzkin and Schoenberg, 1954)."""
    own = slice(1 + program.pattern.equalities, program.functions)
    x, values = s.at.x[runs], s.at.values[runs]
    for _ in range(tunables.LOOKS_FOR_A_START):
        is_open = (values[:, own] < 0).any(axis=1) & ~is_defined(s, values)
        if not len(runs := runs[is_open]):
            return
        x, values, slopes = program.slopes(s, x[is_open], values[is_open], runs)
        sizes = np.maximum(s.sizes[runs], abs(x))
        normals = slopes[:, own] * sizes[:, None]
        normals /= (lengths := np.sqrt(row_sums(normals * normals)))[..., None]
        depths = np.nan_to_num(np.maximum(-values[:, own], 0) / lengths, posinf=0)
        worst = np.arange(len(runs)), depths.argmax(axis=1)
        move = np.nan_to_num(2 * depths[worst][:, None] * normals[worst]) * sizes
        x = np.clip(x + move, s.lower[runs], s.upper[runs])
        went = go_to(s, runs, x, values := program.values(x, runs))
        s.sizes[runs[went]] = np.maximum(s.sizes[runs], abs(x))[went]


def find_a_defined_point(s: State, program: Program, runs: np.ndarray) -> None:
    """Inside the constraints; above the start in every variable, below it, or anywhere near it."""
    if program.is_exact:
        _meet_the_inequalities(s, program, runs[~is_defined(s, s.at.values[runs])])
    for look in range(tunables.LOOKS_FOR_A_START):
        runs = runs[~is_defined(s, s.at.values[runs]) & ~program.is_exhausted[runs]]
        if not len(runs):
            return
        turn, radius = divmod(look, len(tunables.LOOK_RADII))
        offset = scattered(look, s.sizes.shape[1])
        offset = offset if turn > 1 else (1 - 2 * turn) * (1 + offset / 2)
        reach = np.minimum(
            tunables.LOOK_RADII[radius] * s.sizes[runs], (s.upper - s.lower)[runs] / 3
        )
        x = inside(s, runs, s.at.x[runs], reach * offset)
        go_to(s, runs, x, program.values(x, runs))


def _scattered_around(
    s: State, runs: np.ndarray, turns: np.ndarray, centres: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The next point of a fixed sequence, in a box that widens with each turn."""
    reach = sizes * np.minimum(1 + turns, tunables.WIDEST_RESTART)[:, None]
    low = np.maximum(centres - reach, s.lower[runs])
    high = np.minimum(centres + reach, s.upper[runs])
    return np.clip(low + (high - low) * (1 + scattered(turns, low.shape[1])) / 2, low, high)


def _begin_at(
    s: State, program: Program, runs: np.ndarray, x: np.ndarray, least_sizes: np.ndarray
) -> None:
    s.at.x[runs], s.at.values[runs], s.at.multipliers[runs] = x, program.values(x, runs), 0
    s.sizes[runs] = np.maximum(least_sizes, abs(x))
    find_a_defined_point(s, program, runs)


def restart(s: State, program: Program, runs: np.ndarray, turns: np.ndarray, is_far: bool) -> None:
    """Around the start. From a plateau, ever more powers of 2 away, as from a start of all ones."""
    x0, first = program.runs.x0.T[runs], s.first_sizes[runs]
    x = _scattered_around(s, runs, turns, x0, np.maximum(abs(s.best.x[runs]), first))
    if is_far:
        powers = tunables.WIDEST_RESTART * (1 + turns[:, None] // 2) * scattered(turns, x.shape[1])
        scaled = np.ldexp(np.where(x0 == 0, x, x0), np.round(powers).astype(int))
        x = np.where(turns[:, None] > 1, np.clip(scaled, s.lower[runs], s.upper[runs]), x)
    _begin_at(s, program, runs, x, first * ((x == 0) | (not is_far)))


def leave_the_trap(s: State, program: Program, runs: np.ndarray, turns: np.ndarray) -> None:
    """Around it and in its own sizes, since those of a bad start would all lead back to it."""
    sizes = s.sizes[runs]
    _begin_at(s, program, runs, _scattered_around(s, runs, turns, s.at.x[runs], sizes), sizes)


def _along(offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Less their parts along each run's normals, by Gram and Schmidt."""
    vectors = np.concatenate([normals, offsets[:, None]], axis=1)
    least = tunables.UNFELT * row_sums(vectors * vectors)
    for v in np.flatnonzero(normals.any(axis=(0, 2))):
        normal, rest = vectors[:, v, None], vectors[:, v + 1 :]
        squares = row_sums(normal * normal)
        rest -= (
            np.where(squares > least[:, v, None], row_sums(rest * normal) / squares, 0)[..., None]
            * normal
        )
    return vectors[:, -1]


def _turned_inward(offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Reflected in the worst of each run's normals, in turn (Motzkin and Schoenberg, 1954)."""
    normals = normals[:, normals.any(axis=(0, 2))]
    normals = np.nan_to_num(normals / np.sqrt(row_sums(normals * normals))[..., None])
    for _ in range(tunables.MOST_REFLECTIONS if normals.size else 0):
        rates = row_sums(normals * offsets[:, None])
        worst = np.arange(len(rates)), rates.argmin(axis=1)
        offsets = offsets - 2 * np.minimum(rates[worst], 0)[:, None] * normals[worst]
    return offsets


def kick(
    s: State, program: Program, model: Model, runs: np.ndarray, turns: np.ndarray
) -> np.ndarray:
    """A little way off, and on the next turn the opposite way. A saddle does not draw a run back.

    It keeps to the constraints and bounds that have a price, and lets go of the others.
    """
    m, n = s.alpha.shape[1], s.sizes.shape[1]
    prices = s.at.multipliers[runs]
    prices[:, :m] *= s.scales[runs, 1:] / s.scales[runs, :1]
    s.at.multipliers[runs] *= (is_priced := abs(prices) > tunables.SETTLED**2)
    offset = direction(turns // 2, n) * (1 - 2 * (turns[:, None] % 2)) * ~is_priced[:, m:]
    normals = (
        program.pattern.gradients(model.entries[runs], 1 + m)[:, 1:] / s.scales[runs, 1:, None]
    )
    is_priced[:, : program.pattern.equalities] = True
    normals *= s.sizes[runs, None] * ~is_priced[:, None, m:]
    is_touching = s.at.values[runs, 1 : 1 + m] < tunables.SETTLED * s.scales[runs, 1:]
    offset = _turned_inward(offset, normals * (is_touching & ~is_priced[:, :m])[..., None])
    along = _along(offset, normals * is_priced[:, :m, None])
    longest = abs(along).max(axis=1, keepdims=True)
    offset = np.where(longest > tunables.SETTLED, along / longest, offset)
    went = np.zeros(len(runs), bool)
    for length in (tunables.KICK, tunables.KICK**4):
        x = inside(s, runs, s.at.x[runs], length * offset * s.sizes[runs])[left := ~went]
        went[left] = go_to(s, runs[left], x, program.values(x, runs[left]))
    return went


def merit(s: State, runs: np.ndarray, values: np.ndarray, equalities: int) -> np.ndarray:
    """The exact penalty, at a multiple of the multipliers or at a scale for a scale."""
    m = s.alpha.shape[1]
    unmet = -values[..., 1 : 1 + m].T
    unmet = np.concatenate([abs(unmet[:equalities]), np.maximum(unmet[equalities:], 0)])
    prices = np.maximum(
        tunables.DEAR * abs(s.at.multipliers[runs, :m]), s.scales[runs, :1] / s.scales[runs, 1:]
    ).T
    found = values[..., 0].T + total(unmet * (prices[:, None] if values.ndim > 2 else prices))
    return np.where(np.isnan(found), np.inf, found).T


def look_far(s: State, program: Program, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each variable that no function feels. Says which runs have found a better point, and
    which are on a plateau: the variable makes no difference nearby, but does further off."""
    noise = tunables.CLEARLY * s.step["noise"][runs] / s.scales[runs, 0]
    spans = np.where(s.at.x[runs] == 0, s.sizes[runs], np.minimum(s.sizes[runs], abs(s.at.x[runs])))
    influences = s.influences[runs] * np.square(spans / s.sizes[runs])
    is_idle = (influences < np.maximum(noise, tunables.UNFELT)[:, None]) & (s.lower < s.upper)[runs]
    went, is_plateau = np.zeros((2, len(runs)), bool)
    for k in np.flatnonzero(is_idle.any(axis=0)).tolist():
        rows = np.flatnonzero(is_idle[:, k] & ~went)
        is_credible = _may_be_a_plateau(s, runs[rows], k) & (not program.has_hinges)
        went[rows], is_flat = _look_along(s, program, runs[rows], k, spans[rows, k, None])
        is_plateau[rows] |= is_flat & is_credible
    return went, is_plateau


def _may_be_a_plateau(s: State, runs: np.ndarray, k: int) -> np.ndarray:
    """Noise makes anything look flat, and constraints often hold a variable at 0, to rounding."""
    magnitude = abs(s.at.values[runs, 0]) + s.scales[runs, 0]
    is_off_zero = abs(s.at.x[runs, k]) > tunables.SETTLED * s.first_sizes[runs, k]
    is_quiet = s.step["noise"][runs] <= tunables.ROUGH * magnitude
    return is_quiet & (is_off_zero | (not s.alpha.size))


def _look_along(
    s: State, program: Program, runs: np.ndarray, k: int, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Says which runs it has moved, and for which the objective is flat only nearby."""
    centre, here, equalities = s.at.x[runs, k, None], s.at.values[runs], program.pattern.equalities
    tried = np.hstack([centre + spans * _OUTWARD, centre * _INWARD])
    x = s.at.x[runs, None].repeat(tried.shape[1], axis=1)
    x[:, :, k] = np.clip(tried, s.lower[runs, k, None], s.upper[runs, k, None])
    values = program.values(x, runs)
    gains = merit(s, runs, here, equalities)[:, None] - merit(s, runs, values, equalities)
    unmet = violations(values[..., : program.functions].T, equalities).T
    gains[(unmet > tunables.FUNNEL * s.scales[runs, None, 1:]).any(axis=2)] = -np.inf

    floor = 4 * tunables.NOISES * np.maximum(s.step["noise"][runs], s.step["floor"][runs])
    is_same = abs(values[..., 0] - here[:, :1]) <= floor[:, None]
    is_flat = is_same[:, :2].all(axis=1) & (~is_same & is_defined(s, values)).any(axis=1)
    best = np.arange(len(runs)), gains.argmax(axis=1)
    least = np.maximum(floor, is_flat * tunables.FAR_GAIN * s.scales[runs, 0])
    went, found = go_to(s, runs, x[best], values[best], gains[best] > least), x[best][:, k]
    s.sizes[runs, k] = np.where(went & (found != 0), abs(found), s.sizes[runs, k])
    return went, is_flat


def _is_better(s: State, program: Program, runs: np.ndarray, merits: np.ndarray) -> np.ndarray:
    here = merit(s, runs, s.at.values[runs], program.pattern.equalities)
    return merits < here - 4 * tunables.NOISES * s.step["noise"][runs]


def search(s: State, program: Program, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hooke and Jeeves's, on the same merit. Says which runs it moved, and its explorations."""
    n, evaluator = s.sizes.shape[1], program.evaluator
    left = program.budget[runs] - program.spent[runs] - 1
    program.is_exhausted[runs[left <= 2 * n]] = True
    went, steps = np.zeros(len(runs), bool), np.zeros(len(runs), int)
    if not len(own := runs[rows := np.flatnonzero(left > 2 * n)]):
        return went, steps
    firsts, same = program.firsts, np.ones(len(own))
    parameters = pack_parameters(
        same * np.nan, s.at.multipliers[own].T[firsts], s.alpha[own].T[firsts], evaluator.equalities
    )
    budget = np.minimum(left[rows], tunables.SWEEPS * (2 * n + 1))
    controls = np.stack([tunables.KICK * same, tunables.NUDGE * same, budget, program.spent[own]])
    form, box = Form(1, False, program.runs.precision), (s.lower[own].T, s.upper[own].T)
    box[0][list(program.defined)], box[1][list(program.defined)] = -np.inf, np.inf
    x = program.points(s.at.x[own], s.at.values[own]).T.copy()
    found = evaluator.search(Searches(form, x, parameters, s.sizes[own].T, controls, box, own))
    steps[rows] = found.results[2]
    program.spent[own] += found.results[3].astype(int)
    values = program.values(x := np.clip(found.x.T, s.lower[own], s.upper[own]), own)
    merits = merit(s, own, values, program.pattern.equalities)
    went[rows] = go_to(s, own, x, values, _is_better(s, program, own, merits))
    return went, steps
