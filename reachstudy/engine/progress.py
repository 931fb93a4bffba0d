"""What a run held on its way, thinned so that a count of evaluations stays right within 20%."""

from typing import Any

import numpy as np

from reachstudy.engine.outcome import Columns, violations
from reachstudy.engine.state import Held

# A search's first point that counts as solved lies between two records, which are at most this
# ratio apart unless no point lies between them. Their geometric mean is then within 18.4%.
SPACING = 1.4
EXACT_UP_TO = 10  # evaluations; records are so dense there that none is missed
_WINDOW = 1.2  # a solver's best point of each such stretch is recorded with its own count
_GAIN = 0.9  # if it is this much nearer to the end than the last one
_KEPT_BITS = {"progress_objective": 15, "progress_violations": 5}  # finer than a verdict needs


def is_due(made: Any, recorded: Any, variables: int) -> Any:
    """Whether to record now, since the next sweep could end too long after the last record."""
    return made + (2 * variables + 1) > SPACING * (recorded + 1)


def progress_columns(held: Held, end: np.ndarray, sign: float, equalities: int) -> Columns:
    """For a cycle's rows of the traces. The objective is relative to that at the cycle's `end`."""
    values = held.rows[:, 1:].T
    base = np.nan_to_num(end, nan=0, posinf=0, neginf=0).repeat(held.counts)
    columns = {
        "progress_objective": sign * (values[0] - base),
        "progress_violations": violations(values, equalities).T.ravel(),
    }
    for name, bits in _KEPT_BITS.items():  # rounded, so that they compress
        words, dropped = columns[name].astype(np.float32).view(np.uint32), 23 - bits
        words += 1 << dropped - 1
        words &= 2**32 - 2**dropped
        columns[name] = words.view(np.float32)
    return columns | {"progress": held.counts, "progress_evaluations": held.rows[:, 0]}


def thinned(made: list[int], values: np.ndarray, end: np.ndarray, equalities: int) -> np.ndarray:
    """Rows of `Held` from all that a solver evaluated, which has a column for each point.

    The sizes that judge them are not known yet, so the run's own ranges stand in.
    """
    errors = np.concatenate([values[:1], violations(values, equalities)])
    errors[:, ~np.isfinite(values).all(axis=0)] = np.nan
    last = violations(end, equalities)
    sizes = np.fmax.reduce(abs(values - end), axis=1, keepdims=True)
    is_as_feasible = (errors[1:] <= np.maximum(last, 1e-6 * sizes[1:])).all(axis=0)
    errors[0] = abs(errors[0] - np.fmax.reduce(errors[0, is_as_feasible], initial=end[0, 0]))
    distances = (errors / np.where(sizes > 0, sizes, 1)).max(axis=0).tolist()
    kept, window_end, to_beat = [], 0.0, np.inf
    for index, distance in enumerate(distances):
        if distance < to_beat:
            if made[index] > window_end:
                kept.append(index)
                window_end = _WINDOW * made[index]
            kept[-1], to_beat = index, _GAIN * distance
    return np.column_stack([np.take(made, kept), values.T[kept]])
