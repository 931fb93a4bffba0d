"""The method, one run at a time in plain Python, as an independent check on the engine."""

import math


def hooke_jeeves(merit, x, lower, upper, step, tolerance, budget):
    """Returns the best point, the steps, the evaluations, and whether the search finished."""
    evaluations = steps = 0

    def value(point):
        nonlocal evaluations
        evaluations += 1
        found = merit(point)
        return found if math.isfinite(found) else -math.inf

    def clip(point):
        return [min(max(v, low), high) for v, low, high in zip(point, lower, upper, strict=True)]

    def explore(point, best):
        for k in range(len(point)):
            for move in (step, -step):
                trial = clip([v + move if j == k else v for j, v in enumerate(point)])
                if (found := value(trial)) > best:
                    point, best = trial, found
                    break
        return point, best

    base, at_base, jump = x, value(x), None
    while evaluations + 2 * len(x) + (steps > 0) <= budget:
        point, best = explore(jump, value(jump)) if jump else explore(base, at_base)
        steps += 1
        if best > at_base and any(abs(a - b) > step / 2 for a, b in zip(point, base, strict=True)):
            jump = clip([2 * a - b for a, b in zip(point, base, strict=True)])
            base, at_base = point, best
        elif jump:
            jump = None
        else:
            step /= 2
            if step < tolerance:
                return base, steps, evaluations, True
    return base, steps, evaluations, False


def run(problem, scheme, x, lower, upper, alpha0, precision, max_cycles, budget):
    """`problem(x)` gives f0 to maximise, equalities and inequalities. Yields each cycle."""

    def rounded(v):
        t = v * (2.0 ** (53 - precision) + 1)
        return v if precision == 53 else t - (t - v)

    def observe(point):
        f0, equalities, inequalities = problem(point)
        first = len(equalities)
        slacked = [
            min(rounded(g), lam[v] / (2 * alpha[v])) for v, g in enumerate(inequalities, first)
        ]
        return rounded(f0), [*map(rounded, equalities), *slacked]

    def merit(point):
        total, constraints = observe(point)
        gap = total - lambda0
        total = {1: total, 2: gap * abs(gap) / 2, 3: gap * gap * gap * (1 / 3)}[power]
        for c, multiplier, a in zip(constraints, lam, alpha, strict=True):
            total += -a * abs(c) if scheme == "absolute-penalty" else c * (multiplier - a * c)
        return rounded(total)

    m = sum(map(len, problem(x)[1:]))
    alpha, lam, lambda0, power, old_c, old_g = [alpha0] * m, [0.0] * m, 0.0, 1, None, None
    for _ in range(max_cycles):
        x, steps, evaluations, finished = hooke_jeeves(merit, x, lower, upper, 0.2, 1e-6, budget)
        f0, c = observe(x)
        yield x, c, list(alpha), steps, evaluations
        budget -= evaluations
        if not finished or not budget or max(map(abs, c), default=0) < 1e-5:
            return
        w = math.prod([abs(f0 - lambda0)] * (power - 1))
        g = [(2 * alpha[v] * c[v] - lam[v]) / w for v in range(m)] if w else old_g
        if scheme == "powell":
            lam = [-slope for slope in g]
            limit = max(map(abs, old_c)) / 4 if old_c else math.inf
            alpha = [2 * alpha[v] if abs(c[v]) > limit else alpha[v] for v in range(m)]
        elif scheme == "quadratic-fit":
            for v in range(m):
                known = old_c and abs(c[v] - old_c[v]) >= 1e-14
                d = (g[v] - old_g[v]) / (c[v] - old_c[v]) if known else 0.0
                lam[v], alpha[v] = -(g[v] - d * c[v]), max(alpha[v], (1.2 * abs(d) + d) / 2)
        elif scheme.startswith("monotone"):
            power = 2 if scheme == "monotone-square" else 3
            lambda0 = f0 - in_order(g[v] * c[v] for v in range(m))
            bend = 1 if power == 2 else 2 * abs(f0 - lambda0)
            steep = in_order(map(abs, g))
            alpha = [max(alpha[v], 40 * bend * abs(g[v]) * steep / 2) for v in range(m)]
        else:
            alpha = [10 * a for a in alpha]
        old_c, old_g = c, g


def in_order(values):
    """From Python 3.12, `sum` compensates for rounding."""
    total = 0.0
    for value in values:
        total += value
    return total
