"""Recognises *fills*: calls such as ``p.fillna(q)``, which may have a value where an input is
missing.
"""

import ast
import copy
from typing import Any

from .._formula.factors import DerivedName, ParseError
from .._formula.scope import Scope

_FILL_METHODS = {"fillna", "nan_to_num", "combine_first", "replace", "fmin", "fmax"}
_CONDITIONAL_METHODS = {"where", "mask"}


def get_method_name(node: ast.AST) -> str | None:
    return getattr(node.func, "attr", None) if isinstance(node, ast.Call) else None


def is_fill(node: Any) -> bool:
    has_fill_value = any(keyword.arg == "fill_value" for keyword in getattr(node, "keywords", ()))
    return has_fill_value or get_method_name(node) in _FILL_METHODS | _CONDITIONAL_METHODS


def get_fill_condition(fill: Any) -> list[ast.expr]:
    """Return a list with the condition of a ``where`` or ``mask`` call. For another ``fill`` it is
    empty.
    """
    return fill.args[:1] if get_method_name(fill) in _CONDITIONAL_METHODS else []


def list_required_variables(nodes: list[ast.expr], scope: Scope) -> list[str]:
    """Return the variables that must be observed for the expressions ``nodes`` to have a value."""
    try:
        return scope.build_factor(ast.List(nodes, ast.Load()), "").required_variables
    except ParseError:  # they use no column
        return []


def propagate_missing_operands(fill: Any, scope: Scope) -> ast.expr:
    """Return a copy of ``fill`` in which an operand such as ``x > 0`` is missing, not False, where
    x is.
    """

    def wrap_operand(operand: ast.expr) -> ast.expr:
        names = list_required_variables([operand], scope)
        if isinstance(operand, ast.Name) or not names:
            return operand
        identifiers = (name if isinstance(name, DerivedName) else f"`{name}`" for name in names)
        columns = [ast.Name(identifier, ast.Load()) for identifier in identifiers]
        return ast.Call(ast.Name("__where_observed__", ast.Load()), [operand, *columns], [])

    fill = copy.deepcopy(fill)
    calls: list[Any] = [node for node in ast.walk(fill) if is_fill(node) and get_method_name(node)]
    for call in calls:
        start = len(get_fill_condition(call))
        call.args[start:] = map(wrap_operand, call.args[start:])
        call.func.value = wrap_operand(call.func.value)
    return fill
