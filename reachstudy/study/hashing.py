"""The ids of runs and starts. Stored results depend on these functions never changing."""

import hashlib
from typing import Any

import numpy as np

from reachstudy.methods.batch import Batch
from reachstudy.methods.registry import Method
from reachstudy.mixing import absorb, mix


def digest(content: Any) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]


def _as_id(words: np.ndarray) -> np.ndarray:
    return (words >> np.uint64(1)).view(np.int64)


def case_ids(parameters: np.ndarray) -> np.ndarray:
    """0 for a problem that has no parameters."""
    return _as_id(absorb(np.zeros(parameters.shape[1], np.uint64), parameters))


def is_traced(start_ids: np.ndarray, share: float) -> np.ndarray:
    """By start, so that pairs stay whole; and a larger share takes in a smaller one's."""
    return mix(start_ids.view(np.uint64)) <= share * 2.0**64


class Ids:
    """The ids of a batch's starts, and of its runs under any method."""

    def __init__(self, batch: Batch) -> None:
        starts = absorb(np.zeros(len(batch), np.uint64), batch.x0)
        self.starts = _as_id(starts)
        settings = (batch.settings[name] for name in sorted(batch.settings) if name != "noise")
        self._inputs = absorb(absorb(starts, settings), batch.parameters)
        if (noise := batch.settings["noise"]).any():
            self._inputs = np.where(noise > 0, absorb(mix(self._inputs), [noise]), self._inputs)
        self._problem = batch.problem
        self.cases = case_ids(batch.parameters)
        self._shared = batch.problem.content, batch.problem.twin, batch.precision

    def runs(self, method: Method) -> np.ndarray:
        key = int(digest((self._shared, method.identity(self._problem))), 16)
        return _as_id(mix(self._inputs ^ np.uint64(key)))
