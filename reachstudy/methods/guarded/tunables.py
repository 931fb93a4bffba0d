"""Every number that `guarded` could have had otherwise. None has a unit.

A length is in sizes of the variables, and a function's scale is its change over those sizes.
"""

EPSILON = 2.0**-52
CANCELLED = 2.0**-44  # of a sum's terms: less is their rounding

# The trust region.
FIRST_RADIUS, WIDEST_RADIUS = 0.5, 0.7  # at 1, a variable lands on 0, where many models degenerate
LINEAR_REACH = 2.0**10  # radii, for a variable in which every function is linear
ACCEPTABLE, POOR, GOOD = 0.01, 0.25, 0.7  # shares of the predicted reduction
GROWTH, WARY_GROWTH, SHRINKAGE = 2.5, 1.5, 0.3  # the second just after a rejection
SHORT_OF_A_BOUND = 0.9  # of a step that ended on a bound where the problem is undefined
WIDENINGS = 1.0, 4.0, 16.0, 64.0  # of the region, in turn, until the constraints can be met in it
BACKTRACKING = 2.0**-7  # the least radius that is widened so
TO_A_BOUND, ASTRAY = 0.7, 0.05  # the share of a step that reaches one, from so large a violation
CORRECTABLE = 1e-12  # of a constraint's scale: the least violation for a second-order correction

# Rates: one step's length over the last one's.
SUPERLINEAR, LINEAR, SUBLINEAR = 0.1, 0.3, 0.95
STEADY, SAME_RATE = 0.1, 0.02  # differences of two: to trust a linear rate, and to sum its steps
IN_LINE = 0.05  # of a step's length: how far it may stray from the last one's line, for that
LONGEST_STRETCH = 64.0  # of a step that only the shift keeps short
MOST_STRETCHES, LEAST_STRETCHES = 8, -2  # each that has paid makes that four times as long
CREEP, CREEPING = 2.0**-5, 3  # a length; so many such steps at a linear rate put a stop in doubt
SUMMED_TO_ZERO = 2.0**-20  # of a variable: if a sum of steps leaves less, it leads to 0

# Sizes and scales.
STEPS_IN_A_SIZE = 5  # at a start of 0 with nothing else to go by, `step` = 0.2 gives a size of 1
CUT, MOST_GUESSES = 2.0**-6, 16  # of such a guess, until differences are smooth
SIZING_TRIALS = 6  # of a variable that starts at 0, where no function has a slope in it
NEGLIGIBLE = 2.0**-14  # of a function's scale: before a stop, such a variable is sized so
INFLUENTIAL, FAINT = 1 / 16, 1 / 64  # of a function's scale: a size may then shrink, or grow
MINOR = 1 / 2  # the same, for it to grow at a start far from feasible, if derivatives are exact
LEAST_SIZE = 2.0**-6  # of the first, where nothing bends: less would show an idle flow's rounding
STALE = 64.0  # times the size that a variable would be given here
WHOLE = 0.99  # of a scale
LONG_MOVE = 0.9 * WIDEST_RADIUS  # after a good one, a variable's size grows
HELD = 2.0**-10  # of its slope, in a constraint's scale, for a variable that a bound holds
SCALE_DECAY = 0.5  # in a step: so a constraint's weight in the merit cannot jump
MOST_LAG = 1e3  # of a scale that decays so, over the one that it would have

# Spans, of variables that are far from 0.
RUNG, RUNGS = 7.389, 17  # of a ladder of distances; a whole factor might keep step with a wave
NEAR = 1 / 64  # of a value: a variable with so long a length is not far from 0
LEAST_LENGTH = 2.0**-34  # of a value: less is the error of a stop
TOO_WIDE = 4.0  # spans in a size: the run then begins again
MOST_SPANS = 2  # times that they are measured on the way

