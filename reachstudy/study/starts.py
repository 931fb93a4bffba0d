"""Start designs. Each gives its i-th point by arithmetic, so none needs to be held as a list."""

from dataclasses import dataclass

import numpy as np

from reachstudy.study.hashing import mix
from reachstudy.study.sobol import sobol_points


@dataclass(frozen=True, eq=False)
class Listed:
    columns: np.ndarray  # (variables, starts)

    @property
    def count(self) -> int:
        return self.columns.shape[1]

    def points(self, indices: np.ndarray) -> np.ndarray:
        return self.columns.take(indices, axis=1)


@dataclass(frozen=True, eq=False)
class Spread:
    """Points over a box. A longer Sobol or random design begins with the shorter one."""

    kind: str
    count: int
    lower: np.ndarray
    upper: np.ndarray
    seed: int = 0
    levels: tuple[int, ...] = ()  # of a grid

    def points(self, indices: np.ndarray) -> np.ndarray:
        unit = getattr(self, f"_{self.kind}")(indices)
        lower, upper = self.lower[:, None], self.upper[:, None]
        return np.where(unit < 1, np.minimum(lower + (upper - lower) * unit, upper), upper)

    def _grid(self, indices: np.ndarray) -> np.ndarray:
        rows = []
        for levels in self.levels:
            indices, level = np.divmod(indices, levels)
            rows.append(level / (levels - 1) if levels > 1 else level + 0.5)
        return np.array(rows)

    def _random(self, indices: np.ndarray) -> np.ndarray:
        streams = mix(
            mix(np.array([self.seed], np.uint64)) + np.arange(len(self.lower), dtype="u8")
        )
        return (mix(streams[:, None] ^ mix(indices.astype(np.uint64))) >> np.uint64(11)) * 2.0**-53

    def _sobol(self, indices: np.ndarray) -> np.ndarray:
        return sobol_points(len(self.lower), self.seed, indices)


Starts = Listed | Spread
