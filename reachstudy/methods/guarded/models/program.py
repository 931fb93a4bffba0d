"""The problem as the method sees it: counted values, and a model at each iterate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from reachstudy.engine.cycles import Runs
from reachstudy.engine.merit import FULL_PRECISION, rounded
from reachstudy.engine.state import Evaluator
from reachstudy.methods.guarded.models.cliffs import Cliffs
from reachstudy.methods.guarded.sqp.taped import Tapes
from reachstudy.methods.guarded.state import Account, Model, Pattern, State
from reachstudy.methods.guarded.tunables import LEAST_SIZE


class Program(ABC):
    pattern: Pattern
    cliffs: Cliffs
    owners: np.ndarray  # for each of its constraints, the problem's own
    reported: int  # where the problem's own values begin, in a row of values
    defined: Sequence[int] = ()  # variables that follow from the others, and end a row of values
    residuals = slice(0)  # in a row of values, if a sum of squares gives them
    has_factor = False
    has_hinges = False  # it is known to have pieces, which may truly be flat
    may_crease = True  # in a corner of the box, with no sign in its derivatives
    is_exact = False
    tapes = Tapes()

    def __init__(self, runs: Runs, evaluator: Evaluator) -> None:
        self.runs, self.evaluator = runs, evaluator
        self.budget = np.array(runs.settings["max_evaluations"], int)
        self.spent = np.zeros(len(self.budget), int)
        self.is_exhausted = np.zeros(len(self.budget), bool)
        self.account = Account(self.spent, self.budget, self.is_exhausted)
        self.is_kinked = np.zeros(len(self.budget), bool)
        self.is_distorted = runs.precision < FULL_PRECISION

    @property
    def functions(self) -> int:
        return 1 + len(self.owners)

    @property
    def firsts(self) -> np.ndarray:
        """For each of the problem's constraints, the first of its own."""
        return np.unique(self.owners, return_index=True)[1]

    def charge(self, runs: np.ndarray, evaluations: int) -> np.ndarray | slice:
        """Picks out the runs that could afford it. One may come repeatedly."""
        np.add.at(self.spent, runs, evaluations)
        can = (self.spent[runs] <= self.budget[runs]) & (not self.evaluator.halted)
        if can.all():
            return slice(None)
        np.subtract.at(self.spent, runs[~can], evaluations)
        self.is_exhausted[runs[~can]] = True
        return can

    def values(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """A row for each point; NaN if it is over the budget, or beyond a cliff. x may have several
        for each run."""
        points, whose = _in_rows(x, runs)
        values = self.raw_values(points, whose)
        if not self.is_exact:
            self.cliffs.notice_spikes(points, values[:, 0], whose, self.raw_values)
        self.cliffs.hide(points, values, whose)
        return values.reshape(*x.shape[:-1], values.shape[1])

    def raw_values(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """The same on either side of a cliff."""
        points, whose = _in_rows(x, runs)
        can = self.charge(whose, 1)
        found = self.evaluate(points[can].T, whose[can])
        if self.is_distorted:
            own = slice(self.functions)
            found[own] = rounded(found[own], self.runs.precision)
        if isinstance(can, slice):
            return found.T.reshape(*x.shape[:-1], len(found))
        values = np.full((len(points), len(found)), np.nan)
        values[can] = found.T
        return values.reshape(*x.shape[:-1], len(found))

    @staticmethod
    def weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum over the last axis, for each run and each place on the axis between."""
        return row_sums(np.where(weights[:, None] == 0, 0.0, values * weights[:, None]))

    def lagrangians(self, s: State, runs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of several points for each run, with its iterate's multipliers."""
        multipliers = s.at.multipliers[runs, : self.functions - 1]
        return values[..., 0] - self.weighted(values[..., 1 : self.functions], multipliers)

    def has_a_floor(self, values: np.ndarray) -> np.ndarray:
        """Each point's objective is a sum of squares, and no weight has proved negative."""
        return self.has_factor & (values[:, 0] >= 0)

    def as_reported(self, values: np.ndarray) -> np.ndarray:
        """The rows f0, equalities and inequalities, with a column for each point."""
        rows = values[:, self.reported : self.reported + 1 + self.evaluator.constraints].T.copy()
        np.negative(rows[0], out=rows[0])
        return rows

    def points(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """As the problem itself has them."""
        x = x.copy()
        if self.defined:
            x[:, self.defined] = values[:, -len(self.defined) :]
        return x

    def new_model(self, n: int) -> Model:
        runs, side = len(self.budget), n * self.has_factor
        entries = np.zeros((runs, self.pattern.starts[-1] + self.functions))
        return Model(
            entries,
            np.zeros((runs, side, side)),
            np.zeros((runs, side)),
            np.zeros((runs, 0, 3 + n)),
        )

    @abstractmethod
    def evaluate(self, x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """Uncounted, with a column for each point."""

    @abstractmethod
    def slopes(
        self, s: State, x: np.ndarray, values: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Points at or beside these, their values, and the gradients of one smooth piece each."""

    def compile_if_due(self) -> None:  # noqa: B027
        """Its tapes."""

    def measure(self, s: State, model: Model, runs: np.ndarray) -> None:  # noqa: B027
        """The Hessian and the noise, if a model does not come with them."""

    def forget(self, s: State, runs: np.ndarray) -> None:  # noqa: B027
        """What was measured over sizes that have proved far too small: it was mostly noise."""

    def forget_all(self, s: State, runs: np.ndarray) -> None:  # noqa: B027
        """The same for sizes far too large, over which a function passes for noisy or kinked."""

    def take_for_noise(self, s: State, runs: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """A small jump, between these values. Says for which runs it is more than was known."""
        return np.zeros(len(runs), bool)

    def is_uneven(self, runs: np.ndarray) -> np.ndarray:
        """It has met a kink or a narrow feature, as which a jump would pass."""
        return np.asarray(self.is_kinked[runs])

    def is_puzzled(self, s: State, runs: np.ndarray) -> np.ndarray:
        """Its last measurement has met more than parabolas."""
        return np.zeros(len(runs), bool)

    def look_for_kinks(self, s: State, runs: np.ndarray) -> None:  # noqa: B027
        """For runs whose trial points were rejected. It may set `is_kinked`."""

    def meet_kinks(self, s: State, runs: np.ndarray) -> None:
        """A size must not follow its variable to a kink at 0."""
        s.least_sizes[runs], self.is_kinked[runs] = LEAST_SIZE * s.sizes[runs], True

    def look_for_errors(self, s: State, model: Model, runs: np.ndarray) -> np.ndarray:
        """For runs that have stalled. Says where it has found, and allowed for, a slope's error."""
        return np.zeros(len(runs), bool)


def _in_rows(x: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points, and the run of each."""
    return x.reshape(-1, x.shape[-1]), runs.repeat(x.shape[1]) if x.ndim > 2 else runs


def row_sums(array: np.ndarray) -> np.ndarray:
    """Over the last axis, in order. NumPy's own order depends on the array's layout."""
    return array.cumsum(axis=-1)[..., -1] if array.shape[-1] else array.sum(axis=-1)
