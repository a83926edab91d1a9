"""Parses the outcomes ``risk()``, ``rmst()`` and ``rate()`` into a factor for each argument."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from .._options import is_real
from .factors import (
    FOLLOW_UP_SIGNATURES,
    MAX_EFFECTS,
    Factor,
    ParseError,
    collect_variables,
    find_declared_categoricals,
)
from .scope import Scope

# For each function, its required parameters in order, and its optional ones.
_PARAMETERS = frozendict(
    risk=(("time", "event", "at"), ("competing", "by")),
    rmst=(("time", "event", "at"), ("by",)),
    rate=(("events", "time"), ()),
)


@dataclass(frozen=True)
class FollowUpCall(Factor):
    """An outcome such as ``risk(t, status == 2, 1826)``. Only its arguments can be evaluated."""

    # Every argument except ``at`` and ``by``.
    arguments: Mapping[str, Factor] = field(default_factory=dict, compare=False)
    by: tuple[Factor, ...] = field(default=(), compare=False)
    at: Any = field(default=None, compare=False)  # the horizon, not yet validated
    # The source text of every argument.
    argument_texts: Mapping[str, str] = field(default_factory=dict, compare=False)
    # Equal for calls that differ only in ``at``.
    series_key: str = field(default="", compare=False)

    def format_call(self, replacements: Mapping[str, str]) -> str:
        """Return the text of the call, with the arguments in ``replacements`` substituted."""
        required, optional = _PARAMETERS[str(self.function)]
        texts = {**self.argument_texts, **replacements}
        keywords = [f"{name}={texts[name]}" for name in optional if name in texts]
        return f"{self.function}({', '.join([*(texts[name] for name in required), *keywords])})"

    @property
    def components(self) -> list[Factor]:
        return list(self.arguments.values())

    @property
    def forbidden_components(self) -> list[Factor]:
        """The arguments, except a rate's denominator (such as a town's population), which may be
        adjusted for.
        """
        return [self.arguments["events"]] if self.function == "rate" else self.components


def parse_follow_up_call(text: str, scope: Scope) -> list[FollowUpCall]:
    """Return a `FollowUpCall` for each horizon in ``text``.

    The list is empty unless ``text`` calls ``risk``, ``rmst`` or ``rate``, and ``context`` does not
    redefine that function.
    """
    function = text.partition("(")[0]
    if function not in _PARAMETERS or function == text or callable(scope.functions.get(function)):
        return []
    call = scope.parse_expression(text)
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return []
    nodes = _bind_arguments(call, function)
    argument_texts = {name: ast.unparse(node) for name, node in nodes.items()}
    at: Any = _evaluate_horizon(nodes.pop("at"), scope) if "at" in nodes else None
    by_node = nodes.pop("by", ast.List([]))
    by = tuple(_parse_argument(node, scope) for node in getattr(by_node, "elts", [by_node]))
    arguments = {name: _parse_argument(node, scope) for name, node in nodes.items()}
    factors = [*arguments.values(), *by]
    variables = frozenset(collect_variables([factors]))
    required = {name for factor in factors for name in factor.required_variables}
    keys = sorted((name, factor.key) for name, factor in arguments.items())
    series_key = f"{function}{keys, sorted(factor.key for factor in by)}"
    parsed_call = FollowUpCall(
        key=series_key if is_list_like(at) else f"{series_key}{at!r}",
        label=text,
        variables=tuple(collect_variables([factors])),
        function=function,
        categorical_variables=frozenset(find_declared_categoricals(factors)),
        nullable_variables=variables - required,
        call_placeholders=tuple(name for factor in factors for name in factor.call_placeholders),
        arguments=arguments,
        by=by,
        at=at,
        argument_texts=argument_texts,
        series_key=series_key,
    )
    if not is_list_like(at):
        return [parsed_call]
    if len(horizons := list(islice(at, MAX_EFFECTS + 1))) > MAX_EFFECTS:
        raise ParseError(f"there are over {MAX_EFFECTS} horizons, which is the limit. Give fewer.")
    if not horizons:
        raise ParseError("the list of horizons is empty. Give at least one, as in [1, 5, 10].")
    return [_with_horizon(parsed_call, horizon) for horizon in horizons]


def is_number(at: Any) -> bool:
    return is_real(at) and not isinstance(at, np.timedelta64)


def format_horizon(at: Any) -> str:
    """Format the horizon ``at``, which is a number or a duration such as "365 days"."""
    return f"{at:.10g}" if is_number(at) else re.sub(r",? 0?0:00:00$", "", str(at))


def _with_horizon(call: FollowUpCall, at: Any) -> FollowUpCall:
    """Return a copy of ``call`` with the single horizon ``at``, labelled as the user would write
    it.
    """
    code = format_horizon(at) if is_number(at) else repr(format_horizon(at))
    label, argument_texts = call.format_call({"at": code}), {**call.argument_texts, "at": code}
    return replace(
        call, key=call.series_key + code, label=label, at=at, argument_texts=argument_texts
    )


def _bind_arguments(call: ast.Call, function: str) -> dict[str, ast.expr]:
    """Return the arguments of ``call`` by parameter name, following Python's binding rules."""
    required, optional = _PARAMETERS[function]
    nodes = dict(zip(required, call.args, strict=False))
    nodes |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if unknown := [name for name in nodes if name not in required + optional]:
        problem = f"has no argument {unknown[0]!r}"
    elif len(nodes) < len(call.args) + len(call.keywords):
        problem = "has too many arguments"
    elif absent := [name for name in required if name not in nodes]:
        problem = f"requires the argument {absent[0]!r}"
    else:
        return nodes
    usage = FOLLOW_UP_SIGNATURES[function]
    if optional:
        usage += f", and optionally add {' or '.join(f'{name}=' for name in optional)}"
    raise ParseError(f"{function}() {problem}. Write {usage}.")


def _parse_argument(node: ast.expr, scope: Scope) -> Factor:
    """Return the factor for the argument ``node``, which must not be a constant."""
    text = ast.unparse(node)
    if isinstance(node, ast.Constant):
        raise ParseError(f"expected a column, without quotes, not the constant {text}.")
    name = text.strip("`")
    return scope.resolve_column(name) if name in scope.columns else scope.resolve_expression(text)


def _evaluate_horizon(node: ast.expr, scope: Scope) -> Any:
    """Evaluate the argument ``at``, which may use the names in ``context`` but no column."""
    text = ast.unparse(node)
    try:
        return eval(text, dict(scope.functions))
    except Exception as error:
        raise ParseError(
            f"the horizon, at={text}, must be the same for all rows. Write a number such as 365, a "
            "duration such as '365 days', a list of them, or a name that you pass in context=."
        ) from error