# The merit. The penalty is in scales of the objective for a squared scale of a constraint.
PENALTY_PER_ALPHA0, LEAST_PENALTY, WARY_PENALTY = 0.5, 0.01, 100.0
FUNNEL = 0.25  # a step may leave the feasible set by so many scales

# The quadratic program.
YIELD = 2.0**-42  # of a constraint, for a unit change of its multiplier
TRUSTED_MULTIPLIER = 2.0**16  # a larger change says that the constraints cannot be met
MULTIPLIERS_LIFE = 8  # steps, for large ones under which H is not convex
LEAST_PIVOT = 2.0**-14  # of a constraint's scale: with less, it depends on those before it
REDUCTION_ERROR = 2.0**-30  # of H's largest entry, in the curvature along the constraints
LEAST_CURVATURE = 2.0**-34  # of the largest slope: less would cost the step its last bits
FLAT = 2.0**-10  # a curvature, below which the solution is refined
DAMPING = 2.0**-10  # Levenberg's: to cross the region must be worth this share of the last gain
DAMPED_RADIUS = 1e-3  # a smaller one raises that damping no further
FIRST_SHIFT = 2.0**-40  # of H's largest entry: the least that is tried, to make it convex
LEAST_SHARE = 2.0**-10  # of that shift, for a variable with small entries in H
LEAST_SHIFT = 2.0**-84  # a little above the rounding of a triangular factor, squared
SUPPORT = 2.0**-26  # of the rest of H: lent to that factor, so that it can be inverted
GAUSS_NEWTON = 0.1  # of a sum of squares: while steps gain so much, residuals count as straight

# Elastic steps, where the linearised constraints cannot be met in the region.
ELASTIC_PRICE = 1e6  # of a violation, in the objective's scale for a constraint's
FIRST_DAMPING, MOST_DAMPING = 0.01, 16.0  # the latter is worth that price
RESTORED = 0.5  # of the squared violations: after such a step, the plain program is tried again
TRAPPED = 0.01  # the same: if an undamped step can remove no more, the run is at their minimum

# The stop.
NOISES = 4  # a change of fewer noise levels is none
CLEARLY = 2.0**10  # noise levels, for a curvature or a multiplier to make an optimum strict
AS_PREDICTED = 0.05  # of the predicted reduction: a miss that still bears the model out
CONTRACTED = 1e-3  # the product of the rates in a series of shrinking steps
MARGIN = 100  # a function is resolved to the tolerance squared over this, of its scale
SETTLED = 2.0**-9  # a length
FINEST = 2.0**-80  # of the curvature times x²: what the variables' last 12 bits could gain
MOST_IDLE = 18  # steps without gain, each of which doubles what is put down to rounding
ROUNDING = 2.0**-32  # of the objective's scale: the most that is put down to it
ROUGH = 2.0**-26  # of that scale: under more noise, nothing looks level or runs off
DROWNED = 2.0**-20  # the same: a smaller slope may be lost in the constraints' curvature
NEARLY_FEASIBLE = 2.0**-30  # of a constraint's scale
MEASURED_NEARBY = 2.0**-5  # how far from its differences a Hessian still counts
SURE = 2.0**-8  # that distance times its condition, for it to show a strict optimum
RUNAWAY_STEPS = 8  # in a row that take one variable outward
FAR_OUT, RUNAWAY = 2.0**16, 2.0**64  # times a variable's first size: suspect, and past every bit
THIRD_OUT = 2.0**21  # of the doublings to that
UNABATED = 0.9  # of the fall in one such third, in the next: a logarithm keeps up all of it
FENCE, MOST_FENCES = 5 / 8, 3  # the first is a share of the doublings that a variable ran off by
HUGE = 2.0**512  # of an objective: its square would overflow

