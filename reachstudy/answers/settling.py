"""Which points are examined: each case's best run's, and then those that challenge the answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from reachstudy.answers.places import WIDE
from reachstudy.answers.record import NOISY, NOT_UNIQUE, STRICT, UNBOUNDED, Answers, Sources
from reachstudy.answers.rule import OTHER_PLACE, Ends, Judge, charge
from reachstudy.answers.stored import Runs, Stored
from reachstudy.text import named

Examine = Callable[[np.ndarray, Sources], Answers]  # from parameters, with a column for each case
_MOST_ROUNDS = 4
_FEW = 200  # cases
_CLEARLY = 0.1  # of the error that counts as solved
_TIED = 1e-3  # of it


def best_runs(stored: Stored, is_blank: bool) -> Answers:
    """Before any examination: the best run that is within its own `tolerance`.

    Formulas are always examined, so for them it `is_blank`.
    """

    def rank(runs: Runs, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
        tier = np.where(ends.at_a_point | runs.is_late, 1.0 - runs.is_within_tolerance, np.inf)
        return tier, np.where(tier == 0, -stored.sign * runs.objective, runs.violation)

    answers = Answers.blank(stored.cases, variables=stored.variables)
    answers.case_id = stored.census.ids
    if not is_blank:
        best = stored.firsts(rank)
        answers.run_id, answers.x, answers.violation = best.run_id, best.x, best.violation
        answers.objective = np.where(best.is_within_tolerance, best.objective, np.nan)
    counts = ", ".join(f"{count:,} {status}" for status, count in stored.statuses.items())
    answers.remarks[answers.run_id < 0] = (
        f"No run ended at a point, so there is no answer (all runs: {counts}). "
        "`reachstudy show` gives a run's message."
    )
    return answers


@dataclass
class Settling:
    """Of the cases that are wanted. The others keep what `answers` has."""

    stored: Stored
    examine: Examine
    answers: Answers
    is_wanted: np.ndarray

    def run(self) -> None:
        answers, stored = self.answers, self.stored
        self.tried: list[np.ndarray] = []
        self.guesses = np.zeros((stored.variables, stored.cases)).T  # of sizes, from the starts
        self.least, self.most = np.outer([np.inf, -np.inf], np.ones(stored.cases))  # objectives
        first = stored.firsts(self._likeliest)
        if len(cases := np.flatnonzero(first.run_id >= 0)):
            found = self._examined(first, cases)
            answers.put(cases[found.is_examined], found, found.is_examined)
            answers.remarks[cases], answers.calls[cases] = found.remarks, found.calls
        self.is_open = self.is_wanted & answers.is_examined & (answers.size > -np.inf)
        for _ in range(_MOST_ROUNDS):
            self.judge = Judge(answers, stored.sign, np.full(stored.cases, np.nan))
            if not self.is_open.any():
                break
            rivals = stored.firsts(self._challenging, answers.scales.shape[1])
            self.is_open = rivals.run_id >= 0
            if len(cases := np.flatnonzero(self.is_open)):
                self._weigh(cases, self._examined(rivals, cases))
        answers.runs[self.is_wanted] = stored.census.runs[self.is_wanted]

    def _likeliest(self, runs: Runs, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
        """On its way through the runs, it takes note of what they span."""
        for guesses, starts in zip(self.guesses.T, runs.x0.T, strict=True):
            np.maximum.at(guesses, ends.case, abs(starts))
        np.minimum.at(self.least, ends.case, np.fmin(runs.objective, np.inf))
        np.maximum.at(self.most, ends.case, np.fmax(runs.objective, -np.inf))
        has_point = ends.at_a_point | runs.is_late
        is_sound = has_point & (runs.is_converged | (runs.violation == 0))
        kinds = [is_sound & runs.is_converged & runs.is_guarded, is_sound, has_point]
        tier = np.select([*kinds, _has_run_off(runs)], [0, 1, 2, 3], np.inf)
        key = np.where(tier == 2, runs.violation, -self.stored.sign * runs.objective)
        return np.where(self.is_wanted[ends.case], tier, np.inf), key

    def _challenging(self, runs: Runs, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
        """A run that seems better; or one that is as good, at another place."""
        judge, answers, case = self.judge, self.answers, ends.case
        is_sure, feasible = runs.is_converged & runs.is_guarded, judge.feasible(ends)
        value = -judge.sign * runs.objective
        margin = judge.allowed[case] * np.where((answers.optimality == NOISY)[case], 1, _CLEARLY)
        bar = np.nan_to_num(-judge.sign * judge.found[case] - margin, nan=np.inf)
        is_lacking = np.isnan(judge.found[case])
        beats = (feasible & (value + charge(ends, answers) < bar)) | (is_sure & (value < bar))
        beats &= ~is_lacking | runs.is_within_tolerance
        beats &= runs.is_converged | ~is_lacking | (answers.optimality != UNBOUNDED)[case]
        escapes = _has_run_off(runs) & (answers.optimality != UNBOUNDED)[case]
        escapes &= runs.is_guarded | (value < bar)  # a singularity may be too slow to show
        distance = self._distance(case, runs.x, answers.x)
        ties = feasible & (abs(runs.objective - judge.found[case]) <= judge.allowed[case])
        ties &= (answers.optimality == STRICT)[case] & (distance > 1)
        kinds = [beats & is_sure, escapes & runs.is_guarded, beats, escapes, ties & is_sure, ties]
        tier = np.where(self.is_open[case], np.select(kinds, range(6), np.inf), np.inf)
        rows = np.flatnonzero(tier < np.inf)
        for points in self.tried:
            tier[rows[self._distance(case[rows], runs.x[rows], points) < 1 / WIDE]] = np.inf
        return tier, np.where(tier >= 4, -distance, value)

    def _distance(self, case: np.ndarray, x: np.ndarray, points: np.ndarray) -> np.ndarray:
        """In widths of a place."""
        columns = zip(x.T, points.T, self.answers.sizes.T, strict=True)
        gaps = (abs(own - centre[case]) / size[case] for own, centre, size in columns)
        return reduce(np.maximum, gaps) / (WIDE * OTHER_PLACE)

    def _examined(self, runs: Runs, cases: np.ndarray) -> Answers:
        self.tried.append(runs.x)
        guesses = np.where(self.guesses[cases] > 0, self.guesses[cases], 1.0)
        has_diverged = runs.is_diverged & runs.is_guarded
        ran_off = has_diverged | runs.is_running_off
        is_feasible = (runs.is_converged & runs.is_guarded) | runs.is_running_off
        is_feasible |= (runs.violation == 0) & ~runs.is_diverged
        sources = Sources(
            *(runs.x[cases], runs.x0[cases], guesses, ran_off[cases], has_diverged[cases]),
            runs.is_singular[cases],
            (self.least == self.most)[cases],
            is_feasible[cases],
            self.stored.cases <= _FEW,
        )
        found = self.examine(self.stored.values[:, cases], sources)
        found.case_id, found.run_id = self.answers.case_id[cases], runs.run_id[cases]
        return found

    @np.errstate(all="ignore")
    def _weigh(self, cases: np.ndarray, found: Answers) -> None:
        answers, judge, sign = self.answers, self.judge, self.judge.sign
        found.calls = answers.calls[cases] = answers.calls[cases] + found.calls
        lead = sign * (found.objective - answers.objective[cases])
        holder = answers.optimality[cases]
        tie = np.maximum(_TIED * judge.allowed[cases], 64 * (answers.noise[cases] + found.noise))
        tie = np.minimum(tie, judge.allowed[cases])
        is_endless = (found.optimality == UNBOUNDED) & np.isnan(found.objective)
        is_lacking = np.isnan(answers.objective[cases])
        wins = (lead > tie) | (
            is_lacking & (holder != UNBOUNDED) & (is_endless | np.isfinite(found.objective))
        )
        wins |= (
            (lead >= -tie) & found.is_verified & ~answers.is_verified[cases] & (holder != UNBOUNDED)
        )
        wins &= found.is_examined
        # An unbounded problem keeps its best other point, such as a likelihood's interior maximum.
        reasons = np.where(is_endless & ~wins & (holder != UNBOUNDED), found.remarks, "")
        is_interior = is_lacking & (holder == UNBOUNDED) & found.is_verified
        reasons, wins = np.where(is_interior, answers.remarks[cases], reasons), wins | is_interior
        is_twin = (abs(lead) <= tie) & found.is_verified & (holder == STRICT)
        is_twin &= self._distance(cases, found.x, answers.x) > 1
        for row in np.flatnonzero(is_twin).tolist():
            self._tie(cases[row], found, row)
        answers.put(cases[wins], found, wins)
        for case, reason in zip(cases[reasons != ""], reasons[reasons != ""], strict=True):
            kind = "local optimum" if answers.is_verified[case] else "other point"
            answers.optimality[case], self.is_open[case] = UNBOUNDED, False
            answers.remark(case, f"{reason} The point shown is the best {kind} that was found.")

    def _tie(self, case: int, found: Answers, row: int) -> None:
        """As a limit moves, whichever of the two is then better takes over."""
        answers, sign = self.answers, self.judge.sign
        names = self.stored.folder.manifest["problems"][self.stored.name]["variables"]
        answers.optimality[case] = NOT_UNIQUE
        place = named(names, found.x[row], 7, sizes=found.sizes[row])
        answers.remark(
            case,
            f"Another optimum ties with it, at {place}. The problem "
            "cannot tell them apart: rule one out with a bound or a constraint.",
        )
        answers.up[case] = sign * np.maximum(sign * answers.up[case], sign * found.up[row])
        answers.down[case] = sign * np.minimum(sign * answers.down[case], sign * found.down[row])
        is_same = np.isclose(answers.slopes[case], found.slopes[row], rtol=1e-4, atol=0)
        answers.slopes[case, ~is_same] = np.nan


def _has_run_off(runs: Runs) -> np.ndarray:
    """A penalty that grows without bound says nothing of the objective."""
    is_free = runs.is_guarded | runs.is_within_tolerance
    return runs.is_diverged & is_free & np.isfinite(runs.x).all(axis=1) & ~np.isnan(runs.objective)
