"""The cycle loop: search, judge, let the scheme steer, and drop the runs that ended."""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from reachstudy.engine.merit import Form, pack_parameters, rounded, slack_limits
from reachstudy.engine.outcome import (
    RUNNING,
    Columns,
    Outcome,
    Status,
    explained,
    ran_away,
    violation,
    violations,
)
from reachstudy.engine.progress import progress_columns
from reachstudy.engine.state import Evaluator, Found, Scheme, Searches, State
from reachstudy.problems.problem import Box

Shared = list[tuple[object, Found]]  # not a dict: comparing costs less than hashing
Watch = Callable[[np.ndarray, np.ndarray], bool]  # sees x and f0 at each iteration; True ends all
_SHARED_CYCLES = 2  # by then the schemes have parted ways


class Runs(NamedTuple):
    """The inputs of some runs, with a column or a value for each."""

    x0: np.ndarray
    box: Box
    settings: Columns
    precision: int
    sign: float  # what turns f0 into the user's objective
    watch: Watch | None = None


@np.errstate(all="ignore")  # overflow and NaN are outcomes here, reported by status
def run_cycles(
    runs: Runs, evaluator: Evaluator, scheme: Scheme, shared: Shared | None = None
) -> Outcome:
    """Make each run with a scheme.

    Schemes often begin alike. To make such cycles once, pass each call the same `shared`.
    """
    state, precision = _initial_state(runs, evaluator), runs.precision
    statuses = np.empty(len(state.run), np.int8)
    recorded = np.zeros(len(state.run), np.int64)
    rows, unmet = [], np.empty(state.C.shape)
    for cycle in count(1):
        state.cycle = cycle
        form = Form(scheme.power if cycle > 1 else 1, scheme.absolute, precision)
        found = _search(state, form, shared if cycle <= _SHARED_CYCLES else None)
        state.x, (merit, state.last_step, steps, evaluations), values, held = found
        state.evaluations = state.evaluations + evaluations.astype(np.int64)
        _observe(state, rounded(values, precision), form)
        status = _judge(state, merit)
        if runs.watch and runs.watch(state.x, values[0]):
            status[status == RUNNING] = Status.CYCLE_LIMIT
        rows.append(
            {
                "run": state.run,
                "x": state.x,
                "objective": runs.sign * values[0],
                "violation": violation(values, state.equalities),
                "constraints": state.C.copy(),
                "alpha": state.alpha.copy(),
                "multipliers": state.multipliers.copy(),
                "lambda0": state.lambda0.copy(),
                "steps": steps,
                "evaluations": state.evaluations - recorded,
                **progress_columns(held, values[0], runs.sign, state.equalities),
            }
        )
        statuses[state.run] = status
        ended = np.flatnonzero(status != RUNNING)
        unmet[:, state.run[ended]] = violations(state.values[:, ended], state.equalities)
        going_on = np.flatnonzero(status == RUNNING)
        if not len(going_on):
            break
        if len(going_on) < len(status):
            state.keep(going_on)
        recorded = state.evaluations
        scheme.update(state)
        _conform(state)
    failure = evaluator.failure.message if evaluator.failure else ""
    messages = {
        run: explained(statuses[run], failure, evaluator.undefined.get(run))
        for run in ([0] if failure else evaluator.undefined)
    }
    return Outcome.of_cycles(rows, statuses, unmet, messages)


def _initial_state(given: Runs, evaluator: Evaluator) -> State:
    x0, (lower, upper), settings, precision, *_ = given
    runs = x0.shape[1]
    zeros = np.zeros((evaluator.constraints, runs))
    return State(
        **{name: values.copy() for name, values in settings.items()},
        cycle=0,
        run=np.arange(runs),
        x0=x0,
        x=x0,
        C=zeros,
        slope=zeros,
        alpha=zeros + settings["alpha0"],
        multipliers=zeros.copy(),
        lambda0=np.full(runs, np.nan),
        evaluations=np.zeros(runs, np.int64),
        initial_step=settings["step"],
        equalities=evaluator.equalities,
        precision=precision,
        lower=lower,
        upper=upper,
        evaluator=evaluator,
    )


def _search(s: State, form: Form, shared: Shared | None) -> Found:
    budget = s.max_evaluations - s.evaluations
    parameters = pack_parameters(s.lambda0, s.multipliers, s.alpha, s.equalities)
    controls = np.stack([s.step, s.step_tolerance, budget, s.evaluations])
    searches = Searches(form, s.x, parameters, s.x[:0], controls, (s.lower, s.upper), s.run)
    if shared is None:
        return s.evaluator.search(searches)
    key = form, *(array.tobytes() for array in (*searches[1:5], s.run))
    known = next((found for earlier, found in shared if earlier == key), None)
    if known is None:
        shared.append((key, known := s.evaluator.search(searches)))
    return known._replace(x=known.x.copy())


def _observe(s: State, values: np.ndarray, form: Form) -> None:
    """Read a point of the reachability function, and its slope there, off a finished search."""
    s.previous_C, s.previous_slope = s.C, s.slope
    s.values, s.f0, s.C = values, values[0], values[1:].copy()
    rest = slice(s.equalities, None)
    s.C[rest] = np.minimum(s.C[rest], slack_limits(s.multipliers[rest], s.alpha[rest]))
    s.slope = 2 * s.alpha * s.C - s.multipliers
    if form.power > 1:
        gap = abs(s.f0 - s.lambda0)
        weight = gap if form.power == 2 else gap * gap
        # Where F0 is flat the search says nothing about the slope, so the last one stands.
        s.slope = np.where(weight > 0, s.slope / weight, s.previous_slope)


def _judge(s: State, merit: np.ndarray) -> np.ndarray:
    """Each run's status. A later line overrules an earlier one."""
    status = np.full(len(merit), RUNNING, np.int8)
    left = s.max_evaluations - s.evaluations
    cut_short = (s.last_step >= s.step_tolerance) & (left <= 2 * len(s.x))
    status[left <= 0] = Status.EVALUATION_LIMIT
    status[s.cycle >= s.max_cycles] = Status.CYCLE_LIMIT
    status[abs(s.C).max(axis=0, initial=0.0) < s.tolerance] = Status.CONVERGED  # the paper's rule
    status[cut_short] = Status.EVALUATION_LIMIT
    status[merit == -np.inf] = Status.DIVERGED
    status[ran_away(s.x, s.f0, s.x0, s.initial_step, s.precision)] = Status.DIVERGED
    status[~np.isfinite(s.values).all(axis=0)] = Status.UNDEFINED
    if s.evaluator.failure:
        status[:] = s.evaluator.failure.status
    return status


def _conform(s: State) -> None:
    """Give what a scheme has set its full shape, so that it may assign a plain number."""
    shapes = {"x": s.x0, "alpha": s.C, "multipliers": s.C, "lambda0": s.f0, "step": s.f0}
    for name, like in shapes.items():
        if np.shape(getattr(s, name)) != like.shape:
            setattr(s, name, np.broadcast_to(getattr(s, name), like.shape).astype(float))
