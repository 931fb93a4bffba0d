"""The loop of machine code, in which runs take steps until each has a verdict to act on."""

from functools import cache

import numpy as np
from llvmlite import binding
from numba import config

from reachstudy.compiler import derivatives, machine_code, residuals
from reachstudy.compiler.jit import compiled
from reachstudy.compiler.lanes import LANES
from reachstudy.internals import for_short_loops
from reachstudy.methods.guarded.sqp import taped
from reachstudy.methods.guarded.sqp.acceptance import judge
from reachstudy.methods.guarded.sqp.algebra import factorise
from reachstudy.methods.guarded.sqp.logs import (
    Logs,
    end_cycle,
    has_room,
    hold,
    is_cycle_over,
    new_logs,
)
from reachstudy.methods.guarded.sqp.scaling import Scaled, new_scaled
from reachstudy.methods.guarded.sqp.step import propose
from reachstudy.methods.guarded.state import Account, Model, Pattern, State, Verdict, new_state

# The stages of a step. What has no tapes to call does LINEARISE, CORRECT and EVALUATE in Python.
RECORD, LINEARISE, CORRECT, PROPOSE, EVALUATE, JUDGE = (2**k for k in range(6))
WHOLE_STEPS = RECORD | LINEARISE | CORRECT | PROPOSE | EVALUATE | JUDGE
HOLD, FINISH = 2**6, 2**7  # of the trace: its first point, and its last row
_PASSES = 1024  # over the number of variables: then Python may compile a tape, or be interrupted
_COMPILING = "compiling the solver, once for this installation; it may take a minute"


@compiled
def advance(
    s: State,
    pattern: Pattern,
    model: Model,
    account: Account,
    tapes: taped.Tapes,
    logs: Logs,
    w: Scaled,
    queue: np.ndarray,
    stages: int,
) -> int:
    """Takes runs from the end of the queue, a table's lanes at a time. Returns how many are left.

    A run leaves when it has been through the stages, or after whole steps when it cannot go on.
    """
    left = len(queue)
    for _ in range(1 + _PASSES // s.sizes.shape[1]):
        if not left or not has_room(logs):
            break
        first = max(0, left - LANES)
        runs = queue[first:left]
        for run in runs:
            if stages & FINISH or (stages & RECORD and is_cycle_over(s, run)):
                end_cycle(logs, s, account, np.uint32(run))
        if stages & LINEARISE:
            taped.linearise(s, pattern, model, account, tapes, runs)
        if stages & CORRECT and tapes.squares:
            taped.trial_gradients(s, model, account, tapes, runs)
        if stages & PROPOSE:
            propose(s, pattern, model, w, runs)
        if stages & EVALUATE:
            taped.evaluate(s, account, tapes, runs)
        if stages & JUDGE:
            judge(s, pattern, model, runs)
        left = first
        for signed in runs:
            run = np.uint32(signed)
            step, memory = s.step[run], s.memory[run]
            if stages & HOLD or (stages & JUDGE and step.is_accepted and not memory.away):
                hold(logs, s, account, run)
            is_free = memory.steps < memory.most_steps and not account.is_exhausted[run]
            if stages == WHOLE_STEPS and step.verdict == Verdict.GO_ON and is_free:
                queue[left], left = run, left + 1
    return left


@cache
def load() -> None:
    """The machine code, so that no run waits for it."""

    def on_no_runs() -> None:
        none, runs, places = np.zeros((0, 1)), np.zeros(0, int), np.zeros(0, np.uint32)
        s, pattern = new_state(none, none, 0, none, none), Pattern(places, places, 0, np.ones(1))
        model = Model(none, np.zeros((0, 0, 0)), none, np.zeros((0, 0, 0)))
        account, w = Account(runs, runs, np.zeros(0, bool)), new_scaled(1, 1, False)
        with for_short_loops(config, binding):
            advance(s, pattern, model, account, taped.Tapes(), new_logs(s, 1), w, runs, 0)
            factorise(model.factor, none, model.factor, runs)

    derivatives.load()
    residuals.load()
    machine_code.load("guarded", [advance, factorise], on_no_runs, _COMPILING)
