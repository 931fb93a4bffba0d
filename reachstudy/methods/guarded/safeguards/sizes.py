"""Each variable's first size, which says how far to look and never what is true."""

import numpy as np

from reachstudy.methods.guarded.iterates import Iterates
from reachstudy.methods.guarded.models.program import Program, row_sums
from reachstudy.methods.guarded.safeguards.domain import find_a_defined_point
from reachstudy.methods.guarded.safeguards.guesses import cut_the_guesses
from reachstudy.methods.guarded.safeguards.offsets import linearise_within_spans
from reachstudy.methods.guarded.scatter import inside
from reachstudy.methods.guarded.sqp.stepping import HOLD
from reachstudy.methods.guarded.state import Model, State, Verdict
from reachstudy.methods.guarded.tunables import (
    CLEARLY,
    EPSILON,
    LEAST_SIZE,
    NOISES,
    RIPPLE,
    SIZING_TRIALS,
    STALE,
    STEPS_IN_A_SIZE,
    UNFELT,
    WIDTH,
)


def begin(
    its: Iterates, sizes: np.ndarray | None, is_sized: bool, spans: np.ndarray | None
) -> None:
    """At a defined point, with these sizes or with its own. Unless `is_sized`, those of the
    variables at 0 are only guesses."""
    s, program, everyone = its.s, its.program, np.arange(len(its.status))
    step = program.runs.settings["step"]
    s.spans[:] = np.inf if spans is None else spans
    s.sizes[:] = np.minimum(_first_sizes(s, step, sizes), s.spans)
    its.advance(everyone, HOLD)
    find_a_defined_point(s, program, everyone)
    rounded = _round_to_zero(s, program, step * (sizes is None))
    if not (is_sized or program.is_exact):
        cut_the_guesses(s, program)
    its.begin_again(everyone)
    linearise_within_spans(its, its.judged(everyone, Verdict.GO_ON), spans is None)
    if not is_sized:
        guesses = s.sizes.copy()
        _size_the_zeros(s, program, its.model)
        program.forget(s, np.flatnonzero((s.sizes > CLEARLY * guesses).any(axis=1)))
    s.at.take(s.trial, rounded)  # back at their starts
    s.sizes[rounded] = np.maximum(s.sizes[rounded], abs(s.at.x[rounded]))
    its.begin_again(rounded)
    first = abs(s.at.values[:, 0])
    s.memory["ripple"] = np.where((first > 0) & program.is_exact, RIPPLE * first, np.inf)
    s.first_sizes[:] = s.sizes
    s.least_sizes[:] = LEAST_SIZE * s.sizes * ~program.pattern.bends(program.functions)


def _guess(s: State, step: np.ndarray) -> np.ndarray:
    """A box only limits it: differences as wide as a wide one would take a wave for noise."""
    return np.minimum(s.upper - s.lower, STEPS_IN_A_SIZE * step[:, None])


def _first_sizes(s: State, step: np.ndarray, given: np.ndarray | None) -> np.ndarray:
    width = s.upper - s.lower
    given = np.where(s.at.x != 0, abs(s.at.x), _guess(s, step)) if given is None else given
    return np.where(width > 0, np.minimum(given, width), 1.0)


def _round_to_zero(s: State, program: Program, step: np.ndarray) -> np.ndarray:
    """A start that no function tells from 0, like 1e-17, is sized as 0. Returns the runs that have
    gone there for that; their trial points keep their starts."""
    x, guess = s.at.x, _guess(s, step)
    is_tiny = (x != 0) & (abs(x) < UNFELT * guess) & (s.lower <= 0) & (s.upper >= 0)
    if len(runs := np.flatnonzero(is_tiny.any(axis=1))):
        # Halve them, since a model in picofarads may not survive 0. Each function must stay as it
        # is, or fall by a power of 2, as one of them alone does.
        here, there = s.at.values[runs], program.values(np.where(is_tiny, x / 2, x)[runs], runs)
        fractions, powers = np.frexp(np.where(there == here, 1, there / here) * (1 + UNFELT))
        is_same = (fractions >= 1 / 2) & (fractions < 1 / 2 + UNFELT) & (powers <= 1)
        runs = runs[is_same[:, : program.functions].all(axis=1)]
    if len(runs):
        s.trial.take(s.at, runs)
        runs = runs[s.go_to(runs, x := np.where(is_tiny, 0, x)[runs], program.values(x, runs))]
        s.sizes[runs] = np.where(is_tiny, guess, s.sizes)[runs]
    return runs


def terms_of(s: State, program: Program, model: Model, runs: np.ndarray) -> tuple[np.ndarray, ...]:
    """The sum of each function's, after the slopes and the curvatures that they come from."""
    x, functions, entries = s.magnitudes(runs), program.functions, model.entries[runs]
    slopes = abs(program.pattern.gradients(entries, functions))
    curvatures = abs(program.pattern.hessians(entries, functions).diagonal(0, 1, 2))
    if program.has_factor:
        curvatures = curvatures + row_sums(np.square(model.factor[runs]).swapaxes(1, 2))
    terms = row_sums(slopes * x[:, None])
    terms[:, 1:] += abs(s.at.values[runs, 1:functions])
    terms[:, 0] += row_sums(curvatures * x * x)
    return slopes, curvatures, terms


