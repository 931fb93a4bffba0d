"""A concrete Pyomo model as a problem's table of formulas."""

import logging
import math
import re
import sys
from collections.abc import Callable
from typing import Any

from reachstudy import limits
from reachstudy.errors import InputError
from reachstudy.graph.formula import LONG_NAME
from reachstudy.graph.operations import NAMED
from reachstudy.graph.scope import normal_name
from reachstudy.text import listed

log = logging.getLogger("reachstudy")
_KINDS = {
    "Var",
    "Param",
    "Set",
    "RangeSet",
    "SetOf",
    "Objective",
    "Constraint",
    "Expression",
    "Block",
}
_KINDS |= {"Suffix", "BuildAction", "BuildCheck", "ExternalFunction", "Port", "Connector"}
_LONGEST, _DEEPEST = 2000, 30  # beyond these a part gets a name, to keep within a formula's limits
_TERMS_AT_ONCE = 8
_SIGNS = {"prod": "*", "mon": "*", "div": "/", "pow": "^"}
Text = tuple[str, int]  # with its depth of brackets


def from_pyomo(model: Any) -> dict[str, Any]:
    """A problem's table, for `solve` or a study. Its `parameters` are the mutable Params."""
    try:
        import pyomo.environ as pyo
    except ImportError:
        raise InputError(
            "from_pyomo needs Pyomo; install the 'pyomo' extra, or pip install pyomo"
        ) from None
    if not model.is_constructed():
        raise InputError("the model is abstract; give model.create_instance(...)")
    for part in model.component_objects(active=True):
        kind = part.ctype.__name__
        if kind not in _KINDS and not (kind == "ContinuousSet" and part.get_discretization_info()):
            raise InputError(f"the model has a {kind}, {part.name}; transform it first")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise InputError(
            f"{objectives[0].name} and {objectives[1].name} are both active; deactivate one"
        )
    writer = _Writer(_numerous(model, pyo))
    sense = "maximize" if objectives and objectives[0].sense == pyo.maximize else "minimize"
    table: dict[str, Any] = {
        sense: writer.formula(objectives[0].expr, objectives[0]) if objectives else "0"
    }
    table["constraints"] = {
        constraint.name: _comparison(constraint, writer.formula)
        for constraint in model.component_data_objects(pyo.Constraint, active=True)
        if _limit(constraint.lower) is not None or _limit(constraint.upper) is not None
    }
    place = {id(v): k for k, v in enumerate(model.component_data_objects(pyo.Var))}
    variables = sorted(writer.variables.values(), key=lambda v: place.get(id(v), len(place)))
    if not variables:
        raise InputError("the model has no free variable; unfix one")
    table["variables"] = [writer.name(variable) for variable in variables]
    table["start"] = [float(variable.value or 0) for variable in variables]
    for side, none in (("lower", -math.inf), ("upper", math.inf)):
        bounds = [(_limit(getattr(variable, side)), variable) for variable in variables]
        table[side] = [
            none if b is None else b if type(b) in (int, float) else writer.formula(b, v)
            for b, v in bounds
        ]
    return table | {"define": writer.definitions, "parameters": writer.parameters}


def _numerous(model: Any, pyo: Any) -> set[int]:
    """The largest mutable Params, until the rest are few enough to be parameters."""
    mutable = sorted((p for p in model.component_objects(pyo.Param) if p.mutable), key=len)
    found = []
    while sum(map(len, mutable)) > limits.PARAMETERS:
        found.append(mutable.pop())
    if found:
        names = listed([param.name for param in found])
        log.warning(
            "a problem takes %d parameters, so %s is fixed at its values", limits.PARAMETERS, names
        )
    return set(map(id, found))


def _limit(part: Any) -> Any:
    """None, if it is infinite."""
    from pyomo.environ import value

    return None if part is None or math.isinf(value(part, exception=False) or 0) else part


def _comparison(constraint: Any, formula: Callable[[Any, Any], str]) -> str:
    parts = _limit(constraint.lower), constraint.body, _limit(constraint.upper)
    lower, body, upper = (None if part is None else formula(part, constraint) for part in parts)
    if constraint.equality:
        return f"{body} == {upper}"
    return (
        f"{lower} <= {body} <= {upper}"
        if lower and upper
        else f"{body} >= {lower}"
        if lower
        else f"{body} <= {upper}"
    )


