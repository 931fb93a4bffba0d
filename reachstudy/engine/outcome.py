"""How runs end, and the rule that judges them."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

Columns = dict[str, np.ndarray]
RUNNING = -1
RUNAWAY_OBJECTIVE = 1e30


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
    """A batch's results as columns, with a row for each run and for each cycle of a run."""

    runs: Columns
    traces: Columns
    messages: dict[int, str] = field(default_factory=dict)  # by run, in place of its status's

    def __len__(self) -> int:
        return len(self.runs["status"])

    @classmethod
    def of_failure(cls, x0: np.ndarray, failure: Failure) -> "Outcome":
        """One run that left nothing but the way it failed."""
        runs = dict.fromkeys(("objective", "violation", "alpha_max"), np.array([np.nan]))
        runs |= dict.fromkeys(("cycles", "steps", "evaluations"), np.array([0]))
        runs["violations"] = np.empty((1, 0))
        runs |= {"x": x0.T, "status": np.array([failure.status])}
        return cls(runs, {}, {0: failure.message})

    @classmethod
    def of_cycles(
        cls, rows: list[Columns], status: np.ndarray, unmet: np.ndarray, messages: dict[int, str]
    ) -> "Outcome":
        """Join rows that came cycle after cycle, each with the `run` numbers it belongs to.

        The rows are emptied on the way, so that the traces are not in memory twice.
        """
        cycles = np.repeat(np.arange(1, len(rows) + 1), [len(row["run"]) for row in rows])
        traces = {name: _join([row.pop(name) for row in rows]) for name in list(rows[0])}
        return cls.of_traces(traces | {"cycle": cycles}, status, unmet, messages)

    @classmethod
    def of_traces(
        cls, traces: Columns, status: np.ndarray, unmet: np.ndarray, messages: dict[int, str]
    ) -> "Outcome":
        """`unmet` is each run's `violations` at its end, as rounding let it see them."""
        run = traces["run"]
        last = np.zeros(len(status), np.intp)
        last[run] = np.arange(len(run))  # of a repeated index, the last value stays
        runs = {name: traces[name].take(last, axis=0) for name in ("x", "objective", "violation")}
        runs |= {name: np.bincount(run, traces[name]) for name in ("steps", "evaluations")}
        alpha_max = np.full(len(status), 0.0 if traces["alpha"].size else np.nan)
        for alpha in traces["alpha"].T:
            np.maximum.at(alpha_max, run, alpha)
        runs |= {"cycles": traces["cycle"].take(last), "alpha_max": alpha_max, "status": status}
        runs["violations"] = np.minimum(unmet.T, runs["violation"][:, None])
        return cls(runs, traces, messages)

    @property
    def shape(self) -> tuple[object, ...]:
        """Outcomes with the same one can be joined."""
        return self.runs["violations"].shape[1], bool(self.traces)

    @classmethod
    def joined(cls, pieces: list["Outcome"]) -> "Outcome":
        first, offsets = pieces[0], np.cumsum([0, *map(len, pieces)])[:-1].tolist()
        runs = {name: np.concatenate([one.runs[name] for one in pieces]) for name in first.runs}
        traces = {name: np.concatenate([p.traces[name] for p in pieces]) for name in first.traces}
        if traces:
            traces["run"] += np.repeat(offsets, [len(piece.traces["run"]) for piece in pieces])
        placed = zip(offsets, pieces, strict=True)
        return cls(runs, traces, {k + run: m for k, p in placed for run, m in p.messages.items()})

    def in_order(self, numbers: np.ndarray) -> "Outcome":
        """`numbers` has each run's place."""
        order = numbers.argsort()
        traces = self.traces and self.traces | {"run": numbers[self.traces["run"]]}
        messages = {int(numbers[run]): text for run, text in self.messages.items()}
        return Outcome({name: rows[order] for name, rows in self.runs.items()}, traces, messages)

    def traced(self, is_kept: np.ndarray) -> "Outcome":
        """With the traces of these runs alone."""
        if is_kept.all() or not self.traces:
            return self
        rows, counts = is_kept[self.traces["run"]], self.traces["progress"]
        points, traces = np.flatnonzero(rows.repeat(counts)), {}
        for name, column in self.traces.items():
            if name.startswith("progress_"):
                traces[name] = column.reshape(max(1, counts.sum()), -1)[points].ravel()
            else:
                traces[name] = column[rows]
        return Outcome(self.runs, traces, self.messages)


def _join(pieces: list[np.ndarray]) -> np.ndarray:
    """End to end, turning (components, runs) into the (rows, components) that Arrow stores."""
    if pieces[0].ndim == 1:
        return np.concatenate(pieces)
    joined = np.empty((sum(piece.shape[1] for piece in pieces), len(pieces[0])))
    for k, component in enumerate(joined.T):
        np.concatenate([piece[k] for piece in pieces], out=component)
    return joined


def violations(values: np.ndarray, equalities: int) -> np.ndarray:
    """Each constraint's violation, from the rows f0, equalities, inequalities."""
    unmet = np.maximum(0.0 - values[1 + equalities :], 0.0)
    return np.concatenate([abs(values[1 : 1 + equalities]), unmet])


def violation(values: np.ndarray, equalities: int) -> np.ndarray:
    return violations(values, equalities).max(axis=0, initial=0.0)


def explained(status: int, message: str, undefined: str | None) -> str:
    return "; ".join(filter(None, [message or MESSAGES[Status(status)], undefined]))


def ran_away(
    x: np.ndarray, f0: np.ndarray, x0: np.ndarray, step: np.ndarray | float, precision: int
) -> np.ndarray:
    """Where a search stopped only because its numbers ran out, which must not count as converged.

    Either f0 is huge, or x left its start behind and is so large that rounding hides a step.
    """
    size = abs(x)
    coarse = 2.0 ** (precision - 2)
    if size.max() <= np.min(step) * coarse:  # the usual case, at less cost
        return f0 > RUNAWAY_OBJECTIVE
    unresolved = (size > step * coarse) & (size > 10 * np.maximum(abs(x0), 1))
    return (f0 > RUNAWAY_OBJECTIVE) | unresolved.any(axis=0)