# Safeguards.
UNFELT, FAR_GAIN = 2.0**-26, 2.0**-10  # of a scale: to look along a variable, and to go there
LOOKS_OUTWARD = -4, -1, 0, 2, 5, 10, 20, 40, 80, 120  # along it, by these powers of 2 of its size
LOOKS_INWARD = -3, -6, -12, -24  # and to these of its value
LOOKS_NEAR = -16, -32, -48  # of its size, beside a variable at 0 on a kink
HIGHEST_POWER = 8  # at the end of a flat stretch: any steeper passes for an exponential's tail
RIPPLE = 2.0**36  # times the objective at the start: a scale so large may be a ripple's
KICK, STEPS_AFTER_A_KICK = 1 / 16, 24
UNPRICED = 2.0**-18  # a multiplier, in scales: a kick lets go of a limit with less
DEAR = 16.0  # multipliers, in an exact penalty: where gradients vanish, 2 would be too few
DEPENDENT = 2.0**-13  # a sine: a kick need not keep to a constraint that is so near to others
MOST_REFLECTIONS = 8  # of a kick, to keep it inside the constraints that it lets go of
MOST_REJECTIONS = 14  # in a row, corrections too: the region has then shrunk 5,000 times or more
MOST_SETBACKS, PATIENCE = 12, 6  # steps that do not halve a violation, and more for each restart
STRIDE = 2.0**-5  # a length: after a restart, a fair step so long takes a setback off
MOST_RESIZINGS = 10  # at stops that sizes or multipliers from far behind may have brought about
MOST_RETURNS = 2  # to a better point that was passed on the way
MOST_RESTARTS, WIDEST_RESTART = 8, 4  # the latter in sizes of the start
AT_THE_TRAP = 3  # one in so many restarts is around an infeasible trap, not around the start
MOST_SEARCHES, SWEEPS = 4, 40  # of Hooke and Jeeves's
LOOK_RADII = 2.0**-4, 1, 2.0**-10, 4, 1 / 2, 32, 2, 1024  # for a defined point, the likeliest first
LOOKS_FOR_A_START = 12 * len(LOOK_RADII)
LOOKS_TOWARDS_ZERO = range(-4, -68, -4)  # after those, by these powers of 2 of the start
NUDGE = 2.0**-26
# In turn, from a point where a slope is infinite; and whether each is for all the variables.
NUDGES = (0.0, True), (NUDGE, False), (NUDGE, True), (-2 * NUDGE, True)
UNDEFINED_TRIALS = 12  # before a run follows the edge of its domain
INNER_CYCLES = 9  # of a solve along an edge, or a valley
MOST_EDGES = 8  # times that a run follows one
EDGE_REACHES = 2.0**-8, 2.0**-4, 0.5, 2.0  # how far off the edge may be
EDGE_APPROACH = 2.0**-16, 2.0**-28, 2.0**-40  # where it is seen whether the objective falls to it
POLE_APPROACH = 2.0**-12, 2.0**-22, 2.0**-32  # the same, but a stop may be well short of a pole

# Jumps.
SUDDEN = 4.0  # a change over what the slopes allow, or over the next one: it may be one
LEAST_JUMP = 2.0**-26, 2.0**-10  # of a scale, with exact slopes and without: less is noise
SPIKE = 2.0**10  # times the objective and its scale: a rise that may be one call's failure
STEPS_OFF_A_SPIKE = 4  # tries, from a start that may be one
CLIFF_FOOT = 2.0**-6  # a length before it, over which the function must be smooth

