"""What an examined point is called, and the remark that goes with that."""

import numpy as np

from reachstudy.answers import remarks
from reachstudy.answers.arrays import finite
from reachstudy.answers.flatness import NOT_ZERO, Flatness, flatness, objective_size
from reachstudy.answers.model import Model
from reachstudy.answers.point import Point
from reachstudy.answers.record import (
    INFEASIBLE,
    NOISY,
    NOT_UNIQUE,
    STRICT,
    UNBOUNDED,
    UNVERIFIED,
    Answers,
    Sources,
)
from reachstudy.answers.rule import SOLVED_TOLERANCE
from reachstudy.answers.runaways import has_run_off
from reachstudy.answers.subject import Solved
from reachstudy.answers.valleys import has_left_along_a_valley
from reachstudy.engine.outcome import MESSAGES, RUNAWAY_OBJECTIVE, Status
from reachstudy.methods.guarded import messages
from reachstudy.methods.guarded.tunables import CANCELLED, CLEARLY, EPSILON

DEGENERATE = "the constraints are degenerate there, and refining it lost them"
_BEATEN = "each refinement has a better point beside it"


def noisy_functions(point: Point, size: np.ndarray) -> np.ndarray:
    """Whether each one's noise is beyond its rounding, and enough to blur what solved means."""
    stakes = np.maximum(
        point.terms.max(axis=1), finite(np.fmin(*abs(point.probed[..., 0]))).max(axis=1)
    )
    scales = np.column_stack([np.where(size > 0, size, 4 * stakes), point.scales[:, : point.m]])
    terms = abs(point.values) + abs(point.gradients * point.x[:, None]).sum(axis=2)
    is_noisy = point.noise > np.maximum(SOLVED_TOLERANCE / 4 * scales, CLEARLY * EPSILON * terms)
    is_noisy[:, 1:] &= point.binds[:, : point.m] & (scales[:, 1:] > 0)
    return is_noisy & isinstance(point.subject, Model)


def is_rough(point: Point, ranges: np.ndarray) -> np.ndarray:
    """Too noisy to be probed. The same test gives the verdict, or a ridge might pass unprobed."""
    none = np.zeros(len(point.x), bool)
    if not isinstance(point.subject, Model):
        return none
    size = objective_size(point, flatness(point, ranges, none))
    return np.asarray(noisy_functions(point, size).any(axis=1))


