"""The examination of one point in each case: refine it, and find out what it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from reachstudy.answers import fits
from reachstudy.answers.arrays import diagonal, finite
from reachstudy.answers.flatness import FIT_SIZE, Flatness, flatness, objective_size
from reachstudy.answers.model import REPEATS, Model
from reachstudy.answers.point import Point
from reachstudy.answers.prices import drifts, limit_slopes, multiplier_ranges, resolutions
from reachstudy.answers.record import LATE, NOISY, STRICT, UNVERIFIED, Answers, Sources, failed
from reachstudy.answers.rule import SOLVED_TOLERANCE
from reachstudy.answers.sensitivities import parameter_slopes
from reachstudy.answers.spans import first_spans, lasting_spans
from reachstudy.answers.subject import Formulas, Subject
from reachstudy.answers.verdicts import DEGENERATE, classify, is_rough, noisy_functions
from reachstudy.answers.zeros import zeros
from reachstudy.engine.outcome import Status
from reachstudy.methods.guarded import messages
from reachstudy.methods.guarded.tunables import EPSILON
from reachstudy.problems.problem import Problem

_MOST_MOVES = 2  # to a better point that a probe has met
_ROUNDED_TO_ZERO = (2.0**8 * EPSILON) ** 2  # a sum of squares, as a share of its terms'
_MOST_VALUES = 2**23  # in the arrays of the cases that are examined together
_JITTER = 2.0**-12  # of each variable: noise that repeats at one point does not at these
_AVERAGING_SECONDS = 60  # for a case: a slower noisy model is averaged only at its last point


def examine_formulas(problem: Problem, parameters: np.ndarray, sources: Sources) -> Answers:
    assert problem.graph
    n, count = len(problem.variables), len(sources.x)
    each = (n + problem.functions + len(parameters)) * (
        2 * n + problem.functions + max(problem.graph.rows)
    )
    step, answers = max(1, _MOST_VALUES // (4 * each)), Answers.blank(count)
    for cases in np.split(np.arange(count), range(step, count, step)):
        answers.put(cases, examine(Formulas(problem, parameters[:, cases]), sources.of(cases)))
    return answers


@np.errstate(all="ignore")
def examine(subject: Subject, sources: Sources) -> Answers:
    x, model = sources.x, subject if isinstance(subject, Model) else None
    if model and not (model.outputs(x) and model.shape):
        return _with_the_models_own(Answers.blank(len(x), variables=x.shape[1]), model)
    for moves in range(_MOST_MOVES + 1):
        point = _refined(subject, x, sources)
        solved = point.solved
        for _ in range(1 if model else 2):
            sharper = point.sharpened(~np.any(noisy_functions(point, np.zeros(len(x))), axis=1))
            if (abs(sharper.x - point.x) <= 4 * EPSILON * abs(point.x)).all():
                break
            point = Point(subject, solved := sharper)
        ranges, is_feasible = multiplier_ranges(point), point.holds(point.values, subject.everyone)
        has_converged = solved.status == Status.CONVERGED
        is_at_rest = point.is_stationary | (point.is_in_a_valley & point.is_regular)
        has_converged |= (solved.messages == messages.STALLED) & is_at_rest
        is_settled = has_converged | (solved.messages == messages.PLATEAU)
        sure = ranges * ~(abs(ranges) <= resolutions(point, point.slope_errors))
        flat = flatness(point, sure, is_settled & is_feasible & ~is_rough(point, sure))
        has_converged |= is_settled & point.is_stationary & ~flat.is_loose.any(axis=1)
        is_beaten = np.isfinite(flat.better).all(axis=1)
        if moves == _MOST_MOVES or not is_beaten.any():
            break
        x = np.where(is_beaten[:, None], flat.better, solved.x)
    whole = subject.residuals(point.x)
    is_fit = whole is not None and subject.problem.has_data
    lengths = {"variables": point.n, "constraints": point.m, "limits": point.slack.shape[1]}
    lengths |= {"parameters": len(subject.parameters), "fitted": point.n * is_fit}
    answers = Answers.blank(len(x), **lengths)
    answers.size, answers.is_loose = objective_size(point, flat), flat.is_loose
    answers.optimality[has_converged & is_feasible & ~is_beaten] = STRICT
    classify(answers, point, solved, flat, sources)
    _add_the_point(answers, point, ranges, flat)
    if whole is not None and is_fit:
        _size_the_fit(answers, point, whole)
        fits.add_errors(answers, point, flat, whole, sources.is_few)
        answers.residuals = whole[:, -1, : whole.shape[2] * bool(model and sources.is_few)]
    return _with_the_models_own(answers, model) if model else answers


def _refined(subject: Subject, x: np.ndarray, sources: Sources) -> Point:
    """Where that loses a feasible point, the run's own stands, unverified."""
    subject.spans = first_spans(subject, x, values := subject.values(x, subject.everyone))
    is_zero, x, *_ = zeros(subject, x, values, 0.0)
    solved = subject.refine(x, sources.guesses, is_zero)
    subject.spans = lasting_spans(subject, solved)
    point = Point(subject, solved)
    is_lost = sources.is_feasible & ~point.holds(point.values, subject.everyone, SOLVED_TOLERANCE)
    is_lost &= solved.messages != messages.SINGULAR
    if not is_lost.any():
        return point
    x = np.where(is_lost[:, None], sources.x, solved.x)
    solved.status[is_lost], solved.messages[is_lost] = Status.CYCLE_LIMIT, DEGENERATE
    return Point(subject, solved._replace(x=x, values=subject.values(x, subject.everyone)))