class _Writer:
    def __init__(self, fixed: set[int]) -> None:
        """`fixed` has the ids of Params that are to be plain numbers."""
        self.fixed, self.names, self.taken = fixed, dict[int, str](), set[str]()
        self.variables: dict[int, Any] = {}
        self.parameters: dict[str, float] = {}
        self.definitions: dict[str, str] = {}

    def name(self, component: Any) -> str:
        """Its own, as far as a formula can spell that, and unlike any other's."""
        if id(component) not in self.names:
            name = component.name
            if not re.fullmatch(LONG_NAME, name):
                name = "_" + re.sub(r"\W+", "_", name).strip("_")
            is_parameter, wanted = component.is_parameter_type(), name
            while normal_name(name) in self.taken or (is_parameter and name in limits.RESERVED):
                name = f"{name[:-1]}_]" if name.endswith("]") else f"{name}_"
            if name != wanted:
                log.warning("%s is called %s, since its name is taken", component.name, name)
            self.names[id(component)] = name
            self.taken.add(normal_name(name))
        return self.names[id(component)]

    def formula(self, expression: Any, owner: Any) -> str:
        from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

        def before(_: Any, node: Any, __: int) -> tuple[bool, Text | None]:
            leaf = self._leaf(node)
            return leaf is None, None if leaf is None else (leaf, 0)

        self.owner = owner.name
        walker = StreamBasedExpressionVisitor(beforeChild=before, exitNode=self._joined)
        return self._leaf(expression) or walker.walk_expression(expression)[0]

    def _leaf(self, node: Any) -> str | None:
        if not hasattr(node, "is_expression_type"):
            node = math.copysign(sys.float_info.max, node) if math.isinf(node) else node
            return f"({float(node)!r})" if node < 0 else repr(float(node))
        if node.is_expression_type():
            is_known = node.is_named_expression_type() and self.name(node) in self.definitions
            return self.name(node) if is_known else None
        if node.is_variable_type() and not node.fixed:
            if not node.is_continuous():
                raise InputError(
                    f"{node.name} is not continuous; fix it, or sweep it as a mutable Param"
                )
            self.variables[id(node)] = node
            return self.name(node)
        if (
            value := node(exception=False)
            if node.is_variable_type() or node.is_parameter_type()
            else node()
        ) is None:
            raise InputError(f"{node.name} has no value; give it one")
        is_swept = node.is_parameter_type() and not node.is_constant() and math.isfinite(value)
        if is_swept and id(node.parent_component()) not in self.fixed:
            self.parameters[self.name(node)] = value
            return self.name(node)
        return self._leaf(value)

    def _joined(self, node: Any, parts: list[Text]) -> Text:
        from pyomo.core.expr.expr_common import ExpressionType

        texts, depth = [text for text, _ in parts], 1 + max((d for _, d in parts), default=0)
        if node.is_named_expression_type():
            self.definitions[self.name(node)] = texts[0]
            return self.name(node), 0
        if node.is_expression_type(ExpressionType.RELATIONAL):
            strict = getattr(node, "strict", None)
            signs = ["=="] if strict is None else ["<" if s else "<=" for s in _as_tuple(strict)]
            return texts[0] + "".join(map(" {} {}".format, signs, texts[1:])), depth
        name = node.getname()
        if hasattr(node, "_fcn") and not hasattr(node, "_name"):
            raise InputError(
                f"{self.owner} calls the external function {name}; write it as a Python function"
            )
        if name == "sum":
            while len(texts) > _TERMS_AT_ONCE:
                groups = (
                    texts[k : k + _TERMS_AT_ONCE] for k in range(0, len(texts), _TERMS_AT_ONCE)
                )
                texts = [self._short(f"({' + '.join(group)})", depth)[0] for group in groups]
            text = f"({' + '.join(texts) or 0})"
        elif name in _SIGNS:
            text = f"({texts[0]} {_SIGNS[name]} {texts[1]})"
        elif name == "neg":
            text = f"(-{texts[0]})"
        elif name in (*NAMED, "Expr_if"):
            text = f"{'where' if name == 'Expr_if' else name}({', '.join(texts)})"
        else:
            raise InputError(
                f"{self.owner} uses {name}, which formulas lack; write it as a Python function"
            )
        return self._short(text, depth)

    def _short(self, text: str, depth: int) -> Text:
        if len(text) <= _LONGEST and depth <= _DEEPEST:
            return text, depth
        self.definitions[name := f"_part{len(self.definitions)}"] = text
        return name, 0


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)