def classify(
    answers: Answers, point: Point, solved: Solved, flat: Flatness, sources: Sources
) -> None:
    """A later verdict overrules an earlier one."""
    subject, problem, is_loose = point.subject, point.subject.problem, flat.is_loose.any(axis=1)

    def verdict(marks: np.ndarray, optimality: str) -> np.ndarray:
        answers.optimality[marks], answers.remarks[marks] = optimality, ""
        return np.flatnonzero(marks)

    for case in np.flatnonzero(answers.optimality == UNVERIFIED):
        reason = solved.messages[case] or MESSAGES[solved.status[case]]
        reason = reason or _BEATEN * bool(np.isfinite(flat.better[case]).all())
        answers.remark(case, remarks.not_verified(reason))
    directions: dict[int, list[np.ndarray]] = {}
    for whose, direction in flat.directions:
        directions.setdefault(whose, []).append(direction)
    for case in verdict(is_loose & (answers.optimality == STRICT), NOT_UNIQUE):
        own = flat.is_loose[case], np.array(directions[case])
        answers.remark(case, remarks.undetermined(point, case, *own))

    growth = finite(abs(point.x) / np.where(sources.x0 == 0, sources.guesses, abs(sources.x0)))
    has_grown = growth >= np.sqrt(growth.max(axis=1, keepdims=True))
    has_left = has_run_off(point, flat.is_loose)
    has_grown |= growth == growth.max(axis=1, keepdims=True)
    is_level = (solved.messages == messages.RUNS_OFF) | has_left.any(axis=1)
    costs = np.where((answers.optimality == STRICT)[:, None], flat.costs, 0)
    along = has_left_along_a_valley(point, costs, ~is_level, growth.argmax(axis=1))
    has_left, is_in_a_valley = has_left | along, along.any(axis=1)
    tends = is_level | is_in_a_valley | (solved.messages == messages.SLOWS)
    tends |= sources.ran_off & (answers.optimality != STRICT)
    is_singular = (solved.messages == messages.SINGULAR) | sources.is_singular
    is_endless = (solved.status == Status.DIVERGED) | is_singular
    is_endless |= sources.ran_off & (point.values[:, 0] < -RUNAWAY_OBJECTIVE)
    is_endless |= sources.has_diverged & (solved.messages == messages.STALLED)  # in the rounding
    is_too_large = is_endless & ~is_singular & ~np.isinf(point.outward_bounds).any(axis=1)
    for case in verdict(is_too_large, UNVERIFIED):
        answers.remark(case, remarks.too_large(point, case))
    for case in verdict((tends | is_endless) & ~is_too_large, UNBOUNDED):
        marks = has_left[case] if has_left[case].any() else has_grown[case]
        if is_singular[case]:
            answers.remark(case, remarks.singular(point, case))
        elif is_endless[case]:
            answers.remark(case, remarks.endless(point, marks))
        else:
            answers.remark(case, remarks.runs_off(point, case, marks, is_level[case]))

    names, is_noisy = problem.limit_names(point.m), noisy_functions(point, answers.size)
    for case in verdict(is_noisy.any(axis=1) & ~is_endless & ~is_in_a_valley, NOISY):
        answers.remark(case, remarks.noisy(point, case, is_noisy[case], names))

    is_stuck = solved.messages == messages.INFEASIBLE
    is_infeasible = ~point.holds(point.values, subject.everyone, SOLVED_TOLERANCE)
    is_infeasible |= is_stuck & ~point.holds(point.values, subject.everyone, 2.0**-40)
    is_infeasible &= np.isfinite(point.values).all(axis=1) & ~is_endless
    is_infeasible &= solved.messages != DEGENERATE
    if len(cases := verdict(is_infeasible, INFEASIBLE)):
        answers.remarks[cases] = remarks.conflicts(point, cases, names)
    is_void = is_infeasible | (is_endless & ~is_too_large)
    answers.objective = np.where(is_void, np.nan, -problem.sign * point.values[:, 0] + 0.0)

    walls, is_slanted = subject.cliffs()
    is_at_a_jump = walls.any(axis=(0, 2)) | is_slanted
    for row in np.flatnonzero(is_at_a_jump & ~is_void).tolist():
        answers.remark(row, remarks.jumps(point, row, walls[:, row], is_slanted[row]))
    share = point.share_of_the_kink
    is_steep = (share > CANCELLED) & (share <= NOT_ZERO) & ~is_at_a_jump
    answers.remark(np.flatnonzero(is_steep & answers.is_verified), remarks.STEEP_KINK)

    is_blind = _has_never_changed(point, sources) & ~is_infeasible
    answers.remark(verdict(is_blind, UNVERIFIED), remarks.NEVER_CHANGED)
    answers.size[is_blind] = -np.inf  # so that no run is solved
    answers.has_no_scale = point.is_guessed.all(axis=1) & (answers.optimality == STRICT)


def _has_never_changed(point: Point, sources: Sources) -> np.ndarray:
    """The objective: between the runs' ends, around the point, or since the start."""
    changes = point.probed[..., 0]
    found = sources.is_constant & ~point.gradients.any(axis=(1, 2))
    found &= ~finite(changes).any(axis=(0, 2)) & np.isfinite(changes).any(axis=(0, 2))
    if len(cases := np.flatnonzero(found)):
        change = point.subject.values(sources.x0[cases], cases)[:, 0] - point.values[cases, 0]
        found[cases] = ~(abs(change) > point.tie[cases])
    return found
