"""Parses a right-hand side, which is a sum of terms and of set builders such as ``csw0(b, c)``."""

import itertools
import operator
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from .algebra import TermAlgebra
from .factors import MAX_COLUMNS, TOO_MANY_TERMS_MESSAGE, Factor, ParseError, Terms, merge_terms
from .follow_up import parse_follow_up_call
from .scope import Scope
from .tokens import STRING_PATTERN, SourceText, Token, split_tokens

MAX_SETS = 4096
_TOO_MANY_SETS_MESSAGE = (
    f"this expands to more than {MAX_SETS:,} adjustment sets, which is the limit. Group covariates "
    "that are included or excluded together, as in mvsw(b + c, d)."
)
_BUILDER = re.compile(r"(sw0?|csw0?|mvsw)\(")


@dataclass(frozen=True)
class TermParser:
    """Parses the tokens of ``source``. ``.`` expands to the variables in ``dot_columns``."""

    source: SourceText
    scope: Scope
    dot_columns: Collection[str] = ()

    def parse_sets(self, tokens: list[Token], max_sets: int) -> list[Terms]:
        """Return an adjustment set for each combination of the builders in ``tokens``, up to
        ``max_sets``.
        """
        summand_choices: list[list[tuple[bool, Terms]]] = []
        set_count = 1
        for is_subtracted, summand in self._split_summands(tokens):
            is_builder = len(summand) == 1 and _BUILDER.match(summand[0].text)
            choices = (
                self._expand_builder(summand[0]) if is_builder else [self._expand_summand(summand)]
            )
            summand_choices.append([(is_subtracted, terms) for terms in choices])
            set_count *= len(choices)
            if set_count > max_sets:
                raise self.source.make_error(_TOO_MANY_SETS_MESSAGE, summand[0])
        self._check_term_count(
            merge_terms(
                terms
                for alternatives in summand_choices
                for is_subtracted, terms in alternatives
                if not is_subtracted
            ),
            tokens[0],
        )
        return [_sum_terms(summands) for summands in itertools.product(*summand_choices)]

    def parse_terms(self, tokens: list[Token]) -> Terms:
        """Return the terms of a right-hand side that has no set builders."""
        summands = (
            (is_subtracted, self._expand_summand(summand))
            for is_subtracted, summand in self._split_summands(tokens)
        )
        return self._check_term_count(_sum_terms(summands), tokens[0])

    def parse_outcomes(self, token: Token) -> list[Factor]:
        """Return the outcome in ``token``, once for each horizon. Only an outcome may call
        ``rate``, ``risk`` or ``rmst``.
        """
        try:
            calls = parse_follow_up_call(token.text, self.scope)
        except ParseError as error:
            raise self.source.make_error(str(error), token) from error.__cause__
        return [*calls] or [self.parse_factor(token)]

    def parse_factor(self, token: Token) -> Factor:
        """Return the factor for the operand ``token``, which is a column or an expression."""
        text = token.text
        try:
            if re.fullmatch(rf"[0-9.]+|{STRING_PATTERN}", text):
                raise ParseError(
                    f"expected a column, not the constant {text}. Put arithmetic inside I(), as "
                    "in I(2 * x), and unusual column names inside back-quotes."
                )
            indexed = re.fullmatch(r"([\w.]+)\[+ *([\w.]+)[\w., ]*\]+", text)
            if indexed and all(name in self.scope.columns for name in indexed.groups()):
                raise ParseError("a column cannot be indexed by another.")  # fixest's id[year]
            if re.fullmatch(r"[\w.]+|`[^`]*`", text):
                return self.scope.resolve_column(text.strip("`"))
            return self.scope.resolve_expression(text[1:-1] if text[0] + text[-1] == "{}" else text)
        except ParseError as error:
            raise self.source.make_error(str(error), token) from error.__cause__

    def _split_summands(self, tokens: list[Token]) -> Iterator[tuple[bool, list[Token]]]:
        """Yield whether each summand is subtracted, and its tokens."""
        summands, signs = split_tokens(tokens, "+", "-")
        if not summands[-1]:
            raise self.source.make_error("expected a term after this sign.", signs[-1])
        is_subtracted = False
        for summand, sign in zip(summands, [*signs, None], strict=True):
            if summand:
                yield is_subtracted, summand
            is_subtracted = (is_subtracted and not summand) != (
                sign is not None and sign.text == "-"
            )

    def _expand_builder(self, token: Token) -> list[Terms]:
        """Return the alternatives that the set builder in ``token`` adds to the rest of the set."""
        name = token.text.partition("(")[0]
        arguments, _ = split_tokens(
            self.source.tokenize(token.start + len(name) + 1, token.end - 1), ","
        )
        if not all(arguments):
            raise self.source.make_error(
                f"expected terms between commas, as in {name}(b, c).", token
            )
        if (2 ** len(arguments) if name == "mvsw" else len(arguments)) > MAX_SETS:
            raise self.source.make_error(_TOO_MANY_SETS_MESSAGE, token)
        alternatives = [self.parse_terms(argument) for argument in arguments]
        self._check_term_count(merge_terms(alternatives), token)
        if name == "mvsw":
            sizes = range(len(alternatives) + 1)
            return [
                merge_terms(subset)
                for size in sizes
                for subset in itertools.combinations(alternatives, size)
            ]
        if name.startswith("c"):
            alternatives = list(itertools.accumulate(alternatives, operator.or_))
        return [{}, *alternatives] if name.endswith("0") else alternatives

    def _expand_summand(self, tokens: list[Token]) -> Terms:
        try:
            products = TermAlgebra(self.source, self._parse_operand).expand_tokens(tokens)
        except RecursionError:
            raise self.source.make_error(
                "this is nested too deeply to parse. Write its terms as a plain sum.", tokens[0]
            ) from None
        return {frozenset(factors): factors for factors in products}

    def _parse_operand(self, token: Token) -> list[Factor]:
        """Return the factors of the operand ``token``. Only ``.`` gives several."""
        if token.text in ("0", "1"):
            return []  # the model always has an intercept
        if token.text == ".":
            return [Factor.from_column(name) for name in self.dot_columns]
        if _BUILDER.match(token.text):
            raise self.source.make_error(
                "a set builder must be added to an adjustment set with '+'. It cannot be nested "
                "or multiplied: write sw(z:b, z:c) for z:sw(b, c).",
                token,
            )
        if token.text.startswith("fe(") and "fe" not in self.scope.functions:
            return [self._parse_fixed_effect(token)]
        return [self.parse_factor(token)]

    def _parse_fixed_effect(self, token: Token) -> Factor:
        operands, _ = split_tokens(self.source.tokenize(token.start + 3, token.end - 1), ":", "^")
        if not all(len(operand) == 1 and operand[0].is_operand for operand in operands):
            raise self.source.make_error(
                "expected one fixed effect, as in fe(state) or fe(state:year). For two, write "
                "fe(state) + fe(year).",
                token,
            )
        return Factor.from_crossed_factors(
            token.text, {self.parse_factor(operand[0]) for operand in operands}
        )

    def _check_term_count(self, terms: Terms, token: Token) -> Terms:
        """Return ``terms``, or raise an error at ``token`` if there are more than `MAX_COLUMNS`."""
        if len(terms) > MAX_COLUMNS:
            raise self.source.make_error(TOO_MANY_TERMS_MESSAGE, token)
        return terms


def _sum_terms(summands: Iterable[tuple[bool, Terms]]) -> Terms:
    """Sum ``summands`` from left to right. Each is a pair of whether it is subtracted, and its
    terms.
    """
    total: Terms = {}
    for is_subtracted, terms in summands:
        if is_subtracted:
            total = {term: factors for term, factors in total.items() if term not in terms}
        else:
            total.update(terms)
    return total
