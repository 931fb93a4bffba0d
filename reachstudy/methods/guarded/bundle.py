"""Several quadratics for each function, of which the lowest stands for it: a model with kinks."""

from copy import copy

import numpy as np

from reachstudy.methods.guarded import planning
from reachstudy.methods.guarded.model import Model, moved
from reachstudy.methods.guarded.peak import Rows, find_peak
from reachstudy.methods.guarded.state import Guarded

_WIDEST_EPIGRAPH = 1e6  # of the objective's scale: no region reaches so far


class Bundle:
    """Each is expanded around the anchor. An equality counts as two functions, c and -c."""

    def __init__(self, s: Guarded, model: Model, centre: np.ndarray) -> None:
        self.model, self.centre, self.size = model, centre, model.size
        self.functions, self.equalities = len(model.values), s.equalities
        self.scales, self.hessians = abs(self.both_ways(s.scales)), model.hessians
        change, self.gradients = moved(
            model.gradients, self.hessians, (s.anchor - centre) / self.size
        )
        self.values = np.fmax(model.values + change, s.anchor_values)
        self.lift = self.values[0] - model.values[0] - change[0]  # to meet f0 at the anchor
        self.values[1 : 1 + s.equalities] = s.anchor_values[1 : 1 + s.equalities]
        self.owners = np.arange(self.functions)

    def of(self, chosen: np.ndarray) -> "Bundle":
        part = copy(self)
        for name in ("centre", "size", "scales", "values", "gradients", "hessians", "lift"):
            setattr(part, name, getattr(self, name).compress(chosen, axis=-1))
        part.model = self.model.of(chosen)
        return part

    def both_ways(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, -rows[1 : 1 + self.equalities]])

    def add(
        self, s: Guarded, point: np.ndarray, piece: tuple[np.ndarray, ...], wanted: np.ndarray
    ) -> None:
        """`piece` has the values, gradients and Hessians at the point."""
        values, slopes, hessians = map(self.both_ways, piece)
        change, gradients = moved(slopes, hessians, (s.anchor - point) / self.size)
        # Where the function is not concave a piece could cut the anchor off, so it is reflected.
        actual = self.both_ways(s.anchor_values)
        levels, used = actual + abs(values + change - actual), np.flatnonzero(wanted.any(axis=1))
        self.values = np.concatenate([self.values, np.where(wanted, levels, np.inf)[used]])
        self.gradients = np.concatenate(
            [self.gradients, np.where(wanted[:, None], gradients, 0)[used]]
        )
        self.hessians = np.concatenate(
            [self.hessians, np.where(wanted[:, None, None], hessians, 0)[used]]
        )
        self.owners = np.concatenate([self.owners, used])

    def lowest_slopes(self, s: Guarded, point: np.ndarray) -> np.ndarray:
        """For each function, the gradient of the piece that stands for it at a point."""
        change, gradients = moved(self.gradients, self.hessians, (point - s.anchor) / self.size)
        lowest, slopes = (
            (self.values + change)[: self.functions],
            gradients[: self.functions].copy(),
        )
        for row, owner in enumerate(self.owners):
            if owner < self.functions:
                is_lower = self.values[row] + change[row] < lowest[owner]
                lowest[owner, is_lower] = (self.values[row] + change[row])[is_lower]
                slopes[owner][:, is_lower] = gradients[row][:, is_lower]
        return slopes

    def aim(self, s: Guarded) -> tuple[np.ndarray, np.ndarray]:
        """Adopt the peak. Returns each function's value there, and whether it is settled.

        The objective becomes one more variable, which its pieces bound from above.
        """
        order = np.roll(np.arange(len(self.owners)), -1)  # the equalities must come first
        owners, (n, runs) = self.owners[order], s.anchor.shape
        is_objective = (owners == 0)[:, None]
        values = np.vstack([np.zeros(runs), self.values[order] - is_objective * s.anchor_values[0]])
        gradients = np.zeros((len(values), n + 1, runs))
        gradients[1:, :n], gradients[0, n] = self.gradients[order], s.scales[0]
        gradients[1:, n] = -1.0 * is_objective * s.scales[0]
        hessians = np.concatenate([np.zeros((1, n, n, runs)), self.hessians[order]])
        rows = Rows(values, gradients, hessians, self.scales[np.append(0, owners)], s.equalities)
        (low, high), limit = (
            planning.region(s, self.size, s.radius),
            np.full(runs, _WIDEST_EPIGRAPH),
        )
        guess = np.zeros((len(owners), runs))
        guess[-1] = 1  # the objective's first piece
        peak = find_peak(rows, np.vstack([low, -limit]), np.vstack([high, limit]), guess)

        reached, multipliers = np.full(self.scales.shape, np.inf), np.zeros(self.scales.shape)
        for owner, value, multiplier in zip(owners, peak.values[1:], peak.multipliers, strict=True):
            reached[owner] = np.minimum(reached[owner], value)
            multipliers[owner] += multiplier
        reached[0] += peak.values[0] + s.anchor_values[0]
        multipliers[1 : 1 + s.equalities] -= multipliers[self.functions :]
        reached, multipliers = reached[: self.functions], multipliers[1 : self.functions]
        planning.adopt(s, peak.move[:n] * self.size, reached, multipliers)
        return reached, peak.is_settled
