"""Expands operators such as ``*``, ``:`` and ``**`` into terms.

Formulaic supplies the algebra. Its operators are applied one at a time, so that a formula with more
than `MAX_COLUMNS` terms is rejected before it is fully expanded.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, OrderedSet, Term
from formulaic.parser.types import Factor as Placeholder

from .factors import MAX_COLUMNS, TOO_MANY_TERMS_MESSAGE, Factor, ParseError, format_term
from .tokens import SourceText, Token

_PARSER = DefaultFormulaParser(include_intercept=False)
_CROSS_OPERATOR = next(
    operator for operator in DefaultOperatorResolver().operators if operator.symbol == "*"
)
_MAX_TERM_PAIRS = 25 * MAX_COLUMNS


class TermAlgebra:
    """Expands tokens into products of factors.

    ``parse_operand`` converts one token to factors. Formulaic receives only placeholder names for
    them.
    """

    def __init__(self, source: SourceText, parse_operand: Callable[[Token], list[Factor]]) -> None:
        self._source = source
        self._parse_operand = parse_operand
        self._tokens: list[Token] = []
        self._placeholder_names: dict[Factor, str] = {}

    def expand_tokens(self, tokens: list[Token]) -> list[tuple[Factor, ...]]:
        """Return the terms of one summand, each as a tuple of factors, without the intercept."""
        if len(tokens) == 1 and tokens[0].is_operand:
            return [(factor,) for factor in self._parse_operand(tokens[0])]
        placeholder_text = " ".join(self._substitute_placeholders(tokens))
        try:
            tree = _PARSER.get_ast(placeholder_text)
        except Exception as error:
            raise self._source.make_error(
                "expected terms joined by +, -, :, * or /.", tokens[0]
            ) from error
        try:
            return list(filter(None, self._to_factor_products(self._expand_node(tree))))
        except ParseError as error:
            raise self._source.make_error(str(error), tokens[0]) from None

    def _substitute_placeholders(self, tokens: list[Token]) -> Iterator[str]:
        """Yield the text of each token, with ``x<index>`` for an operand. Operands and operators
        must alternate.
        """
        for token, next_token in zip(tokens, [*tokens[1:], None], strict=True):
            closes_operand = token.is_operand or token.text in ")]"
            opens_operand = next_token is not None and (
                next_token.is_operand or next_token.text in "(["
            )
            if closes_operand and opens_operand:
                raise self._source.make_error(
                    "expected '+' between terms. A column name with spaces goes in back-quotes.",
                    next_token,
                )
            if (
                not closes_operand
                and not opens_operand
                and not (next_token and next_token.text in "+-")
            ):
                raise self._source.make_error(
                    f"expected a term after {token.text!r}.", next_token or token
                )
            if token.text in "~|":
                raise self._source.make_error(f"{token.text!r} is not allowed here.", token)
            self._tokens.append(token)
            yield f"x{len(self._tokens) - 1}" if token.is_operand else token.text

    def _get_token(self, leaf: Any) -> Token:
        """Return the token whose placeholder is ``leaf`` in formulaic's syntax tree."""
        return self._tokens[int(leaf.token[1:])]

    def _to_factor_products(self, terms: Any) -> list[tuple[Factor, ...]]:
        """Convert formulaic's ``terms`` of placeholders to tuples of factors."""
        factors = {name: factor for factor, name in self._placeholder_names.items()}
        return [tuple(factors[placeholder.expr] for placeholder in term.factors) for term in terms]

    def _expand_node(self, node: Any) -> Any:
        """Return the terms of ``node`` in formulaic's syntax tree."""
        if not isinstance(node, ASTNode):
            if self._get_token(node).text == "1":
                return OrderedSet([Term([])])
            factors = self._parse_operand(self._get_token(node))
            names = [
                self._placeholder_names.setdefault(factor, f"f{len(self._placeholder_names)}")
                for factor in factors
            ]
            return OrderedSet(Term([Placeholder(name)]) for name in names)
        if node.operator.symbol in ("**", "^"):
            return self._expand_power(*node.args)
        operands = [self._expand_node(child) for child in node.args]
        if node.operator.symbol not in "+-":
            if not all(operands):
                raise ParseError(f"expected columns on both sides of {node.operator.symbol!r}.")
            if len(operands[0]) == 1 and operands[0] == operands[1] and Term([]) not in operands[0]:
                raise self._make_power_error(operands[0], "2")
        return _apply_operator(node.operator, *operands)

    def _expand_power(self, base: Any, exponent: Any) -> Any:
        """Expand ``(a + b + c)**k`` into all interactions of up to ``k`` terms."""
        terms = base = self._expand_node(base)
        exponent_text = "" if isinstance(exponent, ASTNode) else self._get_token(exponent).text
        if not re.fullmatch(r"[1-9][0-9]{0,5}", exponent_text):
            raise ParseError(
                "expected a positive integer as the exponent. To cross k and g, write k:g, or "
                "C(k):C(g) if they are category codes."
            )
        if len(base) == 1 and Term([]) not in base:
            raise self._make_power_error(base, exponent_text)
        for _ in range(min(int(exponent_text), len(base)) - 1):
            terms = _apply_operator(_CROSS_OPERATOR, terms, base)
        return terms

    def _make_power_error(self, base: Any, exponent: str) -> ParseError:
        """Return the error for ``x**2`` or ``x*x``, which the algebra would reduce to ``x``."""
        factors = self._to_factor_products(base)[0]
        name = format_term(factors)
        code = "*".join(factor.code for factor in factors)
        code = f"({code})" if len(factors) > 1 else code
        return ParseError(
            f"a formula reduces a power of {name} to {name}. Write I({code}**{exponent})."
        )


def _apply_operator(operator: Any, *operands: Any) -> Any:
    """Apply formulaic's ``operator``, or raise `ParseError` if it gives too many terms."""
    if operator.symbol in "*:" and len(operands[0]) * len(operands[1]) > _MAX_TERM_PAIRS:
        raise ParseError(TOO_MANY_TERMS_MESSAGE)
    terms = operator.to_terms(*operands)
    if len(terms) > MAX_COLUMNS:
        raise ParseError(TOO_MANY_TERMS_MESSAGE)
    return terms
