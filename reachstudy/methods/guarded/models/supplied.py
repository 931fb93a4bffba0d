"""A function that comes with its gradients, as `minimize` may be given them."""

import numpy as np

from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.differences import Differences
from reachstudy.methods.guarded.scatter import inside
from reachstudy.methods.guarded.state import Model, State


class Supplied(Differences):
    def _jacobians(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        found = np.empty((*x.shape, self.functions))
        for row, run in enumerate(runs.tolist()):
            exact = self.evaluator.derivatives(run, has_hessian=False)
            assert exact
            found[row] = exact.matrix(x[row], np.ones(self.functions)).T
        return np.tile(found, 1 + self.is_distorted)

    def jacobians_beside(
        self, s: State, x: np.ndarray, values: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        if np.isfinite(jacobians := self._jacobians(x, runs)).all():
            return x, values, jacobians
        return super().jacobians_beside(s, x, values, runs)

    def measure(self, s: State, model: Model, runs: np.ndarray, is_first: bool = False) -> None:
        """The Hessian, by forward differences of the gradients."""
        x, weights = s.at.x[runs], self.weights(s, runs)
        self._update(s, runs, *self.jacobians_beside(s, x, s.at.values[runs], runs))
        here, rows = self.weighted(self.jacobians[runs], weights), []
        for k, axis in enumerate(np.eye(x.shape[1])):
            beside = inside(s, runs, x, axis * s.sizes[runs] * tunables.WIDTH**2)
            change = self.weighted(self._jacobians(beside, runs), weights) - here
            rows.append(change / (beside - x)[:, k, None])
        found = np.nan_to_num(np.stack(rows, axis=1), posinf=0, neginf=0)
        self.hessians[runs] = (found + found.swapaxes(1, 2)) / 2
        self._fill(s, model, runs, np.ones(len(runs), bool))
        if not is_first:
            self._trust_again(s, runs)
