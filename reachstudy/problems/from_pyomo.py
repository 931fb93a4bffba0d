"""A concrete Pyomo model as a problem's table of formulas."""

import math
import re
from collections.abc import Callable
from typing import Any

from reachstudy.errors import InputError
from reachstudy.graph.formula import LONG_NAME
from reachstudy.graph.operations import NAMED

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
    if others := model.collect_ctypes(active=True) - {*_known_kinds(pyo)}:
        raise InputError(f"the model has a {min(k.__name__ for k in others)}; transform it first")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise InputError(
            f"{objectives[0].name} and {objectives[1].name} are both active; deactivate one"
        )
    writer = _Writer()
    sense = "maximize" if objectives and objectives[0].sense == pyo.maximize else "minimize"
    table: dict[str, Any] = {
        sense: writer.formula(objectives[0].expr, objectives[0]) if objectives else "0"
    }
    table["constraints"] = {
        constraint.name: _comparison(constraint, writer.formula)
        for constraint in model.component_data_objects(pyo.Constraint, active=True)
        if constraint.lower is not None or constraint.upper is not None
    }
    place = {id(v): k for k, v in enumerate(model.component_data_objects(pyo.Var))}
    variables = sorted(writer.variables.values(), key=lambda v: place.get(id(v), len(place)))
    if not variables:
        raise InputError("the model has no free variable; unfix one")
    table["variables"] = [_name(variable) for variable in variables]
    table["start"] = [float(variable.value or 0) for variable in variables]
    for side, none in (("lower", -math.inf), ("upper", math.inf)):
        bounds = [(getattr(variable, side), variable) for variable in variables]
        table[side] = [
            none if b is None else b if type(b) in (int, float) else writer.formula(b, v)
            for b, v in bounds
        ]
    return table | {"define": writer.definitions, "parameters": writer.parameters}


def _known_kinds(pyo: Any) -> list[Any]:
    names = "Var Param Set RangeSet SetOf Objective Constraint Expression Block Suffix"
    return [
        getattr(pyo, name)
        for name in [*names.split(), "BuildAction", "BuildCheck", "ExternalFunction"]
    ]


def _comparison(constraint: Any, formula: Callable[[Any, Any], str]) -> str:
    parts = constraint.lower, constraint.body, constraint.upper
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


def _name(component: Any) -> str:
    name = component.name
    return name if re.fullmatch(LONG_NAME, name) else "_" + re.sub(r"\W+", "_", name).strip("_")


class _Writer:
    def __init__(self) -> None:
        self.variables: dict[int, Any] = {}
        self.parameters: dict[str, float] = {}
        self.definitions: dict[str, str] = {}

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
            return f"({float(node)!r})" if node < 0 else repr(float(node))
        if node.is_expression_type():
            is_known = node.is_named_expression_type() and _name(node) in self.definitions
            return _name(node) if is_known else None
        if node.is_variable_type() and not node.fixed:
            if not node.is_continuous():
                raise InputError(
                    f"{node.name} is not continuous; fix it, or sweep it as a mutable Param"
                )
            self.variables[id(node)] = node
            return _name(node)
        if (
            value := node(exception=False)
            if node.is_variable_type() or node.is_parameter_type()
            else node()
        ) is None:
            raise InputError(f"{node.name} has no value; give it one")
        if node.is_parameter_type() and not node.is_constant():
            self.parameters[_name(node)] = value
            return _name(node)
        return self._leaf(value)

    def _joined(self, node: Any, parts: list[Text]) -> Text:
        from pyomo.core.expr.expr_common import ExpressionType

        texts, depth = [text for text, _ in parts], 1 + max((d for _, d in parts), default=0)
        if node.is_named_expression_type():
            self.definitions[_name(node)] = texts[0]
            return _name(node), 0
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
