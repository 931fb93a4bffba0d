"""Hooke and Jeeves's search, where no step gains."""

import numpy as np

from reachstudy.engine.merit import Form, pack_parameters
from reachstudy.engine.state import Searches
from reachstudy.methods.guarded import tunables
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.safeguards.penalty import merit
from reachstudy.methods.guarded.state import State


def _is_better(s: State, program: Program, runs: np.ndarray, merits: np.ndarray) -> np.ndarray:
    here = merit(s, runs, s.at.values[runs], program.pattern.equalities)
    return merits < here - 4 * tunables.NOISES * s.step["noise"][runs]


def search(s: State, program: Program, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the steps' own merit. Says which runs it moved, and its explorations."""
    n, evaluator = s.sizes.shape[1], program.evaluator
    left = program.budget[runs] - program.spent[runs] - 1
    program.is_exhausted[runs[left <= 2 * n]] = True
    went, steps = np.zeros(len(runs), bool), np.zeros(len(runs), int)
    if not len(own := runs[rows := np.flatnonzero(left > 2 * n)]):
        return went, steps
    firsts, same = program.firsts, np.ones(len(own))
    parameters = pack_parameters(
        same * np.nan, s.at.multipliers[own].T[firsts], s.alpha[own].T[firsts], evaluator.equalities
    )
    budget = np.minimum(left[rows], tunables.SWEEPS * (2 * n + 1))
    controls = np.stack([tunables.KICK * same, tunables.NUDGE * same, budget, program.spent[own]])
    form, box = Form(1, False, program.runs.precision), (s.lower[own].T, s.upper[own].T)
    box[0][list(program.defined)], box[1][list(program.defined)] = -np.inf, np.inf
    x = program.points(s.at.x[own], s.at.values[own]).T.copy()
    found = evaluator.search(Searches(form, x, parameters, s.sizes[own].T, controls, box, own))
    steps[rows] = found.results[2]
    program.spent[own] += found.results[3].astype(int)
    values = program.values(x := np.clip(found.x.T, s.lower[own], s.upper[own]), own)
    merits = merit(s, own, values, program.pattern.equalities)
    went[rows] = s.go_to(own, x, values, _is_better(s, program, own, merits))
    return went, steps
