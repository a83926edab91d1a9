"""Rejects expressions that depend on the row order, and suggests a replacement.

A ``shift`` or a ``cumsum`` is silently wrong if the rows are not sorted by time, if a unit skips a
period, or if it crosses from one unit to the next. ``lag()`` has none of these faults.
"""

import ast
from typing import Any

from .factors import ParseError
from .hints import guess_panel_columns
from .scope import Scope

# The equivalent of each method in terms of lag().
_LAG_TEMPLATES = frozendict(shift="{lag}", diff="I({x} - {lag})", pct_change="I({x} / {lag} - 1)")
_WINDOW_METHODS = {"rolling", "expanding", "ewm"}
_ORDER_DEPENDENT_METHODS = {
    *_LAG_TEMPLATES,
    *_WINDOW_METHODS,
    *("cumsum", "cumprod", "cummax", "cummin", "cumcount", "nancumsum", "nancumprod", "accumulate"),
    *("ffill", "bfill", "pad", "backfill", "interpolate", "roll", "ediff1d", "gradient"),
    *("convolve", "first", "last", "nth", "head", "tail", "iloc", "iat", "duplicated"),
}


def reject_row_order_dependence(tree: ast.expr, scope: Scope) -> None:
    """Raise `ParseError` if a method or a slice in ``tree`` depends on the row order."""
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
    for node in ast.walk(tree):
        if operation := _find_order_dependent_operation(node, scope):
            chain = node
            while _get_receiver(parents.get(chain)) is chain or _is_in_lambda(chain, parents):
                chain = parents[chain]
            code = ast.unparse(chain)
            unit, time = guess_panel_columns(scope)
            hint = _suggest_lag(node, parents.get(node), unit, time)
            hint = hint or _suggest_precomputed_column(chain, operation, scope)
            raise ParseError(
                f"{code} depends on the row order, so it is wrong if the rows are not sorted, or "
                f"if they contain several units. {hint}"
            )


def _find_order_dependent_operation(node: ast.AST, scope: Scope) -> str | None:
    """Return the name of the operation in ``node`` that depends on the row order, or None."""
    if isinstance(node, ast.Attribute) and ast.unparse(node) not in scope.columns:
        return node.attr if node.attr in _ORDER_DEPENDENT_METHODS else None
    if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Slice):
        sliced = ast.unparse(node.value).removesuffix(".values").removesuffix(".to_numpy()")
        return "slice" if sliced.strip("`") in scope.columns else None
    if isinstance(node, ast.Call):  # as in transform('cumsum') or fillna(method='ffill')
        arguments = [
            keyword.value for keyword in node.keywords if keyword.arg in ("method", "func")
        ]
        arguments += (
            node.args[:1] if getattr(node.func, "attr", None) in ("transform", "agg") else []
        )
        names = (getattr(argument, "value", None) for argument in arguments)
        return next((name for name in names if name in _ORDER_DEPENDENT_METHODS), None)
    return None


def _get_receiver(node: ast.AST | None) -> Any:
    """Return the object of an attribute or a subscript, or the function of a call."""
    if isinstance(node, ast.Attribute | ast.Subscript):
        return node.value
    return node.func if isinstance(node, ast.Call) else None


def _is_in_lambda(node: ast.AST | None, parents: dict[Any, Any]) -> bool:
    while node is not None and not isinstance(node, ast.Lambda):
        node = parents.get(node)
    return node is not None


def _suggest_lag(method: Any, call: Any, unit: str | None, time: str | None) -> str | None:
    """Return a hint that rewrites ``call``, a shift or a difference in a panel, with ``lag()``, or
    None.
    """
    if getattr(method, "attr", None) not in _LAG_TEMPLATES or not isinstance(call, ast.Call):
        return None
    series: Any = method.value
    if getattr(_get_receiver(series), "attr", None) == "groupby":
        group_keys = [
            *series.args,
            *(keyword.value for keyword in series.keywords if keyword.arg == "by"),
        ]
        series, unit = series.func.value, ast.unparse(group_keys[0]) if group_keys else unit
    if unit is None or ast.unparse(series) == "np":
        return None
    lag_orders = [
        *call.args[:1],
        *(keyword.value for keyword in call.keywords if keyword.arg == "periods"),
    ]
    k_argument = "".join(f", k={text}" for text in map(ast.unparse, lag_orders) if text != "1")
    lag = f"lag({ast.unparse(series)}, {unit}, {time or 'time'}{k_argument})"
    operand = (
        f"({ast.unparse(series)})"
        if isinstance(series, ast.BinOp | ast.Compare)
        else ast.unparse(series)
    )
    return (
        f"If {unit} names the unit and {time or 'time'} numbers the periods, write "
        f"{_LAG_TEMPLATES[method.attr].format(x=operand, lag=lag)} in place of {ast.unparse(call)}."
    )


def _suggest_precomputed_column(chain: Any, operation: str, scope: Scope) -> str:
    """Return a hint that computes the method ``chain`` as a column, sorted by time and grouped by
    unit.
    """
    unit, time = guess_panel_columns(scope)
    is_grouped = ".groupby(" in ast.unparse(chain)
    for node in ast.walk(chain) if unit and not is_grouped else ():
        if getattr(node, "attr", None) == operation and ast.unparse(_get_receiver(node)) != "np":
            grouped = ast.Attribute(_get_receiver(node), "groupby")
            vars(node)["value"] = ast.Call(grouped, [ast.Name(str(unit))], [])
            is_grouped = True
    code, column_name = scope.to_pandas_code(chain)
    # A grouped window has a two-level index: the group, and then the row.
    if (
        is_grouped
        and operation in _WINDOW_METHODS
        and not any(word in code for word in ("lambda", "level"))
    ):
        code += ".droplevel(0)"
    time_column = (time or "time").strip("`")
    return (
        f"If {time_column} numbers the periods, create the column first, with data = "
        f"data.sort_values({time_column!r}); data[{column_name!r}] = {code}, and write "
        f"{column_name} in its place. For a unit's value in an earlier period, write "
        "lag(x, unit, time)."
    )