# Kinks.
MOST_CUTS = 100
ZIGZAGS = 32  # short steps that turn back, after which a formula is tried for a cone's tip
DEEP_CUT = 0.1  # of the deepest, or of the predicted reduction: a shallower one is not kept
ACTIVE_CUT = 1e-6  # of a scale, for each length of the step: the slack of a cut that is of use
EPIGRAPH_CURVATURE = 2.0**-20  # of the largest slope: it lets the objective's cuts be constraints
LOCALITY = 2.0**-8  # of a scale, for a squared length: the least slack of a cut from so far off
CLOSE_CUTS = 2.0**-16  # a radius, in which a stop's cuts are taken again: that slack is then none
MANY_KINKS = 2  # times that differences meet one: the run then counts as among kinks for good
ONE_PIECE = 2.0**-13  # of a curvature: two ways to find it differ by more across a kink
AFTER_A_CUT = 0.9  # of the radius, so that cuts cannot go on for ever
KINK_RESOLUTION = 2.0**-40, 2.0**-30  # of the objective's scale: with exact slopes, and without
COARSE_KINKS = 2.0**-22  # the latter after a stall: about how far beside its point a cut is taken
ROUGH_SIGNAL, ROUGHLY_BESIDE = 512.0, 2.0  # under noise: its levels in a difference, and `BESIDE`
FADING = 7 / 8  # of a slope that sets such a difference's width, with each later one
KINKED_GROWTH = 10.0  # of a bend over four times its length: 4 for one kink, and more for several

# Kinks that dwarf the objective.
DWARFED = 2.0**-12, 2.0**-8  # of its terms, exact and not: about the root of resolution / BLURRED
BLURRED = 2.0**-15  # of the objective: a smaller gain along such a kink is none
FLOORS_AWAY = 2.0**-5, 2.0**-7, 2.0**-9  # lengths, each both ways, to where its floor is found
FINE_LOOK = 2.0**-20  # a length: on that scale, a kink is resolved to about the rounding
FLOOR_CYCLES, MOST_FLOORS = 5, 3  # of each solve; and rounds of them that may gain

# Narrow valleys, by differences.
STEEP = 2.0**12  # the objective's scale over its value: even a strict stop is then put in doubt
CRAWLING = 8  # measurements of the Hessian, after which a run looks for one
BEND = 2.0**20  # noise levels in a second difference along a conjugate direction
NARROW, CONJUGATE = 1 / 16, 1 / 2  # of a bend, left by elimination: in a valley, and at the last
FURTHER = 8.0  # in turn, to see a bend grow until it is so many times the objective
MOST_CONJUGATES = 64  # directions: each model costs their number squared
MOST_ELIMINATIONS, MOST_SOLVES = 6, 4  # to find such directions; and along them, in a row
DIRECTIONS_IN_A_SIZE = 2.0**5  # of such a solve: with more, it would not resolve the noise
BESIDE_A_BOUND = 2.0**-20  # a length: a variable so close is tried only inward
MOST_DEPARTURES = 4  # from stops, down a valley: after more, the run is stuck

# Differences.
WIDTH = 2.0**-13  # the rounding's fourth root, where it equals a second difference's truncation
LEAST_WIDTH, WIDE_WIDTH = 2.0**-44, 1 / 4
WIDEST_WIDTH = 16.0  # if noise drowns the objective
MOST_WIDTHS, MOST_WIDENING = 8, 128  # tries, and the factor from one to the next
RESOLUTION = 2.0**-60  # of the objective's scale: the square of a forward difference's error
COARSE = 2.0**-32  # of a function's change: more rounding counts as noise
SIGNAL = 32.0  # noise levels in a second difference
NOISY = 2.0**-6  # of a central width: where forward differences need so much, they are given up
SPACINGS = 2.0**-20, 2.0**-14, 2.0**-10, 2.0**-6  # of the points that measure noise
ODD = 2.0**-8  # of the largest slope: forward and central differences then disagree
NARROWING, MOST_NARROWINGS = 32.0, 2  # where they still do, it is a kink
BESIDE = 32.0  # widths: from a kink, and the least move that an update learns from
HESSIAN_ERROR = 2.0**-22  # of a diagonal entry
OBLIQUE = 2.0**-10  # the least cosine of a rank-one update (Nocedal and Wright, 6.26)
TROUBLE = 3  # rejections, after which the Hessian is measured
ONE_SIDED = 2  # such measurements, after which differences are central and extrapolated
