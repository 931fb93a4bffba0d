"""Compare stored runs with recomputed ones: first bit for bit, then within tolerances."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reachstudy.answers.results import Results
from reachstudy.engine.outcome import FAILED
from reachstudy.mixing import mix
from reachstudy.store.schema import Tables, as_rows, has_status
from reachstudy.text import counted

# In the order in which a cycle comes to them, so the first that differs is nearest the cause.
_TRACE_FIELDS = [
    *("alpha", "multipliers", "lambda0", "x", "objective"),
    *("constraints", "violation", "steps", "evaluations"),
]
_RUN_FIELDS = [
    *("status", "x", "objective", "violation"),
    *("cycles", "steps", "evaluations", "alpha_max"),
]

# The tolerances of docs/nightly.md.
_SHARE_SHIFT = 0.02
_COST_SHIFT = 0.05
_STANDARD_ERRORS = 3


def _words(column: pa.ChunkedArray) -> np.ndarray:
    """A word for each row that is equal only for equal bits, all NaNs counting as one value."""
    array = column.combine_chunks()
    if pa.types.is_dictionary(array.type) or pa.types.is_string(array.type):
        return np.array(array.to_pylist())
    if pa.types.is_list(array.type):
        offsets = array.offsets.to_numpy() - array.offsets[0].as_py()
        places = np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
        values = mix(mix(_words(pa.chunked_array([array.flatten()]))) + places.astype(np.uint64))
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(values)])
        return sums[offsets[1:]] - sums[offsets[:-1]]
    values = array.to_numpy(zero_copy_only=False).astype(float)
    return np.where(np.isnan(values), np.nan, values).view(np.uint64)


def _trace_rows(tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """For each row of the traces, its run's row, and a key of run and cycle.

    Runs are matched by row, not by id: an edited model gives other ids.
    """
    run = pc.index_in(tables["traces"]["run_id"], tables["runs"]["run_id"]).to_numpy()
    return run, run.astype(np.int64) << 32 | tables["traces"]["cycle"].to_numpy()


def differing_runs(old: Tables, new: Tables) -> np.ndarray:
    differs = np.zeros(len(old["runs"]), bool)
    for name in _RUN_FIELDS:
        differs |= _words(old["runs"][name]) != _words(new["runs"][name])
    (old_run, old_keys), (new_run, new_keys) = _trace_rows(old), _trace_rows(new)
    _, old_rows, new_rows = np.intersect1d(old_keys, new_keys, return_indices=True)
    differs[np.delete(old_run, old_rows)] = differs[np.delete(new_run, new_rows)] = True
    for name in _TRACE_FIELDS:
        unequal = _words(old["traces"][name])[old_rows] != _words(new["traces"][name])[new_rows]
        differs[old_run[old_rows[unequal]]] = True
    return differs


def one_run(tables: Tables, row: int) -> Tables:
    run = tables["runs"].take([row])
    traces = tables["traces"].filter(pc.field("run_id") == run["run_id"][0])
    return {"runs": run, "traces": traces.sort_by("cycle")}


def first_difference(old: Tables, new: Tables) -> dict[str, Any]:
    """Where one run first departs from its baseline. `cycle` is None for a field of the run."""
    (old_run,), (new_run,) = old["runs"].to_pylist(), new["runs"].to_pylist()
    cycles = zip(old["traces"].to_pylist(), new["traces"].to_pylist(), strict=False)
    places = [(then["cycle"], name, then, now) for then, now in cycles for name in _TRACE_FIELDS]
    places += [(None, name, old_run, new_run) for name in _RUN_FIELDS]
    lengths = {"traces": len(old["traces"])}, {"traces": len(new["traces"])}
    places.append((None, "traces", *lengths))
    cycle, name, then, now = next(
        (p for p in places if repr(p[2][p[1]]) != repr(p[3][p[1]])), places[-1]
    )
    message = new_run["message"] if new_run["status"] in FAILED else ""
    found = {"cycle": cycle, "field": name, "stored": repr(then[name]), "now": repr(now[name])}
    return {"run_id": old_run["run_id"], **found, "message": message}


@dataclass
class Tally:
    """The comparison so far for one problem, scheme and precision, in constant memory."""

    results: Results
    problem: str
    runs: int = 0
    differing: int = 0
    sums: Counter[str] = field(default_factory=Counter)

    def add(self, old: Tables, new: Tables, differs: np.ndarray) -> None:
        self.runs += len(differs)
        self.differing += int(differs.sum())
        if not differs.any():
            return
        then, now = self._outcomes(old["runs"]), self._outcomes(new["runs"])
        judge = self.results.judge(self.problem)
        with np.errstate(invalid="ignore"):
            shift = as_rows(new["runs"]["x"]) - as_rows(old["runs"]["x"])
        ends = (self.results.ends(self.problem, tables["runs"]) for tables in (old, new))
        moved = differs & judge.moved(next(ends), next(ends), shift.T)
        self.sums.update(moved=moved.sum(), failed=(then["failed"] != now["failed"]).sum())
        for name in ("converged", "solved", "evaluations", "cycles"):
            change = now[name] - then[name]
            self.sums.update({name: change.sum(), f"{name} squared": (change * change).sum()})

    def _outcomes(self, runs: pa.Table) -> dict[str, np.ndarray]:
        solved = self.results.judge(self.problem).solved(self.results.ends(self.problem, runs))
        return {
            "failed": has_status(runs, FAILED),
            "converged": has_status(runs, ["converged"]) * 1.0,
            "solved": solved * 1.0,
            **{name: np.log(runs[name].to_numpy().clip(1)) for name in ("evaluations", "cycles")},
        }

    def _shift(self, name: str, tolerance: float) -> float:
        """The mean paired change, or 0 if it is within the tolerance or could be chance."""
        mean = self.sums[name] / self.runs
        variance = max(0, self.sums[f"{name} squared"] / self.runs - mean * mean)
        chance = _STANDARD_ERRORS * np.sqrt(variance / max(1, self.runs - 1))
        return mean if abs(mean) > max(tolerance, chance) else 0.0

    def drift(self) -> list[str]:
        """The tolerances that are exceeded, in words."""
        reasons = []
        if failed := self.sums["failed"]:
            reasons.append(f"{counted(failed, 'run')} began or ceased to fail")
        if moved := self.sums["moved"]:
            reasons.append(f"{counted(moved, 'run')} moved to another point or objective")
        for name in ("converged", "solved"):
            if shift := self._shift(name, _SHARE_SHIFT):
                reasons.append(f"the {name} share moved by {100 * shift:+.1f} points")
        for name in ("evaluations", "cycles"):
            if shift := self._shift(name, np.log1p(_COST_SHIFT)):
                reasons.append(f"{name} changed by {np.expm1(shift):+.0%}")
        return reasons
