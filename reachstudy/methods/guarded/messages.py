"""Why a run could not go on. Answers are drawn from the stored texts, so keep their words."""

RUNS_OFF = "a variable runs off while the objective only tends to its limit; give it a bound"
SLOWS = "a variable runs off while the objective improves ever more slowly; give it a bound"
PLATEAU = "on a plateau: a variable makes no difference here, but does elsewhere; try other starts"
SINGULAR = "the objective improves without bound towards the edge of its domain"
TOO_STEEP = "a kink is too steep to follow; if it is a penalty, state its limit as a constraint"
STALLED = "no step gains, but the conditions for an optimum do not hold here"
INFEASIBLE = "found no feasible point, and ends at the least infeasible one"