def _add_the_point(answers: Answers, point: Point, ranges: np.ndarray, flat: Flatness) -> None:
    subject, m, sign = point.subject, point.m, -point.subject.problem.sign
    answers.x, values = point.x + 0.0, point.values
    if isinstance(subject, Model) and (is_noisy := answers.optimality == NOISY).any():
        answers.x, values = _averaged(subject, point, is_noisy)
        answers.objective[is_noisy] = sign * values[is_noisy, 0]
    answers.violations = subject.unmet(values)
    answers.sizes = point.sizes
    answers.scales = point.scales[:, :m]
    answers.violation = answers.violations.max(axis=1, initial=0.0)
    answers.noise, answers.noises = point.level, point.noise[:, 1:]
    prices = abs(
        point.multipliers[:, :m]
    )  # off a regular point, a constraint is worth a whole size
    answers.charges = finite(
        np.where(
            point.is_regular[:, None],
            2 * prices,
            np.maximum(2 * prices, answers.size[:, None] / answers.scales),
        )
    )
    answers.binds = point.binds
    answers.slack = np.hstack([values[:, 1:], answers.x - subject.lower, subject.upper - answers.x])
    answers.slack[point.binds & answers.is_verified[:, None]] = 0
    shifts = np.array(
        [*(c.shift for c in subject.problem.all_constraints(m)), *np.repeat([-1, 1], point.n)]
    )
    is_verified, is_drifting = answers.is_verified, drifts(point, flat.twins)
    slopes = limit_slopes(point, ranges, is_verified, is_drifting, answers.size)
    answers.down, answers.up = sign * shifts * np.where(shifts > 0, slopes, slopes[::-1]) + 0.0
    answers.slopes = sign * parameter_slopes(point, is_verified, flat.twins, is_drifting) + 0.0


def _averaged(model: Model, point: Point, is_noisy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and their values, from means of repeated calls."""
    model.is_averaged, model.jitters, x = is_noisy, _jitters(point), point.x
    if (2 * REPEATS * model.seconds[is_noisy] < min(_AVERAGING_SECONDS, model.time_limit)).all():
        x = np.where(is_noisy[:, None], Subject.refine(model, x, point.sizes, point.is_zero).x, x)
    values, model.is_averaged = model.values(x, model.everyone), np.zeros(len(x), bool)
    return x, values


def _jitters(point: Point) -> np.ndarray:
    """So short that a mean is hardly biased: by the curvature, or by a bound that cuts one side."""
    bias, subject = point.level[:, None] / point.n / 4, point.subject
    gaps = np.minimum(point.x - subject.lower, subject.upper - point.x)
    one_sided = np.fmin.reduce(point.noise[..., None] / abs(point.gradients), axis=1) / point.n
    most = np.fmin(np.sqrt(bias / abs(diagonal(point.hessian))), np.maximum(gaps, one_sided))
    return np.fmin(most, _JITTER * abs(point.x))


def _size_the_fit(answers: Answers, point: Point, whole: np.ndarray) -> None:
    """A fit is judged by its sum of squares; or, if that is 0 to rounding, by its variables."""
    jacobians, residuals = whole[:, :-1], whole[:, -1]
    answers.squares = np.square(residuals).sum(axis=1)
    terms = np.square((abs(jacobians) * abs(point.x)[..., None]).sum(axis=1)).sum(axis=1)
    slope = point.subject.rise_with_squares(point.x)
    cap = np.where(
        answers.squares > _ROUNDED_TO_ZERO * terms, FIT_SIZE * slope * answers.squares, np.inf
    )
    answers.size = np.where(
        answers.size > 0,
        np.fmin(answers.size, cap),
        np.maximum(answers.size, finite(cap) * (answers.size == 0)),
    )


def _with_the_models_own(answers: Answers, model: Model) -> Answers:
    """Its outputs, and what went wrong with it."""
    is_lost = ~np.isfinite(answers.x).all(axis=1) | ~np.isfinite(answers.violations).all(axis=1)
    is_lost |= np.isnan(answers.objective) & (answers.optimality == UNVERIFIED)
    for case in np.flatnonzero(is_lost | model.is_late).tolist():
        answers.optimality[case], answers.size[case] = UNVERIFIED, np.nan
        answers.remarks[case] = (
            LATE if model.is_late[case] else failed(model.errors.get(case, "it is undefined there"))
        )
    if model.has_outputs:
        found: list[Mapping[str, Any]] = model.outputs(answers.x)
        for name in dict.fromkeys(name for each in found for name in each):
            answers.outputs[str(name)] = np.array([_number(each.get(name)) for each in found])
    answers.calls = model.calls
    return answers


def _number(value: Any) -> float:
    try:
        return float(np.asarray(value, float).item())
    except (TypeError, ValueError):
        return np.nan
