"""How runs end, and the rule that judges them."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

Columns = dict[str, np.ndarray]
RUNNING = -1
_RUNAWAY_OBJECTIVE = 1e30


class Status(IntEnum):
    CONVERGED = 0
    CYCLE_LIMIT = 1
    EVALUATION_LIMIT = 2
    DIVERGED = 3
    UNDEFINED = 4
    ERROR = 5
    CRASHED = 6
    TIMEOUT = 7


STATUSES = [status.name.lower() for status in Status]
FAILED = STATUSES[Status.ERROR :]  # the user's code, not the search, ended the run
ENDED_AT_A_POINT = STATUSES[: Status.DIVERGED]  # only these can be feasible or solved
MESSAGES = {
    Status.CONVERGED: "",
    Status.CYCLE_LIMIT: "the stop rule was not met within max_cycles",
    Status.EVALUATION_LIMIT: "max_evaluations was used up",
    Status.DIVERGED: "the point, the objective or a penalty grew without bound",
    Status.UNDEFINED: "the problem is not finite at the point or near it",
    Status.ERROR: "the code raised an exception",
    Status.CRASHED: "the process died",
    Status.TIMEOUT: "time_limit was reached",
}


class Failure(NamedTuple):
    status: Status
    message: str = ""


@dataclass
class Outcome:
    """A batch's results as columns, with a row for each run and each cycle, run after run."""

    runs: Columns
    traces: Columns
    message: str = ""  # in place of the status's own, for a batch of one

    @classmethod
    def of_failure(cls, x0: np.ndarray, failure: Failure) -> "Outcome":
        """One run that left nothing but the way it failed."""
        runs = dict.fromkeys(("objective", "violation", "alpha_max"), np.array([np.nan]))
        runs |= dict.fromkeys(("cycles", "steps", "evaluations"), np.array([0]))
        return cls(runs | {"x": x0.T, "status": np.array([failure.status])}, {}, failure.message)

    @classmethod
    def of_cycles(cls, rows: list[Columns], status: np.ndarray, message: str = "") -> "Outcome":
        """Gather rows that came cycle after cycle, each with the `run` numbers it belongs to."""
        cycles = np.bincount(np.concatenate([row["run"] for row in rows]))
        ends = np.cumsum(cycles)
        firsts = ends - cycles
        order = np.empty(ends[-1], np.intp)
        places = [firsts[row["run"]] + cycle for cycle, row in enumerate(rows)]
        order[np.concatenate(places)] = np.arange(len(order))
        traces = {
            name: _gather(np.concatenate([row[name] for row in rows], axis=-1), order)
            for name in rows[0]
            if name != "run"
        }
        traces["cycle"] = np.arange(1, len(order) + 1) - np.repeat(firsts, cycles)
        runs = {name: traces[name].take(ends - 1, 0) for name in ("x", "objective", "violation")}
        runs |= {name: np.add.reduceat(traces[name], firsts) for name in ("steps", "evaluations")}
        m = traces["alpha"].shape[1]
        runs["alpha_max"] = (
            np.fmax.reduceat(traces["alpha"].ravel(), firsts * m)
            if m
            else np.full(len(cycles), np.nan)
        )
        return cls(runs | {"cycles": cycles, "status": status}, traces, message)


def _gather(column: np.ndarray, order: np.ndarray) -> np.ndarray:
    if column.ndim == 1:
        return column.take(order)
    gathered = np.empty((len(order), len(column)))
    for k, component in enumerate(column):
        gathered[:, k] = component.take(order)
    return gathered


def violation(values: np.ndarray, equalities: int) -> np.ndarray:
    """The largest constraint violation, from the rows f0, equalities, inequalities."""
    shortfalls = np.concatenate([abs(values[1 : 1 + equalities]), 0.0 - values[1 + equalities :]])
    return shortfalls.max(axis=0, initial=0.0)


def ran_away(
    x: np.ndarray, f0: np.ndarray, x0: np.ndarray, step: np.ndarray | float, precision: int
) -> np.ndarray:
    """Where a search stopped only because its numbers ran out, which must not count as converged.

    Either f0 is huge, or x left its start behind and is so large that rounding hides a step.
    """
    size = abs(x)
    unresolved = size > step * 2.0 ** (precision - 2)
    if unresolved.any():
        unresolved &= size > 10 * np.maximum(abs(x0), 1)
    return (f0 > _RUNAWAY_OBJECTIVE) | unresolved.any(axis=0)
