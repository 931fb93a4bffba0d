"""The way in."""

import numpy as np

from reachstudy.engine.cycles import Runs
from reachstudy.engine.outcome import Outcome
from reachstudy.engine.state import Evaluator
from reachstudy.methods.guarded.models.differences import Differences
from reachstudy.methods.guarded.models.exact import Exact
from reachstudy.methods.guarded.models.program import Program
from reachstudy.methods.guarded.models.supplied import Supplied
from reachstudy.methods.guarded.solver import Solver
from reachstudy.problems.problem import Problem


@np.errstate(all="ignore")
def run_guarded(
    runs: Runs, evaluator: Evaluator, problem: Problem, parameters: np.ndarray, is_exact: bool
) -> Outcome:
    program: Program
    if problem.graph and is_exact:
        program = Exact(runs, evaluator, problem, parameters)
    else:
        program = (Supplied if is_exact else Differences)(runs, evaluator)
    solver = Solver(program)
    solver.run()
    return solver.outcome()
