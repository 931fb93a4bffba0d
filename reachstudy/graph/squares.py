"""Recognise a sum of squares, however it is typed."""

from typing import NamedTuple

from reachstudy.graph.chain_rule import ChainRule
from reachstudy.graph.symbols import Symbol

_RISING = {"sqrt", "cbrt", "log", "log2", "log10", "log1p", "exp"}
Term = tuple[Symbol, Symbol]  # w and z, of w z²


class Squares(NamedTuple):
    """A function that rises with the sum of its residuals' squares."""

    total: Symbol  # that sum
    residuals: list[Symbol]  # each may have rows
    beyond_gauss_newton: Symbol  # its Hessian is the total's, less 2 J'J
    slope: Symbol  # of the function, times its sign, in the total


def squares_in(function: Symbol, sign: float = 1.0) -> Squares | None:
    """Of the function times the sign."""
    algebra, whole, first_sign = function.algebra, function, sign
    while not (terms := _terms(function, algebra.symbol(sign), ignores_constants=True)):
        if not (peeled := _peeled(function, sign)):
            return None
        function, sign = peeled

    def summed(parts: list[Symbol]) -> Symbol:
        return sum((part.over("+") if part.rows else part for part in parts), algebra.symbol(0))

    # A weight that depends on the case or the row may turn out negative.
    residuals = [weight.call("max", 0).call("sqrt") * z for weight, z in terms]
    rest = [weight.call("min", 0) * (z * z) for weight, z in terms]
    slope = ChainRule(algebra, [function]).gradient(whole)[0] * (sign * first_sign)
    return Squares(
        summed([weight * (z * z) for weight, z in terms]),
        residuals,
        summed([2 * r.call("held") * r for r in residuals] + rest),
        slope,
    )


def roots_of(function: Symbol, sign: float) -> list[Symbol]:
    """What must all be 0 if the function times the sign is to be at most 0, as in (a - b)² == 0."""
    while function.name in ("-", "negate", "sqrt") and function.has_variables:
        first, *others = function.operands
        if others and 0 not in (first.constant, others[0].constant):
            break
        is_negated = function.name == "negate" or first.constant == 0
        function, sign = others[0] if first.constant == 0 else first, -sign if is_negated else sign
    if function.name == "abs" and sign > 0:
        return function.operands
    terms = _terms(function, function.algebra.symbol(sign), ignores_constants=False) or []
    return [z for _, z in terms] * all(w.constant and not z.rows for w, z in terms)


def _peeled(function: Symbol, sign: float) -> tuple[Symbol, float] | None:
    """The argument of a monotone function, with the sign that keeps the sense."""
    name, given = function.name, function.operands
    if sum(each.has_variables for each in given) != 1:
        return None
    inner, *others = sorted(given, key=lambda each: not each.has_variables)
    factor, is_first = others[0].constant if others else None, inner is given[0]
    if name in _RISING or name == "+" or (name == "-" and is_first):
        return inner, sign
    if name in ("-", "negate"):
        return inner, -sign
    # An even power would fold a sum of squares less a constant.
    is_root = name == "pow" and factor is not None and not factor.is_integer()
    if factor and (name == "*" or (is_first and (name == "/" or is_root))):
        return inner, sign if factor > 0 else -sign
    return None


def _terms(function: Symbol, weight: Symbol, ignores_constants: bool) -> list[Term] | None:
    terms, waiting = [], [(function, weight, 0)]
    while waiting:
        part, weight, rows = waiting.pop()
        if rows and not (part.rows or weight.rows):  # the same in every row
            weight, rows = weight * rows, 0
        name, given = part.name, part.operands
        fixed = [each for each in given if not each.has_variables]
        if not part.has_variables:
            if not ignores_constants and part.constant != 0:
                return None
        elif name in ("+", "-"):
            waiting += [
                (given[1], weight if name == "+" else -weight, rows),
                (given[0], weight, rows),
            ]
        elif name == "over +" and not rows:
            waiting += [(given[1], weight, given[1].rows), (given[0], weight, 0)]
        elif name == "negate":
            waiting.append((given[0], -weight, rows))
        elif name == "*" and fixed:
            waiting.append((given[given[0] is fixed[0]], weight * fixed[0], rows))
        elif name == "/" and not given[1].has_variables:
            waiting.append((given[0], weight / given[1], rows))
        elif (square := _as_a_square(part)) is None:
            return None
        elif square[1].name == "sqrt" and _terms(square[1].operands[0], weight, False):  # a norm
            waiting.append((square[1].operands[0], weight * square[0], rows))
        else:
            terms.append((weight * square[0], square[1]))
    return None if any((w.constant or 0) < 0 for w, _ in terms) else terms


def _as_a_square(part: Symbol) -> Term | None:
    name, given, one = part.name, part.operands, part.algebra.symbol(1)
    if name == "pow" and given[1].constant == 2:
        return one, given[0].operands[0] if given[0].name == "abs" else given[0]
    if name == "*" and given[0].node == given[1].node:
        return one, given[0]
    for product, z in (given, given[::-1]) if name == "*" else ():  # as in w*z*z and z/w*z
        for k, factor in enumerate(product.operands if product.name in ("*", "/") else ()):
            other = product.operands[1 - k]
            if factor.node == z.node and not other.has_variables and (product.name, k) != ("/", 1):
                return other if product.name == "*" else 1 / other, z
    if name in ("*", "/") and (a := _as_a_square(given[0])) and (b := _as_a_square(given[1])):
        return a[0].call(name, b[0]), a[1].call(name, b[1])
    return None
