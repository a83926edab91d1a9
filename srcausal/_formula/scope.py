"""Resolves the names in a Python expression, and rewrites it into code that can be evaluated."""

import ast
import builtins
import copy
import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any

from .._text import suggest_names
from .factors import FOLLOW_UP_SIGNATURES, DerivedName, Factor, ParseError
from .tokens import STRING_PATTERN

_WORD = re.compile(rf"{STRING_PATTERN}|`(?P<quoted>[^`]*)`|(?<![\w.)\]`])(?P<word>[\w.]+)")
_NUMBER = re.compile(r"[\d._]+([eE]\d*)?")
_MISSING_AWARE_METHODS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
# The continuous functions, and the functions that pass a number's precision to their result.
_SMOOTH_FUNCTION = re.compile(r"(np\.)?(log\w*|exp\w*|sqrt|square|power|(arc)?(sin|cos|tan)h?)")
_PASS_THROUGH_FUNCTION = re.compile(
    r"I|(np\.)?(abs|where|m..imum)|bs|c[crs]|poly|center|scale|standardize"
)


class Scope:
    """The names that a formula may use: the data's ``columns``, and ``functions`` or other
    constants.
    """

    def __init__(self, columns: Collection[str], functions: Mapping[str, Any]) -> None:
        self.columns = columns
        self.functions = functions

    def resolve_column(self, name: str) -> Factor:
        """Return the factor for the column ``name``, or raise `ParseError` if it does not exist."""
        if name not in self.columns:
            raise ParseError(self.describe_unknown_column(name))
        return Factor.from_column(name)

    def resolve_expression(self, text: str) -> Factor:
        """Return the factor for the Python expression ``text``. Names may be in back-quotes."""
        return self.build_factor(self.parse_expression(text), text)

    def parse_expression(self, text: str) -> ast.expr:
        """Return the syntax tree of ``text``, with back-quotes around column names that are not
        identifiers.
        """
        quoted: dict[str, str] = {}

        def substitute_placeholder(match: re.Match[str]) -> str:
            name = match["quoted"] or (
                match["word"] and self._find_non_identifier_column(match["word"])
            )
            if not name:
                return match[0]
            quoted[f"__quoted{len(quoted)}__"] = f"`{name}`"
            return f" __quoted{len(quoted) - 1}__ " + (match["word"] or "").removeprefix(name)

        try:
            tree = ast.parse(_WORD.sub(substitute_placeholder, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError) as error:
            raise ParseError(
                f"{text!r} is not valid Python. A column whose name has spaces or symbols, or is a "
                "Python keyword, goes in back-quotes."
            ) from error
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = quoted.get(node.id, node.id)
        return tree

    def _find_non_identifier_column(self, word: str) -> str | None:
        """Return the longest column name that starts ``word`` and is not valid Python, such as
        ``earn.6``.
        """
        segments = word.split(".")
        for name in (".".join(segments[:count]) for count in range(len(segments), 0, -1)):
            is_python = all(
                segment.isidentifier() and not keyword.iskeyword(segment)
                for segment in name.split(".")
            )
            is_literal = keyword.iskeyword(name) or _NUMBER.fullmatch(name)
            if name in self.columns and not is_python and not is_literal:
                return name
        return None

    def build_factor(self, tree: ast.expr, text: str) -> Factor:
        """Return the factor for ``tree``, the syntax tree of ``text``."""
        rewriter = _ExpressionRewriter(self, text)
        try:
            tree = rewriter.visit(copy.deepcopy(tree))
            key = ast.unparse(tree)
        except RecursionError as error:
            raise ParseError("this is nested too deeply to parse.") from error
        if not rewriter.variables:
            raise ParseError(f"{text!r} uses no column of the data.")
        categorical = frozenset(rewriter.variables) - rewriter.non_categorical_variables
        return Factor(
            key=key,
            label=text,
            variables=tuple(rewriter.variables),
            function=_get_function_name(tree),
            categorical_variables=categorical,
            nullable_variables=frozenset(rewriter.nullable_variables),
            comparisons=tuple(rewriter.comparisons),
            as_is_variables=frozenset(rewriter.as_is_variables),
            call_placeholders=tuple(rewriter.call_placeholders),
        )

    def to_pandas_code(self, tree: ast.expr) -> tuple[str, str]:
        """Return ``tree`` as code on the frame ``data``, and a generated name for the resulting
        column.
        """
        tree = copy.deepcopy(tree)
        columns = []
        for name in (node for node in ast.walk(tree) if isinstance(node, ast.Name)):
            if (column := name.id.strip("`")) in self.columns:
                columns.append(column)
                name.id = f"data[{column!r}]"
        code = ast.unparse(tree)
        first_column = min(columns, key=lambda column: code.index(f"data[{column!r}]"), default="")
        return code, f"{first_column}_new" if first_column.isidentifier() else "new"

    def describe_unknown_column(self, name: str) -> str:
        """Return the error text for the unknown column ``name``, with similar column names."""
        problem = f"the data has no column {name!r}. {suggest_names(name, self.columns)}"
        if len(self.columns) < 3 or "Unnamed: 1" in self.columns:
            problem += " If the file was misread, check sep=, decimal= and skiprows=."
        return problem


class _ExpressionRewriter(ast.NodeTransformer):
    """Rewrites the syntax tree of an expression, and records how it uses each column.

    A column ``x`` becomes ``__columns__['x']``. Arithmetic operands are wrapped in
    ``__number__()``, and logical operands in ``__truth__()``, so that the result does not depend on
    a column's dtype. ``__wide__()`` also casts floats to float64. It is not used inside a
    comparison or a rounding, where a float32 0.6 must still equal 0.6.
    """

    def __init__(self, scope: Scope, text: str) -> None:
        self._scope = scope
        self._text = text
        self._local_names: set[str] = set()
        self._is_in_categorical = False
        self._is_in_discontinuity = False
        self.call_placeholders: dict[str, None] = {}
        self.as_is_variables: set[str] = set()
        self.variables: dict[str, None] = {}
        self.non_categorical_variables: set[str] = set()
        self.nullable_variables: set[str] = set()
        self.comparisons: list[tuple[str, Any]] = []

    def _bind_column(self, name: str) -> ast.expr:
        """Record the use of the column ``name``, and return the node that looks it up."""
        if not isinstance(name, DerivedName):
            self._scope.resolve_column(name)
        variables: tuple[str, ...] = (name,)
        if isinstance(name, DerivedName) and name.is_call_placeholder:
            (call,) = name.factors
            variables = call.variables
            self.call_placeholders[name] = None
            self.nullable_variables |= call.nullable_variables
            self.as_is_variables |= call.as_is_variables
        self.variables |= dict.fromkeys(variables)
        if not self._is_in_categorical:
            self.non_categorical_variables.update(variables)
        return ast.Subscript(ast.Name("__columns__"), ast.Constant(str(name)))

    def _is_known(self, name: str) -> bool:
        return name in self._scope.functions or name in self._local_names or hasattr(builtins, name)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if isinstance(node.ctx, ast.Store):
            self._local_names.add(node.id)
        name = node.id
        if isinstance(name, DerivedName):
            return self._bind_column(name)
        if name.startswith("`"):
            return self._bind_column(name[1:-1])
        if name in self._scope.columns and name not in self._local_names:
            return self._bind_column(name)
        if self._is_known(name):
            return node
        # Python normalises identifiers to NFKC, which turns the micro sign into mu.
        normalized_columns = {
            unicodedata.normalize("NFKC", column): column for column in self._scope.columns
        }
        return self._bind_column(normalized_columns.get(name, name))

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        """Normalise a string to NFC, as the levels of a column are."""
        is_text = isinstance(node.value, str)
        return ast.Constant(unicodedata.normalize("NFC", str(node.value))) if is_text else node

    def _visit_scope(self, node: Any) -> ast.AST:
        """Visit a lambda or a comprehension, whose local names shadow columns only inside it."""
        outer_names = self._local_names
        self._local_names = set(self._local_names)
        for name in ("args", "generators", "body", "elt", "key", "value"):
            child = getattr(node, name, None)
            if child:
                is_list = isinstance(child, list)
                setattr(node, name, list(map(self.visit, child)) if is_list else self.visit(child))
            if isinstance(child, ast.arguments):
                self._local_names |= {
                    descendant.arg
                    for descendant in ast.walk(child)
                    if isinstance(descendant, ast.arg)
                }
        self._local_names = outer_names
        return node

    visit_Lambda = visit_ListComp = visit_SetComp = visit_DictComp = _visit_scope
    visit_GeneratorExp = _visit_scope

    def visit_comprehension(self, node: ast.comprehension) -> ast.AST:
        values = self.visit(node.iter)
        target = self.visit(node.target)
        return ast.comprehension(target, values, list(map(self.visit, node.ifs)), node.is_async)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Resolve ``a.b`` as a column if the data has that name, as is common in data from R."""
        dotted = ast.unparse(node)
        if dotted in self._scope.columns:
            return self._bind_column(dotted)
        if isinstance(self._scope.functions.get(ast.unparse(node.value)), ModuleType | type):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = _get_function_name(node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._bind_column(str(node.args[0].value))
        if re.fullmatch(r"(pd|pandas)\.\w+|qcut", callee := ast.unparse(node.func)):
            self._reject_pandas_call(node, callee.partition(".")[0])
        outer_state = self._is_in_categorical, self._is_in_discontinuity
        self._is_in_discontinuity |= not (
            _SMOOTH_FUNCTION.fullmatch(callee) or _PASS_THROUGH_FUNCTION.fullmatch(callee)
        )
        if name is None:
            node.func = self.visit(node.func)
        elif name == "fe" and not self._is_known(name):
            raise ParseError(
                "fe() is a fixed effect, which can only be a term of an adjustment set. For the "
                f"levels of a treatment, write C({', '.join(map(ast.unparse, node.args))})."
            )
        elif name in FOLLOW_UP_SIGNATURES and not callable(self._scope.functions.get(name)):
            raise ParseError(
                f"{name}() must be the entire outcome, as in '{FOLLOW_UP_SIGNATURES[name]} ~ "
                "treatment | covariates'. Put any arithmetic inside its arguments."
            )
        elif not self._is_known(name):
            public_names = (
                function_name
                for function_name in self._scope.functions
                if not function_name.startswith("_")
            )
            raise ParseError(
                f"there is no function {name!r}. {suggest_names(name, public_names)} Pass your "
                f"own with context={{{name!r}: ...}}."
            )
        self._is_in_categorical |= name == "C"
        visit_argument = self._widen_operand if _SMOOTH_FUNCTION.fullmatch(callee) else self.visit
        node.args = list(map(visit_argument, node.args))
        node.keywords = list(map(self.visit, node.keywords))
        self._is_in_categorical, self._is_in_discontinuity = outer_state
        if name == "I":
            self.as_is_variables.update(filter(None, map(_get_column_name, node.args)))
        if isinstance(node.func, ast.Attribute) and node.func.attr in _MISSING_AWARE_METHODS:
            column_names = filter(None, map(_get_column_name, [node.func.value, *node.args[:1]]))
            self.nullable_variables.update(list(column_names)[:1])
        if isinstance(node.func, ast.Attribute) and node.func.attr in ("isin", "eq", "ne"):
            for value in node.args[:1]:
                self._record_comparison(node.func.value, getattr(value, "elts", [value]))
        return node

    def _reject_pandas_call(self, call: ast.Call, module_name: str) -> None:
        """Raise `ParseError` with code that precomputes ``call``, unless ``module_name`` is
        defined.
        """
        if self._is_known(module_name) or module_name in self._scope.columns:
            return
        code, column_name = self._scope.to_pandas_code(call)
        code = re.sub(r"^(pd\.|pandas\.)?", "pandas.", code)
        raise ParseError(
            f"a formula cannot call pandas. Create the column first, with "
            f"data[{column_name!r}] = {code}, and write {column_name} in its place."
        )

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        outer_state, self._is_in_discontinuity = self._is_in_discontinuity, True
        self.generic_visit(node)
        self._is_in_discontinuity = outer_state
        if isinstance(node.ops[0], ast.Eq | ast.NotEq):
            self._record_comparison(node.left, node.comparators[:1])
            self._record_comparison(node.comparators[0], [node.left])
        return node

    def _record_comparison(self, column: ast.expr, values: list[ast.expr]) -> None:
        """Record the constants among ``values`` that ``column`` is compared with, for a later check
        of its levels.
        """
        name = _get_column_name(column)
        for node in values if name else ():
            with suppress(ValueError, TypeError, KeyError):
                is_name = isinstance(node, ast.Name)
                value = self._scope.functions[node.id] if is_name else ast.literal_eval(node)  # type: ignore[attr-defined]
                if isinstance(value, str | int | float):
                    self.comparisons.append((str(name), value))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.BitXor):
            power = self._text.replace("^", "**")
            hint = f"Write {power}."
            names = [getattr(operand, "id", "") for operand in (node.left, node.right)]
            if all(name in self._scope.columns for name in names):
                fixed_effect_hint = f"For the cells of two categories, write fe({':'.join(names)})."
                hint = f"{fixed_effect_hint} For a power, write {power}."
            raise ParseError(f"inside I(), Python reads ^ as exclusive or. {hint}")
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            return ast.BinOp(
                self._cast_to_boolean(node.left), node.op, self._cast_to_boolean(node.right)
            )
        outer_state = self._is_in_discontinuity
        self._is_in_discontinuity |= isinstance(node.op, ast.FloorDiv | ast.Mod)
        rewritten = ast.BinOp(
            self._widen_operand(node.left), node.op, self._widen_operand(node.right)
        )
        self._is_in_discontinuity = outer_state
        return rewritten

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        cast = self._cast_to_boolean if isinstance(node.op, ast.Invert) else self._widen_operand
        return ast.UnaryOp(node.op, cast(node.operand))

    def _cast_to_boolean(self, operand: ast.expr) -> ast.expr:
        return ast.Call(ast.Name("__truth__"), [self.visit(operand)], [])

    def _widen_operand(self, operand: ast.expr) -> ast.expr:
        cast = "__number__" if self._is_in_discontinuity else "__wide__"
        return ast.Call(ast.Name(cast), [self.visit(operand)], [])


def _get_function_name(node: ast.AST) -> str | None:
    """Return the function name if ``node`` is a call of a plain name, or None."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _get_column_name(node: Any) -> str | None:
    """Return the column name if the rewritten ``node`` is only a column lookup, or None."""
    is_lookup = isinstance(node, ast.Subscript) and getattr(node.value, "id", "") == "__columns__"
    return node.slice.value if is_lookup else None
