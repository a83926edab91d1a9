"""The names that a formula may use, with access to their data.

Most expressions are evaluated on the rows in use. Three kinds of subexpression are instead
evaluated here, on the full frame, while the formula is parsed: a call of ``lag``, a call of a
user-defined function, and a fill such as ``p.fillna(q)``. Each becomes a derived variable, and rows
are excluded afterwards. So in ``scale(lag(x, id, year))`` the lag uses every row, and ``scale``
only the rows in use.

Formulaic cannot do this, because it evaluates an entire factor at once.
"""

import ast
from collections.abc import Callable, Collection, Mapping
from typing import Any

from .._diagnostic import Diagnostic
from .._formula.factors import DerivedName, Factor, ParseError
from .._formula.row_order import reject_row_order_dependence
from .._formula.scope import Scope
from .._numerics.arrays import Array
from ..errors import FormulaError
from .columns import Column, combine_missing_masks
from .evaluation import Evaluator
from .expressions import FUNCTIONS, evaluate_expression, read_result
from .fills import (
    get_fill_condition,
    get_method_name,
    is_fill,
    list_required_variables,
    propagate_missing_operands,
)
from .lags import LagCall
from .within_imputations import ColumnsByName, apply_by_imputation

_NESTED_SCOPE_NODES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class DataScope(Scope):
    """A scope with access to the data, which replaces lags, user calls and fills by derived
    variables.

    ``read`` returns a column of the data by name. ``derived`` names the variables created so far.
    ``imputation_codes`` gives each row's imputed data set, or is None.
    """

    def __init__(
        self,
        columns: Collection[str],
        context: Mapping[str, Any],
        read: Callable[[str], Column],
        imputation_codes: Array | None = None,
        derived: Collection[DerivedName] = (),
    ) -> None:
        super().__init__(columns, {**FUNCTIONS, **context})
        self.derived = {str(name): name for name in derived}
        self.imputation_codes = imputation_codes
        self.lag_diagnostics: list[Diagnostic] = []  # about the rows that have no lagged value
        self._user_defined_names = {
            name for name, value in context.items() if value is not FUNCTIONS.get(name)
        }
        self._read_column = read
        self._column_cache: ColumnsByName = {}

    def get_column(self, name: str) -> Column:
        """Return the data column or derived variable ``name``, with all rows of the frame."""
        if name not in self._column_cache:
            self._column_cache[name] = self._read_column(name)
        return self._column_cache[name]

    def resolve_expression(self, text: str) -> Factor:
        """Return the factor for ``text``, with a derived variable in place of each lag, user call
        or fill.
        """
        tree = self.parse_expression(text)
        reject_row_order_dependence(tree, self)
        try:
            return self.build_factor(self._substitute_derived_variables(tree, is_root=True), text)
        except RecursionError as error:
            raise ParseError("this is nested too deeply to parse.") from error

    def _substitute_derived_variables(self, node: Any, is_root: bool = False) -> Any:
        """Return ``node`` with the subtrees that need the full frame replaced, innermost first."""
        if isinstance(node, _NESTED_SCOPE_NODES) or not isinstance(node, ast.expr | ast.keyword):
            return node
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(node, field, list(map(self._substitute_derived_variables, value)))
            else:
                setattr(node, field, self._substitute_derived_variables(value))
        if not isinstance(node, ast.Call | ast.BinOp | ast.Compare | ast.Subscript):
            return node
        if name := self.derived.get(_format_operand(node)):
            return ast.Name(name, ast.Load())
        function_name = getattr(getattr(node, "func", None), "id", None)
        if (
            isinstance(node, ast.Call)
            and function_name == "lag"
            and function_name not in self._user_defined_names
        ):
            return self._substitute_lag(LagCall.from_call(node, self.functions))
        is_built_in = function_name in FUNCTIONS.keys() - self._user_defined_names - {"I"}
        is_grouped_rank = get_method_name(node) == "rank" and ".groupby(" in _format_operand(node)
        if not is_built_in and (is_grouped_rank or self._has_user_function_call(node)):
            return self._substitute_user_call(node, is_root)
        return self._substitute_fill(node) if is_fill(node) else node

    def _has_user_function_call(self, node: ast.AST) -> bool:
        """Return whether ``node`` calls a function from ``context``, other than elementwise."""
        if get_method_name(node) in ("map", "apply") and ".groupby(" not in ast.unparse(node):
            return self._has_user_function_call(vars(node)["func"])
        if isinstance(node, ast.Call):
            function_name = ast.unparse(node.func).partition(".")[0]
            if function_name in self._user_defined_names and (
                function_name not in self.columns or get_method_name(node) is None
            ):
                return True
        if (
            isinstance(node, ast.Name)
            and node.id in self._user_defined_names
            and node.id not in self.columns
        ):
            return callable(self.functions[node.id])
        return any(map(self._has_user_function_call, ast.iter_child_nodes(node)))

    def _substitute_lag(self, lag: LagCall) -> ast.expr:
        """Compute ``lag`` once as a derived variable, and return the node that names it."""
        if lag.k == 0:
            return lag.x
        if lag.name in self.columns:  # as in a model frame, which lacks the earlier periods
            return ast.Name(lag.name, ast.Load())
        if lag.name not in self.derived:
            nodes = [lag.x, lag.time, *getattr(lag.unit, "elts", [lag.unit])]
            factors = [self.build_factor(node, ast.unparse(node)) for node in nodes]
            columns = {name: self.get_column(name) for factor in factors for name in factor.inputs}
            evaluator = Evaluator(columns, self.functions, [], self.imputation_codes)
            x, time, *units = map(evaluator.evaluate_column, factors)
            if isinstance(lag.x, ast.Name):  # use the stored column, to preserve a categorical
                x = columns[factors[0].inputs[-1]]
            values, diagnostics = lag.compute_values(x, units, time, self.imputation_codes)
            key_factor = Factor.from_crossed_factors("", factors[1:])
            self._register_variable(
                DerivedName.from_factors(lag.name, [factors[0], key_factor], is_lag=True), values
            )
            self.lag_diagnostics += diagnostics
        return ast.Name(self.derived[lag.name], ast.Load())

    def _substitute_user_call(self, node: ast.expr, is_root: bool) -> ast.expr:
        """Replace the user call ``node`` by derived variables, unless it lacks a value for each
        row.

        A call that gives several columns is replaced only if ``is_root``.
        """
        try:
            factor = self.build_factor(node, _format_operand(node))
        except ParseError:  # no column is used, or the enclosing factor reports the error
            return node
        try:
            values = self._evaluate_on_full_frame(factor)
        except FormulaError as error:
            raise FormulaError(
                f"{error} A function from context= receives all rows, including incomplete ones."
            ) from error.__cause__
        if not values or (len(values) > 1 and not is_root):
            return node
        # A function that returns a missing value for a complete row defines its own missing mask.
        # Any other may hide missing inputs, as x > 0 does, so it inherits their mask.
        result_missing = combine_missing_masks(values.values())
        input_missing = combine_missing_masks(map(self.get_column, factor.required_variables))
        defines_missing_mask = result_missing is not None and (
            input_missing is None or (result_missing & ~input_missing).any()
        )
        return self._register_variables(
            factor, values, is_call_placeholder=not defines_missing_mask
        )

    def _substitute_fill(self, node: ast.expr) -> ast.expr:
        """Replace the fill ``node`` by a derived variable, if it has a value in a row with a
        missing input.
        """
        input_missing = combine_missing_masks(
            map(self.get_column, list_required_variables([node], self))
        )
        has_derived = any(
            isinstance(getattr(child, "id", None), DerivedName) for child in ast.walk(node)
        )
        if input_missing is None and not has_derived:
            return node
        factor = self.build_factor(propagate_missing_operands(node, self), _format_operand(node))
        values = self._evaluate_on_full_frame(factor)
        if len(values) != 1:
            return node
        # The result is missing where the condition is.
        condition_missing = combine_missing_masks(
            map(self.get_column, list_required_variables(get_fill_condition(node), self))
        )
        if condition_missing is not None:
            values = {name: column.mask_rows(condition_missing) for name, column in values.items()}
        result_missing = combine_missing_masks(values.values())
        recovers_rows = (
            input_missing is None
            or result_missing is None
            or (input_missing & ~result_missing).any()
        )
        return self._register_variables(factor, values) if recovers_rows else node

    def _evaluate_on_full_frame(self, factor: Factor) -> ColumnsByName:
        """Return the columns of ``factor``, by imputed data set, or no columns unless it has a
        value for each row.
        """

        def evaluate_columns(inputs: ColumnsByName) -> ColumnsByName:
            value = evaluate_expression(factor, inputs, self.functions)
            try:
                columns, category = read_result(value, factor.label, inputs)
            except FormulaError:
                return {}
            return {} if category else columns

        inputs = {name: self.get_column(name) for name in factor.inputs}
        return apply_by_imputation(evaluate_columns, inputs, self.imputation_codes)

    def _register_variables(
        self, factor: Factor, values: ColumnsByName, is_call_placeholder: bool = False
    ) -> ast.expr:
        """Register ``values``, the columns of ``factor``, as variables, and return the node that
        looks them up.
        """
        for text, column in values.items():
            self._register_variable(
                DerivedName.from_factors(text, [factor], is_call_placeholder=is_call_placeholder),
                column,
            )
        names: list[ast.expr] = [ast.Name(self.derived[text], ast.Load()) for text in values]
        if list(values) == [factor.label]:
            return names[0]
        keys = (text.removeprefix(factor.label)[1:-1] for text in values)
        return ast.Dict([ast.Constant(key) for key in keys], names)

    def _register_variable(self, name: DerivedName, values: Column) -> None:
        self.derived[str(name)] = name
        self._column_cache[name] = values


def _format_operand(node: ast.expr) -> str:
    """Return the text of ``node``, parenthesised if a method call on it would need that."""
    text = ast.unparse(node)
    return f"({text})" if isinstance(node, ast.BinOp | ast.Compare) else text