def reaches_of(slopes: np.ndarray, curvatures: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """How far each variable must go to matter as much as some function's terms; or infinity."""
    reaches = terms[:, :, None] / slopes
    reaches[:, 0] = np.fmin(reaches[:, 0], np.sqrt(terms[:, :1] / curvatures))
    reach = np.where(reaches > 0, reaches, np.inf).min(axis=1)
    newton = 2 * slopes[:, 0] / curvatures
    return np.where(np.isinf(reach) & (newton > 0), newton, reach)


def _size_the_zeros(s: State, program: Program, model: Model) -> None:
    """A start of 0 says nothing of its variable's size."""
    is_zero = (s.at.x == 0) & (s.lower < s.upper)
    if not len(runs := np.flatnonzero(is_zero.any(axis=1))):
        return
    (slopes, curvatures, terms), is_zero = terms_of(s, program, model, runs), is_zero[runs]
    curvatures[s.memory["is_at_a_tip"][runs]] = 0  # they are those of a nudge
    if not program.is_exact:  # noise alone is neither a term nor a slope
        noise = program.pattern.noise(model.entries)[runs]
        terms *= terms > 4 * NOISES * noise
        slopes *= slopes * s.sizes[runs, None] > CLEARLY * noise[..., None]
        rounding = EPSILON * abs(s.at.values[runs, :1])
        curvatures *= curvatures * np.square(WIDTH * s.sizes[runs]) > 4 * NOISES * rounding
    widths, reaches = (s.upper - s.lower)[runs], reaches_of(slopes, curvatures, terms)
    if (ties := slopes[:, 1:] * (terms[:, 1:, None] == 0) * is_zero[:, None]).any():
        reaches = _passed_along(reaches, widths, ties)
    is_known = is_zero & np.isfinite(reaches)
    s.sizes[runs] = np.where(is_known, np.minimum(reaches, widths), s.sizes[runs])
    size_by_trial(s, program, runs, is_zero & ~(is_known & program.is_exact), terms)
    if not program.is_exact:  # with no terms to go by, it must at least stand out from the rounding
        is_lost, guesses = is_zero & ~is_known & ~terms.any(axis=1, keepdims=True), s.sizes[runs]
        others = (slopes[:, 0] * guesses * is_known).max(axis=1)
        terms[:, 0] = np.maximum(abs(s.at.values[runs, 0]) / CLEARLY, others)
        size_by_trial(s, program, runs, is_lost, terms)
        s.sizes[runs] = np.maximum(s.sizes[runs], guesses)


def _passed_along(reaches: np.ndarray, widths: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """A constraint whose terms are all 0 ties its variables together, as a balance does its flows.
    One that has no reach, or one far beyond the others', takes theirs."""
    for _ in range(reaches.shape[1]):
        parts = ties * np.where(np.isfinite(reaches), np.minimum(reaches, widths), 0)[:, None]
        others = np.zeros(parts.shape)
        others[..., 1:] += parts[..., :-1].cumsum(axis=2)
        others[..., :-1] += parts[..., :0:-1].cumsum(axis=2)[..., ::-1]
        found = np.where(others > 0, others / ties, np.inf).min(axis=1)
        if not (is_new := found < UNFELT * reaches).any():
            break
        reaches = np.where(is_new, found, reaches)
    return reaches


def size_by_trial(
    s: State, program: Program, runs: np.ndarray, is_tried: np.ndarray, terms: np.ndarray
) -> None:
    """No slope in a variable, or only the noise of one: it is tried as if it acted as a square."""
    here = s.at.values[runs, : program.functions]
    is_tried = is_tried & terms.any(axis=1, keepdims=True)
    for k in np.flatnonzero(is_tried.any(axis=0)).tolist():
        rows, sizes = np.flatnonzero(is_tried[:, k]), s.sizes[runs, k]
        widths, axis = s.upper[runs, k] - s.lower[runs, k], np.arange(s.sizes.shape[1]) == k
        for trial in range(2 * SIZING_TRIALS):  # out of noise, the way is longer
            own = runs[rows]
            there = program.values(inside(s, own, s.at.x[own], np.outer(sizes[rows], axis)), own)
            changes = abs(there[:, : program.functions] - here[rows])
            shares = np.where(terms[rows] > 0, changes / terms[rows], 0).max(axis=1)
            is_whole = sizes[rows] >= widths[rows]
            fits = (shares > np.where(is_whole, 0, 1 / STALE)) & (shares < STALE)
            s.sizes[own[fits], k] = sizes[rows[fits]]
            sizes[rows] /= np.sqrt(np.clip(np.nan_to_num(shares, nan=np.inf), EPSILON, 1 / EPSILON))
            np.minimum(sizes, widths, out=sizes)
            is_in_vain = (shares == 0) & (is_whole | (trial + 1 >= SIZING_TRIALS))
            if not len(rows := rows[~fits & ~is_in_vain]):
                break
